"""Reads a row of plain numbers from Python without making a table of it, which costs far more than judging it.

It decides nothing about columns. It remembers what `Columns` made of a row like this one, and leaves any other to that.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from diffusum.bundle.manifest import Manifest
from diffusum.engine.columns import Columns
from diffusum.events import Time
from diffusum.tables import cells, sources, times, units
from diffusum.tables.table import ABSENT

_WHOLE = frozenset({int, np.int64, np.int32, np.int16, np.int8, np.uint64, np.uint32, np.uint16, np.uint8})
_NUMBERS = _WHOLE | {float, np.float64, np.float32, bool, np.bool_}
_MOST_LAYOUTS = 256


class SingleRow(NamedTuple):
    values: ArrayLike
    time: Time | None
    source: str | None


class _Layout(NamedTuple):
    """The keys of a mapping, by what they hold."""

    features: list[str | None]
    time: str | None
    takes_stamps: bool
    """Whether the name of that column makes a time of an epoch number."""
    source: str | None
    unused: Sequence[tuple[str, Callable[[Any], bool]]]
    """Each with a test for the cells that leave it so."""


class RowReader:
    def __init__(self, manifest: Manifest) -> None:
        self._features, self._has_missing_words = manifest.features, bool(manifest.reading.missing)
        self._is_blanked = cells.BlankTest(manifest.reading.missing)
        trained = manifest.reading.time
        self._clock_names = times.CLOCK_NAMES | ({cells.name_key(trained)} if trained else set())
        self._layouts: dict[tuple[Hashable, ...], _Layout | None] = {}

    def read(self, row: Any) -> SingleRow | None:
        """None for a row that must be read as a table."""
        if type(row) is dict:
            return self._by_name(row)
        if type(row) is np.ndarray and row.ndim == 1:
            values = row.tolist() if row.dtype.kind in "fiu" else ()
            return SingleRow(row, None, None) if len(values) == len(self._features) and _finite(values) else None
        if type(row) not in (list, tuple):
            row = [row]
        if len(row) != len(self._features) or (self._has_missing_words and not _NUMBERS.issuperset(map(type, row))):
            return None
        return None if (values := _as_numbers(row)) is None else SingleRow(values, None, None)

    def learn(self, row: dict[Any, Any], columns: Columns) -> None:
        """`columns` is what was made of this row as a table."""
        if len(self._layouts) >= _MOST_LAYOUTS:
            self._layouts.clear()
        self._layouts[tuple(row)] = self._layout(row, columns)

    def _layout(self, row: dict[Any, Any], columns: Columns) -> _Layout | None:
        table, keys = columns.table, list(row)
        by_name = [ABSENT if (j := table.find(name)) is None else j for name in self._features]
        if table.header != keys or columns.features != by_name:
            return None  # it was a long table, or was matched by position
        timed = table.time_columns()
        others = [key for j, key in enumerate(keys) if j not in (*columns.features, *timed, columns.by)]
        unused = [(key, _is_text if isinstance(row[key], str) else _is_number) for key in others]
        may_be_times = any(times.is_clock_name(key) or cells.name_key(key) in times.CLOCK_NAMES for key in others)
        if len(timed) > 1 or may_be_times or not all(test(row[key]) for key, test in unused):
            return None
        takes_stamps = bool(timed) and cells.name_key(keys[timed[0]]) in self._clock_names
        if timed and _label(row[keys[timed[0]]], takes_stamps) is None:
            return None
        features = [None if j == ABSENT else keys[j] for j in columns.features]
        source = None if columns.by is None else keys[columns.by]
        return _Layout(features, keys[timed[0]] if timed else None, takes_stamps, source, unused)

    def _by_name(self, row: dict[Any, Any]) -> SingleRow | None:
        layout = self._layouts.get(tuple(row))
        if layout is None or (values := _as_numbers([*map(row.get, layout.features)])) is None:
            return None
        time = source = None
        if layout.time is not None and (time := _label(row[layout.time], layout.takes_stamps)) is None:
            return None
        if layout.source is not None and (source := _name(row[layout.source])) is None:
            return None
        for key, test in layout.unused:
            if not test(row[key]):
                return None
        if self._has_missing_words and any(map(self._is_blanked, row.values())):
            return None
        return SingleRow(values, time, source)


def _finite(values: Sequence[Any]) -> bool:
    """Or NaN."""
    try:
        return not any(map(math.isinf, values))
    except OverflowError:
        return False


def _as_numbers(values: Sequence[Any]) -> Sequence[float] | None:
    if not _NUMBERS.issuperset(map(type, values)):
        values = [math.nan if value is None else value for value in values]
        if not _NUMBERS.issuperset(map(type, values)):
            return None
    return values if _finite(values) else None


def _label(cell: Any, takes_stamps: bool) -> Time | None:
    if type(cell) in _NUMBERS:
        return times.label(float(cell)) if takes_stamps and times.is_stamp(cell) else None
    text = str(cell) if isinstance(cell, str | datetime | np.datetime64) else ""
    return text.strip() if text[:1].isdecimal() and cells.is_time(text) else None


def _name(cell: Any) -> str | None:
    if isinstance(cell, str):
        return sources.labels([cell])[0] or None
    return sources.labels(np.array([cell], float))[0] if type(cell) in _WHOLE and _finite([cell]) else None


def _is_number(cell: Any) -> bool:
    return type(cell) in _NUMBERS and _finite([cell])


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str) and _is_only_text(cell)


@lru_cache(maxsize=4096)
def _is_only_text(cell: str) -> bool:
    return not (cells.is_missing(cell) or cells.is_number(cell) or cells.is_time(cell) or units.split(cell))
