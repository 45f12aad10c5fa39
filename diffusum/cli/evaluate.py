"""`diffusum evaluate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from diffusum.cli import options, output
from diffusum.cli.detect import note_watches, opened
from diffusum.core import durations
from diffusum.errors import InputError

if TYPE_CHECKING:
    from diffusum.core.arrays import Flags
    from diffusum.engine.columns import Columns
    from diffusum.tables import Chunk


def evaluate(
    model: options.ModelOrAuto,
    file: options.DataFile,
    label: Annotated[str | None, Option(metavar="COL", help="A column that is 0 on normal rows.")] = None,
    change_at: Annotated[
        int | None, Option(metavar="ROW", help="Each stream's rows from this one on are changed.")
    ] = None,
    by: options.By = None,
    stream: options.Stream = None,
    ignore: options.IgnoreForAuto = None,
    arl: options.Arl = None,
    on_alarm: options.Policy = "latch",
    adapt_after: options.AdaptAfter = None,
    config: options.Config = None,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write an HTML report here.")] = None,
    as_json: options.AsJson = False,
    time: options.TimeColumn = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    missing: options.Missing = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Backtest a model: false alarms against its promise, and delays. Without labels, every row counts as normal."""
    if label is not None and change_at is not None:
        raise InputError("Give --label or --change-at, not both.")
    options.check_naming(by, stream)
    import numpy as np

    from diffusum.bundle.manifest import ModelCard
    from diffusum.tables import Chunk
    from diffusum.training.evaluation.backtest import backtest, verdict

    watches = options.watches(config)
    hints = options.hints(decimal, encoding, time, dates, missing, timezone)
    unread = [*(ignore or []), *([label] if label else [])]
    with opened(model, file, hints, by, unread, bool(stream), adapt_after) as (loaded, columns):
        whole = Chunk.joined(list(columns.chunks(_label_column(columns, label))))
    changed = np.nan_to_num(whole.rows[:, -1]) != 0 if label is not None else _changed_from(change_at, whole)
    whole = whole._replace(rows=np.ascontiguousarray(whole.rows[:, : len(columns.features)]))
    given = loaded, whole, changed, stream or file.stem, arl, on_alarm
    result = backtest(*given, sweep=report is not None, watches=watches if config else None, by=columns.by_name)
    if config:
        note_watches(result.watch_names)

    if report:
        from diffusum.training.evaluation.report import render

        page = render(result, ModelCard.of(model.resolve().name, loaded.manifest), file.name, on_alarm)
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
        found = f"delay {incident.delay}{durations.aside(incident.delay or 0, result.score.spacing_s)}: "
        found += incident.summary + {True: " (paged)", False: " (not paged)", None: ""}[incident.paged]
        whose = "" if whole.sources is None else f"{incident.stream}, "
        print(f"  {whose}rows {incident.start} to {incident.stop - 1}: {found if incident.delay else 'missed'}")


def _label_column(columns: "Columns", label: str | None) -> list[int]:
    column = None if label is None else columns.table.named(label, "for --label")
    if column in columns.features:
        raise InputError(f"The model reads {label!r} as a feature, so it sees the answer; train with --ignore {label}.")
    return [] if column is None else [column]


def _changed_from(row: int | None, table: "Chunk") -> "Flags":
    import numpy as np

    ages = np.empty(len(table.rows), dtype=int)
    for _, positions, _ in table.by_source():
        ages[positions] = np.arange(len(positions))
    if row is not None and not 0 <= row <= ages.max():
        raise InputError(f"--change-at must be a row from 0 to {ages.max()}, not {row}.")
    return np.asarray(ages >= (len(ages) if row is None else row))
