"""Fits a mixture of Gaussians to the normal rows, where held-out rows show that it sees far more sharply than one."""

import warnings
from typing import Any

import numpy as np

from diffusum.core.arrays import Flags, Floats
from diffusum.models.modes import Mixture
from diffusum.preprocess.conditioner import LEVEL
from diffusum.training.conditioning import Conditioning
from diffusum.training.samples import FOLDS, folds, outside
from diffusum.training.unknown.local import Local, described

_COMPONENTS = (3, 6, 12, 24)
_MOST_ROWS, _MOST_FEATURES = 8000, 64
_FEWEST_ROWS, _FEWEST_VALUES = 1000, 20
_ROWS_A_PARAMETER = 3
_LEAST_VARIANCE = 1e-7
_LEAST_GAIN, _WORST_LOSS = 0.05, 5.0  # in nats a row
# How much smaller the typical unexplained part of some feature must get. A heavy tail alone gives about 1.5.
_PROMISING, _SHARPER = 1.3, 1.8


def fit_modes(conditioning: Conditioning, seed: int) -> Local | None:
    """A column that truly wanders leaves every mode in time. A machine that seldom changes its load only seems to."""
    varying = ~(conditioning.constant | conditioning.standby)
    for chosen in [varying, *([varying & ~conditioning.wandering] if conditioning.wandering.any() else [])]:
        read = np.flatnonzero(chosen)
        if len(conditioning.planes) >= _FEWEST_ROWS and 0 < len(read) <= _MOST_FEATURES:
            x = conditioning.complete[LEVEL][:, read]
            # A switch or a code always looks sharper in a mixture, and gains nothing by it.
            real = _thinned(conditioning.planes[:, LEVEL][:, read])
            graded = np.array([len(np.unique(column)) > _FEWEST_VALUES for column in real.T])
            if graded.any() and (fits := _mixtures(_dithered(x, real, seed), graded, seed)):
                return described(conditioning, read, read, [_as_module(fit) for fit in fits])
    return None


def _dithered(x: Floats, real: Floats, seed: int) -> Floats:
    """Or a component would settle on one step of a coarse sensor, and take the next step for a gross change."""
    steps = np.array([np.median(np.diff(np.unique(column))) if np.ptp(column) else 0 for column in real.T])
    return np.asarray(x + steps * np.random.default_rng(seed).uniform(-0.5, 0.5, x.shape))


def _mixtures(x: Floats, graded: Flags, seed: int) -> list[Any]:
    """One for each fold, fitted without it, and one of all rows; none unless every fold is better for it."""
    rows, width = x.shape
    tried = np.arange(rows) * 4 * FOLDS // rows % FOLDS == 2
    single = best = _fit(x[~tried], 1, seed)
    tested = _thinned(x[tried])
    for count in _COMPONENTS:
        if count * width * (width + 3) / 2 * _ROWS_A_PARAMETER > min(rows, _MOST_ROWS) * width:
            break
        fit = _fit(x[~tried], count, seed)
        if _gain(fit, best, tested) < _LEAST_GAIN:
            if best is single or _sharpening(best, single, tested)[graded].max() >= _SHARPER:
                break
            continue  # it has modes, and only finer ones would be of use
        best = fit
        if _sharpening(best, single, tested)[graded].max() < _PROMISING:
            return []
    if best is single or _sharpening(best, single, tested)[graded].max() < _SHARPER:
        return []
    fits, whole = [], _fit(x, best.n_components, seed, best)
    for fold in folds(rows):
        others, tested = x[outside(fold, rows)], _thinned(x[fold])
        fits.append(_fit(others, best.n_components, seed, whole))
        if _gain(fits[-1], _fit(others, 1, seed), tested) < _LEAST_GAIN:
            return []
    return [*fits, whole]


def _fit(x: Floats, count: int, seed: int, start: Any = None) -> Any:
    """Fits from one `start` end near each other, so the held-out folds speak for the fit that is kept."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # held-out rows judge it, converged or not
        mixture = GaussianMixture(count, reg_covar=_LEAST_VARIANCE, tol=3e-3, max_iter=40, random_state=seed)
        if start is not None:
            mixture.set_params(weights_init=start.weights_, means_init=start.means_, precisions_init=start.precisions_)
        return mixture.fit(_thinned(x))


def _gain(fit: Any, other: Any, x: Floats) -> float:
    """A held-out stretch may have a load that no other has, which must not decide alone."""
    return float((fit.score_samples(x) - other.score_samples(x)).clip(-_WORST_LOSS).mean())


def _thinned(x: Floats) -> Floats:
    return x[:: -(-len(x) // _MOST_ROWS)]


def _sharpening(mixture: Any, single: Any, x: Floats) -> Floats:
    local = np.einsum("kjj->kj", mixture.precisions_)[mixture.predict(x)]
    return np.asarray(np.sqrt(np.median(local, axis=0) / single.precisions_[0].diagonal()))


def _as_module(fit: Any) -> Mixture:
    return Mixture(np.log(fit.weights_), fit.means_, fit.precisions_)
