"""Samples in, bundle out. The names here are public; `diffusum.Detector.fit` does the whole job."""

from diffusum.training.descent import Schedule
from diffusum.training.matrix_fit import Recipe, fit_matrix
from diffusum.training.paper.pairs import paper_pair
from diffusum.training.score_matching import fit_energy, fit_gaussian, match_scores

__all__ = ["Recipe", "Schedule", "fit_energy", "fit_gaussian", "fit_matrix", "match_scores", "paper_pair"]
