"""The rows are the record: what a commit writes, what is kept, and how it is shown."""

import shutil

import numpy as np
import pytest

from benchmarks.support.processes import Redis, Replica, wait_until
from benchmarks.support.synthetic import WEEK, columns, stamps, traffic
from diffusum import Detector
from diffusum.client import Client
from tests.support import needs
from tests.support.plant import decisions, eventful, listed, offline, plant
from tests.support.web import client, post


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with Redis(tmp_path_factory.mktemp("redis"), binary=needs.program("redis-server")) as redis:
        yield redis


@pytest.fixture(scope="module")
def small(tmp_path_factory, models, store):
    """With ring buffers of 40 rows, room for a few incidents of 100, and no cache."""
    folder = tmp_path_factory.mktemp("small")
    shutil.copytree(models, folder / "models")
    sizes = {"recent_rows": 40, "incident_rows": 100, "max_incident_bytes": 40_000, "cache_bytes": 1}
    with Replica(folder, folder / "models", redis_url=store.url, **sizes) as replica, client(replica) as http:
        http.models = folder / "models"
        yield http


def rows_of(http, stream, **query):
    return http.get(f"/v1/streams/{stream}/rows", params=query).json()


def test_recent_rows_come_back_as_they_were_sent(http, service, stream):
    x, times = eventful(1, 300), [f"shift {row}" for row in range(300)]
    post(http, stream, x[:290], time=times[:290])
    post(http, stream, x[290:])
    with Client(service.url) as reader:
        shown = reader.rows(stream, last=15)
    assert shown["features"] == ["flow", "pressure", "temp"]
    assert shown["first"] == 285
    assert shown["x"] == listed(x[285:])
    assert shown["time"][:5] == times[285:290]
    assert shown["time"][5][:2] == "20"
    np.testing.assert_allclose(shown["expected"], np.tile([10, 20, 30], (15, 1)), atol=0.15)
    assert len(rows_of(http, stream)["x"]) == 128
    assert len(rows_of(http, stream, last=9999)["x"]) == 128
    http.put(f"/v1/streams/{stream}-empty", json={"model": "auto"})
    assert rows_of(http, f"{stream}-empty")["x"] == []


def test_a_new_model_is_503_until_it_is_loaded_and_then_expects_by_the_calendar(small, rng, tmp_path):
    Detector().fit(columns(traffic(rng, WEEK), stamps(WEEK))).save(tmp_path / "traffic")
    x, statuses = traffic(rng, 1314), []  # until Friday afternoon, since auto needs some days for its calendar
    shutil.move(tmp_path / "traffic", small.models)
    for model in ("traffic", "auto"):
        wait_until(
            lambda m=model: (
                statuses.append(post(small, m, x, m, time=stamps(len(x)).tolist())) or statuses[-1].is_success
            )
        )
        shown = rows_of(small, model)
        misses = (np.array(shown["x"]) - shown["expected"]) / shown["spread"]
        assert np.abs(np.array(shown["expected"]) / shown["x"] - 1).mean() < 0.1
        assert 0.5 < misses.std() < (4 if model == "auto" else 1.3)
    assert {(answer.status_code, answer.headers.get("retry-after")) for answer in statuses} <= {(503, "1"), (200, None)}


@pytest.mark.parametrize("size", [1, 9, 400])
def test_an_alarms_rows_are_kept_with_it_however_they_came(small, models, stream, size):
    x = eventful(1)
    events = [event for at in range(0, 400, size) for event in post(small, stream, x[at : at + size]).json()["events"]]
    assert decisions(events) == offline(models / "plant", x)
    small.delete(f"/v1/streams/{stream}")
    shown, first = rows_of(small, stream, incident=events[0]["id"]), events[0]["index"] - 25
    assert shown["first"] == first
    assert shown["x"] == listed(x[first : first + 100])
    assert rows_of(small, "another", incident=events[0]["id"])["reason"] == "unknown_incident"


def test_a_request_with_more_entries_for_a_stream_than_its_ring_buffer_holds(small, models, stream):
    x = eventful(1)
    entries = [{"stream": stream, "x": row} for row in listed(x)]
    results = small.post("/v1/observations?model=plant", json={"observations": entries}).json()["results"]
    events = [event for result in results for event in result["events"]]
    assert decisions(events) == offline(models / "plant", x)
    first = events[0]["index"] - 25
    assert rows_of(small, stream, incident=events[0]["id"])["x"] == listed(x[first : first + 100])
    assert rows_of(small, stream)["x"] == listed(x[-40:])


def test_a_fleet_keeps_its_events_and_their_rows_while_its_streams_are_in_alarm(http, models, stream):
    fleet = {f"{stream}-{seed}": eventful(seed) for seed in (1, 2, 3)}
    events = {name: [] for name in fleet}
    for rows in zip(*map(listed, fleet.values()), strict=True):
        entries = [{"stream": name, "x": row} for name, row in zip(fleet, rows, strict=True)]
        for result in http.post("/v1/observations?model=plant", json={"observations": entries}).json()["results"]:
            events[result["stream"]] += result["events"]
    for name, x in fleet.items():
        assert {event["type"] for event in events[name]} == {"alarm", "cleared"}
        assert decisions(events[name]) == offline(models / "plant", x)
        shown = rows_of(http, name, incident=events[name][0]["id"])
        assert shown["first"] < events[name][0]["onset"]
        assert len(shown["x"]) > 200
        assert shown["x"] == listed(x[shown["first"] :][: len(shown["x"])])


def test_an_incident_that_is_still_being_recorded_shows_all_so_far(small, stream):
    x = eventful(1)
    (alarm,) = post(small, stream, x[:110]).json()["events"]
    post(small, stream, x[110:115])
    assert rows_of(small, stream, incident=alarm["id"])["x"] == listed(x[alarm["index"] - 25 : 115])


def test_the_oldest_incidents_go_and_a_deleted_stream_leaves_nothing(small, store, stream):
    for name in (state["stream"] for state in small.get("/v1/streams").json()["streams"]):
        small.delete(f"/v1/streams/{name}")
    alarms = [post(small, f"{stream}-{i}", eventful(1)).json()["events"][0] for i in range(8)]
    kept = ["x" in rows_of(small, alarm["stream"], incident=alarm["id"]) for alarm in alarms]
    assert kept == sorted(kept)
    assert 3 <= sum(kept) <= 5
    for alarm in alarms:
        small.delete(f"/v1/streams/{alarm['stream']}")
    assert [
        key for key in store.client.scan_iter() if key.endswith((b"rows", b"setups", b"checkpoints", b"states"))
    ] == []


def test_rows_that_come_together_share_fields_and_none_is_left_behind(small, store, stream):
    def fields():
        return sum(map(store.client.hlen, store.client.keys("*:rows")))

    x, others = plant(0, 160), fields()
    post(small, stream, x[:40])
    assert fields() - others == 5
    for row in x[40:80]:
        post(small, stream, row)
    assert fields() - others == 40
    post(small, stream, x[80:])
    assert fields() - others == 5
    assert rows_of(small, stream)["x"] == x[-40:].tolist()


@pytest.mark.parametrize(
    "time", [1_700_000_000, 1_700_000_000.0, 1_700_000_000_000, 7, "2026-01-05T00:00:00Z"], ids=repr
)
def test_a_time_is_shown_as_it_was_sent(small, stream, time):
    post(small, stream, plant(0, 1), time=time)
    assert repr(rows_of(small, stream)["time"]) == repr([time])


def test_a_commit_appends_little(small, store, stream):
    post(small, stream, plant(0, 50))
    before = store.client.info("persistence")["aof_current_size"]
    for row in plant(1, 80):
        post(small, stream, row)
    state_bytes = store.client.hstrlen(store.client.keys("*checkpoints")[0], stream)
    assert (store.client.info("persistence")["aof_current_size"] - before) / 80 < 600 < state_bytes


def test_with_rows_turned_off_none_is_kept_and_nothing_else_changes(tmp_path, models, small, store, stream):
    x = eventful(1)
    post(small, stream, x[:95])
    with (
        Replica(tmp_path, models, redis_url=store.url, recent_rows=0, cache_bytes=1) as replica,
        client(replica) as http,
    ):
        kept = store.client.hlen(store.client.keys("*:rows")[0])
        events = [event for at in range(95, 400, 5) for event in post(http, stream, x[at : at + 5]).json()["events"]]
        assert decisions(events) == offline(models / "plant", x)
        assert rows_of(http, stream)["x"] == []
        assert rows_of(http, stream, incident=events[0]["id"])["reason"] == "unknown_incident"
    left = sum(map(store.client.hlen, store.client.keys("*:rows")))
    assert left == kept - 12  # its ring of 40 was 4 blocks and 8 single rows


def test_a_cache_is_not_caught_up_from_rows_that_replaced_lost_ones(tmp_path, models, small, store, stream):
    """A failover loses the last commits, and another replica then writes others under the same numbers."""
    x = plant(3, 50)
    with Replica(tmp_path, models, redis_url=store.url, recent_rows=40) as replica, client(replica) as http:
        post(http, stream, x[:20])
        saved = {key: store.client.dump(key) for key in store.client.keys("*{*") if b"receipt" not in key}
        post(http, stream, x[20:22] + 1)
        for key, value in saved.items():
            store.client.restore(key, 0, value, replace=True)
        post(small, stream, x[20:23])
        detector = Detector.load(models / "plant")
        detector.update_many(x[:24])
        assert post(http, stream, x[23]).json()["statistic"] == detector.statistic
