"""`diffusum detect` and `diffusum test`."""

from typing import TYPE_CHECKING, Annotated

import typer

from diffusum.cli import options, output

if TYPE_CHECKING:
    from diffusum.manifest import Manifest
    from diffusum.tables import Table


def detect(
    model: options.ModelFolder,
    file: options.DataFile,
    arl: options.Arl = None,
    on_alarm: Annotated[options.Policy, typer.Option(help=options.POLICY_HELP)] = "latch",
    as_json: options.AsJson = False,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Replay a file through a model, exactly as the service would, and print the events."""
    from diffusum.detectors.state import COUNT, MISSING_CELLS
    from diffusum.engine import Replay
    from diffusum.models import bundle
    from diffusum.tables import open_table

    replay = Replay(bundle.load(model), model.resolve().name, file.stem, arl, on_alarm)
    alarms = 0
    with open_table(file, decimal=decimal, encoding=encoding) as table:
        for chunk in table.chunks(locate_features(table, replay.model.manifest)):
            for event in replay.feed(*chunk)[0]:
                alarms += event.type == "alarm"
                output.print_event(event, as_json)
    output.note_reading(table)
    if not as_json:
        missing = f", {replay.state[MISSING_CELLS]:,.0f} missing values" if replay.state[MISSING_CELLS] else ""
        print(f"{alarms:,} {'alarm' if alarms == 1 else 'alarms'} in {replay.state[COUNT]:,.0f} rows{missing}.")


def test(
    model: options.ModelFolder,
    file: options.DataFile,
    alpha: Annotated[float, typer.Option(help="The chance of rejecting a normal batch.")] = 0.05,
    batch_size: Annotated[int | None, typer.Option(help="Rows in a batch. Default: the whole file.")] = None,
    as_json: options.AsJson = False,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Test whether each batch of rows is normal, with a p-value."""
    from diffusum.engine import run_tests
    from diffusum.models import bundle
    from diffusum.tables import open_table

    loaded = bundle.load(model)
    batches = rejected = 0
    with open_table(file, decimal=decimal, encoding=encoding) as table:
        chunks = (chunk.rows for chunk in table.chunks(locate_features(table, loaded.manifest)))
        for result in run_tests(loaded, chunks, alpha, batch_size):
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


def locate_features(table: "Table", manifest: "Manifest") -> list[int]:
    located = table.locate(manifest.features, manifest.columns)
    if others := [name for j, name in enumerate(table.names) if j not in located]:
        table.notes.append(f"not among the model's features: {', '.join(others)}")
    return located
