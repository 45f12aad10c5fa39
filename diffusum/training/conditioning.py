"""Fits the conditioner to the normal rows, and conditions each of them with a fit that never saw it."""

from dataclasses import dataclass, replace

import numpy as np

from diffusum.core.arrays import Flags, Floats
from diffusum.detectors.dependence import dependence
from diffusum.preprocess.conditioner import INNOVATION, LEVEL, PLANES, PRESENCE, Conditioner
from diffusum.training.autoregression import Forecast, fit_forecasts
from diffusum.training.covariance import choose_shrinkage, covariance, precision
from diffusum.training.imputation import impute
from diffusum.training.samples import Samples, folds, winsorised

# A column wanders if the training rows hold fewer independent looks at its level than this.
_FEWEST_LOOKS = 25
# Fits see so much noise in each feature, so that nothing is trusted more finely: the lesser of these shares of its
# standard deviation and of its steps. A wandering column has only the second.
_FLOOR, _STEP_FLOOR = 0.002, 0.2
_RARE = 0.02  # a feature that has one value on all but this share of the rows, on each side, is on standby


@dataclass(frozen=True)
class Conditioning:
    conditioner: Conditioner
    planes: Floats
    """[n, 4, d] for calibration: held out, and with missing values missing."""
    complete: dict[int, Floats]
    """The LEVEL and INNOVATION planes for fitting: held out, imputed, winsorised, and with the noise of `floors`."""
    wandering: Flags
    constant: Flags
    standby: Flags
    floors: Floats

    def condition(self, samples: Samples) -> Floats:
        return np.concatenate([self.conditioner.apply_to_run(samples.rows[run]) for run in samples.runs()])


def fit_conditioning(normal: Samples, seed: int) -> Conditioning:
    centre, scale, constant = standardisation(normal.rows)
    filled = replace(normal, rows=impute(winsorised(normal.rows - centre) / scale, seed))
    level, width, standby = filled.rows, len(centre), on_standby(normal.rows)
    wandering = wandering_columns(level) & ~standby
    steps = _STEP_FLOOR * np.abs(np.diff(level, axis=0)).mean(0)
    floors = np.select([constant, standby, wandering], [0.0, 1.0, steps], np.minimum(_FLOOR, steps))
    level += floors * np.random.default_rng(seed).standard_normal(level.shape)
    *held_out, final = fit_forecasts(level, normal.ages(), wandering)

    level_precision = _precision(level)
    unit = Conditioner(
        np.zeros(width), np.ones(width), final.intercept, final.lag_weights, np.ones(width),
        level_precision, level_precision,
    )  # fmt: skip
    fitted = _held_out_planes(unit, held_out, filled)
    innovation = winsorised(fitted[:, INNOVATION])
    settled = fitted[:, PRESENCE, 0] == 2
    del fitted
    spread = np.sqrt(np.mean(innovation[settled] ** 2, axis=0)) if settled.any() else np.ones(width)
    # A column that is forecast exactly (a constant, a counter) keeps a scale just above rounding.
    spread = np.where(constant, 1.0, spread.clip(1e-6))
    innovation /= spread

    inverse = _precision(innovation)
    conditioner = replace(unit, centre=centre, scale=scale, innovation_scale=spread, innovation_precision=inverse)
    planes = _held_out_planes(conditioner, held_out, normal)
    return Conditioning(
        conditioner, planes, {LEVEL: level, INNOVATION: innovation}, wandering, constant, standby, floors
    )


def standardisation(rows: Floats) -> tuple[Floats, Floats, Flags]:
    median = np.nanmedian(rows, axis=0)
    deviations = winsorised(rows - median)
    size = np.nanmax(np.abs(deviations), axis=0)
    constant = size <= 8 * np.finfo(float).eps * np.abs(median)
    size[constant] = 1
    deviations /= size  # so that squares neither overflow nor vanish
    # A constant's scale lets the rounding of a float32 pass, and makes any real move enormous.
    scale = np.where(constant, np.maximum(1e-6 * np.abs(median), 1e-12), size * np.nanstd(deviations, axis=0))
    for j in np.flatnonzero(on_standby(rows) & ~constant):
        # Its usual move then lies as far out as an equally rare Gaussian value, and not 50 standard deviations.
        moves = np.abs(rows[:, j] - median[j])
        scale[j] = np.median(moves[moves > 0]) / np.sqrt(-2 * np.log(np.mean(moves > 0)))
    return np.where(constant, median, median + size * np.nanmean(deviations, axis=0)), scale, constant


def on_standby(rows: Floats) -> Flags:
    """The features that seldom leave one value, such as a spare pump's or a count of rare errors."""
    least, low, high, most = np.nanquantile(rows, [0, _RARE, 1 - _RARE, 1], axis=0)
    return np.asarray((low == high) & (most - least > 8 * np.finfo(float).eps * np.abs(low)))


def wandering_columns(level: Floats) -> Flags:
    inflation = dependence(level)[0]
    wandering: Flags = (len(level) / inflation < _FEWEST_LOOKS) & (inflation > 8)
    return wandering


def _precision(x: Floats) -> Floats:
    return precision(covariance(x, choose_shrinkage(x)))


def _held_out_planes(conditioner: Conditioner, forecasts: list[Forecast], samples: Samples) -> Floats:
    planes = np.empty((len(samples), PLANES, samples.rows.shape[1]))
    ages = samples.ages()
    for fold, forecast in zip(folds(len(samples)), forecasts, strict=True):
        blind = replace(conditioner, intercept=forecast.intercept, lag_weights=forecast.lag_weights)
        for run in samples.runs(fold):
            past = min(int(ages[run.start]), conditioner.depth)
            planes[run] = blind.apply_to_run(samples.rows[run.start - past : run.stop])[past:]
    return planes
