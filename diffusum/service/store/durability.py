"""Waits, if asked, until a commit is on replicas or on disk, and checks the server's settings at start-up."""

import logging
from typing import Any

from redis import exceptions

from diffusum.errors import InputError
from diffusum.service.settings import Settings
from diffusum.service.store.connection import Connection
from diffusum.service.store.keys import Keys

log = logging.getLogger(__name__)

_WAIT_MS = 1000
_WAITAOF_MS = 1800  # under `everysec` the next fsync may be a second away


class Durability:
    def __init__(self, connection: Connection, replicas: int, waits_for_aof: bool) -> None:
        self._connection, self._replicas, self._waits_for_aof = connection, replicas, waits_for_aof

    async def confirm(self, receipt_key: str, batch: int) -> None:
        """WAIT covers only its own connection's writes, so the receipt is touched on that connection first.

        Reading the receipt also shows that this is still the server that took the commit.
        """
        if not self._replicas and not self._waits_for_aof:
            return
        pipeline: Any = self._connection.server_of(receipt_key).pipeline(transaction=False)
        pipeline.getex(receipt_key, ex=3600)
        pipeline.execute_command("WAIT", self._replicas, _WAIT_MS)
        if self._waits_for_aof:
            pipeline.execute_command("WAITAOF", 1, 0, _WAITAOF_MS)
        receipt, replicas, *synced = await pipeline.execute()
        is_same_server = (receipt or b"").startswith(b"%d:" % batch)
        if not is_same_server or replicas < self._replicas or (synced and not synced[0][0]):
            raise NotDurable


class NotDurable(exceptions.RedisError):
    """Too few replicas, or no fsync, in time."""


async def inspect_servers(connection: Connection, keys: Keys, settings: Settings) -> Durability:
    waits_for_aof = False
    servers = [connection.server_of(shard.states) for shard in keys.shards]
    for server in {id(server): server for server in servers}.values():
        info = await server.info()
        version = tuple(int(part) for part in str(info["redis_version"]).split(".")[:2])
        if version < (7, 0):
            raise InputError(
                f"diffusum needs Redis 7.0 or later, and {connection.address} runs {info['redis_version']}."
            )
        if str(info.get("maxmemory_policy")).startswith("allkeys"):
            log.warning(
                "Redis may evict stream state and events; set maxmemory-policy noeviction",
                extra={"maxmemory_policy": info["maxmemory_policy"]},
            )
        if not info.get("aof_enabled"):
            log.warning("Redis has no append-only file, so its restart loses recent state; set appendonly yes")
        if settings.fsync and not (info.get("aof_enabled") and await _always_syncs(server)):
            if version < (7, 2) or not info.get("aof_enabled"):
                raise InputError(
                    "--fsync needs a Redis with `appendonly yes`, and before 7.2 also `appendfsync always`."
                )
            waits_for_aof = True
    return Durability(connection, settings.wait_replicas, waits_for_aof)


async def _always_syncs(server: Any) -> bool:
    try:
        return bool((await server.config_get("appendfsync")).get("appendfsync") == "always")
    except exceptions.ResponseError:  # managed services turn CONFIG off
        return False
