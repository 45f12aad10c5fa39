"""`diffusum evaluate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from diffusum.cli import options, output
from diffusum.errors import InputError
from diffusum.events import describe_features

if TYPE_CHECKING:
    from diffusum.tables import Table


def evaluate(
    model: options.ModelFolder,
    file: options.DataFile,
    label: Annotated[str | None, typer.Option(metavar="COL", help="A column that is 0 on normal rows.")] = None,
    change_at: Annotated[int | None, typer.Option(metavar="ROW", help="Rows from this one on are changed.")] = None,
    arl: options.Arl = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write an HTML report here.")] = None,
    as_json: options.AsJson = False,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Backtest a model: false alarms against its promise, and delays. Without labels, every row counts as normal."""
    if label is not None and change_at is not None:
        raise InputError("Give --label or --change-at, not both.")
    import numpy as np

    from diffusum.manifest import ModelCard
    from diffusum.models import bundle
    from diffusum.tables import open_table
    from diffusum.training.evaluation.backtest import backtest, verdict

    loaded = bundle.load(model)
    with open_table(file, decimal=decimal, encoding=encoding) as table:
        features = table.locate(loaded.manifest.features, loaded.manifest.columns)
        chunks = list(table.chunks(features + _label_column(table, label, features)))
    output.note_reading(table)
    values = np.concatenate([chunk.rows for chunk in chunks])
    rows = np.ascontiguousarray(values[:, : len(features)])
    if change_at is not None and not 0 <= change_at < len(rows):
        raise InputError(f"--change-at must be a row from 0 to {len(rows) - 1}, not {change_at}.")
    changed = np.arange(len(rows)) >= (len(rows) if change_at is None else change_at)
    if label is not None:
        changed = np.nan_to_num(values[:, -1]) != 0
    result = backtest(loaded, rows, changed, [time for chunk in chunks for time in chunk.times or ()], arl)

    if report:
        from diffusum.training.evaluation.report import render

        page = render(result, ModelCard.of(model.resolve().name, loaded.manifest), rows, file.name)
        try:
            report.write_text(page, encoding="utf-8")
        except OSError as error:
            raise InputError(f"The report can't be written to {report}: {error.strerror}.") from None
        output.note(f"Wrote {report}.")
    if as_json:
        output.print_json(result.score)
        return
    print(*verdict(result.score), sep="\n")
    for incident in result.score.incidents:
        found = f"delay {incident.delay}, {incident.change}; {describe_features(incident.features)}"
        print(f"  rows {incident.start} to {incident.stop - 1}: {found if incident.delay else 'missed'}")


def _label_column(table: "Table", label: str | None, features: list[int]) -> list[int]:
    if label is None:
        return []
    column = table.find(label)
    if column is None:
        raise InputError(f"{table.name} has no column {label!r}.")
    if column in features:
        raise InputError(f"The model reads {label!r} as a feature, so it sees the answer; train with --ignore {label}.")
    return [column]
