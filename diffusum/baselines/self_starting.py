"""A stream's own centre and spread, which turn its rows into those of the model's typical unit.

    row' = centre + (row − own mean) / own size

Each row is judged by the rows before it, and then learned with weight 1/n (self-starting; Hawkins, 1987).

Under `own` the size is that of the stream's steps, which a few dozen rows fix even where the level moves
slowly. Rows stop being learned while recent averages disagree with the baseline, so a lasting change
stays a change. Under `moving` the size is that of the deviations, every row is learned, and old rows fade.
"""

from typing import NamedTuple

import numpy as np

from diffusum.baselines import seasonal_regression
from diffusum.baselines.seasonal_regression import Regressors
from diffusum.core.arrays import Flags, Floats, compiled
from diffusum.core.segments import Segments

# A feature's words. Until the baseline has begun, the averages' words hold the first values.
ROWS, MEAN, STEP, DEVIATION, LAST, AVERAGES = range(6)
GUARD_SPANS = (4.0, 32.0, 256.0)
LEVEL, GIVEN_OTHERS, STEP_SIZE = range(3)
FIRST_ROWS = 3 * len(GUARD_SPANS)
WORDS = AVERAGES + FIRST_ROWS

ROUGH_ROWS = 30
LEARNING_ROWS = 100
LARGEST_VALUE = 1e150  # whose square is finite
ORDINARY_LIMIT = 4.0
_MOVING_MEMORY_ROWS = 2000.0
_HALF_TRUST_ROWS = 30.0
_GLITCH_STEPS = 10.0
_LEARNED_DOUBT = 0.2  # above which a habit is so little known that no disagreement with it is a change


class Typical(NamedTuple):
    """The typical unit of a model. All but the last two are [d]."""

    centre: Floats
    scale: Floats
    """The standard deviation."""
    step: Floats
    """The mean size of a step; 0 for a constant."""
    deviation: Floats
    """The mean distance from the centre."""
    limit: Floats
    """In standard deviations. A value beyond is learned as if it lay here."""
    step_spread: Floats
    """The standard deviation of a step's size, over its mean."""
    prior_rows: Floats
    """How many of a stream's own rows the typical size is worth: many, if the units were alike."""
    inflation: Floats
    """[3, d] long-run variance over variance, for LEVEL, GIVEN_OTHERS and STEP_SIZE."""
    precision: Floats
    """[d, d] from standardised rows to what the others don't explain of each feature, at variance 1."""

    @classmethod
    def gaussian(cls, centre: Floats, scale: Floats, rho: Floats) -> "Typical":
        """Independent AR(1) features, for a model that has no training rows to ask."""
        half_normal, one = np.sqrt(2 / np.pi), np.ones(len(centre))
        inflation = (1 + rho) / (1 - rho)
        return cls(
            centre,
            scale,
            step=half_normal * scale * np.sqrt(2 * (1 - rho)),
            deviation=half_normal * scale,
            limit=ORDINARY_LIMIT * one,
            step_spread=np.sqrt(np.pi / 2 - 1) * one,
            prior_rows=0 * one,
            inflation=np.array([inflation, inflation, 1.5 * one]),
            precision=np.diag(one),
        )


class Given(NamedTuple):
    """What comes with the rows."""

    breaks: Flags
    """[n] whether the row follows a gap."""
    habits: Regressors


class Standardised(NamedTuple):
    rows: Floats
    unexplained: Floats
    """The rows less the stream's habits, in their own units still."""
    trust: Floats
    """[n] from 0 to 1: what a row's evidence is worth, given how little the baseline had seen."""
    learning: Floats
    """[segments] 1 if the owner is still learning after the segment."""
    means: Floats
    spreads: Floats
    """These two are what each row was judged by, in its own units; NaN in the first rows."""


def standardise(
    rows: Floats, given: Given, words: Floats, at: int, segments: Segments, typical: Typical, moves: bool
) -> Standardised:
    """Advance the baselines in `words[:, at:]`, and the habits that follow them."""
    unexplained = rows.copy() if given.habits.terms.size else rows
    result = Standardised(
        rows.copy(), unexplained, np.ones(len(rows)), np.zeros(len(segments.owners)), *np.full((2, *rows.shape), np.nan)
    )
    _standardise(words, at, segments, given, typical, moves, result)
    return result


def sizes(own: Floats, typical: Typical, moves: bool) -> Floats:
    """Each feature's size over the typical unit's, from one stream's words [d, WORDS]."""
    return np.array([_size(own, j, typical, moves) for j in range(len(own))])


@compiled
def _size(own: Floats, j: int, typical: Typical, moves: bool) -> float:
    seen, usual = (own[j, DEVIATION], typical.deviation[j]) if moves else (own[j, STEP], typical.step[j])
    if seen <= 0 or usual <= 0:
        return 1.0
    return float((seen / usual) ** (own[j, ROWS] / (own[j, ROWS] + typical.prior_rows[j])))


@compiled
def _middle(values: Floats) -> float:
    """The median, by counting: a sort takes longer to compile than all the rest."""
    for value in values:
        below = above = 0
        for other in values:
            below += other < value
            above += other > value
        if 2 * max(below, above) <= len(values):
            return float(value)
    return 0.0


@compiled
def _mean_without_glitches(distances: Floats) -> float:
    middle, total, count = _middle(distances), 0.0, 0
    for distance in distances:
        if middle == 0 or distance <= _GLITCH_STEPS * middle:
            total, count = total + distance, count + 1
    return total / count


@compiled
def _gather(own: Floats, j: int, value: float) -> None:
    """The baseline begins from medians, or a glitch in the first rows would stay in it for good."""
    first = own[j, AVERAGES:]
    first[int(own[j, ROWS])] = value
    own[j, ROWS] += 1
    if own[j, ROWS] < FIRST_ROWS:
        return
    own[j, MEAN] = _middle(first)
    distances = np.empty(FIRST_ROWS)
    for i in range(FIRST_ROWS):
        distances[i] = abs(first[i] - own[j, MEAN])
    own[j, DEVIATION] = _mean_without_glitches(distances)
    for i in range(1, FIRST_ROWS):
        distances[i] = abs(first[i] - first[i - 1])
    own[j, STEP] = _mean_without_glitches(distances[1:])
    for i in range(FIRST_ROWS):
        first[i] = 0.0


@compiled
def _agreement(own: Floats, guarded: Floats, typical: Typical, doubt: float) -> float:
    """The weight with which to learn a row: 1 while recent averages are what chance would give, then soon 0."""
    width, worst = len(own), 0.0
    for j in range(width):
        if np.isnan(guarded[LEVEL, j]):
            continue
        residual = 0.0
        for other in range(width):
            residual += typical.precision[j, other] * (
                0.0 if np.isnan(guarded[LEVEL, other]) else guarded[LEVEL, other]
            )
        guarded[GIVEN_OTHERS, j] = min(max(residual, -typical.limit[j]), typical.limit[j])
        for signal in range(3):
            if np.isnan(guarded[signal, j]):
                continue
            inflation = typical.inflation[signal, j]
            of_baseline = inflation / (own[j, ROWS] + inflation) + inflation * doubt
            for s, span in enumerate(GUARD_SPANS):
                at = AVERAGES + signal * len(GUARD_SPANS) + s
                own[j, at] += (guarded[signal, j] - own[j, at]) / span
                chance = inflation / (2 * span + inflation) + of_baseline
                if signal == STEP_SIZE:  # larger steps vary more
                    chance *= 1 + max(own[j, at], 0.0) * typical.step_spread[j]
                worst = max(worst, own[j, at] ** 2 / chance)
    beyond_chance = np.sqrt(worst) - np.sqrt(2 * np.log(2 * FIRST_ROWS * width))
    return float(np.exp(-(max(beyond_chance, 0.0) ** 2)))


@compiled
def _less_habits(
    own: Floats, table: Floats, given: Regressors, t: int, products: Floats, result: Standardised
) -> float:
    if given.anew[t]:
        seasonal_regression.forget(table)
        own[:] = 0.0
    doubt = seasonal_regression.expect(table, given.terms[t], products)
    for j in range(len(own)):
        value = min(max(result.rows[t, j], -LARGEST_VALUE), LARGEST_VALUE) - products[len(table) + j]
        if own[j, ROWS] >= FIRST_ROWS:
            value = own[j, MEAN] + (value - own[j, MEAN]) / given.spreads[t, j] / np.sqrt(1 + doubt)
        result.rows[t, j] = result.unexplained[t, j] = np.nan if np.isnan(result.rows[t, j]) else value
    return doubt


@compiled
def _learn_habits(
    table: Floats, products: Floats, offsets: Floats, spreads: Floats, doubt: float, weight: float
) -> None:
    """`offsets` are used up. A feature without one is taken to be as expected."""
    present = False
    for j in range(len(offsets)):
        present |= not np.isnan(offsets[j])
        offsets[j] = 0.0 if np.isnan(offsets[j]) else offsets[j] * spreads[j] * np.sqrt(1 + doubt)
    seasonal_regression.learn(table, products, offsets, present * weight / (1 + weight * doubt))


@compiled
def _standardise(
    words: Floats, at: int, segments: Segments, given: Given, typical: Typical, moves: bool, result: Standardised
) -> None:
    rows, width, terms = result.rows, result.rows.shape[1], given.habits.terms.shape[1]
    guarded, offsets, steps, products = np.empty((3, width)), np.empty(width), np.empty(width), np.empty(terms + width)
    for segment, owner in enumerate(segments.owners):
        own = words[owner, at : at + width * WORDS].reshape(width, WORDS)
        table = words[owner, at + width * WORDS :][: terms * (terms + width)].reshape(terms, terms + width)
        for t in range(segments.bounds[segment], segments.bounds[segment + 1]):
            doubt = _less_habits(own, table, given.habits, t, products, result) if terms else 0.0
            fewest, gross = np.inf, False
            for j in range(width):
                guarded[LEVEL, j] = offsets[j] = np.nan
                if np.isnan(rows[t, j]) or given.breaks[t]:
                    own[j, LAST] = np.nan
                if np.isnan(rows[t, j]):
                    continue
                value = min(max(rows[t, j], -LARGEST_VALUE), LARGEST_VALUE)
                offset, step, own[j, LAST] = value - own[j, MEAN], abs(value - own[j, LAST]), value
                fewest = min(fewest, own[j, ROWS])
                if own[j, ROWS] < FIRST_ROWS:
                    _gather(own, j, value)
                    if terms:  # they stay 0 until the first rows are in
                        own[j, STEP] /= given.habits.spreads[t, j]
                        own[j, DEVIATION] /= given.habits.spreads[t, j]
                    rows[t, j] = typical.centre[j]
                    continue
                size = _size(own, j, typical, moves)
                result.means[t, j] = own[j, MEAN] + (products[terms + j] if terms else 0.0)
                result.spreads[t, j] = size * typical.scale[j] * (given.habits.spreads[t, j] if terms else 1.0)
                limit = typical.limit[j] * typical.scale[j] * size
                offsets[j] = min(max(offset, -limit), limit)
                steps[j] = step if np.isnan(step) else min(step, 2 * limit)
                if own[j, STEP] == 0 and (moves or (typical.step[j] > 0 and own[j, ROWS] < LEARNING_ROWS)):
                    # It has not moved yet, so there is no size to judge this move by.
                    offset, offsets[j], steps[j] = offsets[j] / 2, offset, step
                elif own[j, ROWS] < ROUGH_ROWS:
                    gross |= abs(offset) > 2 * limit  # the size is too rough for any finer judgement
                else:
                    guarded[LEVEL, j] = offsets[j] / size / typical.scale[j]
                    relative = steps[j] / size / typical.step[j]
                    guarded[STEP_SIZE, j] = (relative - 1) / typical.step_spread[j] if typical.step[j] else np.nan
                rows[t, j] = typical.centre[j] + offset / size
            seen = max(fewest - FIRST_ROWS + 1, 0.0)
            result.trust[t] = 1 - _HALF_TRUST_ROWS / (seen + _HALF_TRUST_ROWS)

            weight = 1.0 if moves else 0.0 if gross else _agreement(own, guarded, typical, doubt)
            weight = weight if gross else max(weight, min((doubt / _LEARNED_DOUBT) ** 4, 1.0))
            for j in range(width):
                if not np.isnan(offsets[j]):
                    own[j, ROWS] += weight
                    rate = weight / (min(own[j, ROWS], _MOVING_MEMORY_ROWS) if moves else own[j, ROWS])
                    own[j, MEAN] += rate * offsets[j]
                    own[j, DEVIATION] += rate * (abs(offsets[j]) - own[j, DEVIATION])
                    if not np.isnan(steps[j]):
                        own[j, STEP] += rate * (steps[j] - own[j, STEP])
            if terms:
                _learn_habits(table, products, offsets, given.habits.spreads[t], doubt, weight)
        most = 0.0
        for j in range(width):
            most = max(most, own[j, ROWS])
        result.learning[segment] = most < LEARNING_ROWS
