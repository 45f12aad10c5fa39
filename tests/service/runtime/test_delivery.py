"""Webhooks to a receiver of our own, and a real Alertmanager."""

import base64
import contextlib
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from standardwebhooks import Webhook

from benchmarks.processes import Process, Replica, free_port, wait_until
from tests.support import needs
from tests.support.plant import eventful, plant
from tests.support.web import client, metric, post

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()


@pytest.fixture
def receiver():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            event = Webhook(SECRET).verify(self.rfile.read(int(self.headers["content-length"])), dict(self.headers))
            status = server.status_for(event)
            (server.taken if status == 200 else server.refused).append(event)
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.taken, server.refused, server.status_for = [], [], lambda _: 200
        server.url = f"http://127.0.0.1:{server.server_port}/hook?token=hush"
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def test_signed_webhooks_are_shared_retried_and_survive_a_crash(tmp_path, models, redis_server, receiver):
    settings = {"redis_url": redis_server.url, "webhook_urls": receiver.url, "webhook_secret": SECRET}
    first, second = (Replica(tmp_path, models, delivery_takeover_s=1, **settings) for _ in range(2))

    def raise_events(http, name):
        return post(http, name, eventful(1)).json()["events"]

    with first, client(first) as http:
        receiver.status_for = lambda _: 503
        raised = raise_events(http, "held")
        wait_until(lambda: len(receiver.refused) > 2 and metric(http, "diffusum_delivery_lag_events") == 2)
        assert metric(http, "diffusum_delivery_failures_total") >= 2
        first.kill()
        assert "hush" not in first.log.read_text()

        receiver.status_for = lambda event: 422 if event["stream"] == "rejected" else 200
        first.launch()
        with second:
            wait_until(lambda: len(receiver.taken) == 2)
            assert receiver.taken == raised
            first.wait_ready()
            rejected = raise_events(http, "rejected")
            raised += [event for i in range(20) for event in raise_events(http, f"s{i}")]
            wait_until(lambda: len(receiver.taken) >= len(raised))
            receiver.status_for = lambda _: 200
            wait_until(lambda: len(receiver.taken) >= len(raised + rejected))
            wait_until(lambda: metric(http, "diffusum_delivery_lag_events") == 0)
            with client(second) as other:
                assert metric(http, "diffusum_deliveries_total") * metric(other, "diffusum_deliveries_total") > 0
    assert {event["id"] for event in receiver.taken} == {event["id"] for event in raised + rejected}


def test_events_trimmed_before_delivery_are_counted(tmp_path, models, receiver):
    settings = {"webhook_urls": receiver.url, "webhook_secret": SECRET, "max_events": 5}
    with Replica(tmp_path, models, **settings) as replica, client(replica) as http:
        receiver.status_for = lambda _: 503
        http.put("/v1/streams/a", json={"model": "leak", "on_alarm": "restart"})
        post(http, "a", plant(0, 1) * [1, 9, -9], model="leak")
        wait_until(lambda: receiver.refused)
        post(http, "a", plant(0, 20) * [1, 9, -9], model="leak")
        receiver.status_for = lambda _: 200
        wait_until(lambda: len(receiver.taken) == 6)
        assert metric(http, "diffusum_deliveries_lost_total") == 15


def test_an_alertmanager_alert_fires_while_latched_and_resolves_on_cleared(tmp_path, models):
    port, config = free_port(), tmp_path / "alertmanager.yml"
    config.write_text("route: {receiver: nobody}\nreceivers: [{name: nobody}]\n")
    options = [f"--config.file={config}", f"--storage.path={tmp_path}", f"--web.listen-address=127.0.0.1:{port}"]
    manager = Process(
        [needs.program("prometheus-alertmanager"), *options, "--cluster.listen-address="], tmp_path / "am.log"
    )

    def firing():
        with contextlib.suppress(httpx.TransportError):
            alerts = httpx.get(f"http://127.0.0.1:{port}/api/v2/alerts", trust_env=False).json()
            return {alert["labels"]["alertname"]: alert for alert in alerts}
        return {}

    x, settings = eventful(1), {"alertmanager_urls": f"http://127.0.0.1:{port}", "alertmanager_repeat_s": 0.5}
    with manager, Replica(tmp_path, models, **settings) as replica, client(replica) as http:
        post(http, "pump", x[:150])
        alert = wait_until(firing)["DiffusumChange"]
        assert (alert["labels"]["stream"], alert["annotations"]["description"][:7]) == ("pump", "flow up")
        time.sleep(3)  # past the lifetime of the first post
        assert firing()["DiffusumChange"]["startsAt"] == alert["startsAt"]
        http.put("/v1/streams/pump", json={"model": "plant", "silent_after_s": 1})
        wait_until(lambda: "DiffusumSilence" in firing())
        http.put("/v1/streams/pump", json={"model": "plant"})
        post(http, "pump", x[150:])
        wait_until(lambda: metric(http, "diffusum_deliveries_total") == 4)
        wait_until(lambda: not firing(), timeout=1)  # sooner than it would lapse


def test_a_webhook_without_a_secret_is_refused(tmp_path, models, receiver):
    with pytest.raises(RuntimeError, match=r"ended with 2:(.|\n)*DIFFUSUM_WEBHOOK_SECRET"):
        Replica(tmp_path, models, webhook_urls=receiver.url).start()
