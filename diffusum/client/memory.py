"""The latest rows of each stream, kept compactly in case the store loses them."""

import struct
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np

from diffusum.client.rows import listed
from diffusum.events import Time

_FRAME = struct.Struct("<qII")  # seq, rows, bytes
_BYTES_A_STREAM = 200


class Piece(NamedTuple):
    seq: int
    rows: Any
    times: list[Time] | None
    model: str | None

    def body(self) -> dict[str, Any]:
        return {"x": listed(self.rows), "seq": self.seq, "model": self.model, "time": self.times}

    @property
    def end(self) -> int:
        return self.seq + len(self.rows)


class Memory:
    """Up to `most_rows` of a stream and `most_bytes` in all, shared evenly. A stream that has stopped goes first."""

    def __init__(self, most_rows: int, most_bytes: int) -> None:
        self._most_rows, self._most_bytes, self.used_bytes = most_rows, most_bytes, 0
        self._logs: OrderedDict[str, bytearray] = OrderedDict()

    def keep(self, stream: str, piece: Piece, follows_on: bool) -> None:
        log = self._take(stream)
        if not follows_on:
            del log[next((at for at, seq, _, _ in _frames(log) if seq >= piece.seq), len(log)) :]
        is_array = isinstance(piece.rows, np.ndarray)
        content = msgspec.msgpack.encode((piece.rows.tobytes() if is_array else piece.rows, piece.times))
        log += _FRAME.pack(piece.seq, len(piece.rows), len(content)) + content
        share = self._most_bytes / (len(self._logs) + 1) - _BYTES_A_STREAM
        while log:
            seq, rows, size = _FRAME.unpack_from(log)
            if piece.end - seq - rows < self._most_rows and len(log) <= share:
                break
            del log[: _FRAME.size + size]
        self._logs[stream] = log
        self.used_bytes += len(log) + _BYTES_A_STREAM
        while self.used_bytes > self._most_bytes:
            self._take(next(iter(self._logs)))

    def between(self, stream: str, first: int, stop: int, model: str | None) -> list[Piece]:
        """The pieces that hold any of the rows `first` to `stop − 1`."""
        log, pieces = self._logs.get(stream, bytearray()), []
        for at, seq, count, size in _frames(log):
            if seq + count > first and seq < stop:
                rows, times = msgspec.msgpack.decode(log[at + _FRAME.size : at + _FRAME.size + size])
                rows = np.frombuffer(rows).reshape(count, -1) if isinstance(rows, bytes) else rows
                pieces.append(Piece(seq, rows, times, model))
        return pieces

    def forget(self, stream: str) -> None:
        self._take(stream)

    def _take(self, stream: str) -> bytearray:
        log = self._logs.pop(stream, None)
        self.used_bytes -= 0 if log is None else len(log) + _BYTES_A_STREAM
        return bytearray() if log is None else log


def _frames(log: bytearray) -> Iterator[tuple[int, int, int, int]]:
    at = 0
    while at < len(log):
        seq, rows, size = _FRAME.unpack_from(log, at)
        yield at, seq, rows, size
        at += _FRAME.size + size
