"""False alarms, named faults and pauses, on two replicas that take turns."""

import itertools
import shutil
import time
from types import SimpleNamespace

import msgspec
import pytest

from benchmarks.support.processes import Redis, Replica, wait_until
from diffusum import Detector
from diffusum.alerts.suppression import _is_alike
from diffusum.client import Client, ServiceError
from diffusum.events import Event
from diffusum.service.streams.records import Suppression
from tests.support import fleet, needs
from tests.support.fleet import KINDS, stepped, unit
from tests.support.plant import decisions, listed, named
from tests.support.web import client, metric

KEYS = "boss,op:operate:Ada,look:read"


@pytest.fixture(scope="module")
def site(tmp_path_factory, fleet_models):
    folder = tmp_path_factory.mktemp("feedback")
    models = shutil.copytree(fleet_models, folder / "models")
    settings = {"api_keys": KEYS, "public_url": "https://pager.example/d/", "max_incident_bytes": 1_500_000}
    with Redis(folder / "redis", binary=needs.program("redis-server")) as redis:
        first, second = (Replica(folder, models, redis_url=redis.url, **settings).launch() for _ in range(2))
        boss = {"Authorization": "Bearer boss"}
        with (
            first,
            second,
            client(first, headers=boss) as http,
            client(second, headers=boss) as other,
            Client(first.url, "op") as operator,
        ):
            turns = itertools.cycle([http, other])
            yield SimpleNamespace(http=http, turns=turns, operator=operator, url=first.url, models=models)


def send(site, stream, x, model=None, size=37):
    path = f"/v1/streams/{stream}/observations"
    answers = [
        next(site.turns).post(path, json={"x": listed(x[at : at + size]), "model": model})
        for at in range(0, len(x), size)
    ]
    return [event for answer in answers for event in answer.json()["events"]]


def excursion(seed, feature, size, rows=60):
    return unit(1, seed, 400, stepped(400, (feature, size, 100, 100 + rows)))


def marked(site, stream, kind):
    """A stream whose excursion of 6σ in flow was a false alarm."""
    send(site, stream, unit(1, 2, 2500), kind, 2500)
    alarm = send(site, stream, excursion(3, 0, 6))[0]
    site.operator.feedback(stream, alarm["id"], "false_alarm")
    return alarm


@pytest.mark.parametrize("kind", ["shared", "own"])
def test_after_a_false_alarm_only_similar_alarms_are_suppressed(site, stream, kind):
    alarm = marked(site, stream, kind)
    twin = Detector.load(site.models / kind, stream=stream)
    for x in (unit(1, 2, 2500), excursion(3, 0, 6)):
        twin.update_many(x)

    def alarms(x):
        served = [event for event in send(site, stream, x) if event["type"] == "alarm"]
        return served, [event for event in twin.update_many(x) if event.type == "alarm"]

    for seed, size in ((4, 6), (5, 6), (6, 4)):
        served, unmarked = alarms(excursion(seed, 0, size))
        assert served == []
        assert unmarked
    for feature, size in ((2, 3), (0, -5)):
        served, unmarked = alarms(excursion(7, feature, size))
        assert decisions(served) == decisions(unmarked) != []
    for size, later in ((18, 0), (10, 8)):
        (served,), (unmarked,) = alarms(excursion(8, 0, size))
        assert served["features"][0]["name"] == "flow"
        assert served["index"] <= unmarked.index + later
    assert site.operator.state(stream)["status"] == "ok"

    (served,), _ = alarms(unit(1, 9, 600, stepped(600, (0, 6, 100, 300), (2, 6, 200, 300))))
    assert served["features"][0]["name"] == "temp"
    site.operator.undo_feedback(stream, alarm["id"])
    served, unmarked = alarms(excursion(10, 0, 6))
    assert decisions(served) == decisions(unmarked) != []


@pytest.mark.parametrize("kind", KINDS)
def test_an_open_alarm_that_is_marked_false_ends_and_comes_back_when_undone(site, stream, kind):
    send(site, stream, unit(1, 2, 2500), kind, 2500)
    x = unit(1, 3, 500, stepped(500, (0, 8, 100, 125)))
    (alarm,) = send(site, stream, x[:106])
    assert alarm["url"] == f"https://pager.example/d/#/streams/{stream}/{alarm['id']}"
    said = site.operator.feedback(stream, alarm["id"], "false_alarm", note="a flush")
    assert said["feedback"]["by"] == "Ada"
    assert said["cleared"]["reason"] == "false_alarm"
    assert said["open"] is False
    again = {"incident": alarm["id"], "verdict": "false_alarm", "note": "a flush"}
    assert site.http.post(f"/v1/streams/{stream}/feedback", json=again).json() == said
    assert send(site, stream, x[106:115]) == []
    site.operator.undo_feedback(stream, alarm["id"])
    raised, cleared = send(site, stream, x[115:])
    assert raised["index"] == 2615
    assert cleared["incident"] == raised["id"]
    assert raised["id"] != alarm["id"]


@pytest.mark.parametrize("on_alarm", ["latch", "restart"])
def test_what_is_suppressed_does_not_depend_on_how_rows_are_cut(site, stream, on_alarm):
    x, raised = unit(1, 4, 900, stepped(900, (0, -12, 50, 55), (0, 6, 400, 415), (0, 40, 415, 440))), []
    for size in (10, 900):
        site.http.put(f"/v1/streams/{stream}-{size}", json={"model": "shared", "on_alarm": on_alarm})
        marked(site, f"{stream}-{size}", "shared")
        raised.append(
            [event["index"] for event in send(site, f"{stream}-{size}", x, size=size) if event["type"] == "alarm"]
        )
    assert raised[0] == raised[1]
    assert 3315 in raised[0]
    assert 3300 not in raised[0]


def test_a_weak_break_in_a_relation_does_not_suppress_a_strong_one(site, stream):
    weak, strong, centre = unit(1, 5, 500), unit(1, 6, 900), unit(1, 0, 4000)[:, 1].mean()
    weak[100:300, 1], strong[:, 1] = unit(1, 7, 200)[:, 1], 2 * centre - strong[:, 1]
    site.operator.feedback(stream, send(site, stream, weak, "shared")[0]["id"], "false_alarm")
    assert send(site, stream, strong)[0]["type"] == "alarm"


def test_a_sensor_that_sticks_for_far_longer_than_was_suppressed_alarms(site, stream):
    def stuck(seed, rows):
        x = unit(1, seed, rows + 300)
        x[50 : 50 + rows, 1] = x[50, 1]
        return send(site, stream, x, "shared")

    site.operator.feedback(stream, stuck(1, 40)[0]["id"], "false_alarm")
    assert stuck(2, 40) == []
    assert [event["change"] for event in stuck(3, 600)] == ["stuck", "stuck"]


def test_refusals_scopes_and_the_record_on_the_card(site, stream):
    before = site.operator.models()["shared"]["in_service"]
    alarm = site.http.post(
        f"/v1/streams/{stream}/observations", json={"x": listed(excursion(3, 0, 6)[:150]), "model": "shared"}
    ).json()["events"][0]
    refused = {
        "unknown_incident": (stream, "nothing", "fault", "leak"),
        "invalid": (stream, alarm["id"], "fault", "shift"),
    }
    for reason, arguments in [*refused.items(), ("unknown_incident", ("another", alarm["id"], "false_alarm"))]:
        with pytest.raises(ServiceError) as error:
            site.operator.feedback(*arguments)
        assert error.value.problem["reason"] == reason
    with Client(site.url, "look") as reader:
        for call in (
            lambda: reader.pause(stream, 1),
            lambda: reader.accept(stream),
            lambda: site.operator.delete(stream),
        ):
            with pytest.raises(ServiceError, match="needs a key with the scope"):
                call()
    site.operator.accept(stream)
    for verdict in ("fault", "false_alarm", "false_alarm"):
        said = site.operator.feedback(stream, alarm["id"], verdict)
    assert said["accepted"]["by"] == "Ada"
    assert said["cleared"]["reason"] == "accepted"
    after = site.operator.models()["shared"]["in_service"]
    assert after["marked_false"] - before["marked_false"] == 1
    assert after["marked_fault"] == before["marked_fault"]
    assert after["false_alarms_due"] == pytest.approx(after["rows"] / 10_000)
    assert metric(site.http, "diffusum_promise_marked_false", model="shared") == after["marked_false"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_pause_counts_rows_and_neither_judges_nor_learns_them(site, stream, kind):
    x, twin = unit(9, 2, 1500, stepped(1500, (0, 12, 1300, 1500))), f"{stream}-twin"
    for name in (stream, twin):
        send(site, name, x[:1000], kind if kind != "shared" else "own", 500)
        assert site.operator.pause(name, 3600)["paused_until"]
    assert send(site, stream, 50 * x[:300]) == []
    assert site.operator.rows(stream, last=1)["x"] == listed(50 * x[299:300])
    for name in (stream, twin):
        assert site.operator.pause(name, 0)["paused_until"] is None
    after, unpaused = (decisions(send(site, name, x[1000:])) for name in (stream, twin))
    assert after == [event | {"index": event["index"] + 300, "onset": event["onset"] + 300} for event in unpaused] != []


def test_silence_counts_from_the_end_of_a_pause(site, stream, cli, monkeypatch):
    monkeypatch.setenv("DIFFUSUM_API_KEY", "op")
    site.http.put(f"/v1/streams/{stream}", json={"model": "shared", "silent_after_s": 0.5})
    wait_until(lambda: site.operator.state(stream)["status"] == "silent")
    started = time.time()
    assert "is paused until" in cli("pause", stream, "--for", "1s", "--url", site.url)[1]
    state = wait_until(lambda: (state := site.operator.state(stream))["status"] == "silent" and state)
    assert time.time() - started > 1.45
    assert state["paused_until"] is None
    assert [event.reason for event in site.operator.history(stream=stream)] == [None, "paused", None]


def test_a_named_fault_outlasts_the_others_and_is_learned(site, stream, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("DIFFUSUM_API_KEY", "op")
    wear = ((0, 2, 400, 700), (2, -2, 400, 700))
    send(site, stream, unit(7, 1, 900, stepped(900, *wear)), "own", 300)
    assert "samples of 'wear'" in cli("feedback", stream, "--fault", "wear", "--url", site.url)[1]
    blip = send(site, f"{stream}-blip", unit(8, 1, 404, stepped(404, (1, 9, 400, 404))), "own", 404)[-1]
    site.operator.feedback(blip["stream"], blip["id"], "fault", "blip")
    site.operator.pause(blip["stream"], 60)
    crowd = [{"stream": f"{stream}-{i}", "x": listed(excursion(1, 0, 9))} for i in range(200)]
    results = site.http.post("/v1/observations?model=shared", json={"observations": crowd}).json()["results"]
    site.http.post("/v1/observations", json={"observations": crowd})
    with pytest.raises(ServiceError, match="expired"):
        site.operator.feedback(results[0]["stream"], results[0]["events"][0]["id"], "false_alarm")

    fleet.table({f"p{number}": unit(number, 0, 1500) for number in range(6)}).to_csv(tmp_path / "n.csv", index=False)
    out = cli("train", tmp_path / "n.csv", "--by", "pump", "--changed-from", site.url, "--out", site.models / "own")[1]
    assert "Expected delay, for 'wear'" in out
    assert "'blip' was left out" in out
    wait_until(lambda: [change["name"] for change in site.operator.models()["own"]["changes"]] == ["wear"])
    state = site.http.post(f"/v1/streams/{stream}/observations", json={"x": listed(unit(7, 2, 1))}).json()
    assert state["model_since"] == 900
    assert state["learning"] is False
    alarm = Detector.load(site.models / "own").update_many(named(unit(11, 1, 700, stepped(700, *wear))))[0]
    assert alarm.change == "wear"
    assert alarm.sentence[:6] == "wear: "


def test_a_false_alarm_under_a_name_suppresses_the_same_excursion_unnamed_but_not_the_reverse(site, stream):
    unnamed = msgspec.convert(send(site, stream, excursion(3, 0, 6), "shared")[0], Event)
    worn = msgspec.structs.replace(unnamed, change="wear")
    assert _is_alike(unnamed, Suppression(worn, (), b"", 0))
    assert not _is_alike(worn, Suppression(unnamed, (), b"", 0))
