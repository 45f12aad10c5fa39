"""The records last seen, to save a read. They may be stale: every answer is checked by its commit."""

from collections.abc import Mapping

from diffusum.service.streams.records import Record

_OVERHEAD_BYTES = 600


class Cache:
    """Two generations stand in for LRU at the price of a dict: when the young one fills, the old one goes."""

    def __init__(self, limit_bytes: int) -> None:
        self._generation_bytes = limit_bytes // 2
        self._young: dict[str, Record] = {}
        self._old: dict[str, Record] = {}
        self._used_bytes = 0

    def get(self, streams: list[str]) -> dict[str, Record | None]:
        young, old = self._young.get, self._old.get
        return {stream: young(stream) or old(stream) for stream in streams}

    def update(self, records: Mapping[str, Record | None]) -> None:
        """None forgets a stream."""
        young = self._young
        for stream, record in [pair for pair in records.items() if young.get(pair[0], self) is not pair[1]]:
            if record is None:
                self._young.pop(stream, None)
                self._old.pop(stream, None)
                continue
            if stream not in self._young:
                self._old.pop(stream, None)
                self._used_bytes += record.state_bytes + sum(map(len, record.behind)) + _OVERHEAD_BYTES
                if self._used_bytes > self._generation_bytes:
                    self._old, self._young, self._used_bytes = self._young, {}, 0
            self._young[stream] = record
