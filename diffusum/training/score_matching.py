"""Score models from samples (Hyvärinen, 2005; sliced: Song et al., 2019; denoising: Vincent, 2011)."""

from functools import partial
from typing import Literal, TypeVar, get_args

import torch
from torch import Tensor

from diffusum.errors import InputError
from diffusum.models.scores.base import ScoreModel
from diffusum.models.scores.energy import NeuralEnergy
from diffusum.models.scores.gaussian import Gaussian
from diffusum.models.tensors import TensorLike, as_tensor
from diffusum.training.covariance import choose_shrinkage, covariance, whitening
from diffusum.training.descent import Schedule, descend

Method = Literal["auto", "exact", "sliced", "denoising"]
_Model = TypeVar("_Model", bound=ScoreModel)

_MOST_EXACT_FEATURES = 32
_SLICES = 2
_NOISE = 0.15  # of each feature's spread


def fit_gaussian(samples: TensorLike) -> Gaussian:
    """Score matching's closed form, the sample moments, with the covariance shrunk as held-out rows ask."""
    x = as_tensor(samples, "samples", (None, None)).numpy()
    if len(x) < 10:
        raise InputError(f"A Gaussian needs at least 10 samples, not {len(x)}.")
    centred = x - x.mean(0)
    return Gaussian(x.mean(0), covariance(centred, choose_shrinkage(centred)))


def fit_energy(
    samples: TensorLike, hidden: int = 32, method: Method = "auto", schedule: Schedule | None = None, seed: int = 0
) -> NeuralEnergy:
    """A neural energy model, starting from the fitted Gaussian. It is trained on whitened samples."""
    x = as_tensor(samples, "samples", (None, None))
    base = fit_gaussian(x)
    whitener = torch.from_numpy(whitening(base.covariance.numpy()))
    start = untrained_energy(Gaussian(torch.zeros(base.dimension), torch.eye(base.dimension)), hidden, seed)
    fitted = match_scores(start, (x - base.mean) @ whitener, method, schedule or Schedule(learning_rate=0.03), seed)
    weight = fitted.weight @ whitener.T
    return NeuralEnergy(base, weight, fitted.bias - weight @ base.mean, fitted.amplitude)


def untrained_energy(base: Gaussian, hidden: int, seed: int) -> NeuralEnergy:
    """Equal to `base`, with random hidden units of the right size for whitened rows."""
    generator = torch.Generator().manual_seed(seed)
    weight = 2 * torch.randn(hidden, base.dimension, generator=generator) / base.dimension**0.5
    return NeuralEnergy(base, weight, torch.randn(hidden, generator=generator), torch.zeros(hidden))


def match_scores(
    model: _Model, samples: TensorLike, method: Method = "auto", schedule: Schedule | None = None, seed: int = 0
) -> _Model:
    """A copy of `model` with its parameters fitted. `auto` is exact up to 32 features, and sliced beyond."""
    if method not in get_args(Method):
        raise InputError(f"method must be one of {', '.join(get_args(Method))}, not {method!r}.")
    if not list(model.parameters()):
        raise InputError(f"{type(model).__name__} has no parameters to fit by gradient.")
    x = as_tensor(samples, "samples", (None, model.dimension))
    return descend(model, lambda _: True, partial(matching_loss, method=method), (x,), schedule or Schedule(), seed)


def matching_loss(model: ScoreModel, x: Tensor, method: Method) -> Tensor:
    """The Fisher divergence from the samples to the model, up to a constant.

    exact      ½‖s‖² + tr J, which is the curvature at m = I
    sliced     the same with tr J ≈ vᵀJv for random signs v, which is the curvature at m = v
    denoising  ½‖s(x + σε) + ε/σ‖² less its constant; it fits the data blurred by σ
    """
    rows, d = x.shape
    if method == "denoising":
        sigma, noise = _NOISE * x.std(0).clamp(min=1e-12), torch.randn_like(x)
        # The mirrored draw cancels the term in 1/σ that would otherwise swamp the gradient.
        plus, minus = model(torch.cat([x + sigma * noise, x - sigma * noise])).split(rows)
        blurred: Tensor = (plus.square() + minus.square()) / 4 + (plus - minus) * noise / (2 * sigma)
        return blurred.sum(1).mean()
    if method == "exact" or (method == "auto" and d <= _MOST_EXACT_FEATURES):
        mt = torch.eye(d, dtype=x.dtype)[None]
    else:
        mt = (2 * torch.randint(2, (rows, _SLICES, d), dtype=x.dtype) - 1) / _SLICES**0.5
    score, curvature = model.score_and_curvature(x, mt)
    return (score.square().sum(1) / 2 + curvature).mean()
