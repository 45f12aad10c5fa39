"""`diffusum demo`."""

import asyncio
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from diffusum.cli import output
from diffusum.cli.card import promise
from diffusum.errors import ServiceError
from diffusum.events import Event

if TYPE_CHECKING:
    from diffusum.arrays import Floats
    from diffusum.cli.fleet import Pump

_MODEL = "demo-pump"
_PUMPS = 12
_PERIOD_ROWS = 1100
_TRAINING_ROWS = 1000
_OPENING_ROWS = 700
_LOADING_S = 180
_REPAIRED, _REPAIR_ROW = "pump-02", 400


def demo(
    port: Annotated[int, typer.Option(help="The port to serve on; 0 takes a free one.")] = 8000,
    leave: Annotated[bool, typer.Option("--exit", help="Stop after the first alarms.")] = False,
    url: Annotated[str | None, typer.Option(help="Feed this running service instead of starting one.")] = None,
    models: Annotated[Path | None, typer.Option(metavar="DIR", help="With --url: its models folder.")] = None,
    public_url: Annotated[str | None, typer.Option(help="With --url: where a browser finds that service.")] = None,
) -> None:
    """Train on a simulated fleet of pumps, serve the model, and stream the fleet to it."""
    if (url is None) != (models is None):
        raise typer.BadParameter("--url and --models go together.")
    print(f"A SIMULATED fleet of {_PUMPS} pumps, each with its own normal. Five will develop a fault.")
    if url and models:
        asyncio.run(_stream_fleet(url, public_url or url, _train(models / _MODEL), leave))
        return

    from diffusum.service.server import serve
    from diffusum.service.settings import Settings

    with tempfile.TemporaryDirectory(prefix="diffusum-demo-") as scratch:
        folder = Path(scratch)
        content_hash = _train(folder / "models" / _MODEL)
        # Not read from the environment: the demo must never write to a store that someone has set up.
        settings = Settings.model_construct(
            models=folder / "models", data_dir=folder / "data", port=port, log_format="text", log_level="warning"
        )
        serve(settings, lambda address: _stream_fleet(address, address, content_hash, leave))


def _train(folder: Path) -> str:
    with output.progress() as say:
        say(f"Training on {_TRAINING_ROWS:,} normal rows of each pump, and 1,500 rows of one's worn bearing")
        import numpy as np

        from diffusum import Detector
        from diffusum.cli.fleet import FEATURES, KNOWN_FAULT, Episode, Pump, fleet

        def table(runs: "dict[str, Floats]") -> dict[str, object]:
            columns = dict(zip(FEATURES, np.concatenate(list(runs.values())).T, strict=True))
            return {"pump": [name for name, rows in runs.items() for _ in rows], **columns}

        names = list(fleet(_PUMPS, _PERIOD_ROWS))
        normal = table({name: Pump(unit, 0).read(_TRAINING_ROWS) for unit, name in enumerate(names)})
        worn = table({names[0]: Pump(0, 2, Episode(KNOWN_FAULT, 0, 1500)).read(1500)})
        detector = Detector(arl=100_000).fit(normal, {KNOWN_FAULT: worn}, by="pump")
        detector.save(folder)
    print(*promise(detector.card), sep="\n", flush=True)
    return detector.card.content_hash


async def _stream_fleet(url: str, public_url: str, content_hash: str, leave: bool) -> None:
    from diffusum.cli.fleet import fleet
    from diffusum.client import AsyncClient

    pumps = fleet(_PUMPS, _PERIOD_ROWS)
    async with AsyncClient(url) as client:
        for _ in range(_LOADING_S * 5):  # a running service takes a moment to load the new model
            if (await client.models()).get(_MODEL, {}).get("content_hash") == content_hash:
                break
            await asyncio.sleep(0.2)
        else:
            raise ServiceError(f"The service has not loaded the demo's model in {_LOADING_S} s; check --models.")
        for name in pumps:
            await client.delete(name)
        print(f"\nDashboard: {public_url}/   API: {public_url}/docs\n", flush=True)

        async def report(cursor: str) -> None:
            async for event in client.events(after=cursor):
                if event.stream in pumps:
                    print(
                        f"{event.stream}  {output.describe_event(event)}{_truth(event, pumps[event.stream])}",
                        flush=True,
                    )

        async def feed(rows: int, pause_s: float) -> None:
            await client.send_many({name: pump.read(rows) for name, pump in pumps.items()}, model=_MODEL)
            await asyncio.sleep(pause_s)

        reporting = asyncio.create_task(report(await client.cursor()))
        try:
            for row in range(0, _OPENING_ROWS, 20):
                if row == _REPAIR_ROW:
                    print(
                        f"{_REPAIRED}  gets a new bearing, and runs cooler than ever: `diffusum accept {_REPAIRED}`",
                        flush=True,
                    )
                    pumps[_REPAIRED].repair()
                    await client.accept(_REPAIRED)
                await feed(20, 0.1)
            await asyncio.sleep(0.3)
            if not leave:
                print(
                    f"\nStill streaming, more slowly; faults come and go. See {public_url}/ and stop with Ctrl-C.\n",
                    flush=True,
                )
            while not leave:
                await feed(2, 0.4)
        finally:
            reporting.cancel()


def _truth(event: Event, pump: "Pump") -> str:
    from diffusum.cli.fleet import FAULTS

    if event.type != "alarm":
        return ""
    row, episode = event.index % pump.period, pump.episode
    if not episode or not episode.start <= row < episode.stop + 10:
        return "\n         truth: nothing changed, so this is a false alarm"
    delay = row - episode.start + 1
    return f"\n         truth: {FAULTS[episode.fault]} from row {event.index - delay + 1}; caught in {delay} rows"
