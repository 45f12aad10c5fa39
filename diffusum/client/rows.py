"""From what a caller passes as rows and times to what a request carries."""

import io
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import msgspec
import numpy as np

from diffusum.errors import InputError

ROWS_A_REQUEST = 5000
VALUES_A_REQUEST = 100_000


def requests(rows: Any) -> list[slice]:
    size = min(ROWS_A_REQUEST, max(VALUES_A_REQUEST // max(len(rows[0]), 1), 1)) if len(rows) else 1
    return [slice(start, start + size) for start in range(0, len(rows), size)]


def listed(rows: Any) -> Any:
    return rows.tolist() if isinstance(rows, np.ndarray) else rows


def timed_rows(data: Any, times: Any) -> tuple[Any, Any]:
    rows, times = _as_rows(data), _as_times(times)
    if isinstance(times, list) and len(times) != len(rows):
        raise InputError(f"There are {len(times)} times for {len(rows)} rows.")
    return rows, times if times is None or isinstance(times, list) else [times] * len(rows)


def encoded(rows: Any) -> bytes:
    if not isinstance(rows, np.ndarray):
        return msgspec.json.encode(rows)
    buffer = io.BytesIO()
    np.save(buffer, rows)
    return buffer.getvalue()


def _as_rows(data: Any) -> Any:
    """A copy, as a float array [n, d] or a list of dicts; or of lists, if they hold text."""
    if hasattr(data, "columns"):
        names = list(data.columns)
        if all(isinstance(name, str) for name in names):
            data = [dict(zip(names, row, strict=True)) for row in zip(*(data[name] for name in names), strict=True)]
    elif isinstance(data, Mapping):
        data = [data]
    if isinstance(data, Sequence) and all(isinstance(row, Mapping) for row in data):
        return [{str(name): _plain(value) for name, value in row.items()} for row in data]
    try:
        rows = np.array(data, dtype=np.float64, ndmin=2, order="C")
    except (ValueError, TypeError) as error:
        mixed = np.array(data, dtype=object, ndmin=2)
        if mixed.ndim == 2 and any(isinstance(value, str) for value in mixed.flat):
            return [list(map(_plain, row)) for row in mixed.tolist()]
        raise InputError(f"Rows must be numbers, all of one length, or mappings by feature name: {error}.") from None
    if rows.ndim != 2 or np.isinf(rows).any():
        raise InputError("Rows must be a table of finite numbers; NaN or None is a missing value.")
    return rows


def _as_times(times: Any) -> Any:
    single = times is None or isinstance(times, str) or not hasattr(times, "__len__")
    return _plain(times) if single else [_plain(time) for time in times]


def _plain(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and np.isinf(value):
        raise InputError("A value is infinite; NaN or None is a missing value.")  # JSON would turn it into null
    return value if value is None or isinstance(value, int | float) else str(value)
