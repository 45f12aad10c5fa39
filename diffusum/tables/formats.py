"""Opens a file by what is in it, whatever its name, or wraps an array or a data frame."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diffusum.errors import InputError
from diffusum.tables.batches import Batch, Column, rows_a_batch
from diffusum.tables.grid import table_from_grid
from diffusum.tables.table import Hints, Table
from diffusum.tables.text import SAMPLE_LINES, read_text

_BUFFER_BYTES = 2**20
_NO_HINTS = Hints()


@contextmanager
def open_table(path: Path, hints: Hints = _NO_HINTS, live: bool = False) -> Iterator[Table]:
    """The path `-` is standard input."""
    if hints.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {hints.decimal!r}.")
    piped = str(path) == "-"
    name = "standard input" if piped else str(path)
    with ExitStack() as files:
        try:
            source = sys.stdin.fileno() if piped else path
            stream = files.enter_context(open(source, "rb", _BUFFER_BYTES, closefd=not piped))
        except OSError as error:
            raise InputError(f"{name} can't be read: {error.strerror}.") from None
        assert isinstance(stream, io.BufferedReader)
        try:
            table = _open(name, path, stream, hints, live, files).follow(hints)
            table.live = live
            if stream.seekable() and (size := os.fstat(stream.fileno()).st_size):
                table.share_read = lambda: stream.tell() / size
            yield table
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{name} is damaged: {error}.") from None


def _open(name: str, path: Path, stream: io.BufferedReader, hints: Hints, live: bool, files: ExitStack) -> Table:
    magic = stream.peek(8)
    if magic.startswith(b"\x1f\x8b"):
        return read_text(name, io.BufferedReader(gzip.GzipFile(fileobj=stream), _BUFFER_BYTES), hints, live, files)
    readers = {b"PAR1": _parquet, b"\x93NUMPY": _npy, b"PK\x03\x04": _workbook, b"\xd0\xcf\x11\xe0": _workbook}
    for mark, reader in readers.items():
        if magic.startswith(mark):
            if not stream.seekable():
                raise InputError(f"{name} is a pipe, which can carry text only; give this file by its path.")
            with _damage_named(name):
                return reader(name, path, stream, hints)
    return read_text(name, stream, hints, live, files)


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library has its own tree of errors
        raise InputError(f"{name} can't be read: {str(error).strip().splitlines()[0].rstrip('.')}.") from error


def _parquet(name: str, path: Path, stream: io.BufferedReader, hints: Hints) -> Table:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(stream)
    header = ["" if field.startswith("__index_level_") else field for field in file.schema_arrow.names]

    def batches() -> Iterator[Batch]:
        start = 0
        with _damage_named(name):
            for batch in file.iter_batches(rows_a_batch(len(header))):
                columns = [_column(column.to_numpy(zero_copy_only=False)) for column in batch.columns]
                yield Batch(columns, range(start, start := start + len(batch)))

    return Table(name, header, batches(), [], "row")


def _npy(name: str, path: Path, stream: io.BufferedReader, hints: Hints) -> Table:
    return from_memory(np.load(path, mmap_mode="r", allow_pickle=False), name)


def _workbook(name: str, path: Path, stream: io.BufferedReader, hints: Hints) -> Table:
    from python_calamine import CalamineWorkbook

    workbook = CalamineWorkbook.from_filelike(stream)
    sheets = {title: workbook.get_sheet_by_name(title).to_python() for title in workbook.sheet_names}
    title = max(sheets, key=lambda title: sum(isinstance(cell, int | float) for row in sheets[title] for cell in row))

    def text(cell: object) -> str:
        # The exponent keeps 1.234 from being taken for a thousand and more.
        return (f"{cell:.0f}" if cell.is_integer() else f"{cell:.17e}") if isinstance(cell, float) else str(cell)

    lines = enumerate(([text(cell) for cell in row] for row in sheets[title]), 1)
    table = table_from_grid(name, lines, hints.missing, SAMPLE_LINES)
    if sum(map(bool, sheets.values())) > 1:
        table.notes.append(f"read sheet {title!r}, which has the most numbers, and no other")
    return table


def from_memory(data: Any, name: str) -> Table:
    """An array [n, d] or [n], a data frame, a mapping of columns, or a list of rows (lists or mappings)."""
    header: list[str] | None = None
    if isinstance(data, Sequence) and len(data) and isinstance(data[0], Mapping):
        data = {key: [row.get(key) for row in data] for key in dict.fromkeys(key for row in data for key in row)}
    keys = getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "columns", None)
    if keys is not None or isinstance(data, Mapping):
        keys = list(data if keys is None else keys)
        header = None if keys == list(range(len(keys))) else [str(key) for key in keys]
        arrays = [np.asarray(data[key]) for key in keys]
        if any(array.ndim != 1 or len(array) != len(arrays[0]) for array in arrays):
            raise InputError(f"The columns of {name} must have distinct names and one length.")
    else:
        try:
            array = np.asarray(data)
        except ValueError:
            raise InputError(f"The rows of {name} differ in length.") from None
        if array.ndim not in (1, 2):
            raise InputError(f"{name} must be rows by features, not of shape {array.shape}.")
        arrays = list(array.T) if array.ndim == 2 else [array]

    def batches() -> Iterator[Batch]:
        size, rows = rows_a_batch(len(arrays)), len(arrays[0]) if arrays else 0
        for start in range(0, rows, size):
            stop = min(start + size, rows)
            yield Batch([_column(array[start:stop]) for array in arrays], range(start, stop))

    return Table(name, header, batches(), [], "row")


def _column(values: NDArray[Any]) -> Column:
    if values.dtype.kind in "fiub":
        return values.astype(np.float64)
    return ["" if value is None else str(value) for value in values]
