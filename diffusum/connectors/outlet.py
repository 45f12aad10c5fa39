"""A connector's way to the service. It waits out every outage, so that the source holds the backlog."""

import asyncio
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from diffusum.client.producer import stream_path
from diffusum.client.transport import Transport
from diffusum.connectors.running import Vitals, secret
from diffusum.errors import ServiceError

Entry = dict[str, Any]
_VALUES_A_REQUEST, _ENTRIES_A_REQUEST = 40_000, 1000
_PASSING = (429, 500, 502, 503, 504)


@dataclass(frozen=True)
class Destination:
    url: str
    model: str | None
    silent_after_s: float


class Outlet:
    def __init__(self, destination: Destination, vitals: Vitals) -> None:
        self._destination, self._vitals = destination, vitals
        self.transport = Transport(destination.url, secret("API_KEY"), timeout_s=60, retry_for_s=0)

    async def ask(self, method: str, path: str, body: object = None, **query: Any) -> Any:
        while True:
            try:
                answer, _ = await self.transport.request(method, path, body, **query)
            except ServiceError as error:
                if error.problem.get("status", 503) not in _PASSING:
                    raise
                await self._wait(error)
            else:
                self._vitals.reached("service")
                return answer

    async def send(self, entries: Sequence[Entry], warm_up: bool = False, live: bool = True) -> list[Entry]:
        """A result for each entry, of which a stream may have one. Only streams with `live` rows can fall silent."""
        model, silent_after_s = self._destination.model, self._destination.silent_after_s
        defaults = {"model": "auto", "silent_after_s": silent_after_s if live and silent_after_s else None}
        manner = {"model": model, "partial": True, "warm_up": warm_up, "defaults": defaults}
        return [result for part in _requests(entries) for result in await self._settled(part, manner)]

    async def _settled(self, entries: Sequence[Entry], manner: Entry) -> list[Entry]:
        results: dict[int, Entry] = {}
        while waiting := [at for at in range(len(entries)) if at not in results]:
            answers = await self._posted([entries[at] for at in waiting], manner)
            for at, answer in zip(waiting, answers, strict=True):
                if await self._is_final(entries[at], answer):
                    results[at] = answer
            if busy := next((one for one in answers if _may_pass(one)), None):
                await self._wait(busy["detail"])
        return [results[at] for at in range(len(entries))]

    async def _posted(self, entries: Sequence[Entry], manner: Entry) -> list[Entry]:
        try:
            return list((await self.ask("POST", "/v1/observations", manner | {"observations": entries}))["results"])
        except ServiceError as error:
            if error.problem.get("status") != 413 or len(entries) == 1:
                raise
        middle = len(entries) // 2
        return await self._posted(entries[:middle], manner) + await self._posted(entries[middle:], manner)

    async def _is_final(self, entry: Entry, answer: Entry) -> bool:
        stream, reason, vitals = entry["stream"], answer.get("reason"), self._vitals
        if reason is None:
            vitals.rows.inc(answer["accepted"])
            vitals.duplicates.inc(answer["duplicates"])
            if answer["duplicates"]:
                vitals.warn("rows were no later than their stream's last", stream=stream, rows=answer["duplicates"])
            if answer.get("skipped"):
                vitals.pass_over(stream, "no value of any feature, or a time far ahead", answer["skipped"])
            if answer.get("ignored"):
                vitals.warn("these came too late to be watched", stream=stream, fields=answer["ignored"])
        elif reason == "unknown_model":
            raise ServiceError(answer["detail"], answer)
        elif reason == "model_mismatch":
            await self._move(stream)
            return False
        elif _may_pass(answer):
            return False
        elif reason != "sequence_gap":
            vitals.pass_over(stream, answer["detail"], len(entry["x"]))
        return True

    async def _move(self, stream: str) -> None:
        """To the model that was asked for, and its ARL. The other settings stay."""
        try:
            state = await self.ask("GET", stream_path(stream))
            kept = {key: state[key] for key in ("on_alarm", "silent_after_s")}
            await self.ask("PUT", stream_path(stream), kept | {"model": self._destination.model})
        except ServiceError as error:
            raise ServiceError(f"Stream {stream!r} has another model, and can't be moved: {error}") from None

    async def _wait(self, cause: object) -> None:
        self._vitals.reached("service", cause)
        await asyncio.sleep(1)


def _may_pass(answer: Entry) -> bool:
    """A failure that names a field is about these very rows."""
    return answer.get("status") in _PASSING and "field" not in answer


def _requests(entries: Sequence[Entry]) -> Iterator[Sequence[Entry]]:
    start = values = 0
    for at, entry in enumerate(entries, 1):
        values += len(entry["x"]) * len(entry["x"][0])
        if values >= _VALUES_A_REQUEST or at - start == _ENTRIES_A_REQUEST or at == len(entries):
            yield entries[start:at]
            start, values = at, 0
