"""How far dependence reaches in a series, which sets variances and the length of bootstrap blocks."""

import numpy as np
from numpy.typing import NDArray

from diffusum.core.arrays import Floats

_COLUMNS_AT_ONCE = 64
# Blocks of mean length L lose about (mean lag / L) of the long-run variance: this keeps that to 1/30.
_BLOCK_LAGS = 30
SHORT_BLOCK = 60


def dependence(series: NDArray[np.floating]) -> tuple[Floats, Floats]:
    """For each column, its long-run variance over its variance, and the mean lag of that dependence.

    Autocorrelations ρ_k are summed over the initial positive sequence of pairs (Geyer, 1992), which
    here ends at the first pair that noise could explain.
    """
    parts = [_dependence(series[:, at : at + _COLUMNS_AT_ONCE]) for at in range(0, series.shape[1], _COLUMNS_AT_ONCE)]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _dependence(series: NDArray[np.floating]) -> tuple[Floats, Floats]:
    from scipy import fft  # slow to import, and only training needs it

    rows = len(series)
    lags = max(rows // 8, 1) * 2
    centred = np.ascontiguousarray((series - series.mean(0, dtype=np.float64)).T, dtype=np.float32)
    centred /= np.abs(centred).max(1, keepdims=True) + 1e-30
    size = fft.next_fast_len(rows + lags + 1, real=True)
    covariances = fft.irfft(np.abs(fft.rfft(centred, size)) ** 2, size)[:, : lags + 1].astype(np.float64)
    rho = covariances[:, 1:] / (covariances[:, :1] + 1e-30)
    pairs = rho[:, 0::2] + rho[:, 1::2]
    noise = np.sqrt(2 / rows)
    present = pairs[:, :2].max(1, keepdims=True) > 4 * noise
    kept = np.logical_and.accumulate(pairs > noise, axis=1) & present
    rho = rho * np.repeat(kept, 2, axis=1)
    inflation = 1 + 2 * rho.sum(1)
    return inflation, np.maximum(2 * rho @ np.arange(1, lags + 1), 0) / inflation


def block_lengths(series: NDArray[np.floating]) -> Floats:
    """For each column, the mean block length at which a bootstrap keeps its dependence; 1 if it has none."""
    return np.clip(_BLOCK_LAGS * dependence(series)[1], 1, max(len(series) / 5, 1))
