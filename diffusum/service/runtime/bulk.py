"""Gives one command to all the streams that a selector matches, a page at a time."""

import re
from collections.abc import AsyncIterator, Awaitable, Callable
from fnmatch import fnmatchcase
from typing import NamedTuple

from diffusum.config.watches import Selector
from diffusum.service.problems import Problem
from diffusum.service.runtime.batcher import Batcher
from diffusum.service.store.opening import Store
from diffusum.service.streams.jobs import Command
from diffusum.service.streams.records import Record
from diffusum.service.streams.views import BulkFailure, BulkResult

# Commands are applied one by one on the event loop, so other streams' rows wait for a whole page.
_STREAMS_A_PAGE = 200
_EXAMPLES = 20


class Action(NamedTuple):
    command: Callable[[str], Command]
    concerns: Callable[[Record], bool] = lambda _: True
    afterwards: Callable[[Record], Awaitable[None]] | None = None
    """It is given the record from before the command."""


class Bulk:
    def __init__(self, store: Store, batcher: Batcher) -> None:
        self._store, self._batcher = store, batcher

    async def apply(
        self, action: Action, selector: Selector, dry_run: bool, after: str, limit: int | None
    ) -> BulkResult:
        """`limit` is on the streams that are looked at, whether they match or not."""
        result, looked_at = BulkResult(), 0
        async for ids in self._pages(selector.streams or "*", after, min(limit or _STREAMS_A_PAGE, _STREAMS_A_PAGE)):
            named = [stream for stream in ids if fnmatchcase(stream, selector.streams or "*")]
            records, failures = await self._store.records.load(named)
            chosen = {one: own for one in named if (own := records.get(one)) and _selects(selector, one, own)}
            chosen = {stream: record for stream, record in chosen.items() if action.concerns(record)}
            if chosen and not dry_run:
                failures |= await self._submit(action, chosen)
            _add(result, [stream for stream in chosen if stream not in failures], failures)
            if limit and (looked_at := looked_at + len(ids)) >= limit:
                result.cursor = ids[-1]
                break
        return result

    async def _pages(self, glob: str, after: str, size: int) -> AsyncIterator[list[str]]:
        """Ids are in order, so only those near the glob's literal beginning are read."""
        prefix = re.split(r"[*?[]", glob)[0]
        after = max(after, prefix[:-1])
        while after[: len(prefix)] <= prefix and (ids := await self._store.streams.page(after, size)):
            yield ids
            after = ids[-1]

    async def _submit(self, action: Action, chosen: dict[str, Record]) -> dict[str, Problem]:
        failures = {}
        results = await self._batcher.submit(list(map(action.command, chosen)))
        for (stream, record), result in zip(chosen.items(), results, strict=True):
            if isinstance(result, Problem):
                failures[stream] = result
            elif action.afterwards:
                await action.afterwards(record)
        return failures


def _selects(selector: Selector, stream: str, record: Record) -> bool:
    watch = record.setup.watch
    return selector.selects(stream, record.setup.all_labels, watch.name if watch else None)


def _add(result: BulkResult, done: list[str], failures: dict[str, Problem]) -> None:
    result.count += len(done)
    result.examples += done[: _EXAMPLES - len(result.examples)]
    for stream, problem in failures.items():
        if problem.reason != "unknown_stream":  # it was deleted meanwhile, and so no longer matches
            result.failed += 1
            result.failures.setdefault(problem.reason, BulkFailure(0, stream, str(problem))).count += 1


def covers(wide: Selector, narrow: Selector) -> bool:
    """Whether it is plain that `wide` matches every stream that `narrow` does.

    >>> covers(Selector(streams="web-*"), Selector(watch="web", streams="web-1?"))
    True
    >>> covers(Selector(streams="web-?"), Selector(streams="web-*"))
    False
    """

    def includes(outer: str, inner: str) -> bool:
        is_plain = "?" not in outer and "[" not in outer + inner
        return outer in ("*", inner) or (is_plain and fnmatchcase(inner, outer))

    return (
        wide.watch in (None, narrow.watch)
        and includes(wide.streams or "*", narrow.streams or "*")
        and all(name in narrow.match and includes(glob, narrow.match[name]) for name, glob in wide.match.items())
    )
