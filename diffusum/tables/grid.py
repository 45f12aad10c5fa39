"""Finds the header and the data in rows of text cells, as delimited files and spreadsheets give them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from diffusum.errors import InputError
from diffusum.tables import cells, units
from diffusum.tables.batches import Batch, rows_a_batch
from diffusum.tables.table import Table

Line = tuple[int, list[str]]

_UNIT = re.compile(r"[\[(].*[\])]|[°%µ].{0,3}|.{1,4}/.{1,4}|-?|m?bar|psi|[kM]?Pa|rpm|k?Hz|[mk]?[VAW]|[mk]?[gms]")


def table_from_grid(
    name: str, lines: Iterable[Line], missing: Sequence[str], sample_size: int, batch_rows: int | None = None
) -> Table:
    """`lines` are (number in the file, cells). The first `sample_size` decide the layout."""
    notes: list[str] = []
    filled = _without_empty(lines, notes)
    sample = list(islice(filled, sample_size))
    first = _first_data_row(name, _plain([row for _, row in sample], missing))
    width = Counter(len(row) for _, row in sample[first:] if not _is_comment(row)).most_common(1)[0][0]
    used = min(max(_filled_width(row) for _, row in sample), width)
    header_at = _header_row([(number, _trimmed(row, used)) for number, row in sample[:first]], used)
    header = None
    if header_at is not None:
        header = _names(sample[header_at][1], width)
        width = len(header)
    passed = [str(number) for at, (number, _) in enumerate(sample[:first]) if at != header_at]
    if passed:
        notes.append(f"passed over line {', '.join(passed)} above the data")
    body = chain(sample[first:], filled)
    if header is None:
        unnamed, fewest = list(range(used, width)), used
    else:
        unnamed, fewest = (
            [j for j, given in enumerate(header) if not given],
            max(_filled_width(header), min(used, width)),
        )
    batches = _batches(name, body, range(fewest, width + 1), batch_rows or rows_a_batch(width), notes)
    table = Table(name, header, batches, notes)
    table.padding = {j for j in unnamed if not "".join(map(str, table.first_cells(j))).strip()}
    return table


def _filled_width(row: list[str]) -> int:
    return next((j for j in range(len(row), 0, -1) if row[j - 1].strip()), 0)


def _trimmed(row: list[str], width: int) -> list[str]:
    """Without the blank cells beyond `width`."""
    return row[: max(_filled_width(row), width)]


def _without_empty(lines: Iterable[Line], notes: list[str]) -> Iterator[Line]:
    empty = 0
    for number, row in lines:
        if "".join(row).strip(" \t\xa0\x1a"):
            yield number, row
        else:
            empty += 1
    if empty:
        notes.append(f"passed over {empty} empty {'row' if empty == 1 else 'rows'}")


def _is_comment(row: list[str]) -> bool:
    return row[0].lstrip().startswith("#") and not row[0].lstrip().startswith(("#N", "#DIV", "#VALUE", "#REF"))


def _plain(rows: list[list[str]], missing: Sequence[str]) -> list[list[str]]:
    """The rows without their markers of missing values, and without the units of columns that have them."""
    rows = list(map(cells.BlankTest(missing).blanked, rows)) if missing else rows
    with_units = {j for row in rows[len(rows) // 2 :][-50:] for j, cell in enumerate(row) if units.split(cell)}
    return [[((j in with_units and units.split(cell)) or [cell])[0] for j, cell in enumerate(row)] for row in rows]


def _first_data_row(name: str, rows: list[list[str]]) -> int:
    numeric_rows = [row for row in rows if not _is_comment(row) and any(map(cells.is_number, row))]
    if not numeric_rows:
        raise InputError(f"{name} has no rows of numbers." if rows else f"{name} is empty.")
    tail = numeric_rows[len(numeric_rows) // 2 :][-50:]
    width = Counter(map(len, tail)).most_common(1)[0][0]
    columns = list(zip(*(row for row in tail if len(row) == width), strict=True))
    numeric = [j for j, column in enumerate(columns) if any(map(cells.is_number, column))]
    times = [j for j, column in enumerate(columns) if all(map(cells.is_time, column))]

    def is_data(at: int) -> bool:
        row = rows[at]
        if _is_comment(row):
            return False
        if len(row) != width:
            # A ragged row of numbers is data, to be refused by name, and never a title.
            return sum(map(cells.is_number, row)) * 2 > len(row)
        if at == 0 and _counts_columns(row) and not any(map(_counts_columns, tail)):
            return False
        numbers = sum(cells.is_number(row[j]) for j in numeric)
        words = sum(not cells.is_number(row[j]) and not cells.is_missing(row[j]) for j in numeric)
        words += len(numeric) * sum(not cells.is_time(row[j]) and not cells.is_missing(row[j]) for j in times)
        if numbers == words == 0:
            is_units = at > 0 and {cell.strip() for cell in row} <= {"", "-"}
            return (all(map(cells.is_missing, row)) and not is_units) or any(cells.is_time(row[j]) for j in times)
        # Half numbers: a faulty row if a header stands above it, else a header with numeric names.
        return numbers > words or (numbers > 0 and at > 0 and len(rows[at - 1]) == width and all(rows[at - 1][1:]))

    return next((at for at in range(len(rows)) if is_data(at)), rows.index(tail[0]))


def _counts_columns(row: list[str]) -> bool:
    """The header that pandas writes for unnamed columns: 0,1,2."""
    names = row[1:] if row[0] == "" else row
    return len(names) > 1 and names == [str(j) for j in range(len(names))]


def _header_row(above: list[Line], width: int) -> int | None:
    filled = [sum(bool(cell.strip()) for cell in row) for _, row in above]
    wide = [at for at, (_, row) in enumerate(above) if 2 * filled[at] > width - (row[0] == "")]
    if not wide:
        return None
    last = above[wide[-1]][1]
    if _is_comment(last) and len(_names(last, width)) != width:
        return None
    is_units = 2 * sum(bool(_UNIT.fullmatch(cell.strip())) for cell in last) > width or 1 < len(set(last)) < len(last)
    return wide[-2] if is_units and len(wide) > 1 and len(above[wide[-2]][1]) == len(last) else wide[-1]


def _names(row: list[str], width: int) -> list[str]:
    if _is_comment(row):
        row = row[1:] if len(row) > width and row[0].strip() == "#" else [row[0].lstrip()[1:], *row[1:]]
    names = [" ".join(cell.split()) for cell in row]
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def _batches(name: str, body: Iterator[Line], widths: range, size: int, notes: list[str]) -> Iterator[Batch]:
    """A row may have any of the `widths`, since only some lines may end in a separator."""
    comments, width = 0, widths[-1]
    while lines := list(islice(body, size)):
        kept = []
        for number, row in lines:
            if "#" in row[0] and _is_comment(row) and not (len(row) in widths and any(map(cells.is_number, row))):
                comments += 1
                continue
            if len(row) < widths[0] or (len(row) > width and "".join(row[width:]).strip()):
                found = "1 cell" if len(row) == 1 else f"{len(row)} cells"
                raise InputError(f"{name}, line {number}, has {found} where the table has {width} columns.")
            kept.append((number, row if len(row) == width else (row + [""] * width)[:width]))
        if kept:
            numbers, rows = zip(*kept, strict=True)
            yield Batch(list(zip(*rows, strict=True)), numbers)
    if comments:
        notes.append(f"passed over {comments} comment {'line' if comments == 1 else 'lines'}")
