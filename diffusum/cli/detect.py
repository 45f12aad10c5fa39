"""`diffusum detect` and `diffusum test`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from diffusum.cli import options, output

if TYPE_CHECKING:
    from diffusum.models.model import Model


def detect(
    model: options.ModelOrAuto,
    file: options.DataFile,
    by: options.By = None,
    stream: options.Stream = None,
    ignore: options.IgnoreForAuto = None,
    arl: options.Arl = None,
    on_alarm: Annotated[options.Policy, typer.Option(help=options.POLICY_HELP)] = "latch",
    as_json: options.AsJson = False,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Replay a file through a model, exactly as the service would, and print the events."""
    options.check_naming(by, stream)
    from diffusum.detectors.state import COUNT, MISSING_CELLS
    from diffusum.reading import Reading
    from diffusum.replay import Fleet
    from diffusum.tables import open_table

    loaded, alarms = open_model(model), 0
    with open_table(file, decimal=decimal, encoding=encoding) as table:
        reading = Reading.of(table, loaded, by, ignore or [], named=bool(stream))
        fleet = Fleet(reading.model, model.resolve().name, stream or file.stem, arl, on_alarm)
        for chunk in reading.chunks():
            for event in fleet.feed(chunk):
                alarms += event.type == "alarm"
                output.print_event(event, as_json, f"{event.stream}  " if fleet.named else "")
    output.note_reading(table)
    output.note_streams(fleet)
    if not as_json:
        rows, missing = (sum(replay.state[word] for replay in fleet.streams) for word in (COUNT, MISSING_CELLS))
        more = f" of {len(fleet.named):,} streams" if len(fleet.named) > 1 else ""
        more += f", {missing:,.0f} missing values" if missing else ""
        print(f"{alarms:,} {'alarm' if alarms == 1 else 'alarms'} in {rows:,.0f} rows{more}.")


def test(
    model: options.ModelOrAuto,
    file: options.DataFile,
    alpha: Annotated[float, typer.Option(help="The chance of rejecting a normal batch.")] = 0.05,
    batch_size: Annotated[int | None, typer.Option(help="Rows in a batch. Default: the whole file.")] = None,
    stream: options.Stream = None,
    ignore: options.IgnoreForAuto = None,
    as_json: options.AsJson = False,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Test whether each batch of rows is normal, with a p-value."""
    from diffusum.reading import Reading
    from diffusum.replay import run_tests
    from diffusum.tables import open_table

    loaded = open_model(model)
    batches = rejected = 0
    with open_table(file, decimal=decimal, encoding=encoding) as table:
        reading = Reading.of(table, loaded, None, ignore or [], named=bool(stream))
        for result in run_tests(reading.model, reading.chunks(), alpha, batch_size, stream or file.stem):
            batches, rejected = batches + 1, rejected + result.reject
            if as_json:
                output.print_json(result)
            else:
                verdict = "CHANGED" if result.reject else "no evidence of change"
                rows = f"rows {result.start} to {result.start + result.rows - 1}"
                print(f"{rows}: {verdict} (p = {result.p_value:.2g}, statistic {result.statistic:.2f})")
    output.note_reading(table)
    if not as_json and batches > 1:
        print(f"{rejected:,} of {batches:,} batches rejected; {alpha * batches:,.1f} would be by chance.")


def open_model(folder: Path) -> "Model | None":
    """None for the built-in model, which is made once the features are known."""
    from diffusum.manifest import means_auto
    from diffusum.models import bundle

    return None if means_auto(folder) else bundle.load(folder)
