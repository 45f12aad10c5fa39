"""The time during which the deployment was listening. While it wasn't, a stream's silence is not the stream's doing."""

from typing import NamedTuple


class Uptime(NamedTuple):
    outages: tuple[tuple[float, float], ...] = ()
    """When no replica could write to the store, the oldest first."""

    def after(self, start: float, seconds: float) -> float:
        """The moment by which it has listened for so long since `start`.

        >>> Listening(((10, 15),)).after(8, 4)
        17
        """
        end = start + seconds
        for began, ended in self.outages:
            if began < end and ended > start:
                end += ended - max(began, start)
        return end
