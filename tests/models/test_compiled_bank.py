import numpy as np
import pytest
import torch

from benchmarks.protocols import correlated
from diffusum import Detector
from diffusum.models import bundle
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
    assert_host_equals_torchscript(bundle.load(models / "plant"), awkward(rng, plant(3, 900)))


@pytest.mark.parametrize(("width", "memory"), [(1, 0.0), (4, 0.0), (12, 0.8)])
def test_for_each_shape_of_bank(tmp_path, rng, width, memory):
    x = correlated(rng, width, memory)(1500)
    if width > 4:
        x[:, 1], x[:, 2] = 7.0, rng.normal(size=len(x)).cumsum()  # the level plane reads neither
    Detector().fit(x[:1200]).save(tmp_path)
    assert_host_equals_torchscript(bundle.load(tmp_path), awkward(rng, x[1200:]))
