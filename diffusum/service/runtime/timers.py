"""Chores that repeat."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from diffusum.service.problems import Problem

log = logging.getLogger(__name__)


async def every(interval_s: float, chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await chore()
        except Problem:
            pass  # the store's state is logged where it changes
        except Exception:
            log.exception("upkeep failed")
        await asyncio.sleep(interval_s)
