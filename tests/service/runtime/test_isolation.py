"""What one user does wrong costs no other."""

import shutil

import numpy as np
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


def test_the_variable_that_kubernetes_sets_is_no_port(monkeypatch):
    monkeypatch.setenv("DIFFUSUM_PORT", "tcp://10.0.0.11:8000")
    assert Settings.read().port == 8000
