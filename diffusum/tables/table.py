"""A table, read batch by batch: which columns are features, and their values as numbers."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from diffusum.arrays import Floats
from diffusum.errors import InputError
from diffusum.events import Time
from diffusum.tables import cells, sources

Column = Sequence[str] | Floats

_CELLS_A_BATCH = 200_000
_CELLS_JUDGED = 500
CLOCK_NAMES = frozenset(("time", "timestamp", "datetime", "date", "epoch", "ts"))
_TIME_NAME = re.compile(r"(.*\b)?(time|timestamp|datetime|date|epoch|ts|t)(\b.*)?")
_INDEX_NAME = re.compile(r"|unnamed: \d+|#|index|idx|id|row|no\.?|sample|step")


def rows_a_batch(width: int) -> int:
    return max(_CELLS_A_BATCH // max(width, 1), 500)


class Batch(NamedTuple):
    columns: Sequence[Column]
    places: Sequence[int]
    """Each row's line or position, for messages."""


class Chunk(NamedTuple):
    rows: Floats
    times: Sequence[Time] | None = None
    sources: Sequence[str] | None = None
    """The stream that each row belongs to, if a column says so."""

    @classmethod
    def joined(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        times = [time for chunk in chunks for time in chunk.times or ()]
        sources = [source for chunk in chunks for source in chunk.sources or ()]
        return cls(np.concatenate([chunk.rows for chunk in chunks]), times or None, sources or None)

    def by_source(self) -> Iterator[tuple[str | None, Sequence[int], "Chunk"]]:
        """Each source, the positions of its rows, and those rows; or None and all the rows."""
        if self.sources is None:
            yield None, range(len(self.rows)), self
            return
        for source, positions in sources.positions(self.sources).items():
            yield source, positions, Chunk(self.rows[positions], self.times and [self.times[at] for at in positions])


class Table:
    """Can be read once. `notes` says what was passed over, and is complete when the reading is."""

    def __init__(
        self, name: str, header: list[str] | None, batches: Iterator[Batch], notes: list[str], place: str = "line"
    ) -> None:
        first = next(batches, None)
        if first is None:
            raise InputError(f"{name} has no rows of numbers.")
        self.name, self.header, self.notes = name, header, notes
        self.decimal: str | None = None
        self.share_read: Callable[[], float | None] = lambda: None
        self.names = [given or f"x{j + 1}" for j, given in enumerate(header or [""] * len(first.columns))]
        self._first, self._batches, self._place = first, chain([first], batches), place
        self._marks: dict[int, str] = {}

    def find(self, name: str) -> int | None:
        for key in (str, cells.name_key):
            found = [j for j, own in enumerate(self.names) if key(own) == key(name)]
            if len(found) > 1:
                raise InputError(f"{self.name} has {len(found)} columns named {name!r}; rename all but one.")
            if found:
                return found[0]
        return None

    def locate(self, features: Sequence[str], trained_columns: Sequence[str], by: int | None = None) -> list[int]:
        """Where a model's features are: by name, or by position if this table or the training file had no header."""
        by_name = [self.find(feature) for feature in features] if self.header else [None]
        if None not in by_name:
            return [j for j in by_name if j is not None]
        if self.header and not all(re.fullmatch(r"x\d+", feature) for feature in features):
            absent = [feature for feature, j in zip(features, by_name, strict=True) if j is None]
            raise InputError(f"{self.name} has no column {_listed(absent)}; its columns are {_listed(self.names)}.")
        if len(self.names) == len(trained_columns):
            found = [list(trained_columns).index(feature) for feature in features]
        elif len(self.names) == len(features):
            found = list(range(len(features)))
        else:
            found = [j for j in range(len(self.names)) if j != by and self.why_unused(j, by) is None]
        if len(found) != len(features):
            turned = len(self._first.places) in (len(features), len(trained_columns))
            hint = "it seems to be stored transposed" if turned else "add a header that names them"
            raise InputError(
                f"{self.name} has {len(found)} numeric columns where {len(features)} are expected; {hint}."
            )
        if self.header:
            self.notes.append("matched columns by position, since the training rows had no names")
        return found

    def why_unused(self, j: int, by: int | None = None) -> str | None:
        """Why column j is no feature: 'time', 'row number' or 'text'. None if it is one."""
        column = self._first.columns[j]
        if not isinstance(column, np.ndarray):
            present = _sample(column)
            if 2 * sum(map(cells.is_time, present)) > len(present):
                return "time"
            if 2 * sum(map(cells.is_number, present)) < len(present):
                return "text"
        try:
            values = self._numbers(self._first, j)
        except InputError:
            return None  # reported if the column is read
        if by is not None:  # each source may have its own clock, and its own count of rows
            values = values[max(sources.positions(sources.labels(self._first.columns[by])).values(), key=len)]
        steps, key = np.diff(values), cells.name_key(self.header[j] if self.header else "x")
        if len(steps) < 4 or values[-1] == values[0] or np.isnan(values).any():
            return None
        stamps = 1e9 < values[0] < 2e18
        if (steps >= 0).all() and (_TIME_NAME.fullmatch(key) or (not self.header and stamps)):
            return "time"
        if stamps and key in CLOCK_NAMES:
            return "time"
        whole = bool((values == np.rint(values)).all())
        if whole and ((steps == 1).all() or (_INDEX_NAME.fullmatch(key) and len(np.unique(values)) == len(values))):
            return "row number"
        return None

    def choose_features(self, ignore: Sequence[str], by: int | None = None) -> tuple[list[int], dict[str, str]]:
        """The columns to train on, and why each of the others is left out."""
        ignored = {self.find(name): name for name in ignore}
        if None in ignored:
            raise InputError(f"{self.name} has no column {ignored[None]!r} to ignore; it has {_listed(self.names)}.")
        reasons = {j: "ignored" if j in ignored else self.why_unused(j, by) for j in range(len(self.names))}
        if by is not None:
            reasons[by] = "source"
        for j, reason in reasons.items():
            if reason is None:
                self.find(self.names[j])
            elif reason == "text":
                present = _sample([str(cell) for cell in self._first.columns[j]])
                if 2 * sum(map(cells.has_unit, present)) > len(present):
                    raise InputError(
                        f"{self.name}, column {self.names[j]!r}, holds numbers with a unit or sign attached, such as "
                        f"{present[0]!r}; keep the plain numbers, or leave it out with --ignore."
                    )
        chosen = [j for j, reason in reasons.items() if reason is None]
        if not chosen:
            raise InputError(f"{self.name} has no numeric column to watch among {_listed(self.names)}.")
        return chosen, {self.names[j]: reason for j, reason in reasons.items() if reason}

    def source_column(self, by: str | None, trained_by: str | None = None) -> int | None:
        """The column `by`, or else the one that a model was trained by, if this table has it."""
        if by is None:
            found = None if trained_by is None else self.find(trained_by)
            if found is not None:
                self.notes.append(f"took each {self.names[found]} as a stream of its own, as in training")
            return found
        if (j := self.find(by)) is None:
            raise InputError(f"{self.name} has no column {by!r} for --by; it has {_listed(self.names)}.")
        return j

    def first_source(self, by: int) -> str:
        return self._sources(self._first, by)[0]

    def chunks(self, chosen: Sequence[int], by: int | None = None) -> Iterator[Chunk]:
        """The `chosen` columns as numbers. Column `by` names each row's source."""
        others = [j for j in range(len(self.names)) if j not in chosen and j != by]
        clock = next((j for j in others if self.why_unused(j, by) == "time"), None)
        suspects = {j: sources.Suspect(self.names[j]) for j in self._may_name_sources(others)} if by is None else {}
        for batch in self._batches:
            rows = np.empty((len(batch.places), len(chosen)))
            for position, j in enumerate(chosen):
                rows[:, position] = self._numbers(batch, j)
            times = None if clock is None else self._times(batch, clock)
            for j, suspect in suspects.items():
                if note := suspect.look(sources.labels(batch.columns[j]), times):
                    self.notes.append(note)
                    suspects = {}
                    break
            yield Chunk(rows, times, None if by is None else self._sources(batch, by))

    def read(self, chosen: Sequence[int]) -> Floats:
        return np.concatenate([chunk.rows for chunk in self.chunks(chosen)])

    def _may_name_sources(self, unread: Sequence[int]) -> list[int]:
        named = [j for j, name in enumerate(self.names) if sources.is_source_name(name)]
        return named + [j for j in unread if j not in named and self.why_unused(j) == "text"]

    def _sources(self, batch: Batch, j: int) -> Sequence[str]:
        labels = sources.labels(batch.columns[j])
        if "" in labels:
            raise self._bad_cell(batch, labels.index(""), j, "names no source; fill it in, or remove the row")
        return labels

    def _times(self, batch: Batch, j: int) -> Sequence[Time]:
        column = batch.columns[j]
        if isinstance(column, np.ndarray):
            return [int(value) if value.is_integer() else value for value in np.nan_to_num(column).tolist()]
        for row, cell in enumerate(column):
            # A line of totals under the data has numbers in all the right places.
            if cell[:1].isalpha() and not cells.is_time(cell) and not cells.is_missing(cell):
                raise self._bad_cell(batch, row, j, "is not a time; remove the row if it isn't an observation")
        return [cell.strip() for cell in column]

    def _numbers(self, batch: Batch, j: int) -> Floats:
        column = batch.columns[j]
        values = column if isinstance(column, np.ndarray) else self._parse(batch, j, column)
        if np.isinf(values).any():
            raise self._bad_cell(
                batch, int(np.isinf(values).argmax()), j, "is not finite; leave it blank if it is missing"
            )
        return values

    def _parse(self, batch: Batch, j: int, column: Sequence[str]) -> Floats:
        joined = "".join(column)
        mark = self._decimal_mark(batch, j, column) if "," in joined or "." in joined else "."
        if "_" not in joined and ("." if mark == "," else ",") not in joined:
            try:
                return np.array(
                    [cell.replace(",", ".") for cell in column] if mark == "," else column, dtype=np.float64
                )
            except ValueError:
                pass
        values = [cells.to_number(cell, mark) for cell in column]
        if None in values:
            mend = "mend it, leave it blank if it is missing, or leave the column out of training with --ignore"
            raise self._bad_cell(batch, values.index(None), j, f"is not a number; {mend}")
        return np.array(values)

    def _decimal_mark(self, batch: Batch, j: int, column: Sequence[str]) -> str:
        """The mark that this column proves, or else the one that the rest of the table proves."""
        if self.decimal or j in self._marks:
            return self.decimal or self._marks[j]
        texts = [other for other in batch.columns if not isinstance(other, np.ndarray)]
        marks = cells.decimal_marks(column[:50]) or cells.decimal_marks(column) or set(self._marks.values())
        marks = marks or cells.decimal_marks(cell for other in texts for cell in other[:_CELLS_JUDGED])
        if len(marks) == 1:
            return self._marks.setdefault(j, marks.pop())
        row = next((row for row, cell in enumerate(column) if "," in cell and cells.is_number(cell)), None)
        if row is not None:
            raise self._bad_cell(
                batch,
                row,
                j,
                "may use its comma for decimals or for thousands; say which with --decimal ',' or --decimal '.'",
            )
        return "."

    def _bad_cell(self, batch: Batch, row: int, j: int, problem: str) -> InputError:
        where = f"{self.name}, {self._place} {batch.places[row]}, column {self.names[j]!r}"
        return InputError(f"{where}: {str(batch.columns[j][row])[:40]!r} {problem}.")


def _sample(column: Sequence[str]) -> list[str]:
    """Cells that aren't missing, from all through the column."""
    spread = [cell for cell in column[:: max(len(column) // _CELLS_JUDGED, 1)] if not cells.is_missing(cell)]
    return spread or [cell for cell in column if not cells.is_missing(cell)]


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:12])
    return shown if len(names) <= 12 else f"{shown} and {len(names) - 12} more"
