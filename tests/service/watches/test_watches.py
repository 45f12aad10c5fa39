"""diffusum.yaml as the service follows it."""

import json
from contextlib import ExitStack

import numpy as np
import pandas
import pytest

from benchmarks.support.processes import Redis, Replica, wait_until
from benchmarks.support.synthetic import MONDAY
from tests.support import needs
from tests.support.web import client, metric

FILE = """
watches:
  - name: web
    streams: web-*
    timezone: Europe/Berlin
    false_alarm_every: 2w
    adapt_after: 6h
    silent_after: 1h
    pages_per_week: 7
    labels: {team: web}
    features:
      latency: {direction: up, min_change: 10%, for: 10m}
      disk: {max: 130}
      total: {kind: counter}
      "up*": {ignore: true}
  - name: plant
    match: {site: "n*"}
    model: leak
    arl: 500
"""
NAMES = ["latency", "disk", "total", "uptime", "other"]


@pytest.fixture(scope="module")
def pair(tmp_path_factory, models):
    """Two replicas with one file. The second caches nothing."""
    folder = tmp_path_factory.mktemp("watches")
    (file := folder / "diffusum.yaml").write_text(FILE)
    with ExitStack() as stack:
        redis = stack.enter_context(Redis(folder / "redis", binary=needs.program("redis-server")))
        sizes = ({}, {"cache_bytes": 1})
        replicas = [Replica(folder, models, redis_url=redis.url, config=file, **size).launch() for size in sizes]
        yield [stack.enter_context(client(stack.enter_context(replica))) for replica in replicas], file


def send(http, stream, x, **fields):
    return http.post(f"/v1/streams/{stream}/observations", json={"x": x, **fields}).json()


def eventful(seed, rows=4000):
    """Changes of many sizes and lengths, some of which grow."""
    rng = np.random.default_rng(seed)
    x = 100 + rng.normal(size=(rows, len(NAMES)))
    for start in range(500, rows - 150, 170):
        j, size, length = rng.integers(len(NAMES)), rng.choice([-25, 6, 14, 40]), rng.choice([1, 30, 120])
        x[start : start + length, j] += size
        x[start + 10 : start + length] += 60 * (rng.random() < 0.2)
    x[:, 2] = x[:, 2].cumsum()
    return pandas.DataFrame(x, columns=NAMES).assign(time=MONDAY + 300 * np.arange(rows))


def test_rules_and_severities_are_the_same_served_and_offline(pair, cli, tmp_path, rng):
    (https, file), table = pair, eventful(1)
    table.to_csv(path := tmp_path / "web-1.csv", index=False, float_format="%.17g")
    expected = list(map(json.loads, cli("detect", "auto", path, "--config", file, "--json")[1].splitlines()))
    for part in np.split(np.arange(len(table)), np.unique([1, 3, *rng.integers(1, len(table), 150)])):
        rows, http = table.iloc[part], https[0]
        answer = send(http, "web-1", rows[NAMES].to_dict("records"), time=rows.time.tolist(), model="auto")
        if rng.random() < 0.3:  # the other replica takes the stream over, and so replays its rows
            assert https[1].put("/v1/streams/web-1", json={"model": "auto"}).is_success
            assert https[1].put("/v1/streams/web-1", json={}).json()["count"] == answer["count"]
    served = https[1].get("/v1/alarms", params={"stream": "web-1", "limit": 1000}).json()["events"]
    keys = "type", "index", "onset", "change", "features", "reason", "severity", "labels", "watch", "feature", "summary"
    assert [[one[key] for key in keys] for one in served] == [[one[key] for key in keys] for one in expected]
    assert {one["severity"] for one in served} == {"critical", "warning"}
    assert "above_max" in {one["change"] for one in served}
    assert "uptime" not in {one["feature"] for one in served}
    assert answer["missing"] == 0
    escalated = next(one for one in served if one["reason"] == "escalated")
    incident = https[0].get(f"/v1/streams/web-1/incidents/{escalated['incident']}").json()
    assert [incident[part]["severity"] for part in ("alarm", "escalated", "cleared")] == ["warning", *["critical"] * 2]


def test_a_setting_on_the_stream_wins_and_each_shows_its_origin(pair):
    http = pair[0][0]
    state = send(
        http, "web-2", [[1.0]] * 9, time=list(range(MONDAY, MONDAY + 540, 60)), model="auto", labels={"a": "b"}
    )
    assert (state["watch"], state["labels"]) == ("web", {"a": "b", "team": "web"})
    assert (state["arl"], state["silent_after_s"], state["timezone"]) == (20_160, 3600, "Europe/Berlin")
    state = http.put("/v1/streams/web-2", json={"arl": 777}).json()
    assert (state["arl"], state["adapt_after"]) == (777, "6h")
    origins = http.get("/v1/streams/web-2/history").json()["settings_from"]
    assert (origins["arl"], origins["adapt_after"], origins["model"]) == ("stream", "watch", "default")
    assert http.put("/v1/streams/web-2", json={}).json()["arl"] == 20_160
    assert http.put("/v1/streams/alone", json={}).json()["field"] == "model"


def test_labels_choose_the_watch_and_its_model(pair):
    http = pair[0][0]
    assert http.post("/write", content="pump,site=north flow=10,pressure=20,temp=30").status_code == 204
    state = http.get("/v1/streams/pump,site=north").json()
    assert (state["watch"], state["model"], state["arl"], state["labels"]) == ("plant", "leak", 500, {"site": "north"})
    assert send(http, "moved", [10, 20, 30], labels={"site": "nice"})["watch"] == "plant"
    assert send(http, "moved", [10, 20, 30])["watch"] == "plant"
    assert send(http, "moved", [10], labels={"site": "west"})["status"] == 422
    assert http.get("/v1/streams/moved").json()["labels"] == {"site": "nice"}
    state = send(http, "moved", [10, 20, 30], labels={"site": "south"})
    assert (state["watch"], state["model"], state["arl"]) == (None, "leak", 10_000)


@pytest.mark.parametrize("labels", [{"a": "b" * 201}, {"": "b"}, {"a": 1}, {str(n): "b" for n in range(33)}])
def test_labels_beyond_their_bounds_are_refused(pair, labels):
    assert send(pair[0][0], "bounded", [1], model="auto", labels=labels)["field"] == "labels"


def test_the_latest_file_is_in_force_on_every_replica_and_a_bad_edit_changes_nothing(tmp_path, redis_server):
    def write(name, arl):
        (tmp_path / name).write_text(f"watches: [{{name: all, arl: {arl}}}]")
        return tmp_path / name

    def arl(http):
        return http.get("/v1/streams/s").json()["arl"]

    def replica(config):
        return Replica(tmp_path, "", redis_url=redis_server.url, config=config)

    with replica(write("old.yaml", 100)) as first, client(first) as old:
        assert send(old, "s", [1])["arl"] == 100
        with replica(write("new.yaml", 200)) as second, client(second) as new:
            wait_until(lambda: arl(old) == 200 and metric(old, "diffusum_config_in_force") == 0)
            assert [send(http, "s", [1])["arl"] for http in (old, new) * 3] == [200] * 6
            write("new.yaml", "many")
            wait_until(lambda: metric(new, "diffusum_config_valid") == 0)
            assert send(new, "fresh", [1])["arl"] == 200
            write("new.yaml", 300)
            wait_until(lambda: arl(old) == 300)
            assert metric(new, "diffusum_config_valid") == 1
        wait_until(lambda: arl(old) == 100)
    with replica("") as third, client(third) as plain:
        state = send(plain, "s", [1])
        assert (state["arl"], state["watch"], state["count"]) == (10_000, None, 8)


def test_a_budgets_history_is_shared_and_outlives_a_restart(tmp_path, redis_server, rng):
    (file := tmp_path / "diffusum.yaml").write_text("watches: [{name: all, arl: 1e9, pages_per_week: 1}]")

    def severity(http, day, size):
        x = 100 + rng.normal(size=600) + size * (np.arange(600) == 599)
        times = (MONDAY + 86_400 * day + 60 * np.arange(600)).tolist()
        (alarm,) = send(http, f"day-{day}", x[:, None].tolist(), time=times)["events"]
        return alarm["severity"]

    for days in ({0: (150, "critical"), 1: (80, "warning")}, {2: (80, "warning"), 3: (250, "critical")}):
        with Replica(tmp_path, "", redis_url=redis_server.url, config=file) as replica, client(replica) as http:
            assert [severity(http, day, size) for day, (size, _) in days.items()] == [one for _, one in days.values()]


def test_evaluate_counts_pages_and_the_incidents_that_they_caught(pair, cli, tmp_path):
    table = eventful(1)
    table.assign(bad=table.disk > 130).to_csv(path := tmp_path / "rows.csv", index=False)
    given = "evaluate", "auto", path, "--config", pair[1], "--label", "bad"
    status, printed, notes = cli(*given, "--stream", "web-9")
    score = json.loads(cli(*given, "--stream", "web-9", "--json")[1])
    assert status == 0
    assert "followed the watch 'web'" in notes
    assert f"Watch 'web': {score['pages'][0]['pages']} pages" in printed
    assert [incident["paged"] for incident in score["incidents"]] == [True] * len(score["incidents"]) != []
    assert "followed no watch" in cli(*given)[2]
