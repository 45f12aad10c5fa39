"""Your own torch module as an unnormalised density: learn m(X) for it, calibrate, and export."""

import tempfile

import numpy as np
import torch

from diffusum import Detector
from diffusum.models import ModuleScore
from diffusum.training import Recipe, fit_matrix


class Logistic(torch.nn.Module):
    def __init__(self, centre):
        super().__init__()
        self.centre = torch.nn.Parameter(torch.tensor(centre))

    def forward(self, x):
        return -2 * torch.cosh((x - self.centre) / 2).log().sum(1)


before, after = (ModuleScore(Logistic(centre), 2, gives="log_density") for centre in ([0.0, 0.0], [1.5, 0.0]))
rng = np.random.default_rng(0)
normal, changed = rng.logistic(size=(8000, 2)), rng.logistic([1.5, 0], size=(8000, 2))

statistic = fit_matrix(before, after, normal[:4000], changed[:4000], Recipe(steps=100))
# The threshold must come from rows that m(X) was not trained on.
detector = Detector(arl=1000, only_known=True).fit(normal[4000:], changed[4000:], statistic=statistic)
print("expected delay:", detector.card.changes[0].expected_delay, "rows")

with tempfile.TemporaryDirectory() as folder:
    detector.save(folder)
    print("alarm at row", Detector.load(folder).update_many(rng.logistic([1.5, 0], size=(200, 2)))[0].index)
