"""Numbers one stream's rows, and keeps the latest in case the store loses them."""

import asyncio
import io
from collections import deque
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple
from urllib.parse import quote

import msgspec
import numpy as np

from diffusum.client.transport import Transport
from diffusum.errors import InputError, ServiceError
from diffusum.events import Event, Time

_ROWS_A_REQUEST = 5000
_VALUES_A_REQUEST = 100_000
_BEYOND_ANY_COUNT = 2**53


class _Piece(NamedTuple):
    seq: int
    rows: Any
    times: list[Time] | None
    model: str | None

    @property
    def end(self) -> int:
        return self.seq + len(self.rows)


def stream_path(stream: str) -> str:
    if not stream or "/" in stream:
        raise InputError(f"A stream's id must be 1 to 200 characters without '/', not {stream!r}.")
    return f"/v1/streams/{quote(stream, safe='').replace('.', '%2E')}"


class Producer:
    def __init__(self, transport: Transport, stream: str, keep_rows: int) -> None:
        self._transport, self._stream, self._path, self._keep_rows = transport, stream, stream_path(stream), keep_rows
        self._next_seq: int | None = None
        self._acknowledged: deque[_Piece] = deque()
        self._unanswered: tuple[int, Any] | None = None
        self._turn = asyncio.Lock()

    async def send_by_time(self, data: Any, model: str | None, times: Any) -> list[Event]:
        rows, times = _timed_rows(data, times)
        events: list[Event] = []
        async with self._turn:
            self.forget()  # its numbers would no longer be the stream's
            for part in _requests(rows):
                body = {"x": _listed(rows[part]), "model": model, "time": times[part], "dedupe": "time"}
                answer, _ = await self._transport.request("POST", f"{self._path}/observations", body)
                events += msgspec.convert(answer["events"], list[Event])
        return events

    async def send(self, data: Any, model: str | None, times: Any, seq: int | None) -> list[Event]:
        rows, times = _timed_rows(data, times)
        if not len(rows):
            return []
        async with self._turn:
            resumed = seq is not None
            if seq is None:
                seq, resumed = await self._number(_Piece(0, rows[:1], None, model), rows)
            self._unanswered = (seq, rows)
            events: list[Event] = []
            for part in _requests(rows):
                piece = _Piece(seq + part.start, rows[part], times and times[part], model)
                events += await self._deliver(piece, resumed)
            self._next_seq, self._unanswered = seq + len(rows), None
            return events

    async def _number(self, probe: _Piece, rows: Any) -> tuple[int, bool]:
        """The position of `rows`, and whether the service may have some of them already."""
        if self._unanswered:
            # The last call failed, perhaps after its commit. The same rows are a retry; others follow what is there.
            seq, earlier = self._unanswered
            if _encoded(earlier) == _encoded(rows):
                return seq, True
        elif self._next_seq is not None:
            return self._next_seq, False
        try:
            return (await self._transport.request("GET", self._path))[0]["count"], False
        except ServiceError as error:
            if error.problem.get("reason") == "unknown_stream":
                return 0, False
            if error.problem.get("reason") != "forbidden":
                raise
        try:  # A key that may only ingest learns the count from a refusal.
            await self._post(probe._replace(seq=_BEYOND_ANY_COUNT))
        except ServiceError as error:
            if isinstance(count := error.problem.get("expected_seq"), int):
                return count, False
            raise
        raise ServiceError("The service took a row that it should have refused.")

    async def _deliver(self, piece: _Piece, resumed: bool) -> list[Event]:
        try:
            answer, retried = await self._post(piece)
        except ServiceError as error:
            if error.problem.get("field") == "model" and piece.model is None and self._acknowledged:
                # The store has lost the whole stream, and with it the model's name.
                return await self._deliver(piece._replace(model=self._acknowledged[-1].model), resumed)
            expected = error.problem.get("expected_seq")
            if not isinstance(expected, int):
                raise
            lost = [kept for kept in self._acknowledged if kept.end > expected and kept.seq < piece.seq]
            if not lost or lost[0].seq > expected:
                self.forget()
                detail = (
                    f"Stream {self._stream!r} has {expected} rows, and this client doesn't hold rows {expected} to "
                    f"{piece.seq - 1}; the next send continues from {expected}."
                )
                raise ServiceError(detail, error.problem) from None
            while self._acknowledged and self._acknowledged[-1].end > expected:
                self._acknowledged.pop()
            # Events of the rows sent again were returned the first time.
            for kept in lost:
                await self._deliver(kept, resumed=True)
            return await self._deliver(piece, resumed=True)
        if answer["duplicates"] and not (retried or resumed):
            self.forget()
            raise ServiceError(
                f"Another producer is writing to stream {self._stream!r}, so {answer['duplicates']} of these rows "
                "were skipped as already counted; give each producer a stream of its own."
            )
        self._keep(piece._replace(model=answer["model"]))
        return msgspec.convert(answer["events"], list[Event])

    def _keep(self, piece: _Piece) -> None:
        kept = self._acknowledged
        while kept and kept[-1].seq >= piece.seq:
            kept.pop()
        kept.append(piece)
        while kept and piece.end - kept[0].end >= self._keep_rows:
            kept.popleft()

    def forget(self) -> None:
        self._next_seq = self._unanswered = None
        self._acknowledged.clear()

    async def _post(self, piece: _Piece) -> tuple[Any, bool]:
        path = f"{self._path}/observations"
        if isinstance(piece.rows, np.ndarray) and piece.times is None:
            return await self._transport.request("POST", path, _encoded(piece.rows), seq=piece.seq, model=piece.model)
        return await self._transport.request(
            "POST", path, {"x": _listed(piece.rows), "seq": piece.seq, "model": piece.model, "time": piece.times}
        )


def _requests(rows: Any) -> list[slice]:
    size = min(_ROWS_A_REQUEST, max(_VALUES_A_REQUEST // max(len(rows[0]), 1), 1)) if len(rows) else 1
    return [slice(start, start + size) for start in range(0, len(rows), size)]


def _listed(rows: Any) -> Any:
    return rows.tolist() if isinstance(rows, np.ndarray) else rows


def _timed_rows(data: Any, times: Any) -> tuple[Any, Any]:
    rows, times = _as_rows(data), _as_times(times)
    if isinstance(times, list) and len(times) != len(rows):
        raise InputError(f"There are {len(times)} times for {len(rows)} rows.")
    return rows, times if times is None or isinstance(times, list) else [times] * len(rows)


def _encoded(rows: Any) -> bytes:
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
