"""Pauses of many streams at once. They are kept while they last, so that they cover streams that appear meanwhile."""

from diffusum.service.store.connection import Connection
from diffusum.service.store.keys import Keys
from diffusum.service.streams.jobs import StandingPause


class Pauses:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._keys = connection, keys

    async def standing(self, now: float) -> list[StandingPause]:
        return []
