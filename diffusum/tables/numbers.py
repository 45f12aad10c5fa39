"""A table's columns as numbers: decimal marks, units, and codes for text."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.errors import InputError
from diffusum.tables import cells, units
from diffusum.tables.batches import Batch

_CELLS_JUDGED = 500
_MOST_LABELS = 1000


class Numbers:
    """What it finds out about a column in one batch holds for the later ones."""

    def __init__(self, bad_cell: Callable[[Batch, int, int, str], InputError]) -> None:
        self.decimal: str | None = None
        self.units: dict[int, str] = {}
        self.prefers_base_units = False
        """Set where nothing will remember a column's unit, so that the next file is read alike."""
        self.labels: dict[int, dict[float, str]] = {}
        """The columns that are read as categories, each with the text behind its codes."""
        self._bad_cell = bad_cell
        self._marks: dict[int, str] = {}

    def of(self, batch: Batch, j: int) -> Floats:
        column = batch.columns[j]
        if isinstance(column, np.ndarray):
            values = column
        else:
            values = self._codes(column, self.labels[j]) if j in self.labels else self._parse(batch, j, column)
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise self._bad_cell(batch, row, j, "is not finite; if it stands for a missing value, pass it to --missing")
        return values

    def _codes(self, column: Sequence[str], labels: dict[float, str]) -> Floats:
        codes = {cell: cells.code(cell) for cell in set(column)}
        if len(labels) < _MOST_LABELS:
            labels.update({code: cell.strip() for cell, code in sorted(codes.items()) if code == code})
        return np.array([codes[cell] for cell in column])

    def _parse(self, batch: Batch, j: int, column: Sequence[str]) -> Floats:
        joined = "".join(column)
        mark = self._decimal_mark(batch, j, column) if "," in joined or "." in joined else "."
        if "_" not in joined and ("." if mark == "," else ",") not in joined:
            try:
                return np.array([cell.replace(",", ".") for cell in column] if mark == "," else column, np.float64)
            except ValueError:
                pass
        values = [cells.to_number(cell, mark) for cell in column]
        if None not in values:
            return np.array(values)
        unread = column[row := values.index(None)]
        if units.split(unread):
            return self._with_units(batch, j, column)
        if cells.is_signed_otherwise(unread):
            raise self._bad_cell(batch, row, j, "has a sign attached; write a negative number with a minus in front")
        mend = f"if it stands for a missing value, pass --missing {unread.strip()[:40]!r}; else mend it, or --ignore"
        raise self._bad_cell(batch, row, j, f"is not a number; {mend} the column")

    def _with_units(self, batch: Batch, j: int, column: Sequence[str]) -> Floats:
        texts, given = zip(*(units.split(cell) or (cell, "") for cell in column), strict=True)
        if j not in self.units:
            present = Counter(unit for text, unit in zip(texts, given, strict=True) if not cells.is_missing(text))
            usual = present.most_common(1)[0][0]
            self.units[j] = units.in_base(usual)[0] if self.prefers_base_units else usual
        factors = [units.factor(unit, self.units[j]) for unit in given]
        if None in factors:
            rest = f"in {self.units[j]}" if self.units[j] else "a plain number"
            problem = f"is not {rest}, as the column's others are; mend it, or --ignore the column"
            raise self._bad_cell(batch, factors.index(None), j, problem)
        return np.asarray(self._parse(batch, j, texts) * np.array(factors))

    def _decimal_mark(self, batch: Batch, j: int, column: Sequence[str]) -> str:
        """The mark that this column proves, or else the one that the rest of the table proves."""
        if self.decimal or j in self._marks:
            return self.decimal or self._marks[j]
        if any(map(units.split, column[:50])):
            return "."  # it is asked again once the units are off
        texts = [other for other in batch.columns if not isinstance(other, np.ndarray)]
        marks = cells.decimal_marks(column[:50]) or cells.decimal_marks(column) or set(self._marks.values())
        marks = marks or cells.decimal_marks(cell for other in texts for cell in other[:_CELLS_JUDGED])
        if len(marks) == 1:
            return self._marks.setdefault(j, marks.pop())
        row = next((row for row, cell in enumerate(column) if "," in cell and cells.is_number(cell)), None)
        if row is not None:
            problem = "may use its comma for decimals or for thousands; say which with --decimal ',' or --decimal '.'"
            raise self._bad_cell(batch, row, j, problem)
        return "."


def sample(column: Sequence[str]) -> list[str]:
    """Cells that aren't missing, from all through the column."""
    spread = [cell for cell in column[:: max(len(column) // _CELLS_JUDGED, 1)] if not cells.is_missing(cell)]
    return spread or [cell for cell in column if not cells.is_missing(cell)]
