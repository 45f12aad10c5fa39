"""A long table has a line for each time and metric. This gives it a column for each metric."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from diffusum.core.arrays import Floats, Ints
from diffusum.errors import InputError
from diffusum.tables import cells, ordering, sources
from diffusum.tables.batches import Batch, Column, rows_a_batch
from diffusum.tables.table import Table

_VALUE = re.compile(r"(metric |measure(d|ment)? |tag |sensor )?(value|val|reading)|wert")
# In order of preference, since a `sensor` may be a device too.
_METRIC = re.compile(
    r"(field|metric|tag|variable|parameter|signal|channel|point|measurement|key|item|series)( ?name| ?id)?"
)
_MAYBE_METRIC = re.compile(r"(sensor ?)?(name|type)|sensor( ?id)?")
_MOST_METRICS = 2000


def widened(table: Table, by: str | None, wanted: Sequence[str] = ()) -> Table:
    """The table itself, unless it is long. It isn't if it has the `wanted` columns as it stands."""
    keys = [cells.name_key(name) for name in table.header or ()]
    values = [j for j, key in enumerate(keys) if _VALUE.fullmatch(key)]
    if len(values) != 1 or (wanted and all(table.find(name) is not None for name in wanted)):
        return table
    source, clock = None if by is None else table.find(by), table.time_columns(features=values)
    others = [j for j in range(len(keys)) if j not in (*values, *clock, source)]
    texts = [j for j in others if table.is_series or table.why_unused(j) == "text" or sources.is_source_name(keys[j])]
    named = [j for pattern in (_METRIC, _MAYBE_METRIC) for j in texts if pattern.fullmatch(keys[j])]
    readings = [j for j in others if j not in texts and table.why_unused(j) is None and keys[j] != "quality"]
    if not clock or readings or not named:
        return table
    if table.live:
        raise InputError(f"{table.name} has a line for each metric, which a pipe can't be read in; give it as a file.")
    return _pivoted(table, values[0], source, [*named[:1], *(j for j in texts if j not in named[:1])])


def _pivoted(table: Table, value: int, source: int | None, tags: list[int]) -> Table:
    times: list[str] = []
    texts: dict[int, list[str]] = {j: [] for j in [value, *tags, *([] if source is None else [source])]}
    for batch in table.batches():
        times += map(str, table.times(batch))
        for j, column in texts.items():
            column += sources.labels(batch.columns[j])
    ordering.settle_dates(table, times)
    seconds = table.clock.seconds(times)
    if np.isnan(seconds).any():  # labels that are no times still tell the rows apart
        seconds = sources.numbered(times)[0].astype(float)
    owners, _ = sources.numbered(texts[source]) if source is not None else (np.zeros(len(times), np.int64), [])
    metrics, names = sources.numbered(_metric_names(table, times, owners, {j: texts[j] for j in tags}))
    if len(names) > _MOST_METRICS:
        raise InputError(
            f"{table.name} names {len(names):,} metrics; if one column names the devices, pass it as --by."
        )
    rows, firsts = _rows(seconds, owners, metrics, texts[value])
    grid = np.full((len(names), len(firsts)), "", dtype=object)
    grid[metrics, rows] = texts[value]
    header, leading = ["time"], [[times[at] for at in firsts]]
    if source is not None:
        header, leading = [*header, table.names[source]], [*leading, [texts[source][at] for at in firsts]]
    table.notes.append(f"read {len(times):,} lines of one value each as {len(firsts):,} rows of {len(names):,} columns")

    def batches() -> Iterator[Batch]:
        size = rows_a_batch(len(names))
        for start in range(0, len(firsts), size):
            part = slice(start, start + size)
            columns: list[Column] = [*(column[part] for column in leading), *grid[:, part].tolist()]
            yield Batch(columns, firsts[part])

    wide = Table(table.name, header + names, batches(), table.notes, "the row that begins at data line")
    wide.follow(replace(table.hints, time=None, serial_dates=False))
    wide.clock = table.clock
    return wide


def _metric_names(table: Table, times: list[str], owners: Ints, tags: dict[int, list[str]]) -> list[str]:
    """The first tag's text, with that of any other which is needed to tell the lines of one time apart."""
    first, *others = tags
    names = tags[first]

    def distinct(labels: Sequence[object]) -> int:
        return len(set(zip(times, owners.tolist(), labels, strict=True)))

    for j in others:
        longer = [f"{name} {tag}".strip() for name, tag in zip(names, tags[j], strict=True)]
        # Devices with clocks of their own share no times, so their column's name has to tell.
        is_device = sources.is_source_name(table.names[j]) and len(set(longer)) > len(set(names))
        if is_device or distinct(longer) > 1.05 * distinct(names):
            names, column = longer, table.names[j]
            table.notes.append(
                f"column {column!r} seems to name {len(set(tags[j]))} sources, whose values were taken as features "
                f"of one stream; --by {column!r} gives each its own"
            )
    return names


def _rows(seconds: Floats, owners: Ints, metrics: Ints, values: list[str]) -> tuple[Ints, list[int]]:
    """Each line's row, and each row's first line. Metrics that were logged moments apart share a row."""
    series = np.lexsort((seconds, metrics, owners))
    steps = np.diff(seconds[series])[(np.diff(metrics[series]) == 0) & (np.diff(owners[series]) == 0)]
    moments = np.median(steps[steps > 0]) / 2 if (steps > 0).any() else np.inf
    rows, firsts, filled = np.empty(len(seconds), np.int64), list[int](), dict[int, int]()
    when, who, what = seconds.tolist(), owners.tolist(), metrics.tolist()
    for at in np.lexsort((seconds, owners)).tolist():
        twin = filled.get(what[at])
        clashes = twin is not None and (when[twin], values[twin]) != (when[at], values[at])
        if not firsts or clashes or who[at] != who[firsts[-1]] or when[at] - when[firsts[-1]] >= moments:
            firsts.append(at)
            filled.clear()
        rows[at], filled[what[at]] = len(firsts) - 1, at
    return rows, firsts
