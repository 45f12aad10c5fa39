"""Every score model and every kind of m against autograd, in float64."""

import pytest
import torch
from torch import nn

from diffusum import InputError
from diffusum.models import (
    ConstantMatrix,
    DiffusionStatistic,
    GaussBernoulliRBM,
    Gaussian,
    LikelihoodRatio,
    ModuleScore,
    NetworkMatrix,
    NeuralEnergy,
    Quartic,
    torchscript,
)
from diffusum.models.fused import fastest_form

D = 4


def draw(*shape):
    return torch.randn(shape, dtype=torch.float64)


def covariance():
    root = draw(D, D)
    return root @ root.T + torch.eye(D)


class Untraceable(nn.Module):
    def forward(self, x):
        return -x * sum(float(value) for value in x.detach().flatten().tolist())


class Unscriptable(nn.Module):
    def forward(self, x):
        return (lambda y: -y.cosh().log().sum(1))(x)


SCORES = {
    "gaussian": lambda: Gaussian(draw(D), covariance()),
    "gbrbm": lambda: GaussBernoulliRBM(draw(D), covariance(), draw(D, 3), draw(3)),
    "quartic": lambda: Quartic(draw(D), covariance()),
    "energy": lambda: NeuralEnergy(Gaussian(draw(D), covariance()), draw(5, D), draw(5), draw(5)),
    "own density": lambda: ModuleScore(nn.Sequential(nn.Linear(D, 6), nn.Tanh(), nn.Linear(6, 1)), D, "log_density"),
    "own score": lambda: ModuleScore(nn.Sequential(nn.Linear(D, 6), nn.Tanh(), nn.Linear(6, D)), D),
    "own, traced": lambda: ModuleScore(Unscriptable(), D, "log_density"),
}
MATRICES = {
    "identity": lambda: ConstantMatrix.identity(D),
    "constant, narrow": lambda: ConstantMatrix(draw(D, 2)),
    "network": lambda: NetworkMatrix.random(D, gain=2),
    "network, narrow": lambda: NetworkMatrix.random(D, 2, gain=2),
    "network, wide": lambda: NetworkMatrix.random(D, 7, gain=2),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def gradient(y, x):
    return torch.autograd.grad(y.sum(), x, create_graph=True)[0]


def reference_score(model, x):
    return model.module(x) if getattr(model, "gives", "") == "score" else gradient(model.log_density(x), x)


def hyvarinen(model, matrix, x):
    """The paper's definition, with a backward pass for each dimension."""
    x = x.clone().requires_grad_(True)
    m = matrix(x)
    projected = torch.einsum("ndw,nd->nw", m, reference_score(model, x))
    field = torch.einsum("ndw,nw->nd", m, projected)
    return (projected.square().sum(1) / 2 + sum(gradient(field[:, i], x)[:, i] for i in range(D))).detach()


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("family", SCORES)
def test_closed_form_equals_the_definition(family, kind):
    before, after, matrix, x = SCORES[family](), SCORES["gaussian"](), MATRICES[kind](), draw(9, D)
    expected = hyvarinen(before, matrix, x) - hyvarinen(after, matrix, x)
    statistic = DiffusionStatistic(before, after, matrix)
    with torch.no_grad():
        torch.testing.assert_close(statistic(x), expected, rtol=1e-11, atol=1e-11)
        torch.testing.assert_close(statistic(x[:1]), expected[:1], rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("kind", [kind for kind in MATRICES if kind.startswith("network")])
def test_the_fused_form_equals_the_general_one(kind):
    statistic, x = DiffusionStatistic(SCORES["gaussian"](), SCORES["gaussian"](), MATRICES[kind](), 0.7), draw(9, D)
    assert fastest_form(statistic) is not statistic
    torch.testing.assert_close(fastest_form(statistic)(x), statistic(x), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("family", SCORES)
def test_the_export_computes_the_same(family):
    statistic, x = DiffusionStatistic(SCORES[family](), SCORES[family](), MATRICES["network"]()), draw(5, D)
    exported = torchscript.from_bytes(torchscript.to_bytes(statistic))
    with torch.no_grad():
        torch.testing.assert_close(exported(x), statistic(x), rtol=1e-12, atol=1e-12)
        torch.testing.assert_close(exported.before(x), statistic.before(x))
        assert exported.matrix(x).shape == (5, D, D)


def test_likelihood_ratio_estimates_the_ratio_of_normalisers():
    shared, weight = covariance(), draw(D, 3)
    before, after = (GaussBernoulliRBM(torch.zeros(D), shared, weight, bias) for bias in (draw(3), draw(3)))
    estimated = LikelihoodRatio.estimated(before, after, after.sample(200_000))
    assert float(estimated.offset) == pytest.approx(before.log_normaliser() - after.log_normaliser(), abs=0.02)
    assert float(estimated(before.sample(200_000, 1)).exp().mean()) == pytest.approx(1, abs=0.03)


def test_gaussian_density_is_normalised():
    model, x = SCORES["gaussian"](), draw(5, D)
    expected = torch.distributions.MultivariateNormal(model.mean, model.covariance).log_prob(x)
    torch.testing.assert_close(model.log_density(x), expected)


def test_metropolis_agrees_with_the_exact_sampler():
    model = SCORES["gbrbm"]()
    exact, walked = model.sample(20_000), model.energy.sample(20_000)
    torch.testing.assert_close(walked.mean(0), exact.mean(0), rtol=0, atol=0.1)
    torch.testing.assert_close(walked.T.cov(), exact.T.cov(), rtol=0.05, atol=0.25)


def test_quartic_samples_satisfy_steins_identity():
    model = SCORES["quartic"]()
    x = model.sample(30_000)
    torch.testing.assert_close((model(x) * x).mean(0), -torch.ones(D, dtype=torch.float64), rtol=0, atol=0.08)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Gaussian([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: Gaussian([0, 0], [[1]]), r"shape \[2, 2\]"),
        (lambda: Gaussian([float("nan")], [[1]]), "finite"),
        (lambda: DiffusionStatistic(SCORES["gaussian"](), Gaussian([0], [[1]])), "one dimension"),
        (lambda: ModuleScore(nn.Linear(D, 2), D), "not a score"),
        (lambda: ModuleScore(Untraceable(), D), "neither scripted nor traced"),
    ],
)
def test_bad_parts_are_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
