"""A stream of `auto`: its settings, its changing features and its feedback, on two replicas that take turns."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import msgspec
import numpy as np
import pytest

from benchmarks.support.processes import Redis, Replica
from diffusum import Detector
from diffusum.bundle.builtin import MOST_FEATURES
from diffusum.client import Client
from tests.support import needs
from tests.support.web import client, receive, socket

START_S, DAY_ROWS, ARL = 1_772_409_600, 1440, 1e5
USUAL = {"flow": (42, 0.3), "amps": (31, 0.2), "temp": (60, 1), "rpm": (900, 5)}


@pytest.fixture(scope="module")
def replicas(tmp_path_factory, fleet_models):
    folder = tmp_path_factory.mktemp("auto")
    with Redis(folder / "redis", binary=needs.program("redis-server")) as redis:
        first, second = (Replica(folder, fleet_models, redis_url=redis.url).launch() for _ in range(2))
        with first, second:
            yield first, second
        assert [line for one in (first, second) for line in one.logged() if line["level"] == "error"] == []


class Pump:
    """A stream with a row a minute, and a `Detector` that is given the same calls."""

    def __init__(self, clients, name):
        self.name, self.path, self.count = name, f"/v1/streams/{name}", 0
        self._turns, self._rng = itertools.cycle(clients), np.random.default_rng(0)
        self.events, self.expected, self.detector = [], [], Detector.load("auto", arl=ARL, stream=name)
        self.put().raise_for_status()

    @property
    def http(self):
        return next(self._turns)

    def put(self, **settings):
        return self.http.put(self.path, json={"model": "auto", "arl": ARL} | settings)

    def get(self, what=""):
        return self.http.get(self.path + what).raise_for_status().json()

    def rows(self, count, names=("flow", "amps"), **offsets):
        usual = {name: (USUAL[name][0] + offsets.get(name, 0), USUAL[name][1]) for name in names}
        return [{name: self._rng.normal(*usual[name]) for name in names} for _ in range(count)]

    def body(self, rows):
        times, self.count = [START_S + 60 * (self.count + at) for at in range(len(rows))], self.count + len(rows)
        self.expected += json.loads(msgspec.json.encode(self.detector.update_many(rows, time=times)))
        return {"x": rows, "time": times}

    def send(self, rows, size=47):
        before = len(self.events)
        for at in range(0, len(rows), size):
            answer = self.http.post(f"{self.path}/observations", json=self.body(rows[at : at + size]))
            self.events += answer.raise_for_status().json()["events"]
        return self.events[before:]

    def feed(self, count, names=("flow", "amps"), **offsets):
        return self.send(self.rows(count, names, **offsets))

    def answer(self, alarm, verdict):
        self.http.post(f"{self.path}/feedback", json={"incident": alarm["id"], "verdict": verdict}).raise_for_status()

    def assert_as_detector(self):
        keys = "type", "index", "onset", "statistic", "change", "features", "summary", "reason"
        served, local = ([[one[key] for key in keys] for one in own] for own in (self.events, self.expected))
        assert served == local


@pytest.fixture
def pumps(replicas, stream):
    with client(replicas[0]) as first, client(replicas[1]) as second:
        yield lambda suffix="": Pump([first, second], stream + suffix)


@pytest.fixture
def pump(pumps):
    return pumps()


def story(events):
    return [event["features"][0]["name"] if event["type"] == "alarm" else event["reason"] for event in events]


@pytest.mark.parametrize(
    ("settings", "field", "words"),
    [
        ({"adapt_after": "soon"}, "adapt_after", "such as 90m"),
        ({"adapt_after": ""}, "adapt_after", "such as 90m"),
        ({"adapt_after": 3600}, "adapt_after", "str"),
        ({"timezone": "Mars/Olympus"}, "timezone", "Europe/Berlin"),
        ({"timezone": ""}, "timezone", "Europe/Berlin"),
        ({"timezone": "Europe"}, "timezone", "Europe/Berlin"),
        ({"timezone": "Europe/Berlin", "model": "moving"}, "timezone", "has its own"),
    ],
)
def test_a_bad_setting_is_refused(pump, settings, field, words):
    before, answer = pump.get(), pump.put(**settings)
    assert answer.status_code == 422
    assert answer.json()["field"] == field
    assert words in answer.json()["detail"]
    assert pump.get() == before


def test_a_stopped_feature_is_held_until_adapt_after_releases_it(pump, replicas):
    pump.feed(520)
    assert story(pump.feed(3 * DAY_ROWS, flow=-41.5)) == ["flow"]
    before = pump.get()
    assert before["status"] == "alarm"
    with Client(replicas[0].url) as admin:
        assert admin.configure(pump.name, "auto", arl=ARL, adapt_after="2h") == before | {"adapt_after": "2h"}
    assert story(pump.feed(200, flow=-41.5)) == ["adapted"]


@pytest.mark.parametrize("command", ["reset", "accept", "pause", "put"])
def test_adapt_after_outlasts_a_fresh_state(pump, command):
    pump.put(adapt_after="1h")
    pump.feed(600)
    if command == "put":
        pump.put(adapt_after="1h", on_alarm="restart")
        pump.put(adapt_after="1h")
    for for_s in (60, 0) if command != "put" else ():
        pump.http.post(f"{pump.path}/{command}", json={"for_s": for_s}).raise_for_status()
    pump.feed(300)
    assert story(pump.feed(200, flow=20)) == ["flow", "adapted"]


def test_streams_of_different_zones_share_a_batch(pumps):
    """Times that name no zone are read in the stream's, which shows in its last time and its sentence."""
    zones = {"Asia/Tokyo": 9, None: 0, "America/Lima": -5}
    fleet = {zone: pumps(f"-{hours}") for zone, hours in zones.items()}
    for zone, one in fleet.items():
        assert one.put(timezone=zone).json()["timezone"] == zone
        one.detector = Detector.load("auto", arl=ARL, stream=one.name, timezone=zone)
    for minute in range(330):
        time, entries = f"2026-03-02T{minute // 60:02}:{minute % 60:02}:00", []
        for one in fleet.values():
            (row,) = one.rows(1, flow=-30 * (minute >= 320))
            one.expected += json.loads(msgspec.json.encode(one.detector.update(row, time=time)))
            entries.append({"stream": one.name, "x": row, "time": time})
        results = one.http.post("/v1/observations", json={"observations": entries}).json()["results"]
        for (zone, one), result in zip(fleet.items(), results, strict=True):
            assert result["last_time"] == START_S + 60 * minute - 3600 * zones[zone]
            one.events += result["events"]
    for one in fleet.values():
        assert story(one.events) == ["flow"]
        one.assert_as_detector()


def test_a_new_feature_leaves_the_others_their_incident_and_their_rows(pump):
    three = "flow", "amps", "temp"
    pump.feed(600)
    (alarm,) = pump.feed(100, flow=-41.5)
    before = pump.get("/rows")
    pump.send(pump.rows(5, flow=-41.5) + pump.rows(5, three, flow=-41.5))
    rows = pump.get("/rows")
    assert rows["features"] == list(three)
    assert rows["time"][:-10] == before["time"][10:]
    for key in ("x", "expected", "spread"):
        assert rows[key][:-10] == [[*row, None] for row in before[key][10:]]
    assert [row[2] is None for row in rows["x"][-10:]] == [True] * 5 + [False] * 5
    assert pump.get()["status"] == "alarm"
    assert not pump.get()["learning"]

    (cleared,) = pump.feed(600, three)
    assert cleared["incident"] == alarm["id"]
    assert story(pump.feed(20, three, temp=60)) == ["temp"]
    assert pump.get(f"/rows?incident={alarm['id']}")["features"] == ["flow", "amps"]
    pump.assert_as_detector()


def test_an_alarm_is_described_from_rows_before_the_new_feature(pump):
    pump.feed(1500)
    for names in itertools.islice(itertools.cycle([("flow", "amps"), *(tuple(USUAL)[:n] for n in (3, 4))]), 30):
        pump.feed(4, names, flow=1)
    assert pump.events[0]["onset"] < 1504 < pump.events[0]["index"]
    pump.assert_as_detector()


@pytest.mark.parametrize("way", ["entries", "socket"])
def test_features_come_within_one_batch(pump, replicas, way):
    pump.feed(600)
    parts = [pump.rows(20, tuple(USUAL)[:width], flow=offset) for width, offset in ((2, 0), (2, -30), (3, -30), (4, 0))]
    bodies = [pump.body(rows) for rows in (*parts, pump.rows(100, ("amps", "flow")))]
    if way == "entries":
        entries = [body | {"stream": pump.name} for body in bodies]
        results = pump.http.post("/v1/observations", json={"observations": entries}).json()["results"]
    else:
        with socket(replicas[0], f"{pump.path}/ws") as connection:
            for body in bodies:
                connection.send(json.dumps(body))
            results = [receive(connection) for _ in bodies]
    assert [result["count"] for result in results] == [620, 640, 660, 680, 780]
    pump.events += [event for result in results for event in result["events"]]
    pump.feed(200, USUAL)
    assert story(pump.events)[0] == "flow"
    pump.assert_as_detector()


def test_rows_outlast_several_changes_in_one_commit(pump):
    rows = [row for width in (1, 2, 3, 4) for row in pump.rows(50, tuple(USUAL)[:width])]
    pump.send(rows[:50])
    entries = [{"stream": pump.name, "x": rows[at : at + 25]} for at in range(50, 200, 25)]
    pump.http.post("/v1/observations", json={"observations": entries})
    assert pump.get("/rows")["x"] == [[row.get(name) for name in USUAL] for row in rows[-128:]]


def test_replicas_race_to_add_features(pump):
    pump.feed(100)
    clients = [pump.http for _ in range(12)]

    def add(number):
        return clients[number].post(f"{pump.path}/observations", json={"x": {f"n{number}": number}}).status_code

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(add, range(12))) == {200}
    rows = pump.get("/rows")
    assert len(rows["x"]) == 112
    assert {
        name: row[j] for row in rows["x"][100:] for j, name in enumerate(rows["features"]) if row[j] is not None
    } == {f"n{number}": number for number in range(12)}


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"x": [{"temp": 1}, {"flow": "high"}]}, "send a finite number"),
        ({"x": [{"temp": 1}, {"note": "hi", "other": None}]}, "none of the stream's features"),
        ({"x": {"temp": 1}, "seq": 99}, "send again from row 10"),
        ({"x": {"a\nb": 1}}, "printable"),
        ({"x": {f"n{j}": 1 for j in range(MOST_FEATURES)}}, f"up to {MOST_FEATURES} features"),
    ],
)
def test_a_refused_request_adds_no_feature(pump, body, words):
    pump.feed(10)
    before = pump.get("/history")
    assert words in pump.http.post(f"{pump.path}/observations", json=body).json()["detail"]
    entries = [{"stream": pump.name, "x": {"rpm": 1}}, body | {"stream": pump.name}]
    assert all(
        "reason" in one for one in pump.http.post("/v1/observations", json={"observations": entries}).json()["results"]
    )
    assert pump.get("/history") == before


def test_only_a_number_under_a_new_name_is_a_new_feature(pump):
    pump.feed(10)
    row = {"FLOW": 42, "note": "hi", "later": None, "timestamp": START_S, "on": True}
    pump.http.post(f"{pump.path}/observations", json={"x": row}).raise_for_status()
    rows = pump.get("/rows")
    assert rows["features"] == ["flow", "amps", "on"]
    assert rows["x"][-1] == [42, None, 1]


def test_partial_rows_add_as_many_as_fit(pump):
    pump.feed(10)
    entry = {"stream": pump.name, "x": {"a\nb": 1} | {f"n{j}": 1 for j in range(MOST_FEATURES - 1)}}
    (result,) = pump.http.post("/v1/observations", json={"observations": [entry], "partial": True}).json()["results"]
    assert result["ignored"] == ["a\nb", f"n{MOST_FEATURES - 2}"]
    assert len(pump.get("/history")["features"]) == MOST_FEATURES


def test_accept_drops_a_feature_that_has_gone(pump):
    pump.feed(600, ("flow", "amps", "temp"))
    (alarm,) = pump.feed(50, ("flow", "temp"))
    assert alarm["change"] == "missing"
    assert pump.http.post(f"{pump.path}/accept").json()["status"] == "ok"
    rows = pump.get("/rows")
    assert rows["features"] == ["flow", "temp"]
    assert len(rows["x"]) == 128
    assert story(pump.feed(20, ("flow", "temp"), temp=60)) == ["temp"]
    pump.feed(1, ("flow", "amps", "temp"))
    assert pump.get("/rows")["features"] == ["flow", "temp", "amps"]


def test_rows_without_names_keep_their_width(pump):
    x = [[row["flow"], row["amps"] if at < 100 else None] for at, row in enumerate(pump.rows(200))]
    assert pump.http.post(f"{pump.path}/observations", json={"x": x}).json()["status"] == "alarm"
    pump.http.post(f"{pump.path}/accept")
    assert pump.http.post(f"{pump.path}/observations", json={"x": x[100:]}).json()["status"] == "ok"


def test_send_adds_a_file_s_new_column(pump, replicas, cli, tmp_path):
    pump.feed(10)
    (tmp_path / "more.csv").write_text("temp,flow\n" + "".join(f"{60 + row % 3},{42 + row % 2}\n" for row in range(9)))
    assert cli("send", tmp_path / "more.csv", "--stream", pump.name, "--url", replicas[0].url)[0] == 0
    rows = pump.get("/rows")
    assert rows["features"] == ["flow", "amps", "temp"]
    assert rows["x"][-1] == [42, None, 62]


@pytest.mark.parametrize("gains", ["before the answer", "after it", "while an alarm is held"])
def test_a_false_alarm_outlasts_a_new_feature(pump, gains):
    three = "flow", "amps", "temp"
    pump.feed(2000)
    alarm, _ = pump.feed(60, flow=20) + pump.feed(500)
    names = three if gains == "before the answer" else three[:2]
    pump.feed(1, names)
    pump.answer(alarm, "false_alarm")
    names = three[:2] if gains == "while an alarm is held" else three
    assert pump.feed(30, names, flow=20) + pump.feed(200, three, flow=20) == []
    assert story(pump.feed(30, three, flow=40)) == ["flow"]


@pytest.mark.parametrize("is_open", [True, False])
@pytest.mark.parametrize(("level", "step"), [(0.1, 1), (0, 5), (1e6, 2e5)])
def test_a_false_alarm_of_a_constant_has_a_size(pumps, level, step, is_open):
    def feed(pump, count, offset=0):
        return pump.send([row | {"gauge": level + offset, "other": 0.3} for row in pump.rows(count)], size=500)

    for times, expected in ((1, []), (2, ["gauge"])):
        pump = pumps(f"-{times}")
        feed(pump, 2000)
        (alarm,) = feed(pump, 60, step)
        feed(pump, 0 if is_open else 500, 0)
        pump.answer(alarm, "false_alarm")
        assert feed(pump, 500) == []
        assert story(feed(pump, 60, times * step)) == expected


def test_a_long_false_alarm_hides_no_other_feature(pump):
    pump.feed(2000)
    (alarm,) = pump.feed(100, flow=20)
    pump.answer(alarm, "false_alarm")
    assert pump.feed(600, flow=20) == []
    assert pump.get()["status"] == "ok"
    assert story(pump.feed(30, flow=20, amps=20)) == ["amps"]


@pytest.mark.parametrize("is_fault", [True, False])
def test_a_fault_is_not_adapted_to(pump, is_fault):
    pump.feed(2000)
    (alarm,) = pump.feed(100, flow=20)
    if is_fault:
        pump.answer(alarm, "fault")
    assert story(pump.feed(2 * DAY_ROWS, flow=20))[:1] == ([] if is_fault else ["adapted"])


def test_a_fault_that_was_adapted_to_alarms_again(pump):
    pump.put(adapt_after="2h")
    pump.feed(2000)
    alarm, _ = pump.feed(200, flow=20)
    pump.answer(alarm, "fault")
    assert story(pump.feed(30, flow=20)) == ["flow"]
