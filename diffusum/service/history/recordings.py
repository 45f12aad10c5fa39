"""Which of a stream's rows are kept: the recent ones in a ring, and an alarm's with its incident."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from diffusum.events import Event
from diffusum.service.streams.records import Recording, Setup

_MOST_RECORDINGS = 8  # of one stream at once, which under `restart` may alarm at every row
_SHARE_BEFORE = 4


class Retention(NamedTuple):
    recent_rows: int
    incident_rows: int


class Copy(NamedTuple):
    """Rows to add to those of an incident: some from the ring as it was before this commit, then some of its own."""

    stream: str
    incident: str
    setup: Setup
    from_ring: range
    fresh: Sequence[bytes]
    opens: bool


def recording(setup: Setup, alarm: Event, oldest: int, retention: Retention) -> Setup:
    """Start recording an alarm's rows, a quarter of them from before it. `oldest` is the first row available."""
    if not (setup.ring and retention.incident_rows) or len(setup.recordings) >= _MOST_RECORDINGS:
        return setup
    # The ring keeps them for a few rows more, so that the alarm's own commit need copy nothing.
    before = min(retention.incident_rows // _SHARE_BEFORE, setup.ring - setup.ring // _SHARE_BEFORE)
    first = max(alarm.index - before, oldest, setup.ring_since)
    return replace(setup, recordings=(*setup.recordings, Recording(alarm.id, first, first + retention.incident_rows)))


def any_due(setup: Setup, count: int) -> bool:
    return any(_is_due(one, setup.ring, count) for one in setup.recordings)


def _is_due(one: Recording, ring: int, count: int) -> bool:
    """An incident's rows are copied in a few large steps: by the commit that would push any out of the ring."""
    return count >= one.until or count - one.next > ring


def due(stream: str, setup: Setup, count: int, fresh: Sequence[bytes]) -> tuple[Setup, list[Copy]]:
    """What must be copied now that the stream has `count` rows, of which this commit brings the `fresh`."""
    stored, left, copies = count - len(fresh), [], []
    for one in setup.recordings:
        if _is_due(one, setup.ring, count):
            stop = min(count, one.until)
            own = fresh[max(one.next - stored, 0) : max(stop - stored, 0)]
            copies.append(Copy(stream, one.incident, setup, range(one.next, min(stop, stored)), own, not one.begun))
            one = replace(one, next=stop, begun=True)
        left += [one] * (one.next < one.until)
    return replace(setup, recordings=tuple(left)), copies
