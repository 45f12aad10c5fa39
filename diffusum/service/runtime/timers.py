"""Periodic tasks."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from diffusum.service.problems import Problem
from diffusum.service.store.connection import raise_if_cancelled

log = logging.getLogger(__name__)


async def every(interval_s: float, task: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await task()
        except Problem:
            pass  # the store's state is logged where it changes
        except Exception:
            log.exception("upkeep failed")
        raise_if_cancelled()
        await asyncio.sleep(interval_s)
