"""Each kind of store, with the fault that it is meant to survive."""

import contextlib
import re
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

from redis import RedisError

from benchmarks.support.processes import Redis, wait_until
from diffusum.service.store.embedded import server_binary
from tests.support import needs


def _documented_user():
    """The options that make the manual's ACL, so that each store shows it to be enough."""
    manual = (Path(__file__).parents[2] / "docs" / "operating.md").read_text()
    return ["--user", *re.search(r"ACL SETUSER (.*)", manual)[1].split()]


def _as_that_user(url):
    return url.replace("://", "://diffusum:PASSWORD@")


@contextmanager
def _single(folder, binary, **settings):
    with Redis(folder / "store", *_documented_user(), binary=binary) as server:
        yield SimpleNamespace(
            url=_as_that_user(server.url), settings=settings, upset=lambda: (server.kill(), server.start())
        )


def redis(folder):
    return _single(folder, needs.program("redis-server"))


def valkey(folder):
    return _single(folder, server_binary(), shards=3)


@contextmanager
def sentinel(folder):
    needs.program("redis-server")
    with ExitStack() as stack:
        options = (*_documented_user(), "--repl-diskless-sync-delay", 0)
        master = stack.enter_context(Redis(folder / "master", *options))
        stack.enter_context(Redis(folder / "replica", *options, "--replicaof", "127.0.0.1", master.port))
        wait_until(lambda: master.client.info().get("slave0", {}).get("state") == "online")
        config = folder / "sentinel.conf"
        config.write_text(
            f"sentinel monitor main 127.0.0.1 {master.port} 1\nsentinel down-after-milliseconds main 700\n"
        )
        watcher = stack.enter_context(Redis(folder / "sentinel", config=config))
        wait_until(lambda: [r for r in watcher.client.sentinel_slaves("main") if r["master-link-status"] == "ok"])

        def fail_over():
            master.kill()
            promoted = wait_until(
                lambda: (port := watcher.client.sentinel_master("main")["port"]) != master.port and port
            )
            master.command += ["--replicaof", "127.0.0.1", str(promoted)]
            master.start()

        url = _as_that_user(f"redis+sentinel://127.0.0.1:{watcher.port}/main?socket_timeout=5")
        yield SimpleNamespace(url=url, settings={"wait_replicas": 1}, upset=fail_over)


@contextmanager
def cluster(folder):
    needs.program("redis-server")
    with ExitStack() as stack:
        options = (*_documented_user(), "--cluster-enabled", "yes")
        nodes = [stack.enter_context(Redis(folder / f"node{i}", *options)) for i in range(3)]

        def describe_alarm(node, *words):
            return node.client.execute_command("CLUSTER", *words)

        for i, node in enumerate(nodes):
            describe_alarm(node, "ADDSLOTSRANGE", 16384 * i // 3, 16384 * (i + 1) // 3 - 1)
            describe_alarm(node, "SET-CONFIG-EPOCH", i + 1)
        for node in nodes[1:]:
            describe_alarm(node, "MEET", "127.0.0.1", nodes[0].port)
        wait_until(lambda: all(b"cluster_state:ok" in describe_alarm(node, "INFO") for node in nodes))

        def move_every_used_slot():
            used = [{describe_alarm(node, "KEYSLOT", key) for key in node.client.scan_iter()} for node in nodes]
            for source, target, slots in zip(nodes, nodes[1:] + nodes[:1], used, strict=True):
                for slot in slots:
                    describe_alarm(target, "SETSLOT", slot, "IMPORTING", describe_alarm(source, "MYID"))
                    describe_alarm(source, "SETSLOT", slot, "MIGRATING", describe_alarm(target, "MYID"))
                    # One key at a time, so that commits meet a slot that is half on each side.
                    while keys := describe_alarm(source, "GETKEYSINSLOT", slot, 1):
                        source.client.migrate("127.0.0.1", target.port, keys, 0, 5000)
                    for node in (target, source, *nodes):
                        with contextlib.suppress(RedisError):
                            describe_alarm(node, "SETSLOT", slot, "NODE", describe_alarm(target, "MYID"))

        yield SimpleNamespace(url=_as_that_user(nodes[0].url), settings={}, upset=move_every_used_slot)
