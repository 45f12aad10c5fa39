"""Gathers the readings of a stream's sensors, which come one a message, into rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from diffusum.connectors.mqtt.messages import Reading

_FIRST_WINDOWS = 5  # for which a stream's first rows wait, until its sensors are known and a row can be whole


@dataclass
class Row:
    reading: Reading
    tickets: list[int]
    """Those of its messages."""
    began: float
    """Its first reading's own time, or else its arrival."""
    arrived: float


@dataclass
class _Stream:
    settles: float
    sensors: dict[str, None] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)


class Gatherer:
    """A row ends when all known sensors are in it, when one of them comes again, or when its window is over."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._streams: dict[str, _Stream] = {}
        self._waiting: dict[str, _Stream] = {}

    def add(self, reading: Reading, ticket: int, now: float) -> None:
        stream = self._streams.setdefault(reading.stream, _Stream(now + _FIRST_WINDOWS * self._window_s))
        stream.sensors |= dict.fromkeys(reading.values)
        self._waiting[reading.stream], moment = stream, now if reading.time is None else reading.second
        # Timed readings may come in any order. One without a time belongs to the latest row or to none.
        for row in reversed(stream.rows[-1 if reading.time is None else -64 :]):
            if abs(moment - row.began) < self._window_s and (row.reading.time is None) == (reading.time is None):
                if reading.time is not None and moment == row.began:
                    return self._join(row, reading, ticket)
                follows = row is stream.rows[-1] or moment > row.began
                if follows and not row.reading.values.keys() & reading.values.keys():
                    return self._join(row, reading, ticket)
        return stream.rows.append(Row(reading, [ticket], moment, now))

    @staticmethod
    def _join(row: Row, reading: Reading, ticket: int) -> None:
        """A row has its last reading's time, so that none of them is new if it is delivered again."""
        latest = reading if reading.second > row.reading.second else row.reading
        row.reading = latest._replace(values=row.reading.values | reading.values)
        row.tickets.append(ticket)

    def ended(self, now: float, hurry: bool) -> Iterator[Row]:
        for name, stream in list(self._waiting.items()):
            while stream.rows and (hurry or now >= stream.settles) and self._has_ended(stream, now):
                row = stream.rows.pop(0)
                row.reading = row.reading._replace(values=stream.sensors | row.reading.values)
                yield row
            if not stream.rows:
                del self._waiting[name]

    def _has_ended(self, stream: _Stream, now: float) -> bool:
        row = stream.rows[0]
        is_whole, is_untimed = len(row.reading.values) == len(stream.sensors), row.reading.time is None
        return is_whole or (is_untimed and len(stream.rows) > 1) or now >= row.arrived + self._window_s
