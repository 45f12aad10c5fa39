"""Bodies in NumPy's .npy format."""

import io
import math
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np

from diffusum.core.arrays import Floats
from diffusum.service.api.decoding import are_stream_ids, check_stream_id
from diffusum.service.problems import Problem
from diffusum.service.streams.jobs import Observe
from diffusum.service.streams.rows import not_a_number

NPY_MAGIC = b"\x93NUMPY"


def job_for_one(stream: str, array: Any, model: str | None, seq: int | None) -> Observe:
    """A plain array of rows, or one record whose fields are `seq` and the rows `x`."""
    if array.dtype.names:
        _check_fields(array, required={"x"}, single=True)
        seq = _sequence_numbers(array.reshape(1))[0]
        array = array.reshape(1)["x"][0]
    rows = _rows(array)
    return Observe(stream, rows.tobytes(), len(rows), model, seq, refusal=_infinite_value(rows))


def jobs_for_many(array: Any, model: str | None) -> list[Observe]:
    """Records with the fields `stream`, `x` (a row, or rows) and perhaps `seq`."""
    _check_fields(array, required={"stream", "x"}, single=False)
    x = array["x"]
    if array["stream"].dtype.kind not in "SU" or array["stream"].ndim != 1 or x.ndim not in (2, 3):
        raise Problem("invalid", "Each record needs a string as `stream`, and a row or rows as `x`.", field="x")
    rows = _rows(x.reshape(-1, x.shape[-1]) if x.size else x).reshape(len(x), -1, x.shape[-1])
    try:
        streams = array["stream"].tolist()
    except (ValueError, SystemError):
        raise Problem("invalid", "A stream's id is not valid Unicode.", field="stream") from None
    if array["stream"].dtype.kind == "S":
        streams = [stream.decode(errors="replace") for stream in streams]
    parts = rows.reshape(len(rows), -1).view(f"V{rows[0].nbytes}")[:, 0].tolist()
    jobs = list(map(Observe, streams, parts, repeat(rows.shape[1]), repeat(model), _sequence_numbers(array)))
    for stream in () if are_stream_ids(streams) else streams:
        check_stream_id(stream)
    for position in np.flatnonzero(np.isinf(rows).any((1, 2))):
        jobs[position].refusal = _infinite_value(rows[position])
    return jobs


def _check_fields(array: Any, required: set[str], single: bool) -> None:
    names = set(array.dtype.names or ())
    if names - {"seq"} != required or array.ndim > 1 or (array.size != 1 if single else array.ndim == 0):
        fields = " and ".join(f"`{name}`" for name in sorted(required))
        what = "one record" if single else "a list of records"
        raise Problem("invalid", f"A structured array must be {what} with {fields}, and optionally `seq`.", field="x")


def _sequence_numbers(array: Any) -> list[int | None]:
    if "seq" not in array.dtype.names:
        return [None] * len(array)
    seq = array["seq"]
    if seq.dtype.kind not in "iu" or seq.ndim != 1 or (seq < 0).any():
        raise Problem("invalid", "seq must be a whole number from 0.", field="seq")
    return list(seq.tolist())


def decode_npy(body: bytes) -> np.ndarray[Any, Any]:
    """A view of the body. The header is checked against its length first, so it can't claim memory."""
    try:
        length_ends = 10 if body[6] == 1 else 12
        data_at = length_ends + int.from_bytes(body[8:length_ends], "little")
        shape, fortran_order, dtype = _read_header(body[:data_at])
        if dtype.hasobject or min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(body) - data_at:
            raise ValueError("its header doesn't describe its data")
        return np.frombuffer(body, dtype, offset=data_at).reshape(shape, order="F" if fortran_order else "C")
    except Exception as error:  # numpy's header parser raises several unrelated types
        raise Problem("malformed", f"The body is not a whole .npy array: {error}.") from None


@lru_cache(maxsize=64)  # numpy parses one as Python source, and a sender repeats it
def _read_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    stream = io.BytesIO(header)
    version = np.lib.format.read_magic(stream)
    return (np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0)(stream)


def _rows(array: np.ndarray[Any, Any]) -> Floats:
    if array.dtype.kind not in "fiub" or array.ndim not in (1, 2) or not array.size:
        detail = f"The rows must be numbers of shape [rows, features], not {array.dtype} of shape {array.shape}."
        raise Problem("invalid", detail, field="x")
    with np.errstate(all="ignore"):
        rows: Floats = np.atleast_2d(array).astype(np.float64, order="C")
    return rows


def _infinite_value(rows: Floats) -> Problem | None:
    if not np.isinf(rows).any():
        return None
    row, column = np.argwhere(np.isinf(rows))[0].tolist()
    return not_a_number(math.inf, row, f"x[{column}]")
