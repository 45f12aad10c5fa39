"""What a served stream learns, and that it keeps it."""

import json
import shutil

import numpy as np
import pandas
import pytest

from benchmarks.support.processes import Redis, Replica, wait_until
from diffusum import Detector
from diffusum.client import Client
from tests.support import needs
from tests.support.fleet import KINDS, stepped, table, unit
from tests.support.plant import decisions, listed, named
from tests.support.web import client, post


@pytest.fixture(scope="module")
def pair(tmp_path_factory, fleet_models):
    """Two replicas on one Redis, and their folder of models."""
    folder = tmp_path_factory.mktemp("pair")
    shutil.copytree(fleet_models, folder / "models")
    with Redis(folder / "redis", binary=needs.program("redis-server")) as redis:
        first, second = (Replica(folder, folder / "models", redis_url=redis.url).launch() for _ in range(2))
        with first, second, client(first) as one, client(second) as other:
            yield one, other, folder / "models"


@pytest.mark.parametrize("kind", [*KINDS, "auto"])
def test_any_replica_and_any_cut_give_the_offline_events(pair, rng, kind):
    x = unit(1, 2, 1500, stepped(1500, (0, 15, 700, 1500), (2, 25, 730, 900), (1, 30, 1400, 1500)))
    times = (1.7e9 + 900 * np.arange(1500)).tolist()
    detector = Detector.load("auto" if kind == "auto" else pair[2] / kind, stream=kind)
    expected = [*detector.update_many(x[:740], time=times[:740]), *detector.accept()]
    expected += detector.update_many(x[740:], time=times[740:])
    for part in np.split(np.arange(1500), np.unique([1, 2, 740, *rng.integers(1, 1500, 25)])):
        http = pair[rng.integers(2)]
        if part[0] == 740:
            assert http.post(f"/v1/streams/{kind}/accept").json()["status"] == "ok"
        answer = post(http, kind, x[part], model=kind, seq=int(part[0]), time=times[part[0] : part[-1] + 1]).json()
        assert answer["learning"] == (kind != "shared") or part[0] > 1
    served = pair[0].get("/v1/alarms", params={"stream": kind}).json()["events"]
    assert decisions(served) == decisions(expected)
    assert "accepted" in [event["reason"] for event in served]


@pytest.mark.parametrize("kind", ["own", "moving"])
def test_what_was_learned_outlives_a_reset_a_new_arl_and_a_retrained_model(pair, kind):
    """A stream that had forgotten would take the changed rows for its normal."""
    http, _, folder = pair
    name, changed = f"kept-{kind}", named(unit(9, 1, 3, [0, 0, 20])).to_dict("records")
    shutil.copytree(folder / kind, folder / name)
    wait_until(lambda: http.get(f"/v1/models/{name}").is_success)
    normal = table({f"p{number}": unit(number, 5, 300) for number in range(5)})
    retrained = Detector(baseline=kind).fit(normal[["temp", "pump", "flow", "pressure"]], by="pump")

    def retrain(_):
        retrained.save(folder / name)
        wait_until(lambda: http.get(f"/v1/models/{name}").json()["features"][0] == "temp")

    for case, disturb in enumerate(
        [
            lambda path: http.post(f"{path}/reset"),
            lambda path: http.put(path, json={"model": name, "arl": 5e4}),
            retrain,
        ]
    ):
        path = f"/v1/streams/{name}-{case}"
        assert not post(http, f"{name}-{case}", unit(9, 0, 1500), model=name).json()["learning"]
        disturb(path)
        answer = http.post(f"{path}/observations", json={"x": changed}).json()
        assert answer["learning"] is False
        assert answer["events"][0]["features"][0]["name"] == "temp"


def test_send_by_and_accept_on_the_command_line(pair, cli, tmp_path):
    runs = {"p2": unit(2, 2, 300, stepped(300, (1, -9, 200, 300))), "p3": unit(3, 2, 300)}
    table(runs).to_csv(tmp_path / "rows.csv", index=False)
    url = str(pair[0].base_url)
    sent = cli("send", tmp_path / "rows.csv", "--by", "pump", "--model", "own", "--url", url, "--json")[1]
    offline = cli("detect", pair[2] / "own", tmp_path / "rows.csv", "--json")[1]
    assert decisions([json.loads(sent)]) == decisions([json.loads(offline)])
    assert cli("accept", "p2", "p-unknown", "--url", url)[0] == 2
    assert pair[0].get("/v1/streams/p2").json()["status"] == "alarm"
    assert cli("accept", "p2", "--url", url)[0] == 0
    assert pair[1].get("/v1/alarms", params={"stream": "p2"}).json()["events"][-1]["reason"] == "accepted"


def test_a_row_of_auto_that_fits_no_feature_is_refused(pair):
    http, path = pair[0], "/v1/streams/fixed/observations"
    http.post(path, json={"model": "auto", "x": {"cpu": 1, "memory": 2}})
    for row, cause in [({"disk": None}, "none of the stream's features"), ([1], "takes 2")]:
        refused = http.post(path, json={"x": [{"memory": 2, "cpu": 1}, row]})
        assert refused.status_code == 422
        assert cause in refused.json()["detail"]
    assert http.get("/v1/streams/fixed").json()["count"] == 1


@pytest.mark.parametrize("kind", ["own", "moving", "auto"])
def test_the_batch_test_is_served(pair, kind):
    x = unit(9, 0, 1100, stepped(1100, (0, 15, 1000, 1100)))
    answer = pair[0].post(f"/v1/models/{kind}/test", json={"x": listed(x), "batch_size": 500, "alpha": 0.01}).json()
    assert [batch["reject"] for batch in answer["batches"]] == [False, False, True]


def test_with_no_models_a_real_service_is_watched_across_a_restart(tmp_path, cli):
    train, test = (next(needs.data("services").glob(f"service0_{part}.csv*")) for part in ("train", "test"))
    replica = Replica(tmp_path, "")
    del replica.env["DIFFUSUM_MODELS"]
    with replica:
        assert cli("send", train, "--stream", "shop", "--url", replica.url)[0] == 0
        replica.stop()
        replica.start()
        assert cli("send", test, "--stream", "shop", "--ignore", "incident", "--url", replica.url)[0] == 0
        with Client(replica.url) as subscriber:
            served = subscriber.history()
    both = pandas.concat([pandas.read_csv(path) for path in (train, test)])
    assert decisions(served) == decisions(Detector.load("auto").update_many(both.drop(columns="incident")))
    labels = [both.incident.iloc[event.index] for event in served if event.type == "alarm"]  # the test file has them
    assert 1 in labels
    assert labels.count(0) <= 8


def test_auto_streams_of_one_width_keep_their_own_features(pair):
    for turn in range(3):
        rows = {"o1": {"temp": 20, "rpm": 3000}, "o2": {"rpm": 3000 + turn, "temp": 20}, "o3": {"a": 1, "b": 2}}
        entries = [{"stream": name, "x": row} for name, row in rows.items()]
        pair[0].post("/v1/observations?model=auto", json={"observations": entries})
    assert pair[0].get("/v1/streams/o2/rows").json()["x"] == [[3000, 20], [3001, 20], [3002, 20]]
