"""From a request's JSON to typed bodies. A body that fails the quick typed decoder is read again, to say why."""

import json
import re
from typing import Any, TypeVar

import msgspec

from diffusum.core.stream_ids import FORBIDDEN, LONGEST
from diffusum.service.api.wire import Dedupe, Labels, NamedRow, Observations, Seq, StreamObservation, Time, Value
from diffusum.service.problems import Problem
from diffusum.service.streams.rows import clean_row

_Body = TypeVar("_Body")


def check_stream_id(stream: str) -> str:
    if not 1 <= len(stream) <= LONGEST or FORBIDDEN.search(stream):
        detail = "A stream's id is 1 to 200 characters, without '/' or control characters."
        raise Problem("invalid", detail, field="stream")
    return stream


def are_stream_ids(streams: list[str]) -> bool:
    """One pass for all, where `check_stream_id` costs a call each."""
    sizes = set(map(len, streams))
    return not sizes or (min(sizes) >= 1 and max(sizes) <= LONGEST and not FORBIDDEN.search("".join(streams)))


class _Report(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    stream: str
    x: list[Value] | NamedRow
    model: str | None = None
    seq: Seq | None = None
    time: Time | None = None
    dedupe: Dedupe | None = None
    labels: Labels | None = None


class Fleet(msgspec.Struct, forbid_unknown_fields=True):
    observations: list[_Report]
    model: str | None = None
    dedupe: Dedupe | None = None


def decode_fleet(body: bytes) -> Fleet | None:
    """The usual request for many streams, each with one row, which needs no further look. Else None."""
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


def decode_entries(body: bytes) -> tuple[Observations, list[StreamObservation | tuple[str | None, Problem]]]:
    """A request for many streams, and its entries. A bad one becomes its own refusal, and spoils no other."""
    try:
        request = msgspec.json.decode(body, type=Observations)
        entries: list[StreamObservation | tuple[str | None, Problem]] = [*request.observations]
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        loose = _lenient(body)
        loose = {"observations": loose} if isinstance(loose, list) else loose
        if not isinstance(loose, dict) or not isinstance(loose.get("observations"), list):
            detail = 'The body must be {"observations": [{"stream", "x"}, ...]}.'
            raise Problem("invalid", detail, field="observations") from None
        request = _convert(loose | {"observations": []}, Observations)
        entries = [_entry(entry) for entry in loose["observations"]]
    for entry in entries:
        if isinstance(entry, StreamObservation):
            entry.model = request.model if entry.model is None else entry.model
            entry.dedupe = entry.dedupe or request.dedupe
    return request, entries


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
        loose = loose | {"x": [clean_row(row, position) for position, row in enumerate(rows)]}
    try:
        if isinstance(loose, dict):
            fields = [value for key, value in loose.items() if key != "x"]
            json.dumps(fields, allow_nan=False, ensure_ascii=False).encode()
        return msgspec.convert(loose, kind)
    except msgspec.ValidationError as error:
        named = re.search(r" `\$\.(\w+)|field `(\w+)`", str(error))
        raise Problem("invalid", f"{error}.", field=named and (named[1] or named[2])) from None
    except (ValueError, RecursionError):
        raise Problem("invalid", "The body holds NaN, infinity or broken Unicode outside its rows.") from None


def _holds_rows(x: Any) -> bool:
    return isinstance(x, list) and len(x) > 0 and isinstance(x[0], list | dict)
