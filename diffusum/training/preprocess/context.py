"""Fits each feature's mean and spread to the contexts, as finely as held-out rows bear out."""

from collections.abc import Iterator, Sequence
from itertools import combinations, product

import numpy as np

from diffusum.core.arrays import Flags, Floats, Ints
from diffusum.preprocess.context import EQUALS, HINGE, LINE, ONE, Context, basis_of
from diffusum.training.samples import FOLDS

FINEST, COARSE = 5, 3  # at fineness k, a number's range is cut into up to 2ᵏ pieces
_MARGIN = 0.05  # of a number's range: how far from a training value still counts as seen
_BLOCKS = 50
_RIDGE = 1e-7
_MOST_VALUES = 200
_SPREAD_ROUNDS = 6

_Factor = tuple[float, float, float, float]
_UNIT: _Factor = (ONE, 0, 0, 1)


class Regression:
    """The terms for some contexts [n, c], each with the fineness at which it comes in. All rows have every context."""

    def __init__(self, contexts: Floats, categories: Sequence[bool], finest: int) -> None:
        factors = [list(_factors(values, c, categories[c], finest)) for c, values in enumerate(contexts.T)]
        terms = [(0, _UNIT, _UNIT), *((fine, factor, _UNIT) for own in factors for fine, factor in own)]
        for first, second in combinations(range(len(factors)), 2):
            # A mode has a curve of its own; two numbers have only their product.
            coarse = 2 if categories[first] != categories[second] else 1
            pairs = product(factors[first], factors[second])
            terms += [(max(f, g) + 1, a, b) for (f, a), (g, b) in pairs if max(f, g) <= coarse and max(f, g) < finest]
        self.fineness = np.array([fine for fine, _, _ in terms])
        self.terms = np.array([pair for _, *pair in terms], np.float64)
        self.basis = basis_of(np.ascontiguousarray(contexts), self.terms)
        self.margins = np.where(categories, 0, _MARGIN * np.ptp(contexts, axis=0))
        seen = [(c, *ends) for c, values in enumerate(contexts.T) for ends in _seen(values, self.margins[c])]
        self.seen = np.array(seen)
        self._folds = np.arange(len(contexts)) * _BLOCKS // len(contexts) % FOLDS
        self._grams = self._grams_of(np.ones(len(contexts), bool))

    def fit(self, rows: Floats, means: bool = True) -> tuple[Context, Floats]:
        """For rows about 0: the context, and the held-out residuals over their spread."""
        weights, log_spreads = (np.zeros((len(self.terms) + extra, rows.shape[1])) for extra in (0, 2))
        residuals = rows.copy()
        for j, values in enumerate(rows.T):
            present = ~np.isnan(values)
            if not present.any() or not np.ptp(values[present]):
                continue
            grams = self._grams if present.all() else self._grams_of(present)
            if means:
                weights[:, j], held_out = self._best(values, grams, FINEST)
                residuals[:, j] -= held_out
            log_spreads[:, j], held_out = self._spread(np.abs(residuals[:, j]), grams)
            residuals[:, j] /= np.exp(held_out)
        residuals[self._leverages() > 1] = np.nan  # no other fold has seen such a context
        return Context(self.terms, weights, log_spreads, self.seen, self.margins), residuals

    def _spread(self, sizes: Floats, grams: Floats) -> tuple[Floats, Floats]:
        """A Gamma regression with a logarithmic link, whose every round has the same normal equations."""
        weights, fitted = np.zeros(len(self.terms)), np.zeros(len(sizes))
        held_out, sizes = fitted, sizes / max(float(np.nanmean(sizes)), 1e-300)
        for _ in range(_SPREAD_ROUNDS):
            working = fitted + (sizes / np.exp(fitted) - 1).clip(max=4)
            weights, held_out = self._best(working, grams, COARSE)
            fitted = (self.basis @ weights).clip(-5, 5)
        ends = np.quantile(fitted, [0.005, 0.995])
        return np.r_[weights, ends], held_out.clip(*ends)

    def _best(self, values: Floats, grams: Floats, finest: int) -> tuple[Floats, Floats]:
        """The weights, and the held-out fit, of the coarsest terms that come near to the best."""
        filled = np.nan_to_num(values)
        moments = np.array([(filled * (self._folds == fold)) @ self.basis for fold in range(FOLDS)])
        grams, moments = (np.r_[part.sum(0) - part, part.sum(0)[None]] for part in (grams, moments))
        fits = []
        for fine in np.unique(self.fineness[self.fineness <= finest]):
            used, weights = np.flatnonzero(self.fineness <= fine), np.zeros_like(moments)
            weights[:, used] = np.linalg.solve(grams[:, used][:, :, used], moments[:, used, None])[..., 0]
            held_out = (self.basis @ weights[:-1].T)[np.arange(len(values)), self._folds]
            fits.append((np.nanmean(np.abs(values - held_out)), weights[-1], held_out))
        least = min(loss for loss, _, _ in fits)
        return next((weights, held_out) for loss, weights, held_out in fits if loss <= 1.002 * least)

    def _grams_of(self, rows: Flags) -> Floats:
        parts = (self.basis[rows & (self._folds == fold)] for fold in range(FOLDS))
        return np.array([part.T @ part + _RIDGE * max(len(part), 1) * np.eye(len(self.terms)) for part in parts])

    def _leverages(self) -> Floats:
        leverages = np.empty(len(self.basis))
        for fold, gram in enumerate(self._grams):
            part = self.basis[self._folds == fold]
            leverages[self._folds == fold] = (part @ np.linalg.inv(self._grams.sum(0) - gram) * part).sum(1)
        return leverages


def _factors(values: Floats, context: int, category: bool, finest: int) -> Iterator[tuple[int, _Factor]]:
    distinct, counts = np.unique(values, return_counts=True)
    if category:
        common: Ints = np.argsort(-counts, kind="stable")[1:_MOST_VALUES]
        yield from ((1, (EQUALS, context, code, 1)) for code in distinct[common].tolist())
    elif len(distinct) > 1:
        scale, after = float(values.std()), np.flatnonzero(np.diff(distinct) > 2 * _MARGIN * np.ptp(values))
        yield 1, (LINE, context, float(values.mean()), scale)
        # The curve may turn at either side of a stretch that it never visits, as between off and the lowest load.
        knots = dict.fromkeys(np.r_[distinct[after], distinct[after + 1]].tolist(), 2)
        for fine in range(1, finest + 1):
            for knot in np.quantile(distinct, np.arange(1, 2**fine, 2) / 2**fine, method="lower").tolist():
                knots.setdefault(knot, max(fine, 2))
        inner = (knot for knot in knots if distinct[0] < knot < distinct[-1])
        yield from ((knots[knot], (HINGE, context, knot, scale)) for knot in inner)


def _seen(values: Floats, margin: float) -> list[tuple[float, float]]:
    distinct = np.unique(values)
    after = np.flatnonzero(np.diff(distinct) > 2 * margin)
    return list(zip(distinct[np.r_[0, after + 1]] - margin, distinct[np.r_[after, -1]] + margin, strict=True))
