"""Pauses of many streams at once. They are kept while they last, so that they cover streams that appear meanwhile."""

from collections.abc import Sequence

import msgspec

from diffusum.config.watches import Selector
from diffusum.service.problems import Problem
from diffusum.service.store.connection import Connection, Script
from diffusum.service.store.keys import Keys
from diffusum.service.streams.jobs import StandingPause

MOST_PAUSES = 100
_PUT = Script(f"""#!lua
local selector, ends, now = unpack(ARGV)
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
if redis.call('ZCARD', KEYS[1]) >= {MOST_PAUSES} and not redis.call('ZSCORE', KEYS[1], selector) then return 0 end
redis.call('ZADD', KEYS[1], ends, selector)
return 1
""")
_encode = msgspec.json.Encoder(order="sorted").encode  # so that equal selectors are one member
_decode = msgspec.json.Decoder(Selector).decode


class Pauses:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._key = connection, keys.pauses

    async def standing(self, now: float) -> list[StandingPause]:
        """The one that ends last comes last."""
        found = await self._connection.command("ZRANGE", self._key, f"({now}", "+inf", "BYSCORE", "WITHSCORES")
        return [StandingPause(_decode(one), float(ends)) for one, ends in zip(found[::2], found[1::2], strict=True)]

    async def put(self, pause: StandingPause, now: float) -> None:
        """It replaces one with the same selector."""
        if not await self._connection.run(_PUT, [self._key], _encode(pause.selector), pause.ends, now):
            detail = f"{MOST_PAUSES} pauses of many streams already stand; resume some. GET /v1/pauses lists them."
            raise Problem("too_many_pauses", detail)

    async def withdraw(self, selectors: Sequence[Selector]) -> None:
        if selectors:
            await self._connection.command("ZREM", self._key, *map(_encode, selectors))
