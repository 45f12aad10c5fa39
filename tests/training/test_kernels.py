"""The kernels of `training/` equal their twins."""

import numpy as np
import pytest

from diffusum.training.paper.experiments import _passages
from diffusum.training.unknown.bank import _members, _peaks
from tests.naive import training as naive


def test_the_members_of_the_bank(rng):
    signals = rng.normal(size=(100, 4)).astype(np.float32)
    signals[rng.random(signals.shape) < 0.1] = np.nan
    arguments = signals, np.array([3, 0, 0, 2, 3, 1]), *rng.normal(size=(2, 6))
    z = _members(*arguments)
    np.testing.assert_allclose(z, naive.members(*arguments), rtol=1e-6)
    assert (z == 0).any()


def test_the_peaks_of_the_sums(rng):
    z = rng.normal([-9, -0.5, 0, 0.5], size=(80, 4)).astype(np.float32)
    peaks = _peaks(z)
    np.testing.assert_allclose(peaks, [naive.peak(column) for column in z.T.tolist()])
    assert (peaks > 0).tolist() == [False, True, True, True]


@pytest.mark.parametrize("drift", [-0.2, 1.0])
def test_first_passages(rng, drift):
    z, thresholds = rng.normal(drift, size=101), np.array([0.5, 0.6, 2.0, 4.0])
    times = _passages(z, thresholds, 40, 3)
    np.testing.assert_array_equal(times, naive.passages(z, thresholds, 40, 3))
    assert (times[:, 0] == times[:, 1]).any()  # one row passed two thresholds
    assert times.max() > 8  # and a path took more than one run


def test_a_threshold_that_is_never_reached_takes_a_million_rows():
    assert _passages(np.array([1.0, -9.0]), np.array([5.0]), 1, 0).tolist() == [[1e6]]
