"""Each model's record in service, over all replicas: a field for each model and thing counted."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

from diffusum.bundle.manifest import InService
from diffusum.service.store.connection import FAILURES, Connection, Script, together
from diffusum.service.store.keys import Keys

_ADD = Script("#!lua\nfor i = 1, #ARGV, 2 do redis.call('HINCRBYFLOAT', KEYS[1], ARGV[i], ARGV[i + 1]) end")


class Counters:
    def __init__(self, connection: Connection, keys: Keys) -> None:
        self._connection, self._keys = connection, keys

    async def add(self, amounts: Mapping[tuple[str, str], float]) -> None:
        """It is tried once, since a retry might count twice. A fault thus costs a tally its last second."""
        words = [word for (model, what), amount in amounts.items() for word in (f"{model}/{what}", amount)]
        with suppress(*FAILURES):
            await self._connection.evaluate(_ADD, [self._keys.shards[0].counters], *words)

    async def read(self) -> dict[str, InService]:
        sums: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for stored in await together(self._connection.command("HGETALL", keys.counters) for keys in self._keys.shards):
            for field, amount in stored.items():
                model, _, what = field.decode().rpartition("/")
                sums[model][what] += float(amount)
        return {
            model: InService(int(n["rows"]), int(n["alarms"]), int(n["false_alarm"]), int(n["fault"]), n["due"])
            for model, n in sums.items()
        }
