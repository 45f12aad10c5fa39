"""The paper's results, checked by simulation."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from diffusum.detectors.thresholds import mean_run_length
from diffusum.models import ConstantMatrix, DiffusionStatistic, Gaussian, LikelihoodRatio, NetworkMatrix
from diffusum.training import paper_pair
from diffusum.training.paper.experiments import evaluate
from diffusum.training.paper.pairs import NAMES, V


def unit_scale(z):
    """The k² at which the mean of exp(k² Z) is 1."""
    return optimize.brentq(lambda k2: np.exp(k2 * z).mean() - 1, 1e-3 / z.std(), 3 / z.std())


@pytest.fixture(scope="module", params=NAMES)
def case(request):
    pair = paper_pair(request.param)
    statistic = DiffusionStatistic(*pair, NetworkMatrix.random(8, 5, gain=1))
    samples = pair.sample(30_000, 0)
    return statistic, samples, [evaluate(statistic, x) for x in samples]


def test_the_drifts_are_the_diffusion_divergences(case):
    statistic, samples, z = case
    for sign, x, values in zip((-1, 1), samples, z, strict=True):
        divergence = evaluate(statistic.pointwise_divergence, x)
        error = stats.sem(values - sign * divergence)
        assert abs(values.mean() - sign * divergence.mean()) < 4 * error < divergence.mean()


def test_scaling_m_by_k_scales_z_by_k_squared(case):
    statistic, (x, _), (z, _) = case
    m = statistic.matrix
    scaled = DiffusionStatistic(statistic.before, statistic.after, NetworkMatrix(m.w1, m.b1, 3 * m.w2, 3 * m.b2))
    np.testing.assert_allclose(evaluate(scaled, x), 9 * z, atol=1e-9)


def test_arl_is_at_least_e_to_the_threshold(case):
    z = case[2][0]
    bounded = (unit_scale(z) * z).astype(np.float32)[:, None]
    for c in (1, 3, 5):
        assert mean_run_length(bounded, c, alarms=200) >= np.exp(c)


def test_delay_tends_to_the_threshold_over_the_divergence():
    pair = paper_pair("gaussian")
    statistic, x = DiffusionStatistic(*pair), pair.after.sample(400_000)
    z = evaluate(statistic, x).astype(np.float32)[:, None]
    divergence = float(statistic.pointwise_divergence(x[:1]))
    assert divergence == pytest.approx(0.0400, abs=5e-5)
    errors = [abs(mean_run_length(z, c) * divergence / c - 1) for c in (1, 5, 100)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.03


def test_the_root_of_the_covariance_gives_the_likelihood_ratio():
    pair = paper_pair("gaussian")
    x = 3 * pair.before.sample(100)
    statistic = DiffusionStatistic(*pair, ConstantMatrix.root_of(V))
    torch.testing.assert_close(statistic(x), LikelihoodRatio(*pair)(x))
    assert float(statistic.pointwise_divergence(x[:1])) == pytest.approx(0.2200, abs=5e-5)


def test_the_error_exponent_is_at_least_the_divergence(rng):
    """At c = n(δ − D) the level tends to 0, and the type II error is at most exp(−n(D − δ))."""
    pair = paper_pair("quartic")
    statistic = DiffusionStatistic(*pair)
    z0, z1 = (evaluate(statistic, x) for x in pair.sample(30_000, 1))
    k2 = unit_scale(-z1)
    z0, z1 = k2 * z0, k2 * z1
    divergence, levels = -z0.mean(), []
    for n in (20, 100, 300):
        sums0, sums1 = (rng.choice(z, (20_000, n)).sum(1) for z in (z0, z1))
        c = -n * divergence / 2
        assert 0 < np.mean(sums1 < c) <= np.exp(c)
        levels.append(np.mean(sums0 >= c))
    assert levels[0] > levels[1] > levels[2]


def test_the_rotated_example():
    turn = np.array([[1, -1], [1, 1]]) / 2**0.5
    covariance = turn @ np.diag([0.1, 10]) @ turn.T
    before, after = Gaussian([0, 0], covariance), Gaussian(turn @ [0.1, 10], covariance)
    fisher = DiffusionStatistic(before, after)
    k2 = unit_scale(evaluate(fisher, before.sample(2_000_000)))
    assert k2 * float(fisher(after.mean[None])) == pytest.approx(0.198, rel=0.01)
    best = DiffusionStatistic(before, after, ConstantMatrix.root_of(covariance))
    assert float(best(after.mean[None])) == pytest.approx(5.05)
