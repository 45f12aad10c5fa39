"""Numbers one stream's rows, and sends the latest again if the store has lost them."""

import asyncio
from typing import Any
from urllib.parse import quote

import msgspec
import numpy as np

from diffusum.client.memory import Memory, Piece
from diffusum.client.rows import encoded, listed, requests, timed_rows
from diffusum.client.transport import Transport
from diffusum.errors import InputError, ServiceError
from diffusum.events import Event

BEYOND_ANY_COUNT = 2**53


def stream_path(stream: str) -> str:
    if not stream or "/" in stream:
        raise InputError(f"A stream's id must be 1 to 200 characters without '/', not {stream!r}.")
    return f"/v1/streams/{quote(stream, safe='').replace('.', '%2E')}"


class Producer:
    __slots__ = ("_last_seen", "_memory", "_path", "_transport", "_unanswered", "lock", "model", "next_seq", "stream")

    def __init__(self, transport: Transport, memory: Memory, stream: str) -> None:
        self._transport, self._memory, self.stream, self._path = transport, memory, stream, stream_path(stream)
        self.next_seq: int | None = None
        self.model: str | None = None
        self.lock = asyncio.Lock()
        self._unanswered: tuple[int, Any] | None = None
        self._last_seen = ""

    async def send_by_time(self, data: Any, model: str | None, times: Any) -> list[Event]:
        one_for_all, (rows, times) = np.ndim(times) == 0, timed_rows(data, times)
        if one_for_all and len(rows) > 1:
            raise InputError('With dedupe="time", each row needs a time of its own; all but one would be skipped.')
        events: list[Event] = []
        async with self.lock:
            self.forget()  # its numbers would no longer be the stream's
            for part in requests(rows):
                body = {"x": listed(rows[part]), "model": model, "time": times[part], "dedupe": "time"}
                answer, _ = await self._transport.request("POST", f"{self._path}/observations", body)
                events += msgspec.convert(answer["events"], list[Event])
        return events

    async def send(self, data: Any, model: str | None, times: Any, seq: int | None) -> list[Event]:
        rows, times = timed_rows(data, times)
        if not len(rows):
            return []
        async with self.lock:
            resumed = seq is not None
            if seq is None:
                seq, resumed = self.number(rows)
            seq = await self.count(rows, model) if seq is None else seq
            return await self.deliver(Piece(seq, rows, times, model), resumed)

    def number(self, rows: Any) -> tuple[int | None, bool]:
        """The position of `rows` if that is known, and whether the service may have some of them already."""
        if self._unanswered is None:
            return self.next_seq, False
        # The last call failed, perhaps after its commit. The same rows are a retry; others follow what is there.
        seq, earlier = self._unanswered
        return (seq, True) if encoded(earlier) == encoded(rows) else (None, False)

    def begin(self, piece: Piece) -> None:
        self._unanswered = piece.seq, piece.rows

    async def deliver(self, whole: Piece, resumed: bool) -> list[Event]:
        self.begin(whole)
        events, seq = [], whole.seq
        for part in requests(whole.rows):
            piece = Piece(seq, whole.rows[part], whole.times and whole.times[part], whole.model)
            events += await self._deliver(piece, resumed)
            seq = self.next_seq or 0
            self._unanswered = seq - min(part.stop, len(whole.rows)), whole.rows
        self._unanswered = None
        return events

    def acknowledge(self, piece: Piece, answer: Any, resumed: bool) -> list[Event]:
        if answer["duplicates"] and not resumed:
            self.forget()
            raise ServiceError(
                f"Another producer is writing to stream {self.stream!r}, so {answer['duplicates']} of these rows "
                "were skipped as already counted; give each producer a stream of its own."
            )
        self._memory.keep(self.stream, piece, follows_on=piece.seq == self.next_seq)
        self.next_seq, self.model, self._last_seen = piece.end, answer["model"], answer["last_seen"] or ""
        if self._unanswered and self._unanswered[1] is piece.rows:
            self._unanswered = None
        return msgspec.convert(answer["events"], list[Event]) if answer["events"] else []

    def forget(self) -> None:
        self.next_seq = self._unanswered = None
        self._memory.forget(self.stream)

    async def count(self, rows: Any, model: str | None) -> int:
        try:
            return int((await self._transport.request("GET", self._path))[0]["count"])
        except ServiceError as error:
            if error.problem.get("reason") == "unknown_stream":
                return 0
            if error.problem.get("reason") != "forbidden":
                raise
        try:  # A key that may only ingest learns the count from a refusal.
            await self._post(Piece(BEYOND_ANY_COUNT, rows[:1], None, model or self.model))
        except ServiceError as error:
            if isinstance(count := error.problem.get("expected_seq"), int):
                return count
            raise
        raise ServiceError("The service took a row that it should have refused.")

    async def _deliver(self, piece: Piece, resumed: bool) -> list[Event]:
        try:
            answer, retried = await self._post(piece)
        except ServiceError as error:
            if error.problem.get("field") == "model" and piece.model is None and self.model:
                # The whole stream has gone, and with it the model's name.
                return await self._deliver(piece._replace(model=self.model), resumed)
            expected = error.problem.get("expected_seq")
            if not isinstance(expected, int):
                raise
            if self._last_seen and str(error.problem.get("deleted", "")) >= self._last_seen:
                self.forget()  # an operator ended that stream, so these rows begin another
                self._last_seen = ""
                return await self._deliver(piece._replace(seq=expected), resumed=False)
            await self._send_again(expected, piece.seq, error)
            return await self._deliver(piece, resumed=True)
        return self.acknowledge(piece, answer, retried or resumed)

    async def _send_again(self, first: int, stop: int, error: ServiceError) -> None:
        """The events of these rows were returned the first time."""
        lost = self._memory.between(self.stream, first, stop, self.model)
        if not lost or lost[0].seq > first or lost[-1].end < stop:
            self.forget()
            detail = (
                f"Stream {self.stream!r} has {first} rows, and this client doesn't hold rows {first} to "
                f"{stop - 1}; the next send continues from {first}."
            )
            raise ServiceError(detail, error.problem) from None
        for piece in lost:
            try:
                await self._post(piece)
            except ServiceError as again:
                if "expected_seq" not in again.problem:
                    raise
                return  # it has lost more meanwhile, which the caller's next try finds

    async def _post(self, piece: Piece) -> tuple[Any, bool]:
        path = f"{self._path}/observations"
        if isinstance(piece.rows, np.ndarray) and piece.times is None:
            return await self._transport.request("POST", path, encoded(piece.rows), seq=piece.seq, model=piece.model)
        return await self._transport.request("POST", path, piece.body())
