"""From a request's JSON to checked rows. A body that fails the quick typed decoder is read again, to say why."""

import json
import re
import sys
from collections.abc import Sequence
from typing import Any, TypeVar

import msgspec
import numpy as np

from diffusum.arrays import Floats
from diffusum.service.problems import Problem
from diffusum.service.wire import Observations, Seq, StreamObservation, Time, Value
from diffusum.tables.cells import is_missing, name_key

_Body = TypeVar("_Body")
# Lists of numbers stay lists until a whole batch of them becomes one array.
RowList = Floats | list[Any]

_NOT_IN_AN_ID = re.compile(r"[/\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffd]")
_SCALARS = frozenset((float, int, bool, type(None)))


def check_stream_id(stream: str) -> str:
    if not 1 <= len(stream) <= 200 or _NOT_IN_AN_ID.search(stream):
        raise Problem(
            "invalid", "A stream's id is 1 to 200 characters, without '/' or control characters.", field="stream"
        )
    return stream


def are_stream_ids(streams: list[str]) -> bool:
    """One pass for all, where `check_stream_id` costs a call each."""
    sizes = set(map(len, streams))
    return not sizes or (min(sizes) >= 1 and max(sizes) <= 200 and not _NOT_IN_AN_ID.search("".join(streams)))


class _Report(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    stream: str
    x: list[Value]
    seq: Seq | None = None
    time: Time | None = None


class Fleet(msgspec.Struct, forbid_unknown_fields=True):
    observations: list[_Report]
    model: str | None = None


def decode_fleet(body: bytes) -> Fleet | None:
    """The usual request for many streams, each with one plain row, which needs no further look. Else None."""
    try:
        fleet = msgspec.json.decode(body, type=Fleet)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
    return fleet if are_stream_ids([report.stream for report in fleet.observations]) else None


def decode(body: bytes, kind: type[_Body]) -> _Body:
    try:
        return msgspec.json.decode(body, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return _convert(_lenient(body), kind)


def decode_entries(body: bytes) -> list[StreamObservation | tuple[str | None, Problem]]:
    """The entries of a request for many streams. A bad entry becomes its own refusal, and spoils no other."""
    try:
        request = msgspec.json.decode(body, type=Observations)
        entries: list[StreamObservation | tuple[str | None, Problem]] = [*request.observations]
        model = request.model
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        loose = _lenient(body)
        loose = {"observations": loose} if isinstance(loose, list) else loose
        if not isinstance(loose, dict) or not isinstance(loose.get("observations"), list):
            raise Problem(
                "invalid", 'The body must be {"observations": [{"stream", "x"}, ...]}.', field="observations"
            ) from None
        model = _convert(loose | {"observations": []}, Observations).model
        entries = [_entry(entry) for entry in loose["observations"]]
    if model is not None:
        for entry in entries:
            if isinstance(entry, StreamObservation) and entry.model is None:
                entry.model = model
    return entries


def _entry(loose: Any) -> StreamObservation | tuple[str | None, Problem]:
    try:
        return _convert(loose, StreamObservation)
    except Problem as problem:
        stream = loose.get("stream") if isinstance(loose, dict) else None
        return stream if isinstance(stream, str) else None, problem


def _lenient(body: bytes) -> Any:
    """Python's own JSON, which writes and reads NaN."""
    try:
        return json.loads(body)
    except RecursionError:
        raise Problem("malformed", "The body is nested too deeply; a row is a flat list or object.") from None
    except ValueError as error:
        raise Problem("malformed", f"The body is not JSON: {error}.") from None


def _convert(loose: Any, kind: type[_Body]) -> _Body:
    if isinstance(loose, dict) and isinstance(loose.get("x"), list | dict):
        rows = loose["x"] if _holds_rows(loose["x"]) else [loose["x"]]
        loose = loose | {"x": [_clean_row(row, position) for position, row in enumerate(rows)]}
    try:
        if isinstance(loose, dict):
            json.dumps(
                [value for key, value in loose.items() if key != "x"], allow_nan=False, ensure_ascii=False
            ).encode()
        return msgspec.convert(loose, kind)
    except msgspec.ValidationError as error:
        named = re.search(r"at `\$\.(\w+)|field `(\w+)`", str(error))
        raise Problem("invalid", f"{error}.", field=named and (named[1] or named[2])) from None
    except (ValueError, RecursionError):
        raise Problem("invalid", "The body holds NaN, infinity or broken Unicode outside its rows.") from None


def _holds_rows(x: Any) -> bool:
    return isinstance(x, list) and len(x) > 0 and isinstance(x[0], list | dict)


def _clean_row(row: Any, position: int) -> Any:
    if isinstance(row, dict):
        # Text may be an extra field that the model never reads, so it is judged when the model is known.
        return {key: value if isinstance(value, str) else _number(value, position, key) for key, value in row.items()}
    if not isinstance(row, list):
        raise Problem(
            "invalid", f"Row {position} is {_shown(row)}; a row is a list or an object.", row=position, field="x"
        )
    return [_number(value, position, f"x[{j}]") for j, value in enumerate(row)]


def _number(value: Any, row: int, field: str) -> float | None:
    if value is None or (isinstance(value, str) and is_missing(value)):
        return None
    if isinstance(value, int | float) and not abs(value) > sys.float_info.max:
        return float(value)
    raise not_a_number(value, row, field)


def not_a_number(value: Any, row: int, field: str) -> Problem:
    detail = f"Row {row}, {field}, is {_shown(value)}; send a finite number, or null if it is missing."
    return Problem("invalid", detail, row=row, field=field)


def _shown(value: Any) -> str:
    return (
        f"a nested {'list' if isinstance(value, list) else 'object'}"
        if isinstance(value, list | dict)
        else repr(value)[:40]
    )


def as_rows(x: Any) -> list[Any]:
    """`x` as a list of rows."""
    if type(x) is dict:
        return [x]
    if not x:
        raise Problem("invalid", "x is empty; send a row, or a list of rows.", field="x")
    if type(x[0]) in _SCALARS:
        return [x] if _SCALARS.issuperset(map(type, x)) else [_clean_row(x, 0)]
    return list(x)


def fitted(rows: RowList, features: Sequence[str]) -> RowList:
    """Rows of the model's width, with named rows put in the order of its features."""
    width = len(features)
    if isinstance(rows, np.ndarray):
        if rows.shape[1] != width:
            raise _wrong_width(0, rows.shape[1], features)
        return rows
    for row in rows:
        if type(row) is not list or len(row) != width:
            return [_fitted_row(row, position, features) for position, row in enumerate(rows)]
    return rows


def _fitted_row(row: Any, position: int, features: Sequence[str]) -> list[Any]:
    if not isinstance(row, dict):
        row = _clean_row(row, position)
        if len(row) != len(features):
            raise _wrong_width(position, len(row), features)
        return list(row)
    if not all(map(row.__contains__, features)):
        folded = {name_key(key): value for key, value in row.items()}
        for name in features:
            if name not in row and name_key(name) not in folded:
                detail = f"Row {position} lacks the feature {name!r}; send null if its value is missing."
                raise Problem("invalid", detail, row=position, field=name)
        row = {name: folded.get(name_key(name)) for name in features} | row
    return [value if type(value := row[name]) is float else _number(value, position, name) for name in features]


def _wrong_width(position: int, found: int, features: Sequence[str]) -> Problem:
    names = ", ".join(features[:8]) + (", …" if len(features) > 8 else "")
    detail = f"Row {position} has {found} values and the model takes {len(features)}: {names}."
    return Problem("invalid", detail, row=position, field="x")
