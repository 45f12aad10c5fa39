"""Score models, m(X) and the statistics built from them, as float64 torch modules. The names here are public."""

from diffusum.models.diffusion import DiffusionStatistic
from diffusum.models.likelihood_ratio import LikelihoodRatio
from diffusum.models.matrices import ConstantMatrix, NetworkMatrix
from diffusum.models.scores.autograd import ModuleScore
from diffusum.models.scores.base import ScoreModel
from diffusum.models.scores.energy import NeuralEnergy
from diffusum.models.scores.gaussian import Gaussian
from diffusum.models.scores.gbrbm import GaussBernoulliRBM
from diffusum.models.scores.quartic import Quartic

__all__ = [
    "ConstantMatrix",
    "DiffusionStatistic",
    "GaussBernoulliRBM",
    "Gaussian",
    "LikelihoodRatio",
    "ModuleScore",
    "NetworkMatrix",
    "NeuralEnergy",
    "Quartic",
    "ScoreModel",
]
