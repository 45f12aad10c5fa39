"""Runs the configuration's sources, each on one replica at a time, and raises an incident for one that is down."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import cached_property, partial
from pathlib import Path

from msgspec.structs import replace

from diffusum.config.file import Config
from diffusum.config.sources import Source
from diffusum.config.watches import seconds
from diffusum.connectors.in_process import InProcess
from diffusum.connectors.running import follow
from diffusum.connectors.secrets import shown_url
from diffusum.service.problems import Problem
from diffusum.service.runtime.batcher import Batcher
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.runtime.source_run import Run
from diffusum.service.runtime.timers import every
from diffusum.service.store.opening import Store
from diffusum.service.store.sources import LEASE_S, Known
from diffusum.service.streams.jobs import NoteSource
from diffusum.service.streams.sources import HANDOVER_S, STREAM_PREFIX, Report, SourceHealth, SourceStatus, health_of

log = logging.getLogger(__name__)

_TICK_S = 0.5
_REST_S = 3 * _TICK_S  # after giving a source up, so that another replica has the first chance
_REPEAT_S = 10  # an operator may have deleted the incident's stream
_REMEMBERED_S = 30 * 86_400  # a removed source's streams may take long to fall silent


class SourceRunner:
    def __init__(
        self,
        file: Callable[[], Config],
        path: Path | None,
        app: object,
        store: Store,
        batcher: Batcher,
        metrics: Metrics,
    ) -> None:
        """`file` gives this replica's last good file. `app` is where the sources send their rows."""
        self._file, self._folder, self._app = file, path.parent if path else Path(), app
        self._store, self._batcher, self._metrics = store, batcher, metrics
        self._config, self._read_at, self._ever_wanted = file(), store.clock.now(), set[str]()
        self._runs: dict[str, Run] = {}
        self._renewed = 0.0
        self._rests_until: dict[str, float] = {}
        self._noted: dict[str, tuple[SourceStatus, float]] = {}

    @cached_property
    def _transport(self) -> InProcess:
        return InProcess(self._app)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """At the end its leases are given up, so that another replica need not wait for them to lapse."""
        task = asyncio.create_task(every(_TICK_S, self._tick))
        try:
            yield
        finally:
            while not task.done():
                task.cancel()
                await asyncio.wait([task], timeout=0.1)
            await asyncio.gather(*map(self._give_up, list(self._runs)))

    async def _tick(self) -> None:
        store = self._store
        if self._file() != self._config:
            self._config, self._read_at = self._file(), store.clock.now()
        wanted = self._config.sources_by_name
        self._ever_wanted |= wanted.keys()
        known = await self._claim(wanted)
        health: dict[str, SourceHealth] = {}
        if known:
            uptime, now = await store.clock.beat(), store.clock.now()
            for name, (report, lease) in known.items():
                health[name] = health_of(
                    self._runs[name].report(now) if name in self._runs else report, lease, uptime, now
                )
                # One replica decides at a time, or a late one could open again what another has just cleared.
                is_free = lease.ends + HANDOVER_S <= now
                if is_free and name not in wanted and await self._retire(name, known[name], now):
                    continue
                if name in self._runs or is_free:
                    await self._note(name, health[name])
                else:
                    self._noted.pop(name, None)
        self._publish(known, health)
        for name in [name for name, run in self._runs.items() if run.is_spent]:
            await self._give_up(name)
            self._rests_until[name] = time.monotonic() + _REST_S

    async def _claim(self, wanted: dict[str, Source]) -> dict[str, Known]:
        """Renew and take leases, and run just those sources whose lease this replica holds."""
        sources, asked = self._store.sources, time.monotonic()
        for name in self._runs.keys() - wanted.keys():
            await self._give_up(name)
        reports = {
            name: self._runs[name].report(self._store.clock.now()) if name in self._runs else _first_report(source)
            for name, source in wanted.items()
            if asked >= self._rests_until.get(name, 0)
        }
        try:
            known = await sources.claim(reports)
        except Problem:
            if time.monotonic() > self._renewed + LEASE_S / 2:  # well before another replica may start them
                await asyncio.gather(*map(self._stop, list(self._runs)))
            raise
        self._renewed = asked
        for name in reports:
            is_held = known[name].lease.holder == sources.me
            if name in self._runs and not (is_held and self._runs[name].source == wanted[name]):
                await self._stop(name)
            if is_held and name not in self._runs:
                self._start(name, wanted[name], known[name].report)
        return known

    def _start(self, name: str, source: Source, last: Report) -> None:
        report, deployment = _first_report(source), f"{self._store.sources.deployment}/{name}"
        if last.failing_since and not last.is_removed:
            report = replace(report, failing_since=last.failing_since, cause=last.cause)
        else:
            log.info("running a source", extra={"source": name, "url": report.url})
        work = partial(follow, source.connector, self._transport, deployment=deployment, folder=self._folder)
        self._runs[name] = Run(name, source, report, work, self._metrics)

    async def _stop(self, name: str) -> None:
        await self._runs[name].stop()
        del self._runs[name]
        self._noted.pop(name, None)

    async def _give_up(self, name: str) -> None:
        await self._stop(name)
        with suppress(Problem):  # the lease then lapses
            await self._store.sources.release(name)

    async def _retire(self, name: str, known: Known, now: float) -> bool:
        """A source that no replica takes was removed if this replica's file once had it, or is newer than its last run.

        Otherwise the only replicas that had it have died.
        """
        if not known.report.is_removed and (name in self._ever_wanted or self._read_at > known.lease.renewed):
            await self._store.sources.mark_removed(name, known.report)
        elif known.report.is_removed and now > known.lease.ends + _REMEMBERED_S:
            await self._store.sources.forget(name)
        else:
            return False
        self._ever_wanted.discard(name)
        return True

    async def _note(self, name: str, health: SourceHealth) -> None:
        status, noted_at = self._noted.get(name, (None, 0.0))
        is_due = status != health.status or (status == "down" and time.monotonic() > noted_at + _REPEAT_S)
        if health.status in ("starting", "failing") or not is_due:
            return
        (result,) = await self._batcher.submit([NoteSource(STREAM_PREFIX + name, health)])
        if not isinstance(result, Problem):
            self._noted[name] = health.status, time.monotonic()
        elif result.reason != "store_unavailable":
            log.error("a source's incident can't be recorded", extra={"source": name, "cause": str(result)})

    def _publish(self, known: dict[str, Known], health: dict[str, SourceHealth]) -> None:
        for gauge in (self._metrics.source_up, self._metrics.source_lag):
            gauge.clear()
        for name in (name for name in known if health[name].status != "removed"):
            self._metrics.source_up.labels(name).set(health[name].status == "up")
            if (lag_s := known[name].report.lag_s) is not None:
                self._metrics.source_lag.labels(name).set(lag_s)


def _first_report(source: Source) -> Report:
    connector = source.connector
    return Report(
        source.kind, shown_url(connector.url), seconds(connector.down_after), f"{socket.gethostname()}/{os.getpid()}"
    )
