"""Keeps the configuration fresh, and brings streams that get no rows in line with it."""

import asyncio
from functools import partial

from diffusum.config.watches import watch_for
from diffusum.service.runtime.batcher import Batcher
from diffusum.service.runtime.configuration import REFRESH_S, Configuration
from diffusum.service.runtime.timers import every
from diffusum.service.store.opening import Store
from diffusum.service.streams.jobs import Refresh

_STREAMS_AT_ONCE = 200
_TURN_S = 5


class Follower:
    def __init__(self, configuration: Configuration, store: Store, batcher: Batcher) -> None:
        self._configuration, self._store, self._batcher, self._swept = configuration, store, batcher, 0

    async def run(self) -> None:
        configuration, store = self._configuration, self._store
        refresh, share = partial(configuration.refresh, store), partial(configuration.share_budgets, store)
        await asyncio.gather(every(REFRESH_S, refresh), every(1, share), every(REFRESH_S, self._sweep))

    async def _sweep(self) -> None:
        """Each replica does so once for each revision, in turn, so it is done even if the first dies midway."""
        (revision, watches, _), store, after = self._configuration.watches, self._store, ""
        if revision == self._swept or not await store.leases.take_turn(f"watches:{revision}", _TURN_S):
            return
        is_done = True
        while ids := await store.streams.page(after, _STREAMS_AT_ONCE):
            records, after = (await store.records.load(ids))[0], ids[-1]
            setups = ((stream, record.setup) for stream, record in records.items() if record)
            stale = [Refresh(one) for one, setup in setups if watch_for(watches, one, setup.labels) != setup.watch]
            is_done &= not (stale and any(await self._batcher.submit(stale)))
        self._swept = revision if is_done else self._swept
