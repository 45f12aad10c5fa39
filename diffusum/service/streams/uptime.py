"""The time during which the deployment could take rows. An outage doesn't count towards a stream's silence."""

from typing import NamedTuple


class Uptime(NamedTuple):
    outages: tuple[tuple[float, float], ...] = ()
    """When no replica could write to the store, the oldest first."""

    def after(self, start: float, seconds: float) -> float:
        """The moment at which `seconds` of uptime have passed since `start`.

        >>> Uptime(((10, 15),)).after(8, 4)
        17
        """
        end = start + seconds
        for began, ended in self.outages:
            if began < end and ended > start:
                end += ended - max(began, start)
        return end
