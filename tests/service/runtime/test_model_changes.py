import shutil

import numpy as np
import pytest

from benchmarks.support.processes import Replica, wait_until
from diffusum import Detector
from tests.support.plant import decisions, eventful, named, offline, plant
from tests.support.web import client, metric, post


@pytest.fixture(scope="module")
def newer(tmp_path_factory, models):
    folder = tmp_path_factory.mktemp("newer") / "plant"
    Detector().fit(named(plant(9, 1500))).save(folder)
    return folder


def install(source, folder):
    shutil.copytree(source, folder / "plant", dirs_exist_ok=True)


def serving(http, source):
    wanted = Detector.load(source).card.content_hash
    wait_until(lambda: http.get("/v1/models/plant").json().get("content_hash") == wanted)


def test_models_come_break_and_are_replaced_without_a_restart(tmp_path, models, newer):
    folder, x = tmp_path / "models", eventful(1)
    folder.mkdir()
    with Replica(tmp_path, folder) as replica, client(replica) as http:
        install(models / "plant", folder)
        serving(http, models / "plant")
        assert post(http, "a", x[:120], model=None).json()["status"] == "alarm"

        shutil.copy(newer / "weights.safetensors", folder / "plant")
        assert "half-written" in wait_until(lambda: http.get("/v1/models").json()["refused"].get("plant"))
        assert post(http, "a", x[120:150]).json()["model_since"] == 0

        install(newer, folder)
        serving(http, newer)
        moved = post(http, "a", x, seq=150).json()
        assert moved["count"] == 550
        assert moved["model_since"] == 150
        assert metric(http, "diffusum_model_moves_total") == 1
        fresh = [event | {"index": event["index"] + 150, "onset": event["onset"] + 150} for event in offline(newer, x)]
        assert moved["events"][0]["reason"] == "model_changed"
        assert decisions(moved["events"][1:]) == fresh
        assert http.get("/v1/alarms").json()["events"][1:] == moved["events"]

        shutil.rmtree(folder / "plant")
        wait_until(lambda: not http.get("/v1/models").json()["models"])
        assert post(http, "a", x[0]).status_code == 404
        assert http.get("/v1/streams/a").json()["count"] == 550


def test_a_stream_never_flaps_between_versions_and_can_be_rolled_back(tmp_path, models, newer, redis_server):
    x = plant(0, 10)
    old, new = (
        Replica(tmp_path, source.parent, redis_url=redis_server.url).launch() for source in (models / "plant", newer)
    )
    with old, new, client(old) as to_old, client(new) as to_new:
        first = post(to_old, "a", x[0]).json()["model_hash"]
        assert post(to_new, "a", x[1]).json()["model_hash"] != first
        for refused in (
            post(to_old, "a", x[2]),
            to_old.post("/v1/streams/a/reset"),
            to_old.put("/v1/streams/a", json={"model": "plant"}),
        ):
            assert refused.status_code == 503
            assert refused.json()["reason"] == "newer_model"
        assert post(to_new, "a", x[2]).json()["model_since"] == 1
        new.stop()
        back = wait_until(lambda: (answer := post(to_old, "a", x[3], seq=3)).is_success and answer.json())
        assert back["model_hash"] == first
        assert back["model_since"] == 3
        assert back["count"] == 4


def test_adapt_after_outlasts_a_new_version(tmp_path):
    for seed in (1, 2):
        Detector(baseline="moving").fit(named(plant(seed, 1500))).save(tmp_path / f"v{seed}")
    install(tmp_path / "v1", tmp_path / "models")
    with Replica(tmp_path, tmp_path / "models") as replica, client(replica) as http:
        http.put("/v1/streams/a", json={"model": "plant", "arl": 1e5, "adapt_after": "1h"})
        post(http, "a", plant(3, 100))
        install(tmp_path / "v2", tmp_path / "models")
        serving(http, tmp_path / "v2")
        assert post(http, "a", plant(4, 100)).json()["model_since"] == 100
        events = post(http, "a", plant(5, 150) + np.array([60, 0, 0])).json()["events"]
        assert [event["reason"] for event in events[:2]] == [None, "adapted"]
