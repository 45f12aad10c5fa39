"""The paper's three pairs of distributions, from its Appendix A."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from diffusum.errors import InputError
from diffusum.models.likelihood_ratio import LikelihoodRatio
from diffusum.models.scores.base import ScoreModel
from diffusum.models.scores.gaussian import Gaussian
from diffusum.models.scores.gbrbm import GaussBernoulliRBM
from diffusum.models.scores.quartic import Quartic

_PRINTED_V = np.array([
    [6.94357, -3.41203, -2.15460, -0.48852, -0.21851, -0.39300, -0.93257, -0.75584],
    [-3.41203, 3.78724, 0.5144, -0.30651, 1.64793, 0.06043, 0.71543, -1.44385],
    [-2.15460, 0.5144, 3.75500, 2.00786, -1.22796, -0.94496, -2.25916, 0.8728],
    [-0.48852, -0.30651, 2.00786, 2.93120, -1.57410, -1.91590, -1.7714, 0.02425],
    [-0.21851, 1.64793, -1.22796, -1.57410, 5.37965, 2.21935, -1.66047, -2.40907],
    [-0.39300, 0.06043, -0.94496, -1.91590, 2.21935, 6.24591, -0.93225, 3.02939],
    [-0.93257, 0.71543, -2.25916, -1.7714, -1.66047, -0.93225, 8.12932, 0.29485],
    [-0.75584, -1.44385, 0.87281, 0.02425, -2.40907, 3.02939, 0.29485, 6.82808],
])  # fmt: skip
V = (_PRINTED_V + _PRINTED_V.T) / 2  # as printed, one entry differs from its mirror in the fifth decimal
MEAN_BEFORE = np.array([0.99974, -1.11210, -0.11677, 0.1231, -0.55111, 0.29397, -0.71772, 0.93254])
MEAN_AFTER = np.zeros(8)

NAMES = ("gaussian", "gbrbm", "quartic")
TITLES = {"gaussian": "Gaussian", "gbrbm": "GB-RBM", "quartic": "Quartic"}
LEARNING_RATES = {"gaussian": 0.04, "gbrbm": 0.01, "quartic": 0.035}


class PaperPair(NamedTuple):
    before: ScoreModel
    after: ScoreModel

    def sample(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        return self.before.sample(count, 2 * seed), self.after.sample(count, 2 * seed + 1)

    def likelihood_ratio(self, changed: Tensor) -> LikelihoodRatio:
        """Exact for the Gaussians; for the others, with the paper's estimate from `changed`."""
        if isinstance(self.before, Gaussian):
            return LikelihoodRatio(self.before, self.after)
        return LikelihoodRatio.estimated(self.before, self.after, changed)


def paper_pair(name: str, seed: int = 0) -> PaperPair:
    """'gaussian', 'gbrbm' or 'quartic'. The paper draws the GB-RBM's weights at random; `seed` picks the draw."""
    if name == "gaussian":
        return PaperPair(Gaussian(MEAN_BEFORE, V), Gaussian(MEAN_AFTER, V))
    if name == "quartic":
        return PaperPair(Quartic(MEAN_BEFORE, V), Quartic(MEAN_AFTER, V))
    if name != "gbrbm":
        raise InputError(f"The paper's pairs are {', '.join(NAMES)}, not {name!r}.")
    rng = np.random.default_rng(seed)
    weight, bias = rng.normal(size=(8, 6)), rng.normal(size=6)
    return PaperPair(
        GaussBernoulliRBM(MEAN_BEFORE, V, weight, bias),
        GaussBernoulliRBM(MEAN_AFTER, V, weight + rng.normal(0, 0.1, (8, 6)), bias + rng.normal(0, 0.1, 6)),
    )
