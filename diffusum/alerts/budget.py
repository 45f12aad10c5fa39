"""A watch's budget of pages. An alarm pages if it is stronger than all but so many a week of the watch's own."""

import math

_BUCKET_S, _WEEK_S = 300, 604_800
_PAGE_BUCKETS = 6  # alarms within half an hour count as one page
_MEMORY_BUCKETS = 4 * _WEEK_S // _BUCKET_S


class Budget:
    def __init__(self) -> None:
        self.peaks: dict[int, float] = {}
        """The strongest alarm of each five minutes. One that pages whatever its strength counts as infinite."""
        self.first = math.inf
        """The earliest bucket that it has ever had."""
        self.unsaved: dict[int, float] = {}
        self._level: tuple[object, float] = None, 0.0

    def record(self, second: float, strength: float) -> None:
        if strength > self.peaks.get(bucket := int(second // _BUCKET_S), 0):
            self.unsaved[bucket] = strength
            self.merge({bucket: strength}, bucket)

    def merge(self, peaks: dict[int, float], first: float) -> None:
        for bucket, strength in peaks.items():
            self.peaks[bucket] = max(strength, self.peaks.get(bucket, 0))
        self.first, self._level = min(first, self.first), (None, 0.0)

    def expire(self, now: float) -> list[int]:
        """Drop and give the buckets that no later alarm will read. An old file may be replayed, so go by the latest."""
        latest = min(now // _BUCKET_S, max(buckets := list(self.peaks), default=0))
        old = [bucket for bucket in buckets if bucket < latest - _MEMORY_BUCKETS]
        for bucket in old:
            del self.peaks[bucket]
        return old

    def level(self, second: float, pages_per_week: float) -> float:
        """What a strength must pass at that time. The last half hour is left out, since it would be the same page."""
        now = int(second // _BUCKET_S)
        if self._level[0] != (now, pages_per_week):
            self._level = (now, pages_per_week), self._find_level(now, pages_per_week)
        return self._level[1]

    def _find_level(self, now: int, pages_per_week: float) -> float:
        known = list(self.peaks.items())
        past = [(peak, bucket) for bucket, peak in known if now - _MEMORY_BUCKETS <= bucket < now - _PAGE_BUCKETS]
        allowed = pages_per_week * min(now - self.first, _MEMORY_BUCKETS) * _BUCKET_S / _WEEK_S
        pages, covered = 0, set[int]()
        for peak, bucket in sorted(past, reverse=True):
            pages += bucket not in covered
            if pages > allowed and peak < math.inf:
                return peak
            covered.update(range(bucket - _PAGE_BUCKETS + 1, bucket + _PAGE_BUCKETS))
        return 0.0
