"""What one user does wrong costs no other."""

import resource
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.support.processes import Replica
from diffusum import Detector
from diffusum.models import DiffusionStatistic, ModuleScore
from diffusum.service.settings import Settings
from tests.support.plant import decisions, eventful, listed, offline
from tests.support.web import client


class Touchy(torch.nn.Module):
    def __init__(self, centre):
        super().__init__()
        self.centre = centre

    def forward(self, x):
        if bool((x > 1000).any()):
            raise ValueError("out of my range")
        return self.centre - x


def test_a_module_that_raises_fails_only_the_stream_whose_rows_did_it(tmp_path, models, rng):
    folder = shutil.copytree(models, tmp_path / "models")
    (folder / "lost+found").mkdir()
    statistic = DiffusionStatistic(*(ModuleScore(Touchy(centre), 2, gives="score") for centre in (0.0, 1.0)))
    Detector(only_known=True).fit(rng.normal(size=(2000, 2)), statistic=statistic).save(folder / "touchy")
    x = rng.normal(size=(60, 2)) + (np.arange(60) > 30)[:, None]

    def entries(rows, bad):
        own = [{"stream": f"t{i}", "model": "touchy", "x": rows.tolist()} for i in range(5)]
        own[2]["x"] = [5000, 0] if bad else own[2]["x"]
        return {"observations": [*own, {"stream": f"plant-{bad}", "model": "plant", "x": listed(eventful(1))}]}

    with Replica(tmp_path, folder) as replica, client(replica) as http:
        http.post("/v1/observations", json=entries(x[:20], False))
        results = http.post("/v1/observations", json=entries(x[20:], True)).json()["results"]
        assert [result.get("reason") for result in results] == [None, None, "internal", None, None, None]
        assert decisions(results[4]["events"]) == offline(folder / "touchy", x) != []
        assert decisions(results[5]["events"]) == offline(models / "plant", eventful(1))
        again = http.post("/v1/streams/t2/observations", json={"x": x[20:].tolist(), "seq": 20}).json()
        assert decisions(again["events"]) == offline(folder / "touchy", x)
        assert http.get("/v1/models").json()["refused"] == {}


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_streams_of_many_widths_take_little_address_space(tmp_path):
    with Replica(tmp_path, "") as replica, client(replica) as http:
        used = int(Path(f"/proc/{replica.child.pid}/statm").read_text().split()[0]) * resource.getpagesize()
        resource.prlimit(replica.child.pid, resource.RLIMIT_AS, (used + 2**29,) * 2)
        entries = [{"stream": f"w{width}", "x": [1] * width} for width in range(1, 41)]
        results = http.post("/v1/observations", json={"observations": entries}).json()["results"]
        assert [result.get("count") for result in results] == [1] * 40


def test_a_damaged_stream_fails_alone_and_can_be_deleted(tmp_path, models, redis_server):
    entries = {"observations": [{"stream": name, "model": "plant", "x": [10, 20, 30]} for name in "ab"]}
    with Replica(tmp_path, models, redis_url=redis_server.url, cache_bytes=1) as replica, client(replica) as http:
        http.post("/v1/observations", json=entries)
        (key,) = (store := redis_server.client).keys("*:checkpoints")
        store.hset(key, "a", store.hget(key, "a")[:-8])
        first, second = http.post("/v1/observations", json=entries).json()["results"]
        assert "damaged" in first["detail"]
        assert second["count"] == 2
        assert http.delete("/v1/streams/a").status_code == 204
        assert [one["count"] for one in http.post("/v1/observations", json=entries).json()["results"]] == [1, 3]


def test_the_variable_that_kubernetes_sets_is_no_port(monkeypatch):
    monkeypatch.setenv("DIFFUSUM_PORT", "tcp://10.0.0.11:8000")
    assert Settings.read().port == 8000
