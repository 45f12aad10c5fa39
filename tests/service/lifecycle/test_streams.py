import time

import numpy as np
import pytest

from diffusum import Detector
from tests.support.plant import decisions, eventful, listed, offline, plant
from tests.support.web import post, receive, socket


def test_a_stream_has_its_own_arl_and_policy(http, models, stream):
    options = {"model": "plant", "arl": 100, "on_alarm": "restart"}
    created = http.put(f"/v1/streams/{stream}", json=options).json()
    assert created["count"] == 0
    assert created["status"] == "ok"
    assert created["last_seen"] is None
    x = eventful(1)
    events = post(http, stream, x[:103]).json()["events"]
    before = http.get(f"/v1/streams/{stream}").json()
    assert http.put(f"/v1/streams/{stream}", json=options).json() == before
    events += post(http, stream, x[103:]).json()["events"]
    assert decisions(events) == offline(models / "plant", x, arl=100, on_alarm="restart")


@pytest.mark.parametrize(
    "options", [{}, {"model": "plant", "arl": 1}, {"model": "plant", "on_alarm": "ring"}, {"model": "x"}]
)
def test_bad_options_create_nothing(http, stream, options):
    assert http.put(f"/v1/streams/{stream}", json=options).status_code in (404, 422)
    assert http.get(f"/v1/streams/{stream}").status_code == 404


@pytest.mark.parametrize(
    ("method", "path", "body", "reason"),
    [
        ("POST", "/reset", None, "reset"),
        ("PUT", "", {"model": "leak"}, "reconfigured"),
        ("DELETE", "", None, "deleted"),
    ],
)
def test_ending_a_latched_stream_clears_its_incident(http, stream, method, path, body, reason):
    assert post(http, stream, eventful(1)[:150]).json()["status"] == "alarm"
    alerting = {"search": stream, "alerting": True}
    assert stream in [state["stream"] for state in http.get("/v1/streams", params=alerting).json()["streams"]]
    answer = http.request(method, f"/v1/streams/{stream}{path}", json=body)
    if method == "DELETE":
        assert answer.status_code == 204
        assert http.delete(f"/v1/streams/{stream}").status_code == 404
    else:
        assert {"count": 150, "statistic": 0, "status": "ok"}.items() <= answer.json().items()
    alarm, cleared = http.get("/v1/alarms", params={"stream": stream}).json()["events"]
    assert cleared["type"] == "cleared"
    assert cleared["reason"] == reason
    assert cleared["incident"] == alarm["id"]
    assert stream not in [state["stream"] for state in http.get("/v1/streams", params=alerting).json()["streams"]]


def test_a_stream_made_again_has_new_event_ids(http, stream):
    first = post(http, stream, eventful(1)).json()["events"][0]
    http.delete(f"/v1/streams/{stream}")
    second = post(http, stream, eventful(1)).json()["events"][0]
    assert first["index"] == second["index"]
    assert first["id"] != second["id"]


def test_history_shows_the_recent_statistic(http, stream):
    alarm = post(http, stream, eventful(1)[:150]).json()["events"][0]
    history = http.get(f"/v1/streams/{stream}/history").json()
    assert next(row for row, value in history["rows"] if value >= alarm["threshold"]) == alarm["index"]


def test_silence_is_one_event_and_rows_clear_it(service, http, stream):
    with socket(service, f"/v1/alarms/ws?stream={stream}") as subscriber:
        http.put(f"/v1/streams/{stream}", json={"model": "plant", "silent_after_s": 0.6})
        for row in plant(0, 12):  # for twice the limit
            post(http, stream, row)
            time.sleep(0.1)
        silent = receive(subscriber)
        assert silent["type"] == "silent"
        assert silent["index"] == 12
        assert http.get(f"/v1/streams/{stream}").json()["status"] == "silent"
        with pytest.raises(TimeoutError):
            receive(subscriber, 1)
        assert post(http, stream, plant(1, 1)).json()["status"] == "ok"
        assert {"type": "cleared", "incident": silent["id"]}.items() <= receive(subscriber).items()
        again = receive(subscriber)
        assert again["type"] == "silent"
        assert again["id"] != silent["id"]


def test_model_cards_and_the_batch_test(http, models):
    assert [card["name"] for card in http.get("/v1/models").json()["models"]] == ["leak", "plant"]
    assert http.get("/v1/models/plant").json()["changes"][0]["name"] == "leak"
    assert http.get("/v1/models/nothing").status_code == 404
    x = np.r_[plant(3, 100), plant(4, 100) + np.array([0, 1.5, -1.5])]
    answer = http.post("/v1/models/plant/test", json={"x": listed(x), "batch_size": 100}).json()
    expected = Detector.load(models / "plant").test(x, batch_size=100)
    assert [batch["p_value"] for batch in answer["batches"]] == [result.p_value for result in expected]
    assert [batch["reject"] for batch in answer["batches"]] == [False, True]
    assert http.post("/v1/models/plant/test", json={"x": [1, 2]}).status_code == 422


def test_unknown_routes_and_queries_are_problem_documents(http):
    requests = [("GET", "/v2", 404), ("PATCH", "/v1/streams/a", 405), ("GET", "/v1/observations", 405)]
    for method, path, status in [*requests, ("GET", "/v1/alarms?limit=0", 422), ("GET", "/v1/alarms?after=x", 422)]:
        answer = http.request(method, path)
        assert answer.status_code == status
        assert answer.headers["content-type"] == "application/problem+json"
