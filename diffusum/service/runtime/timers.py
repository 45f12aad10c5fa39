"""Chores that repeat."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from diffusum.service.problems import Problem
from diffusum.service.store.connection import heed_cancellation

log = logging.getLogger(__name__)


async def every(interval_s: float, chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await chore()
        except Problem:
            pass  # the store's state is logged where it changes
        except Exception:
            log.exception("upkeep failed")
        heed_cancellation()
        await asyncio.sleep(interval_s)
