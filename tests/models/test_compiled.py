"""The loops that stand in for TorchScript on the host."""

import numpy as np
import pytest
import torch

from benchmarks.support.synthetic import correlated
from diffusum import Detector
from diffusum.bundle import storage
from diffusum.models import ConstantMatrix, DiffusionStatistic, Gaussian, NetworkMatrix, Quartic, torchscript
from diffusum.models.architecture import describe
from diffusum.models.compiled_pair import CompiledPair
from diffusum.models.statistic import KnownChange
from tests.support.plant import plant


def awkward(rng, x):
    """With holes, whole rows missing, a frozen stretch and enormous values."""
    x = x.copy()
    x[rng.random(x.shape) < 0.03] = np.nan
    x[20:23], x[40:60, 0], x[70, -1], x[71] = np.nan, x[39, 0], 1e300, -1e300
    return x


def assert_host_equals_torchscript(model, x):
    planes = model.conditioner.apply_to_run(x)
    exported = model.statistic.conditioned(torch.from_numpy(planes)).numpy()
    assert np.isnan(exported).any()
    np.testing.assert_allclose(model.scorer(planes), exported, rtol=1e-9, atol=1e-9)


def test_beside_a_known_change(models, rng):
    assert_host_equals_torchscript(storage.load(models / "plant"), awkward(rng, plant(3, 900)))


@pytest.mark.parametrize(("width", "memory"), [(1, 0.0), (4, 0.0), (12, 0.8)])
def test_for_each_shape_of_bank(tmp_path, rng, width, memory):
    x = correlated(rng, width, memory)(1500)
    if width > 4:
        x[:, 1], x[:, 2] = 7.0, rng.normal(size=len(x)).cumsum()  # the level plane reads neither
    Detector().fit(x[:1200]).save(tmp_path)
    assert_host_equals_torchscript(storage.load(tmp_path), awkward(rng, x[1200:]))


def known_change(rng, matrix, plane=0, linear=False, after=None):
    """Five features, of which it reads four."""
    before, changed = (Gaussian(rng.normal(size=4), np.cov(rng.normal(size=(4, 20)))) for _ in range(2))
    projection = np.insert(rng.normal(size=(4, 4)), 2, 0, axis=0)
    statistic = DiffusionStatistic(before, after or changed, matrix, 0.3)
    return KnownChange(statistic, plane, projection, rng.normal(size=4), 0.8, linear).requires_grad_(False)


@pytest.mark.parametrize("plane", [0, 1])
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("network", [False, True])
def test_a_gaussian_pair_equals_its_torchscript(rng, plane, linear, network):
    matrix = NetworkMatrix.random(4, 3, hidden=7, gain=1) if network else ConstantMatrix(rng.normal(size=(4, 2)))
    member = known_change(rng, matrix, plane, linear)
    exported, planes = torchscript.from_bytes(torchscript.to_bytes(member)), rng.normal(size=(400, 4, 5))
    planes[:, -1] = rng.choice(3, size=(400, 5), p=[0.35, 0.15, 0.5])
    expected = exported(torch.from_numpy(planes)).numpy()
    assert 0 < np.count_nonzero(expected) < len(planes)
    assert CompiledPair.suits(describe(member, {}))
    for module in (member, exported):
        np.testing.assert_allclose(CompiledPair(module)(planes), expected, rtol=1e-10, atol=1e-10)


def test_other_scores_are_left_to_torchscript(rng):
    class Gaussian(Quartic):
        """A user's class, with the same name."""

    for kind in (Quartic, Gaussian):
        assert not CompiledPair.suits(describe(known_change(rng, None, after=kind(np.zeros(4), np.eye(4))), {}))
