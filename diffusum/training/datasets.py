"""From tables to the samples that the trainer takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from diffusum import clock
from diffusum.errors import InputError
from diffusum.tables import Chunk, Table
from diffusum.training.samples import Run, Samples

FEWEST_ROWS_A_SOURCE = 20
_MOST_SOURCES_LISTED = 5


@dataclass(frozen=True)
class Normal:
    samples: Samples
    features: list[str]
    columns: list[str]
    unused: dict[str, str]
    """Why each column that is not a feature was left out."""
    by: str | None = None

    def read_alike(self, tables: Sequence[Table]) -> Samples:
        """Samples of a change, which may or may not say what source they are from."""
        runs = []
        for table in tables:
            by = None if self.by is None else table.find(self.by)
            runs += _runs(table, table.locate(self.features, self.columns), by)
        return Samples.of(runs)


def read_normal(
    tables: Sequence[Table], ignore: Sequence[str], by: str | None = None, skip_short: bool = False
) -> Normal:
    """The first table decides the features. Each table is one run, or one for each source in column `by`."""
    first = tables[0]
    source = first.source_column(by)
    chosen, unused = first.choose_features(ignore, source)
    runs = _runs(first, chosen, source)
    filled = np.any([~np.isnan(run.rows).all(0) for run in runs], axis=0)
    if not filled.any():
        raise InputError(f"{first.name} has no values.")
    unused |= {first.names[j]: "empty" for j, used in zip(chosen, filled, strict=True) if not used}
    features = [first.names[j] for j, used in zip(chosen, filled, strict=True) if used]
    runs = runs if filled.all() else [run._replace(rows=run.rows[:, filled]) for run in runs]
    for table in tables[1:]:
        located = table.locate(features, first.names)
        extra = [name for j, name in enumerate(table.names) if j not in located and name not in unused]
        unused |= dict.fromkeys(extra, f"not in {first.name}")
        runs += _runs(table, located, table.source_column(by))
    if source is None:
        return Normal(Samples.of(runs), features, first.names, unused)
    by = first.names[source]
    return Normal(Samples.of(_long_enough(runs, by, skip_short, first.notes)), features, first.names, unused, by)


def _runs(table: Table, chosen: Sequence[int], by: int | None) -> list[Run]:
    # Labels are turned into seconds piece by piece, since a million strings would outweigh the rows.
    parts: dict[str | None, list[Run]] = {}
    for chunk in table.chunks(chosen, by):
        for source, _, part in chunk.by_source():
            parts.setdefault(source, []).append(Run(part.rows, _seconds(part), source))
    return [
        Run(np.concatenate([run.rows for run in runs]), np.concatenate([run.times for run in runs]), source)
        for source, runs in parts.items()
    ]


def _seconds(chunk: Chunk) -> np.ndarray:
    return clock.seconds(chunk.times) if chunk.times else np.full(len(chunk.rows), np.nan)


def _long_enough(runs: list[Run], by: str, skip_short: bool, notes: list[str]) -> list[Run]:
    rows: dict[str | None, int] = {}
    for run in runs:
        rows[run.source] = rows.get(run.source, 0) + len(run.rows)
    short = [f"{source!r} has {count}" for source, count in rows.items() if count < FEWEST_ROWS_A_SOURCE]
    if not short:
        return runs
    listed = ", ".join(short[:_MOST_SOURCES_LISTED])
    listed += f" and {len(short) - _MOST_SOURCES_LISTED:,} more have too few" if short[_MOST_SOURCES_LISTED:] else ""
    problem = f"Each {by} needs at least {FEWEST_ROWS_A_SOURCE} rows to train on, and {listed}"
    if len(short) == len(rows):
        raise InputError(f"{problem}; is {by!r} the column that names the sources?")
    if not skip_short:
        raise InputError(f"{problem}; pass --skip-short to train without such a one, and it will learn when served.")
    notes.append(f"left out each {by} with fewer than {FEWEST_ROWS_A_SOURCE} rows: {listed}")
    return [run for run in runs if rows[run.source] >= FEWEST_ROWS_A_SOURCE]
