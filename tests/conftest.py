import subprocess
import sys

import numpy as np
import pytest
from hypothesis import settings

from benchmarks.support.processes import Redis, clean_environment
from diffusum import Detector
from diffusum.models import ConstantMatrix, DiffusionStatistic, Gaussian
from diffusum.training import fit_gaussian
from tests.support import fleet, needs
from tests.support.plant import FEATURES, named, plant

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    """A folder with `plant`, which has lags, a known change and the bank; and `leak`, the known change alone."""
    folder = tmp_path_factory.mktemp("models")
    normal, leak = named(plant(0, 4000)), named(plant(1, 600) + np.array([0, 1.5, -1.5]))
    Detector().fit(normal, {"leak": leak}).save(folder / "plant")
    before, after = fit_gaussian(normal), fit_gaussian(leak)
    shift = DiffusionStatistic(
        before, Gaussian(after.mean, before.covariance), ConstantMatrix.root_of(before.covariance)
    )
    Detector(only_known=True).fit(normal, {"leak": leak}, statistic={"leak": shift}).save(folder / "leak")
    assert Detector.load(folder / "plant").features == list(FEATURES)
    return folder


@pytest.fixture(scope="session")
def fleet_models(tmp_path_factory):
    """A model of each baseline, named for it. `own` and `moving` know p0 to p5, and a leak that p0 had."""
    folder = tmp_path_factory.mktemp("fleet-models")
    normal = fleet.table({f"p{number}": fleet.unit(number, 0, 1500) for number in range(6)})
    leak = fleet.table({"p0": fleet.unit(0, 1, 500, fleet.LEAK)})
    Detector(baseline="shared").fit(named(fleet.unit(1, 0, 4000))).save(folder / "shared")
    Detector().fit(normal, {"leak": leak}, by="pump").save(folder / "own")
    Detector(baseline="moving").fit(normal, {"leak": leak}, by="pump").save(folder / "moving")
    return folder


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command in this process, and gives (status, output, errors)."""
    from diffusum.cli import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["diffusum", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def command():
    """Runs the command as a process of its own."""

    def run(*arguments, env=None, **options):
        words = [sys.executable, "-m", "diffusum", *map(str, arguments)]
        return subprocess.run(words, capture_output=True, text=True, env=clean_environment(**env or {}), **options)

    return run


@pytest.fixture
def redis_server(tmp_path):
    with Redis(tmp_path / "redis", binary=needs.program("redis-server")) as server:
        yield server
