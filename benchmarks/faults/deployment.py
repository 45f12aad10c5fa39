"""Replicas behind HAProxy, with a webhook and an Alertmanager, and the faults to inject into them."""

import shutil
import signal
import time
from contextlib import ExitStack

import httpx

from benchmarks.support.processes import Alertmanager, Process, Replica, free_port, wait_until
from benchmarks.support.receiver import SECRET, Receiver

ROLLED = "rolled"
_GATEWAY = """defaults
    mode http
    timeout connect 2s
    timeout client 60s
    timeout server 60s
    retry-on conn-failure
    option redispatch 1
listen gateway
    bind 127.0.0.1:{port}
    balance random(1)
"""


class Sink(Receiver):
    def __init__(self, passed_on=lambda body: 200):
        super().__init__(answer=passed_on)
        self._passed_on = passed_on

    def answer_briefly_with(self, answer, rng):
        self.answer = answer
        time.sleep(rng.uniform(0.3, 1.2))
        self.answer = self._passed_on

    def slow(self, body):
        time.sleep(1)
        return self._passed_on(body)


class Deployment(ExitStack):
    """`versions` are the bundles that the model `rolled` goes through."""

    def __init__(self, folder, store, models, versions, replicas):
        super().__init__()
        self.folder, self.store, self.versions, self._count = folder, store, versions, replicas
        self.models, self.version = shutil.copytree(models, folder / "models"), 0
        shutil.copytree(versions[0], self.models / ROLLED)

    def __enter__(self):
        self.manager = self.enter_context(Alertmanager(self.folder / "alertmanager"))
        http = self.enter_context(httpx.Client(base_url=self.manager.url, trust_env=False))
        self.webhook = self.enter_context(Sink())
        self.alerts = self.enter_context(Sink(lambda alerts: http.post("/api/v2/alerts", json=alerts).status_code))
        settings = self.store.settings | {
            "redis_url": self.store.url,
            "webhook_urls": self.webhook.url,
            "webhook_secret": SECRET,
            "alertmanager_urls": self.alerts.url,
            "alertmanager_repeat_s": 3,
            "delivery_takeover_s": 2,
        }
        self.replicas = [Replica(self.folder, self.models, **settings) for _ in range(self._count)]
        for replica in self.replicas:
            self.callback(replica.with_a_clock_of_its_own().launch().kill)
        port, config = free_port(), self.folder / "haproxy.cfg"
        servers = [f"    server r{one.port} 127.0.0.1:{one.port} check inter 200 rise 1\n" for one in self.replicas]
        config.write_text(_GATEWAY.format(port=port) + "".join(servers))
        for replica in self.replicas:
            replica.wait_ready()
        self.url = f"http://127.0.0.1:{port}"
        self.enter_context(Process(["haproxy", "-f", config], self.folder / "haproxy.log"))
        return self

    def _restart(self, replica):
        """One that starts while the store is away gives up, and its supervisor starts it again."""
        with (self.folder / "earlier.log").open("a") as earlier:
            earlier.write(replica.log.read_text())
        replica.launch()
        wait_until(lambda: replica.is_ready() or replica.child.poll() is not None, 120)
        if replica.child.poll() is not None:
            assert "can't be used" in replica.log.read_text(), replica.log.read_text()
            self._restart(replica)

    def kill(self, rng):
        replica = rng.choice(self.replicas)
        replica.kill()
        self._restart(replica)

    def restart_in_turn(self, rng):
        for replica in self.replicas:
            assert replica.stop() == 0, replica.log.read_text()
            self._restart(replica)

    def pause(self, rng):
        child = rng.choice(self.replicas).child
        child.send_signal(signal.SIGSTOP)
        time.sleep(rng.uniform(0.2, 2.5))
        child.send_signal(signal.SIGCONT)

    def skew(self, rng):
        rng.choice(self.replicas).set_clock(rng.choice([-1, 1]) * rng.choice([0.05, 3, 600]))

    def roll_out(self, rng):
        """File by file, so that replicas also meet it half-written."""
        self.version += 1
        for path in sorted(self.versions[self.version].iterdir()):
            shutil.copy(path, self.models / ROLLED)
            time.sleep(rng.uniform(0, 0.5))

    def slow_a_sink(self, rng):
        sink = rng.choice([self.webhook, self.alerts])
        sink.answer_briefly_with(sink.slow, rng)

    def take_a_sink_down(self, rng):
        status = rng.choice([None, 503])
        rng.choice([self.webhook, self.alerts]).answer_briefly_with(lambda _: status, rng)

    def have_a_sink_reject(self, rng):
        rng.choice([self.webhook, self.alerts]).answer_briefly_with(lambda _: 422, rng)
