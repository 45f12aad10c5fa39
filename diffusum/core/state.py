"""The header with which every stream's state begins. It can be read without the stream's model."""

from typing import Annotated, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from diffusum.core.arrays import Floats, compiled
from diffusum.core.schema import VERSION, Section, record, struct

TRACE_POINTS = 128
TRACE_SPAN_ROWS = 32
_TRACE_THRESHOLD_LEVEL = 64  # the byte that stands for the threshold


@struct
class Header:
    version: int = VERSION
    checksum: int  # of the schema
    count: int
    threshold: float
    statistic: float
    missing_cells: int
    loud_rows: int  # in a row, for `min_rows`
    open_slots: int  # a bit for each open incident; see `detectors.incidents`
    accepted_slots: int  # those that an operator has accepted, which raise no event
    age: int  # rows since the last alarm
    adapt_after_s: float  # 0 for the default, and infinite for never
    latches: bool  # false under `restart`
    has_rules: bool  # see `detectors.feature_rules`
    recent: Annotated[NDArray[np.uint8], "u1", TRACE_POINTS]  # a ring buffer of the statistic
    peaks: Annotated[NDArray[np.uint8], "u1", TRACE_POINTS]  # one of its peak in each span of rows


HEADER = {"header": Section(Header)}
HEADER_WORDS = np.dtype(Header).itemsize // 8


class Streams(NamedTuple):
    """Streams of one model, a row each. Both arrays are advanced in place."""

    states: Floats
    learned: Floats | None = None
    """What outlives a state; None if all are on the model's shared normal."""


def header_of(state: Floats | bytearray) -> Header:
    """For Python. A packed state begins with its header too."""
    return cast(Header, np.frombuffer(state, Header, 1)[0])


@compiled
def header_in(state: Floats) -> Header:
    """For kernels."""
    return record(state, (0, HEADER_WORDS), Header)


@compiled
def count_row(header: Header, statistic: float) -> None:
    index, level = header.count, int(min(statistic / header.threshold * _TRACE_THRESHOLD_LEVEL, 255.0))
    header.count, header.statistic, header.recent[index % TRACE_POINTS] = index + 1, statistic, level
    span = index // TRACE_SPAN_ROWS % TRACE_POINTS
    if index % TRACE_SPAN_ROWS == 0 or level > header.peaks[span]:
        header.peaks[span] = level


def recent_statistic(header: Header, coarse: bool) -> list[tuple[int, float]]:
    """(row, statistic) for the last rows, or (first row, peak) for the last spans, oldest first.

    Values are good to 1/64 of the threshold, and stop at four times the threshold.
    """
    ring, span = (header.peaks, TRACE_SPAN_ROWS) if coarse else (header.recent, 1)
    end, unit = -(-int(header.count) // span), float(header.threshold) / _TRACE_THRESHOLD_LEVEL
    return [(point * span, int(ring[point % TRACE_POINTS]) * unit) for point in range(max(0, end - TRACE_POINTS), end)]
