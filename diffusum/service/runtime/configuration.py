"""Follows this replica's configuration file, and agrees with the other replicas on whose watches are in force."""

import asyncio
import hashlib
import logging
from contextlib import suppress
from pathlib import Path

import msgspec

from diffusum.config.file import Config, read_config
from diffusum.config.watches import Watch
from diffusum.errors import InputError
from diffusum.service.problems import Problem
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.store.opening import Store
from diffusum.service.store.watches import WATCHES_FORMAT
from diffusum.service.streams.watching import Watches

log = logging.getLogger(__name__)

REFRESH_S = 0.5
_UNHELD_REFRESHES = 4  # before an earlier file takes over: after an outage, the latest one's replicas need a moment


class _Stored(msgspec.Struct):
    format: int = WATCHES_FORMAT
    watches: list[Watch] = []


class Configuration:
    def __init__(self, path: Path | None, metrics: Metrics) -> None:
        """It raises InputError if the file is wrong."""
        self._path, self._metrics = path, metrics
        self._seen = self._read = self._fingerprint()
        self.file = read_config(path) if path else Config()
        """The last good one that this replica read."""
        self.watches = Watches.none()
        self._is_edit, self._unheld = False, _UNHELD_REFRESHES
        metrics.config_valid.set(1)

    async def refresh(self, store: Store) -> None:
        await self._reload()
        encoded = msgspec.json.encode(_Stored(watches=self.file.watches))
        may_take_over, known = self._unheld >= _UNHELD_REFRESHES, self.watches.revision
        found = await store.watches.offer(self._digest(encoded), encoded, self._is_edit, may_take_over, known)
        self._is_edit, self._unheld = False, self._unheld + 1 if found.is_unheld else 0
        self._metrics.config_in_force.set(found.is_ours)
        if found.revision != known:
            watches = msgspec.json.decode(found.watches or b"{}", type=_Stored).watches
            await self._share(store, watches)
            self.watches = self.watches._replace(revision=found.revision, watches=watches)
            log.info("watches in force", extra={"watches": len(watches), "from_own_file": found.is_ours})

    async def share_budgets(self, store: Store) -> None:
        await self._share(store, list(self.watches.watches))

    async def close(self, store: Store) -> None:
        """So that a restart with another file, or with none, takes effect at once."""
        with suppress(Problem):
            await self.share_budgets(store)
            if self._path:
                await store.watches.release(self._digest(msgspec.json.encode(_Stored(watches=self.file.watches))))

    async def _share(self, store: Store, watches: list[Watch]) -> None:
        for watch in watches:
            if watch.pages_per_week:
                with suppress(Problem):  # a full Redis must not keep the watches from being read
                    await store.watches.share(watch.name, self.watches.budgets[watch.name], store.clock.now())

    def _digest(self, encoded: bytes) -> str:
        return hashlib.sha256(encoded).hexdigest()[:16] if self._path else ""

    async def _reload(self) -> None:
        """A file is read once it has stayed the same for a moment, since one that is half written may be valid too."""
        earlier, self._seen = self._seen, self._fingerprint()
        if self._path is None or self._seen != earlier or self._seen == self._read:
            return
        self._read = self._seen
        try:
            file = await asyncio.to_thread(read_config, self._path)
        except InputError as error:
            self._metrics.config_valid.set(0)
            log.error("the configuration is wrong, so the last good one stays", extra={"cause": str(error)})
            return
        self._is_edit, self.file = self._is_edit or file.watches != self.file.watches, file
        self._metrics.config_valid.set(1)
        log.info("configuration read", extra={"file": str(self._path)})

    def _fingerprint(self) -> tuple[int, ...]:
        with suppress(OSError):
            if self._path:
                return (stat := self._path.stat()).st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
        return ()
