"""Webhooks, to receivers of our own."""

import time

import pytest
from standardwebhooks import Webhook

from benchmarks.support.processes import Replica, wait_until
from benchmarks.support.receiver import SECRET, Receiver
from tests.support.plant import eventful, plant
from tests.support.web import client, metric, post


@pytest.fixture
def receiver():
    with Receiver() as server:
        server.read = Webhook(SECRET).verify
        server.settings = {"webhook_urls": f"{server.url}hook?token=hush", "webhook_secret": SECRET}
        yield server


def raise_events(http, name):
    return post(http, name, eventful(1)).json()["events"]


def raise_alarms(http, name, count):
    http.put(f"/v1/streams/{name}", json={"model": "leak", "on_alarm": "restart"})
    return post(http, name, plant(0, count) * [1, 9, -9], model="leak").json()["events"]


def ids(events):
    return [event["id"] for event in events]


def test_signed_webhooks_are_shared_retried_and_survive_a_crash(tmp_path, models, redis_server, receiver):
    settings = receiver.settings | {"redis_url": redis_server.url, "delivery_takeover_s": 1}
    first, second = (Replica(tmp_path, models, **settings).launch() for _ in range(2))
    with first, second, client(first) as http, client(second) as other:
        # Enough rejected events to have kept a takeover from ever reaching the next.
        receiver.answer = lambda event: 422 if event["stream"] == "rejected" else 200
        raise_alarms(http, "rejected", 170)
        receiver.wait_for(ids(event for i in range(20) for event in raise_events(http, f"s{i}")))
        wait_until(lambda: metric(http, "diffusum_delivery_rejected_events") == 170)
        assert metric(http, "diffusum_deliveries_total") * metric(other, "diffusum_deliveries_total") > 0

        receiver.answer = lambda event: 422 if event["stream"] == "rejected" else 503
        held = [event for i in range(6) for event in raise_events(http, f"held{i}")]
        wait_until(lambda: metric(http, "diffusum_delivery_lag_events") == 12)
        wait_until(lambda: {event["stream"] for event in held} <= {event["stream"] for event in receiver.tries})
        first.kill()
        receiver.answer = lambda event: 422 if event["stream"] == "rejected" else 200
        receiver.wait_for(ids(held))
        assert [event for event in receiver.taken if event["stream"] == "held0"] == held[:2]
        wait_until(lambda: metric(other, "diffusum_delivery_lag_events") == 0)
    assert "hush" not in first.log.read_text()


def test_rejected_events_starve_no_alarm_and_wait_for_the_operator(tmp_path, models, receiver):
    def slowly_rejecting(event):
        time.sleep(0.25 * (event["stream"] == "old"))
        return 422 if event["stream"] in ("old", "odd") else 200

    receiver.answer = slowly_rejecting
    with Replica(tmp_path, models, delivery_takeover_s=0.1, **receiver.settings) as replica, client(replica) as http:

        def rejected():
            return http.get("/v1/deliveries/rejected").json()["rejected"]

        odd = raise_alarms(http, "odd", 2)
        wait_until(lambda: [(one["tries"], one["cause"]) for one in rejected()] == [(5, "422")] * 2)
        assert len(receiver.tries) == 10
        assert [one["event"] for one in rejected()] == odd

        raise_alarms(http, "old", 150)
        receiver.wait_for(ids(raise_events(http, "new")))
        assert len(receiver.tries) < 100  # so the new ones did not wait for a round of the old

        receiver.answer = lambda _: 200
        assert http.delete("/v1/deliveries/rejected", params={"id": odd[0]["id"]}).json() == {"events": 1}
        http.post("/v1/deliveries/rejected/resend")
        wait_until(lambda: len(set(ids(receiver.taken))) == 153 and not rejected())
        assert odd[0]["id"] not in ids(receiver.taken)


def test_a_corrected_url_gets_the_backlog(tmp_path, models, receiver):
    with Receiver(answer=lambda event: 422 if event["stream"] == "odd" else 404) as wrong:
        replica = Replica(tmp_path, models, **receiver.settings | {"webhook_urls": wrong.url})
        with replica, client(replica) as http:
            owed = raise_alarms(http, "odd", 1)
            wait_until(lambda: metric(http, "diffusum_delivery_rejected_events"))
            owed += raise_alarms(http, "a", 100)
    with Replica(tmp_path, models, **receiver.settings) as replica, client(replica) as http:
        receiver.wait_for(ids(owed))
        wait_until(lambda: metric(http, "diffusum_delivery_lag_events") == 0)


def test_events_trimmed_before_delivery_are_counted(tmp_path, models, receiver):
    with Replica(tmp_path, models, max_events=5, **receiver.settings) as replica, client(replica) as http:
        raised = raise_alarms(http, "a", 20)
        receiver.wait_for(ids(raised[15:]))
        wait_until(lambda: metric(http, "diffusum_deliveries_lost_total") == 15)


def test_a_webhook_without_a_secret_is_refused(tmp_path, models, receiver):
    with pytest.raises(RuntimeError, match=r"ended with 2:(.|\n)*DIFFUSUM_WEBHOOK_SECRET"):
        Replica(tmp_path, models, webhook_urls=receiver.url).start()
