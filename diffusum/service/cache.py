"""The records last seen, to save a read. They may be stale: every answer is checked by its commit."""

from diffusum.service.records import Record

_OVERHEAD_BYTES = 600


class Cache:
    """Two generations stand in for LRU at the price of a dict: when the young one fills, the old one goes."""

    def __init__(self, limit_bytes: int) -> None:
        self._generation_bytes = limit_bytes // 2
        self._young: dict[str, Record] = {}
        self._old: dict[str, Record] = {}
        self._used_bytes = 0

    def get(self, stream: str) -> Record | None:
        return self._young.get(stream) or self._old.get(stream)

    def put(self, stream: str, record: Record | None) -> None:
        if record is None:
            self._young.pop(stream, None)
            self._old.pop(stream, None)
            return
        if stream not in self._young:
            self._used_bytes += len(record.words) + _OVERHEAD_BYTES
            if self._used_bytes > self._generation_bytes:
                self._old, self._young, self._used_bytes = self._young, {}, len(record.words)
        self._young[stream] = record
