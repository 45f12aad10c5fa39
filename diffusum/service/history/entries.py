"""A row as it is kept: enough to replay it exactly, and to show it. Little-endian:

index       int64
seconds     float64, what its time meant to the model, or NaN
arrived     float64, seconds since 1970
statistic   float32
x           d float64
expected    d float32, and then d standard deviations; see `preprocess.transforms.unfolded`
time        as it was sent, in MessagePack; nothing if it had none
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from diffusum.alerts.description import Recent
from diffusum.core.arrays import Ints
from diffusum.engine import pipeline
from diffusum.events import Time
from diffusum.preprocess.transforms import unfolded
from diffusum.service.streams.records import timestamp
from diffusum.service.streams.views import RecentRows

_SECONDS = struct.Struct("<d")
_VALUES_AT = 28
_encode_time = msgspec.msgpack.Encoder().encode


@lru_cache(maxsize=64)
def _layout(width: int, time_bytes: int = 0) -> np.dtype[Any]:
    fields = [("index", "<i8"), ("seconds", "<f8"), ("arrived", "<f8"), ("statistic", "<f4")]
    return np.dtype([*fields, ("x", "<f8", (width,)), ("expected", "<f4", (2, width)), ("time", f"V{time_bytes}")])


class Entries(NamedTuple):
    fixed: NDArray[Any]
    times: list[bytes] | None = None
    """Each entry's encoded time, if these differ in length and so can't be in `fixed`."""

    def each(self) -> list[bytes]:
        fixed: list[bytes] = self.fixed.tolist()
        return fixed if self.times is None else list(map(bytes.__add__, fixed, self.times))

    def at(self, rows: Ints) -> list[bytes]:
        return Entries(self.fixed[rows], self.times and [self.times[row] for row in rows.tolist()]).each()


def entries_of(
    some: Ints | None,
    indices: Ints,
    rows: pipeline.Rows,
    labels: Sequence[Time | None],
    outcome: pipeline.Outcome,
    now: float,
) -> Entries:
    """For `some` of the rows of one pass through the engine, or all. `indices` are their places in their streams."""
    chosen = slice(None) if some is None else some
    own, indices = [labels[at] for at in some.tolist()] if labels and some is not None else labels, indices[chosen]
    times = [b"" if label is None else _encode_time(label) for label in own]
    alike = len(set(map(len, times))) == 1 and bool(times[0])
    table = np.empty(len(indices), _layout(rows.values.shape[1], len(times[0]) if alike else 0))
    if alike:
        table["time"] = np.frombuffer(b"".join(times), table["time"].dtype)
    table["index"], table["arrived"], table["x"] = indices, now, rows.values[chosen]
    table["seconds"] = np.nan if rows.times is None else rows.times[chosen]
    table["statistic"], table["expected"] = outcome.path[chosen], outcome.expected[chosen]
    return Entries(table.view(f"V{table.itemsize}"), None if alike or not any(times) else times)


def table_of(entries: Sequence[bytes], width: int) -> NDArray[Any]:
    layout = _layout(width)
    size = layout.itemsize
    return np.frombuffer(b"".join([entry[:size] for entry in entries]), layout)


def with_columns(entries: Sequence[bytes], old: Sequence[str], new: Sequence[str]) -> Entries:
    """The same rows for the `new` features. One that isn't among the `old` had no values."""
    before, table = table_of(entries, len(old)), np.empty(len(entries), _layout(len(new)))
    for name in ("index", "seconds", "arrived", "statistic"):
        table[name] = before[name]
    sources = [old.index(name) if name in old else len(old) for name in new]
    for name in ("x", "expected"):
        table[name] = np.insert(before[name], len(old), np.nan, axis=-1)[..., sources]
    return Entries(table.view(f"V{table.itemsize}"), [entry[before.itemsize :] for entry in entries])


def index_of(entry: bytes) -> int:
    return int.from_bytes(entry[:8], "little")


def replayed(entries: Sequence[bytes], width: int) -> tuple[bytes, list[float]]:
    """Their rows, end to end, and their seconds."""
    end = _VALUES_AT + 8 * width
    seconds = [_SECONDS.unpack_from(entry, 8)[0] for entry in entries]
    return b"".join([entry[_VALUES_AT:end] for entry in entries]), seconds


def values_of(entry: bytes, width: int) -> bytes:
    return entry[_VALUES_AT : _VALUES_AT + 8 * width]


def time_of(entry: bytes, width: int) -> Time | None:
    label = entry[_layout(width).itemsize :]
    return msgspec.msgpack.decode(label) if label else None


def recent(entries: Sequence[bytes], width: int) -> tuple[Recent, list[float]]:
    """The entries' rows, and when each arrived."""
    table = table_of(entries, width)
    return Recent(table["x"], table["expected"], [time_of(one, width) for one in entries]), table["arrived"].tolist()


def shown(entries: Sequence[bytes], features: Sequence[str], count: int) -> RecentRows:
    """Consecutive entries, of a stream that has `count` rows."""
    table = table_of(entries, len(features))
    times = [time_of(entry, len(features)) for entry in entries]
    # Through text, so that a float32 shows the digits that it has and no more.
    expected, statistic = (table[name].astype(str).astype(float) for name in ("expected", "statistic"))
    means, spreads = unfolded(table["x"], expected[:, 0], expected[:, 1])
    return RecentRows(
        features=list(features),
        first=index_of(entries[0]) if entries else count,
        time=[timestamp(at) if own is None else own for own, at in zip(times, table["arrived"].tolist(), strict=True)],
        x=table["x"].tolist(),
        expected=means.tolist(),
        spread=spreads.tolist(),
        statistic=statistic.tolist(),
    )
