"""Thresholds and p-values against formulas and fresh simulation."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.support.synthetic import autoregressive
from diffusum import InputError
from diffusum.detectors.batch_test import NullTable
from diffusum.detectors.dependence import block_lengths, dependence
from diffusum.detectors.thresholds import calibrate, reach, threshold_for


def unit_shift(x):
    return (x - 0.5).astype(np.float32)


def test_thresholds_agree_with_siegmunds_approximation(rng):
    table = calibrate(unit_shift(rng.normal(size=(200_000, 1))), np.ones(1))
    for arl in (100, 1000, 10_000):
        b = threshold_for(table, arl) + 1.166
        assert 2 * (np.exp(b) - b - 1) == pytest.approx(arl, rel=0.12)


def test_the_table_says_where_it_is_extrapolated(rng):
    table = calibrate(unit_shift(rng.normal(size=(2000, 3))), np.ones(3))
    assert 250 < reach(table) <= 1000
    assert all(point.extrapolated == (point.arl > reach(table)) for point in table)
    assert (np.diff([point.threshold for point in table]) > 0).all()
    for arl in (1, 1e13, float("nan")):
        with pytest.raises(InputError, match="arl must be between"):
            threshold_for(table, arl)


def test_a_statistic_that_never_rises_gets_the_theorems_bound(rng):
    table = calibrate(rng.normal(-40, 5, (1000, 2)).astype(np.float32), np.ones(2))
    assert reach(table) == 0
    assert threshold_for(table, 500) == pytest.approx(np.log(1000))


@pytest.mark.parametrize("rho", [0, 0.5, 0.9])
def test_long_run_variance_of_an_autoregression(rng, rho):
    x = autoregressive(rng, 50_000, 3, rho)
    np.testing.assert_allclose(dependence(x)[0], (1 + rho) / (1 - rho), rtol=0.2)
    assert ((block_lengths(x) == 1) == (rho == 0)).all()


@pytest.mark.parametrize("size", [1, 7, 100, 333])
def test_p_values_are_the_gaussian_ones(rng, size):
    z = unit_shift(rng.normal(size=(100_000, 1)))
    table = NullTable.tabulate(z, np.array([-0.5]), 1.0)
    for p in (0.5, 0.05, 0.01):
        assert table.p_value(-size / 2 + stats.norm.isf(p) * size**0.5, size) == pytest.approx(p, rel=0.2)


def test_ties_do_not_reject(rng):
    z = np.where(rng.random((5000, 1)) < 0.3, 1, -1).astype(np.float32)
    assert NullTable.tabulate(z, z.mean(0, dtype=float), 1.0).p_value(1.0, 1) > 0.25
