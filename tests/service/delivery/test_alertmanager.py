"""A real Alertmanager, and the phone behind it."""

import time

import pytest

from benchmarks.support.processes import Alertmanager, Replica, wait_until
from benchmarks.support.receiver import Receiver
from tests.support import needs
from tests.support.plant import eventful
from tests.support.web import client, metric, post


@pytest.fixture(scope="module")
def wired(tmp_path_factory, models):
    needs.program("prometheus-alertmanager")
    folder = tmp_path_factory.mktemp("alertmanager")
    with Receiver() as phone, Alertmanager(folder, phone.url) as manager:
        settings = {"alertmanager_urls": manager.url, "alertmanager_repeat_s": 1, "alertmanager_hold_s": 1.5}
        with Replica(folder, models, **settings).with_a_clock_of_its_own() as replica, client(replica) as http:
            http.replica, http.manager, http.phone = replica, manager, phone
            yield http


def firing(wired, stream):
    alerts = wired.manager.firing()
    return {alert["labels"]["alertname"]: alert for alert in alerts if alert["labels"]["stream"] == stream}


def test_an_alert_fires_for_as_long_as_its_incident_is_open(wired, stream):
    post(wired, stream, eventful(1)[:150])
    alert = wait_until(lambda: firing(wired, stream))["DiffusumChange"]
    assert alert["annotations"]["description"].startswith("flow")
    wired.put(f"/v1/streams/{stream}", json={"model": "plant", "silent_after_s": 1})
    time.sleep(5.5)  # past the lifetime of the first post
    assert firing(wired, stream)["DiffusumChange"]["startsAt"] == alert["startsAt"]
    assert "DiffusumSilence" in firing(wired, stream)
    wired.delete(f"/v1/streams/{stream}")


@pytest.mark.parametrize("ahead_s", [0.05, 600, -600, 0])
def test_cleared_resolves_it_whatever_our_clock_says(wired, stream, ahead_s):
    x, delivered = eventful(1), metric(wired, "diffusum_deliveries_total")
    wired.replica.set_clock(ahead_s)
    post(wired, stream, x[:150])
    wait_until(lambda: firing(wired, stream) and metric(wired, "diffusum_deliveries_total") > delivered)
    post(wired, stream, x[150:])
    wait_until(lambda: not firing(wired, stream), timeout=3)  # sooner than it would lapse


def test_an_incident_that_came_and_went_during_an_outage_still_pages(wired, stream):
    wired.manager.kill()
    failures = metric(wired, "diffusum_delivery_failures_total")
    alarm, _ = post(wired, stream, eventful(1)).json()["events"]
    wait_until(lambda: metric(wired, "diffusum_delivery_failures_total") > failures + 1)
    wired.manager.start()
    page = wait_until(lambda: [page for page in wired.phone.taken if page["groupLabels"]["incident"] == alarm["id"]])
    assert page[0]["status"] == "firing"
    wait_until(lambda: not firing(wired, stream))
