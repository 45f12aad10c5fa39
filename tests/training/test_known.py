"""Learned detectors, judged on fresh samples."""

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.support.synthetic import autoregressive
from diffusum import Detector, InputError, TrainingError
from diffusum.bundle import storage
from diffusum.models import DiffusionStatistic, Gaussian, ModuleScore
from diffusum.training import Recipe, Schedule, fit_energy, fit_gaussian, fit_matrix, match_scores, paper_pair
from diffusum.training.paper.experiments import delay_curve, evaluate
from tests.support.plant import offline


def delay(z0, z1):
    return delay_curve(np.ascontiguousarray(z0), np.ascontiguousarray(z1), 1000, 0).delay_at(1000)[0]


@pytest.fixture(scope="module")
def gaussian():
    pair = paper_pair("gaussian")
    normal, changed = (x.numpy() for x in pair.sample(20_000, 0))
    detector = Detector(arl=1000, only_known=True, on_alarm="restart").fit(normal, changed)
    return pair, detector, [x.numpy() for x in pair.sample(300_000, 1)]


def test_delay_is_near_the_likelihood_ratios(gaussian):
    _, detector, fresh = gaussian
    assert delay(*(detector.score_samples(x)[:, 0] for x in fresh)) < 1.05 * 20.2
    (change,) = detector.card.changes
    assert change.expected_delay == pytest.approx(20.2, rel=0.1)
    assert detector.card.members == 1
    assert change.statistics[0].mean_exp_z <= 1


def test_the_arl_and_the_tests_level_and_power_hold(gaussian):
    _, detector, (normal, changed) = gaussian
    assert 700 < len(normal) / len(detector.update_many(normal)) < 1600
    level, power = (np.mean([r.reject for r in detector.test(x[:100_000], batch_size=10)]) for x in (normal, changed))
    assert 0.035 < level < 0.065
    assert power == pytest.approx(0.675, abs=0.04)  # Φ(√(10 · 0.44) − 1.645)


def test_the_promise_holds_on_dependent_rows(rng):
    normal, changed, fresh = (autoregressive(rng, rows, 3, 0.8) for rows in (8000, 2000, 200_000))
    detector = Detector(arl=500, only_known=True, on_alarm="restart").fit(normal, changed + np.array([2, 0, 0]))
    assert 333 < len(fresh) / len(detector.update_many(fresh)) < 1000
    assert 0.02 < np.mean([result.reject for result in detector.test(fresh, batch_size=50)]) < 0.08


def test_a_change_of_shape_alone_needs_and_gets_the_neural_energies(rng):
    def two_humps(rows):
        return np.c_[0.95 * rng.choice([-1, 1], rows) + 0.31 * rng.normal(size=rows), rng.normal(size=rows)]

    detector = Detector(arl=1000, only_known=True, on_alarm="restart").fit(rng.normal(size=(1200, 2)), two_humps(1200))
    assert detector.card.changes[0].statistics[0].chosen.startswith("neural energies")
    assert 5000 / len(detector.update_many(two_humps(5000))) < 18
    detector.reset()
    assert 25 < len(detector.update_many(rng.normal(size=(100_000, 2)))) < 200


@pytest.mark.parametrize("rho", [0, 0.9])
def test_samples_that_cannot_be_told_apart_are_refused(rng, rho):
    with pytest.raises(TrainingError, match="can't be told apart"):
        Detector().fit(autoregressive(rng, 1500, 4, rho), autoregressive(rng, 1500, 4, rho))


def test_the_same_seed_gives_the_same_model(rng):
    normal, changed = rng.normal(size=(300, 2)), rng.normal(1, 1.5, (300, 2))
    cards = [Detector(only_known=True, network=True, seed=seed).fit(normal, changed).card for seed in (1, 1, 2)]
    assert cards[0].content_hash == cards[1].content_hash != cards[2].content_hash
    assert cards[0].changes[0].statistics[0].chosen.endswith("network m(X)")


def test_each_alarm_names_its_change(rng):
    steps = {"leak": np.array([1, -1, 0, 0]), "wear": np.array([0, 0, 1, 1])}
    samples = {name: rng.normal(size=(600, 4)) + step for name, step in steps.items()}
    detector = Detector().fit(rng.normal(size=(4000, 4)), samples)
    for name, step in (steps | {"shift": np.array([0, 0, -3, 0])}).items():
        fired = []
        for _ in range(20):
            detector.reset()
            fired.append(detector.update_many(rng.normal(size=(100, 4)) + step)[0].change)
        assert fired.count(name) >= 18


@pytest.mark.parametrize(
    "recipe",
    [
        Recipe(steps=60),
        Recipe(steps=60, loss="offset", width=3),
        Recipe(steps=60, loss="path"),
        Recipe(steps=200, loss="change_point", warm_start=False, learning_rate=0.04),
        Recipe(steps=200, loss="hypothesis_test", warm_start=False, learning_rate=0.04),
    ],
    ids=lambda recipe: recipe.loss,
)
def test_every_loss_beats_the_fisher_rule(recipe):
    pair = paper_pair("gaussian")
    statistic = fit_matrix(*pair, *pair.sample(10_000, 0), recipe)
    assert delay(*(evaluate(statistic, x) for x in pair.sample(50_000, 1))) < 25  # Fisher's is 46.4


@pytest.mark.parametrize("method", ["exact", "sliced", "denoising"])
def test_score_matching_learns_what_a_gaussian_cannot(rng, method):
    x = torch.from_numpy(np.c_[2 * rng.choice([-1, 1], 6000) + rng.normal(size=6000), rng.normal(5, 2, 6000)])
    truth = torch.stack([2 * torch.tanh(2 * x[:, 0]) - x[:, 0], (5 - x[:, 1]) / 4], 1)
    energy = fit_energy(x, method=method, schedule=Schedule(steps=400, learning_rate=0.05))
    assert (energy(x) - truth).square().mean() < (fit_gaussian(x)(x) - truth).square().mean() / 5


class Bowl(nn.Module):
    def __init__(self):
        super().__init__()
        self.centre = nn.Parameter(torch.zeros(2))

    def forward(self, x):
        return -(x - self.centre).square().sum(1) / 2


def test_a_users_own_module_is_trained_exported_and_re_exported(rng, tmp_path):
    normal, changed = rng.normal(size=(3000, 2)), rng.normal([1.5, 0], 1, (3000, 2))
    after = match_scores(
        ModuleScore(Bowl(), 2, "log_density"), changed, schedule=Schedule(steps=150, learning_rate=0.1)
    )
    np.testing.assert_allclose(after.module.centre.detach(), [1.5, 0], atol=0.1)
    statistic = fit_matrix(Gaussian([0, 0], np.eye(2)), after, normal, changed, Recipe(steps=20))
    Detector(only_known=True).fit(normal, changed, statistic=statistic).save(tmp_path)
    storage.re_export(tmp_path)
    assert offline(tmp_path, np.r_[normal[:100], changed[:100]])[0]["index"] in range(100, 125)


def test_a_given_statistic_is_scaled_to_meet_the_theorems_condition():
    pair = paper_pair("gaussian")
    steep = DiffusionStatistic(
        Gaussian(pair.before.mean, 0.2 * pair.before.covariance), Gaussian(pair.after.mean, 0.2 * pair.after.covariance)
    )
    normal = pair.before.sample(20_000).numpy()
    detector = Detector(only_known=True).fit(normal, statistic=steep)
    assert np.exp(evaluate(steep, torch.from_numpy(normal))).mean() > 2
    assert 0.99 < np.exp(detector.score_samples(normal)).mean() <= 1


@pytest.mark.parametrize(
    ("options", "rows", "cause"),
    [
        ({}, 20, "at least 50"),
        ({"only_known": True}, 99, "--changed"),
        ({"arl": 0}, 99, "arl"),
        ({"min_rows": 0}, 99, "evidence"),
    ],
)
def test_bad_requests_are_refused(rng, options, rows, cause):
    with pytest.raises(InputError, match=cause):
        Detector(**options).fit(rng.normal(size=(rows, 2)))
