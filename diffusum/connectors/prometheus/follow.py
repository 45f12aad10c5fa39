"""Replays history and then follows the present. It keeps no state: each stream's last time says where to go on."""

import asyncio
import csv
import math
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, TypeVar

from diffusum.connectors.prometheus.pages import Page, Pages, Plan
from diffusum.connectors.prometheus.source import Source, Unavailable
from diffusum.connectors.runtime import Health
from diffusum.connectors.sender import Entry, Sender
from diffusum.errors import InputError

_Result = TypeVar("_Result")
_LONGEST_CATCH_UP_S = 30 * 86_400
_SURVEYED_STEPS = 5
_MOST_PROBES = 100
_TRIES_FOR_A_FILE = 14


class _Place(NamedTuple):
    rows: int
    last_time: float


class Follower:
    def __init__(self, source: Source, plan: Plan, since_s: float, lag_s: float, health: Health) -> None:
        self._source, self._plan, self._since_s, self._lag_s, self._health = source, plan, since_s, lag_s, health
        self._pages, self._tries = Pages(source, plan), math.inf

    async def _with_retries(self, call: Callable[[], Awaitable[_Result]]) -> _Result:
        tries = 0
        while True:
            try:
                result = await call()
            except Unavailable as error:
                if (tries := tries + 1) >= self._tries:
                    raise
                self._health.reached("source", error)
                await asyncio.sleep(min(0.1 * tries, 5))
            else:
                self._health.reached("source")
                return result

    async def _present(self) -> int:
        """The last step whose samples are all in."""
        return int((await self._with_retries(self._source.now) - self._lag_s) // self._plan.step_s)

    async def _page(self, first: int, last: int) -> Page:
        return await self._with_retries(lambda: self._pages.next(range(first, last + 1)))

    def _steps_since(self, present: int, seconds: float) -> int:
        return present - int(seconds // self._plan.step_s)

    async def follow(self, sender: Sender) -> None:
        """If the store turns out to have lost rows, it looks again where each stream ends."""
        is_first = True
        while True:
            present = await self._present()
            recent = await self._page(present - _SURVEYED_STEPS + 1, present)
            # One bad series must not stop a source that the service starts again, as after a takeover.
            is_known = (
                self._health.source and recent.faults and not recent.rows.keys().isdisjoint(await _places(sender))
            )
            if is_first and recent.faults and not is_known:
                raise InputError(recent.faults[0])
            for name in recent.empty if is_first else ():
                self._health.warn("a query gives no series at present", query=name)
            places, is_first = await _places(sender), False
            step = await self._first_step(recent, places, present)
            self._health.info("following", **{"streams": len(recent.rows), "from": _iso(self._plan.time_of(step))})
            while True:
                if step > (present := await self._present()):
                    self._health.worked()
                    await asyncio.sleep(min(self._plan.step_s / 10, 2))
                    continue
                page = await self._page(step, present)
                if not await self._send(page, places, sender, present):
                    break
                self._health.worked()
                step = page.steps.stop

    async def _first_step(self, recent: Page, places: dict[str, _Place], present: int) -> int:
        """A stream whose series has since ended may still be owed rows, if there is a point just after its last."""
        fresh = self._steps_since(present, self._since_s)
        oldest = self._steps_since(present, max(self._since_s, _LONGEST_CATCH_UP_S))
        nexts = {stream: round(place.last_time / self._plan.step_s) + 1 for stream, place in places.items()}
        first = max(min((nexts.get(stream, fresh) for stream in recent.rows), default=fresh), oldest)
        ours = (step for stream, step in nexts.items() if stream.startswith(self._plan.prefix))
        earlier = {step for step in ours if oldest <= step < first}
        for step in sorted(earlier)[-_MOST_PROBES:]:
            if any(nexts.get(stream) == step for stream in (await self._page(step, step)).rows):
                return step
        return first

    async def _send(self, page: Page, places: dict[str, _Place], sender: Sender, present: int) -> bool:
        for fault in page.faults:
            self._health.skip("a series", fault)
        live, past = list[Entry](), list[Entry]()
        for stream, rows in page.rows.items():
            place = places.get(stream)
            steps = [step for step in sorted(rows) if not place or self._plan.time_of(step) > place.last_time]
            if steps:
                times, x = list(map(self._plan.time_of, steps)), [rows[step] for step in steps]
                entry = {"stream": stream, "x": x, "time": times, "dedupe": "time", "seq": place and place.rows}
                (live if steps[-1] > present - _SURVEYED_STEPS else past).append(
                    entry | {"labels": page.labels[stream]}
                )
        results = await sender.send(past, warm_up=True, live=False) + await sender.send(live, warm_up=True)
        places |= {one["stream"]: _Place(one["count"], one["last_time"]) for one in results if one.get("last_time")}
        self._health.sent((present - page.steps[-1]) * self._plan.step_s + self._lag_s)
        return not any(one.get("reason") == "sequence_gap" for one in results)

    async def write(self, out: Path) -> None:
        """The history, as a file for `train --by`. It appears only once it is whole."""
        self._tries, plan, part = _TRIES_FOR_A_FILE, self._plan, out.with_name(f".{out.name}.part")
        present, streams, count = await self._present(), set[str](), 0
        step, by = self._steps_since(present, self._since_s), plan.by[0] if len(plan.by) == 1 else "stream"
        await self._page(present, present)  # which tells how many series a page must hold
        try:
            with part.open("w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file)
                writer.writerow(["time", by, *plan.queries])
                while step <= present:
                    page = await self._page(step, present)
                    if page.faults:
                        raise InputError(page.faults[0])
                    rows = sorted((at, stream, row) for stream, own in page.rows.items() for at, row in own.items())
                    writer.writerows([_iso(plan.time_of(at)), stream, *row.values()] for at, stream, row in rows)
                    step, count, streams = page.steps.stop, count + len(rows), streams | page.rows.keys()
            if not count:
                raise InputError("The queries gave no series in that time; try them in Prometheus's own page.")
            part.replace(out)
        except OSError as error:
            raise InputError(f"{out} can't be written: {error.strerror}.") from None
        finally:
            part.unlink(missing_ok=True)
        command = f"diffusum train {out} --by {by} --out models/NAME"
        print(f"Wrote {count:,} rows of {len(streams):,} streams. Next: {command}")


async def _places(sender: Sender) -> dict[str, _Place]:
    places, after = dict[str, _Place](), ""
    while after is not None:
        page = await sender.request("GET", "/v1/streams", after=after, limit=1000)
        places |= {one["stream"]: _Place(one["count"], one["last_time"]) for one in page["streams"] if one["last_time"]}
        after = page["cursor"]
    return places


def _iso(second: float) -> str:
    return datetime.fromtimestamp(second, UTC).isoformat().replace("+00:00", "Z")
