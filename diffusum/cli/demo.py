"""`diffusum demo`."""

import asyncio
import itertools
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from diffusum.cli import output
from diffusum.cli.card import performance
from diffusum.errors import ServiceError
from diffusum.events import Event

if TYPE_CHECKING:
    from diffusum.client import AsyncClient
    from diffusum.core.arrays import Floats

_MODEL = "demo-pump"
_PUMPS = 12
_PERIOD_ROWS = 1100
_TRAINING_ROWS = 1000
_OPENING_ROWS = 700
_LOADING_S = 180
_LIVE_STEPS = 4
_REPAIRED, _REPAIR_ROW = "pump-02", 400
_NAMED, _NAME, _NAMED_ROWS = "pump-04", "pressure sensor", 120


def demo(
    port: Annotated[int, Option(help="The port to serve on; 0 takes a free one.")] = 8000,
    leave: Annotated[bool, Option("--exit", help="Stop after the first alarms.")] = False,
    url: Annotated[str | None, Option(help="Feed this running service instead of starting one.")] = None,
    models: Annotated[Path | None, Option(metavar="DIR", help="With --url: its models folder.")] = None,
    public_url: Annotated[str | None, Option(help="With --url: where a browser finds that service.")] = None,
) -> None:
    """Train on a simulated fleet of pumps, serve the model, and stream the fleet to it."""
    if (url is None) != (models is None):
        raise typer.BadParameter("--url and --models go together.")
    print(f"A SIMULATED fleet of {_PUMPS} pumps, each with its own normal. Six will develop a fault.")
    if url and models:
        asyncio.run(_stream_fleet(url, public_url or url, models / _MODEL, _train(models / _MODEL), leave))
        return

    from diffusum.service.server import serve
    from diffusum.service.settings import Settings

    with tempfile.TemporaryDirectory(prefix="diffusum-demo-") as scratch:
        models, data = Path(scratch, "models"), Path(scratch, "data")
        content_hash = _train(folder := models / _MODEL)
        # Not read from the environment: the demo must never write to a store that someone has set up.
        settings = Settings.model_construct(
            models=models, data_dir=data, port=port, log_format="text", log_level="warning"
        )
        serve(settings, lambda address: _stream_fleet(address, address, folder, content_hash, leave))


def _train(folder: Path, changed_from: str | None = None) -> str:
    with output.progress() as say:
        also = "the faults that were named" if changed_from else "1,500 rows of one's worn bearing"
        say(f"Training on {_TRAINING_ROWS:,} normal rows of each pump, and {also}")
        import numpy as np

        from diffusum import Detector
        from diffusum.cli.fleet import FEATURES, KNOWN_FAULT, Episode, Pump, fleet

        def table(runs: "dict[str, Floats]") -> dict[str, object]:
            columns = dict(zip(FEATURES, np.concatenate(list(runs.values())).T, strict=True))
            return {"pump": [name for name, rows in runs.items() for _ in rows], **columns}

        names = list(fleet(_PUMPS, _PERIOD_ROWS))
        normal = table({name: Pump(unit, 0).read(_TRAINING_ROWS) for unit, name in enumerate(names)})
        worn = table({names[0]: Pump(0, 2, Episode(KNOWN_FAULT, 0, 1500)).read(1500)})
        detector = Detector(arl=100_000).fit(normal, {KNOWN_FAULT: worn}, by="pump", changed_from=changed_from)
        detector.save(folder)
    of_faults = ("Expected delay, for '", "Warning: The fault")
    lines = [line for line in performance(detector.card) if not changed_from or line.startswith(of_faults)]
    print(*lines, sep="\n", flush=True)
    return detector.card.content_hash


class _Demo:
    def __init__(self, client: "AsyncClient", url: str, folder: Path) -> None:
        from diffusum.cli.fleet import fleet

        self._client, self._url, self._folder, self.pumps = client, url, folder, fleet(_PUMPS, _PERIOD_ROWS)
        self._learned: list[object] = []
        self._reported: set[tuple[str, int]] = set()
        # A row a second, and the opening rows are dated in the past.
        self._next_second = int(time.time()) - _OPENING_ROWS - _NAMED_ROWS

    async def await_model(self, content_hash: str) -> None:
        for _ in range(_LOADING_S * 5):  # a running service takes a moment to load a new model
            if (await self._client.models()).get(_MODEL, {}).get("content_hash") == content_hash:
                return
            await asyncio.sleep(0.2)
        raise ServiceError(f"The service has not loaded the demo's model in {_LOADING_S} s; check --models.")

    async def report(self, cursor: str) -> None:
        async for event in self._client.events(after=cursor):
            if event.stream in self.pumps:
                _say(f"{event.stream}  {output.describe_event(event)}{self._truth(event)}")

    def _truth(self, event: Event) -> str:
        from diffusum.cli.fleet import FAULTS

        if event.type != "alarm":
            return ""
        row, episode = event.index % _PERIOD_ROWS, self.pumps[event.stream].episode
        if not episode or not episode.start <= row < episode.stop + 10:
            return "\n         truth: nothing changed, so this is a false alarm"
        start = event.index - row + episode.start
        delay = event.index - start + 1
        outcome = "still" if (event.stream, start) in self._reported else f"caught in {delay} row{'s' * (delay > 1)}"
        self._reported.add((event.stream, start))
        return f"\n         truth: {FAULTS[episode.fault]} from row {start}; {outcome}"

    async def feed(self, rows: int, pause_s: float) -> list[Event]:
        seconds, self._next_second = range(self._next_second, self._next_second + rows), self._next_second + rows
        times = [f"{datetime.fromtimestamp(second, UTC):%Y-%m-%dT%H:%M:%SZ}" for second in seconds]
        readings = {name: pump.read(rows) for name, pump in self.pumps.items()}
        events = await self._client.send_many(readings, model=_MODEL, time=times)
        await asyncio.sleep(pause_s)
        return events

    async def keep_up(self) -> None:
        if (due := int(time.time()) - self._next_second) > 0:
            await self.feed(due, 0)
        await asyncio.sleep(0.3)
        await self.learn_named_faults()

    async def open(self) -> None:
        """Faults come; one is repaired and accepted, and one is named, learned, and known on another pump."""
        events = []
        for row in range(0, _OPENING_ROWS, 20):
            if row == _REPAIR_ROW:
                _say(f"{_REPAIRED}  gets a new bearing, and runs cooler than ever: `diffusum accept {_REPAIRED}`")
                self.pumps[_REPAIRED].repair()
                await self._client.accept(_REPAIRED)
            events += await self.feed(20, 0.1)
        for alarm in [event for event in events if event.stream == _NAMED][:1]:
            _say(f"\n{_NAMED}  is looked at, and its fault named: `diffusum feedback {_NAMED} --fault '{_NAME}'`")
            await self._client.feedback(_NAMED, alarm.id, "fault", _NAME)
        await self.learn_named_faults()
        for _ in range(0, _NAMED_ROWS, 20):
            await self.feed(20, 0.1)

    async def learn_named_faults(self) -> None:
        faults = [fault for fault in await self._client.faults() if fault["alarm"]["model"] == _MODEL]
        named: list[object] = [(fault["alarm"]["id"], fault["feedback"]["name"]) for fault in faults]
        if named != self._learned:
            _say(f"Learning what was named: `diffusum train … --changed-from {self._url}`")
            self._learned = named
            await self.await_model(await asyncio.to_thread(_train, self._folder, self._url))


async def _stream_fleet(url: str, public_url: str, folder: Path, content_hash: str, leave: bool) -> None:
    from diffusum.client import AsyncClient

    async with AsyncClient(url) as client:
        session = _Demo(client, url, folder)
        await session.await_model(content_hash)
        for name in session.pumps:
            await client.delete(name)
        _say(f"\nDashboard: {public_url}/   API: {public_url}/docs\n")
        reporting = asyncio.create_task(session.report(await client.cursor()))
        try:
            await session.open()
            await asyncio.sleep(0.3)  # for the last events to be printed
            if not leave:
                _say(f"\nStill streaming. Name a fault at {public_url}/ and it is learned; Ctrl-C stops.\n")
            for _ in range(_LIVE_STEPS) if leave else itertools.count():
                await session.keep_up()
        finally:
            reporting.cancel()


def _say(text: str) -> None:
    print(text, flush=True)
