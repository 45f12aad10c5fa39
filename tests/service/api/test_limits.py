import json
import socket as sockets

import pytest
from websockets import ConnectionClosed, InvalidStatus

from benchmarks.support.processes import Replica, wait_until
from tests.support.plant import plant
from tests.support.web import client, metric, post, receive, socket


@pytest.fixture(scope="module")
def tight(tmp_path_factory, models):
    limits = {"max_body_bytes": 200_000, "max_rows": 1000, "max_streams": 5, "max_subscribers": 2, "max_events": 20_000}
    with Replica(tmp_path_factory.mktemp("tight"), models, subscriber_timeout_s=0.5, **limits) as replica:
        yield replica


def alarm_on_every_row(http, rows):
    http.put("/v1/streams/noisy", json={"model": "leak", "on_alarm": "restart"})
    return post(http, "noisy", plant(0, rows) + [0, 99, -99], model="leak").json()["events"]  # noqa: RUF005


def test_sizes(tight):
    with client(tight) as http:
        assert "MAX_ROWS" in post(http, "a", plant(0, 1001)).json()["detail"]
        assert "MAX_BODY_BYTES" in http.post("/v1/observations", content=b" " * 200_001).json()["detail"]
        assert http.post("/v1/observations", content=iter([b" " * 50_000] * 5)).status_code == 413
    with socket(tight, "/v1/observations/ws") as connection:
        connection.send(" " * 200_001)
        with pytest.raises(ConnectionClosed, match="1009"):
            receive(connection)


def test_streams(tight):
    with client(tight) as http:
        alarm_on_every_row(http, 1)
        entries = [{"stream": f"s{i}", "x": [1, 2, 3]} for i in range(6)]
        results = http.post("/v1/observations?model=leak", json={"observations": entries}).json()["results"]
        assert [result.get("reason") for result in results] == [None] * 4 + ["too_many_streams"] * 2
        http.delete("/v1/streams/s0")
        assert post(http, "s5", plant(0, 1)).is_success


def test_subscribers(tight):
    path = "/v1/alarms/ws"
    with socket(tight, path), socket(tight, path), pytest.raises(InvalidStatus, match="429"), socket(tight, path):
        pass
    with client(tight) as http:
        wait_until(lambda: metric(http, "diffusum_subscribers") == 0)


def test_a_slow_subscriber_is_cut_off_with_a_reason_and_later_told_of_the_gap(tight):
    narrow = sockets.socket()
    narrow.setsockopt(sockets.SOL_SOCKET, sockets.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", tight.port))
    with client(tight) as http:
        with socket(tight, "/v1/alarms/ws", sock=narrow, max_queue=1) as slow:
            first = alarm_on_every_row(http, 1000)[0]
            for _ in range(22):
                assert len(alarm_on_every_row(http, 1000)) == 1000
            wait_until(lambda: metric(http, "diffusum_slow_subscribers_total"))
            with pytest.raises(ConnectionClosed, match="Too slow"):
                list(iter(lambda: slow.recv(20), None))
        page = http.get("/v1/alarms", params={"after": first["cursor"], "limit": 1}).json()
        assert page["gap"] is True
        assert page["events"][0]["index"] == first["index"] + 3000
    with socket(tight, f"/v1/alarms/ws?after={first['cursor']}", close_timeout=0.1) as late:
        assert receive(late)["type"] == "gap"
        assert json.loads(late.recv())["id"] == page["events"][0]["id"]


def test_idle_streams_expire_when_asked(tmp_path, models):
    with Replica(tmp_path, models, stream_expiry_s=1) as replica, client(replica) as http:
        post(http, "idle", plant(0, 1))
        counts = []
        wait_until(
            lambda: (
                counts.append(post(http, "busy", plant(0, 1)).json()["count"]) or http.get("/v1/streams/idle").is_error
            )
        )
        assert http.get("/v1/streams/busy").json()["count"] == len(counts) > 5
