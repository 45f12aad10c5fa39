"""Takes a statistic apart into a JSON description and named tensors, and puts it together again.

Every part keeps each constructor argument in an attribute of the same name, so one rule serves all.
The class and argument names are therefore part of the bundle format.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from diffusum.models.conditionals import Conditionals
from diffusum.models.diffusion import DiffusionStatistic
from diffusum.models.likelihood_ratio import LikelihoodRatio
from diffusum.models.matrices import ConstantMatrix, NetworkMatrix
from diffusum.models.modes import LocalChanges, Mixture
from diffusum.models.residuals import Residuals
from diffusum.models.scores.autograd import ModuleScore
from diffusum.models.scores.energy import NeuralEnergy
from diffusum.models.scores.gaussian import Gaussian
from diffusum.models.scores.gbrbm import GaussBernoulliRBM
from diffusum.models.scores.quartic import Quartic
from diffusum.models.statistic import KnownChange, Statistic
from diffusum.models.unknown import Channels, Signals, UnknownChanges

Weights = dict[str, NDArray[Any]]

_KINDS: dict[str, Callable[..., nn.Module]] = {
    kind.__name__: kind
    for kind in (
        Statistic,
        KnownChange,
        UnknownChanges,
        LocalChanges,
        Mixture,
        Conditionals,
        Residuals,
        Channels,
        Signals,
        DiffusionStatistic,
        LikelihoodRatio,
        ConstantMatrix,
        NetworkMatrix,
        Gaussian,
        GaussBernoulliRBM,
        Quartic,
        NeuralEnergy,
        ModuleScore,
    )
}
_FOREIGN = "foreign"


def describe(part: object, weights: Weights, path: str = "statistic") -> Any:
    """The description of `part`. Its tensors are added to `weights`."""
    if isinstance(part, torch.Tensor):
        weights[path] = part.detach().numpy().copy()
        return {"tensor": path}
    if isinstance(part, nn.ModuleList):
        return [describe(item, weights, f"{path}.{position}") for position, item in enumerate(part)]
    if not isinstance(part, nn.Module):
        return part
    kind = type(part).__name__
    if _KINDS.get(kind) is not type(part):
        tensors = [describe(tensor, weights, f"{path}.{name}") for name, tensor in part.state_dict().items()]
        return {"kind": _FOREIGN, "path": path, "code": getattr(part, "code", ""), "tensors": tensors}
    names = inspect.signature(type(part)).parameters
    return {"kind": kind} | {name: describe(getattr(part, name), weights, f"{path}.{name}") for name in names}


def rebuild(description: Any, weights: Weights, foreign: Callable[[str], nn.Module]) -> Any:
    """The inverse of `describe`. A user's own module has no class here, so `foreign` finds it by its path."""
    if isinstance(description, list):
        return [rebuild(item, weights, foreign) for item in description]
    if not isinstance(description, dict):
        return description
    if "tensor" in description:
        return np.array(weights[description["tensor"]])
    if description["kind"] == _FOREIGN:
        return foreign(description["path"])
    arguments = {name: rebuild(value, weights, foreign) for name, value in description.items() if name != "kind"}
    return _KINDS[description["kind"]](**arguments)


def needs_autograd(statistic: nn.Module) -> bool:
    return any(isinstance(part, ModuleScore) for part in statistic.modules())
