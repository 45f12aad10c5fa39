"""Fits the typical unit of a fleet, and passes each source's rows through a baseline of its own."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from diffusum.baselines import self_starting
from diffusum.baselines.seasonal_regression import Regressors
from diffusum.baselines.self_starting import Given, Typical
from diffusum.core.arrays import Flags, Floats
from diffusum.core.segments import Segments
from diffusum.detectors.dependence import dependence
from diffusum.detectors.learned import Baseline, Shape, header_of
from diffusum.detectors.rules import Kind
from diffusum.errors import InputError
from diffusum.training.conditioning import standardisation, wandering_columns
from diffusum.training.covariance import choose_shrinkage, covariance, precision
from diffusum.training.samples import Run, Samples, winsorised

_MOST_PRIOR_ROWS = 200.0
_MOST_CELLS = 1_000_000
_GROUP = 64
_NEVER_SETTLES = 1e9
_UNLIKELY = 1e-4
_NEGLIGIBLE = 0.1  # in standard deviations, and for spreads as a ratio


@dataclass(frozen=True)
class Units:
    """Each source's mean, mean step and mean deviation [sources, d]; NaN where it has no value."""

    rows: Floats
    centres: Floats
    steps: Floats
    deviations: Floats

    @classmethod
    def of(cls, samples: Samples) -> "Units":
        described = []
        for runs in samples.by_source().values():
            rows = np.concatenate([samples.rows[run] for run in runs])
            filled = np.where(np.isnan(rows).all(0), 0, rows)  # numpy warns of a column without values
            median = np.nanmedian(filled, axis=0)
            offsets = np.where(np.isnan(rows), np.nan, winsorised(filled - median))
            steps = np.abs(np.diff(offsets, axis=0))
            steps[np.cumsum([run.stop - run.start for run in runs[:-1]], dtype=int) - 1] = np.nan
            mean = _mean(offsets)
            described.append([(~np.isnan(rows)).sum(0), median + mean, _mean(steps), _mean(np.abs(offsets - mean))])
        return cls(*np.array(described).swapaxes(0, 1))


def _mean(values: Floats) -> Floats:
    """Over the values present; NaN if there are none."""
    present = (~np.isnan(values)).sum(0)
    return np.asarray(np.nansum(values, axis=0) / np.where(present, present, np.nan))


def fit_typical(samples: Samples, moves: bool) -> Typical:
    """The unit whose size is the geometric mean of the sources', and whose dynamics are theirs together."""
    units = Units.of(samples)
    sizes = units.deviations if moves else units.steps
    logs = np.log(np.where(sizes > 0, sizes, np.nan))
    relative = np.nan_to_num(np.exp(logs - _mean(logs)), nan=1.0)
    aligned = np.empty_like(samples.rows)
    for source, runs in enumerate(samples.by_source().values()):
        for run in runs:
            aligned[run] = (samples.rows[run] - units.centres[source]) / relative[source]
    centre = np.nanmedian(units.centres, axis=0)
    scale, constant = standardisation(aligned + centre)[1:]
    kept = slice(_MOST_CELLS // len(centre))
    level, continues = aligned[kept] / scale, (samples.ages()[kept] > 0)[:, None]
    steps = np.abs(np.diff(np.where(np.isnan(level), np.nan, winsorised(np.nan_to_num(level))), axis=0, prepend=np.nan))
    steps = np.where(continues & ~constant, steps, np.nan)
    step = np.nan_to_num(_mean(steps))
    step_sizes = np.nan_to_num(steps / np.where(step > 0, step, 1) - 1)
    step_spread = step_sizes.std(0).clip(0.5)

    limit = (1.5 * np.quantile(np.abs(np.nan_to_num(level)), 0.999, axis=0)).clip(self_starting.ORDINARY_LIMIT, 1e3)
    level = np.nan_to_num(level).clip(-limit, limit)
    steady = ~(wandering_columns(level) | constant)
    given_others, residuals = np.zeros((len(centre), min(len(centre), _GROUP))), np.empty_like(level)
    for group in (slice(first, first + _GROUP) for first in range(0, len(centre), _GROUP)):
        matrix = _given_others(level[:, group], steady[group])
        given_others[group, : len(matrix)], residuals[:, group] = matrix, level[:, group] @ matrix.T
    inflation = np.array([dependence(series)[0] for series in (level, residuals, step_sizes)])
    inflation[self_starting.LEVEL, ~(steady | constant)] = _NEVER_SETTLES

    # A size is known to about step_spread · √(inflation / rows). The prior is worth the rows that match the fleet's.
    between = np.nan_to_num(_mean((logs - _mean(logs)) ** 2)) + 1 / len(logs) ** 2
    prior_rows = (step_spread**2 * inflation[self_starting.STEP_SIZE] / between).clip(0, _MOST_PRIOR_ROWS)
    deviation = np.where(constant, 0, scale * np.abs(level).mean(0))
    return Typical(centre, scale, step * scale, deviation, limit, step_spread, prior_rows, inflation, given_others)


def _given_others(level: Floats, steady: Flags) -> Floats:
    matrix = np.zeros((len(steady), len(steady)))
    if steady.any():
        inverse = precision(covariance(level[:, steady], choose_shrinkage(level[:, steady])))
        matrix[np.ix_(steady, steady)] = inverse / np.sqrt(inverse.diagonal())[:, None]
    return matrix


def differing(samples: Samples) -> Flags:
    """The features in which the sources' centres or sizes differ beyond chance, and by enough to matter."""
    units, typical = Units.of(samples), fit_typical(samples, moves=False)
    logs = np.log(np.where(units.steps > 0, units.steps, np.nan))
    noises = typical.inflation[self_starting.LEVEL], typical.step_spread**2 * typical.inflation[self_starting.STEP_SIZE]
    found = np.zeros(len(typical.centre), dtype=bool)
    for values, noise in zip((units.centres / typical.scale, logs), noises, strict=True):
        squares = (values - _mean(values)) ** 2
        critical = stats.chi2.isf(_UNLIKELY / len(found), max(len(logs) - 1, 1))
        beyond_chance = np.nansum(squares * units.rows / noise, axis=0) > critical
        found |= beyond_chance & (np.nan_to_num(_mean(squares)) > _NEGLIGIBLE**2)
    return found


@dataclass(frozen=True)
class Baselined:
    samples: Samples
    """As each stream's baseline would have passed them on, without its first rough rows."""
    shape: Shape
    learned: dict[str | None, Floats]
    """What each source's baseline held at the end."""


def self_start(given_runs: Iterable[tuple[Run, Given]], shape: Shape, typical: Typical, moves: bool) -> Baselined:
    runs, learned = [], dict[str | None, Floats]()
    for run, given in given_runs:
        first_rows = min(self_starting.LEARNING_ROWS, max(len(run.rows) // 4, self_starting.FIRST_ROWS))
        rough = 0 if run.source in learned else first_rows
        state, whole = learned.setdefault(run.source, shape.blank()), Segments.whole(len(run.rows))
        result = self_starting.standardise(run.rows, given, state[None], shape.schema.at, whole, typical, moves)
        header_of(state).learning = result.learning[0]
        shape.break_run(state)
        runs.append(run._replace(rows=result.rows[rough:], times=run.times[rough:]))
    return Baselined(Samples.of(runs), shape, learned)


def baseline_of(kind: Kind, typical: Typical, normal: Baselined) -> Baseline:
    """With one source in training, every stream starts as that source. With several, an unknown one starts blank."""
    named = {source: state for source, state in normal.learned.items() if source is not None}
    other = normal.learned.get(None, normal.shape.blank())
    return Baseline(kind, typical, {source: at for at, source in enumerate(named)}, np.array([*named.values(), other]))


def against_own_normal(
    name: str, changed: Iterable[tuple[Run, Given]], normal: Baselined, typical: Typical, moves: bool, notes: list[str]
) -> Samples:
    """Samples of a change, each as the settled baseline of its source would pass it on."""
    shape, states = normal.shape, normal.learned

    def size(source: str | None) -> Floats:
        return self_starting.sizes(shape.features(states[source]), typical, moves)

    def offsets(rows: Floats, regressors: Regressors, source: str | None) -> Floats:
        rows = rows - shape.features(states[source])["centre"]
        if shape.terms:
            rows = (rows - regressors.terms @ shape.weights(states[source]).T) / regressors.spreads
        return np.asarray(rows / size(source))

    def distance(rows: Floats, regressors: Regressors, source: str | None) -> float:
        return float(np.nansum(_mean(np.abs(offsets(rows, regressors, source))) / typical.scale + np.log(size(source))))

    runs = []
    for run, given in changed:
        source = run.source
        if source is None and source not in states:
            source = min(states, key=lambda other: distance(run.rows, given.regressors, other))
            if len(states) > 1:
                notes.append(
                    f"The rows of {name!r} don't say which source they are from, so they were taken to be from "
                    f"{source!r}, which they are nearest to; give that file the --by column to say."
                )
        if source not in states:
            raise InputError(
                f"The rows of {name!r} are from {source!r}, which has no normal rows to compare them with; "
                "add some of its normal rows."
            )
        runs.append(run._replace(rows=typical.centre + offsets(run.rows, given.regressors, source)))
    return Samples.of(runs)
