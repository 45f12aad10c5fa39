"""Each kind of store, with every server behind a lossy proxy, and its faults. Replication is never awaited."""

import contextlib
import time
from contextlib import ExitStack

from redis import RedisError

from benchmarks.support.processes import LossyProxy, Redis, wait_until

_QUICK = ("--repl-diskless-sync-delay", 0, "--repl-ping-replica-period", 1)


class Store(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.servers, self.proxies = folder, [], []

    def _add(self, *options):
        """`{proxy}` and `{bus}` in an option stand for the port of its proxy, and of its cluster bus."""
        server = Redis(self.folder / f"redis{len(self.servers)}", *_QUICK, socket_timeout=5)
        proxy = self.enter_context(LossyProxy(server.port))
        server.command += [str(option).format(proxy=proxy.port, bus=server.port + 10_000) for option in options]
        self.servers.append(self.enter_context(server))
        self.proxies.append(proxy)
        return server

    def masters(self):
        return [server for server in self.servers if server.client.role()[0] == b"master"]

    def follower_of(self, master):
        """Once it has caught up."""
        own = master.client.info("replication")["master_replid"]
        for server in self.servers:
            info = server.client.info("replication")
            if info.get("master_link_status") == "up" and info["master_replid"] == own:
                return server
        return None

    def settled(self):
        with contextlib.suppress(RedisError):
            return 2 * len(self.masters()) == len(self.servers) and all(map(self.follower_of, self.masters()))

    def wait_until_settled(self):
        wait_until(self.settled, 90, "the store to be whole")

    def drop_replies(self, rng):
        master = rng.choice(self.masters())
        next(proxy for proxy in self.proxies if proxy.target_port == master.port).drop_replies(3)

    def kill(self, rng):
        master = rng.choice(self.masters())
        master.kill()
        master.start()

    def fill(self, rng):
        master = rng.choice(self.masters())
        master.client.config_set("maxmemory", 1)
        time.sleep(rng.uniform(0.2, 1))
        master.client.config_set("maxmemory", 0)


class Pair(Store):
    def wait_until_settled(self):
        """Each must restart in its present role, which a slow restart under Sentinel changes unasked."""
        super().wait_until_settled()
        for server in self.servers:
            role, *master = server.client.role()
            _restart_following(server, None if role == b"master" else master[1])


def _restart_following(server, port):
    command = server.command
    server.command = command[: command.index("--replicaof")] if "--replicaof" in command else command
    server.command += ["--replicaof", "127.0.0.1", str(port)] if port else []


class Single(Pair):
    """One address, as a managed Redis has."""

    def __enter__(self):
        master = self._add()
        self._add("--replicaof", "127.0.0.1", master.port)
        self.url, self.settings = self.proxies[0].url, {}
        self.wait_until_settled()
        return self

    def fail_over(self, rng):
        """What the old master takes after the promotion is lost. It then stays up, read-only."""
        (old,) = self.masters()
        new = self.follower_of(old)
        new.client.replicaof("NO", "ONE")
        time.sleep(rng.uniform(0, 0.3))
        self.proxies[0].target_port = new.port
        old.client.replicaof("127.0.0.1", new.port)


class Sentinel(Pair):
    def __enter__(self):
        self._add("--replica-announce-port", "{proxy}")
        self._add("--replica-announce-port", "{proxy}", "--replicaof", "127.0.0.1", self.proxies[0].port)
        wait_until(lambda: Store.settled(self))
        config = self.folder / "sentinel.conf"
        rules = [f"monitor main 127.0.0.1 {self.proxies[0].port} 1", "down-after-milliseconds main 1500"]
        config.write_text("".join(f"sentinel {rule}\n" for rule in [*rules, "failover-timeout main 2000"]))
        self._watcher = self.enter_context(Redis(self.folder / "sentinel", config=config))
        self.url, self.settings = f"redis+sentinel://127.0.0.1:{self._watcher.port}/main", {}
        self.wait_until_settled()
        return self

    def _elected(self):
        return self._watcher.client.sentinel_master("main")["port"]

    def settled(self):
        followers = self._watcher.client.sentinel_slaves("main")
        return super().settled() and any(one["flags"] == "slave" for one in followers)

    def fail_over(self, rng):
        (old,), before = self.masters(), self._elected()
        old.kill()
        elected = wait_until(lambda: (port := self._elected()) != before and port, 90, "an election")
        _restart_following(old, elected)
        old.start()


class Cluster(Store):
    def __enter__(self):
        options = ["--cluster-enabled", "yes", "--cluster-node-timeout", 2000]
        options += ["--cluster-announce-port", "{proxy}", "--cluster-announce-bus-port", "{bus}"]
        nodes = [self._add(*options) for _ in range(6)]
        for i, node in enumerate(nodes):
            _cluster_command(node, "SET-CONFIG-EPOCH", i + 1)
        for i, node in enumerate(nodes[:3]):
            _cluster_command(node, "ADDSLOTSRANGE", 16384 * i // 3, 16384 * (i + 1) // 3 - 1)
        for node in nodes[1:]:
            _cluster_command(node, "MEET", "127.0.0.1", self.proxies[0].port, nodes[0].port + 10_000)
        wait_until(self._agreed)
        for master, follower in zip(nodes[:3], nodes[3:], strict=True):
            _cluster_command(follower, "REPLICATE", _cluster_command(master, "MYID"))
        self.url, self.settings = self.proxies[0].url, {"shards": 3}
        self.wait_until_settled()
        return self

    def _agreed(self):
        return all(b"cluster_state:ok" in _cluster_command(node, "INFO") for node in self.servers)

    def settled(self):
        return super().settled() and self._agreed()

    def fail_over(self, rng):
        """Without the master's consent, so what it takes until it hears of that is lost."""
        old = rng.choice(self.masters())
        _cluster_command(self.follower_of(old), "FAILOVER", "TAKEOVER")
        wait_until(lambda: old not in self.masters())


def _cluster_command(node, *words):
    return node.client.execute_command("CLUSTER", *words)


STORES = {"single": Single, "sentinel": Sentinel, "cluster": Cluster}
