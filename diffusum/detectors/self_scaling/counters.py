"""Tells a counter, or a quantity that grows steadily, from a gauge. The first two are watched as their rate.

A feature *accumulates* if nearly all of its movement has been upwards, by uneven amounts. A gauge that drifts up
smoothly is not taken for one. A counter's fall to near zero is a reset, and gives no value.
"""

import numpy as np

from diffusum.core.arrays import lean
from diffusum.core.schema import struct


@struct
class Tuning:
    memory_rows: float = 4000
    first_rows: float = 24
    fewest_rises: float = 6  # if it has never fallen
    fewest_uneven_rises: float = 40  # if it has
    begins: float = 0.7  # net movement over all movement, from which it accumulates
    ends: float = 0.5
    least_unevenness: float = 0.02  # the mean change of a step, over the mean step
    most_unevenness: float = 0.2  # that one step counts for, so a line that bends now and then is even
    even_rows: float = 3000  # after which even steps will do
    rises_a_run: float = 3  # before which a fall to zero is a switch and not a reset
    reset: float = 0.1  # of its last value, below which a counter has been reset


@struct
class Counter:
    last: float = np.nan
    elapsed: float  # since then, in seconds or else in rows
    last_step: float
    rows: float
    rises: float  # these four are fading sums
    risen: float
    fallen: float
    unevenness: float
    run: int  # rises since it last fell
    was_reset: bool
    accumulates: bool
    is_declared: bool  # by a user's rule
    declared_to_count: bool


@lean
def _is_reset(counter: Counter, value: float, last: float, tuning: Tuning) -> bool:
    if counter.declared_to_count:
        return value < last
    has_counted = not counter.fallen and (counter.accumulates or counter.run >= tuning.rises_a_run)
    return has_counted and 0 <= value < min(last, max(tuning.reset * last, 2 * counter.risen / counter.rises))


@lean
def advance(counter: Counter, value: float, tuning: Tuning) -> float:
    """The value to watch: itself, or its rise for each unit of the time elapsed."""
    last, elapsed, counter.last, counter.elapsed = counter.last, counter.elapsed, value, 0.0
    step = value - last
    is_reset = _is_reset(counter, value, last, tuning)
    counter.run, counter.was_reset = 0 if step < 0 else counter.run + (step > 0), counter.was_reset or is_reset
    if np.isnan(step) or is_reset:
        return np.nan if counter.accumulates or (is_reset and changes_kind(counter, tuning)) else value
    keep = 1 - 1 / tuning.memory_rows
    counter.rows += 1
    counter.rises = keep * counter.rises + (step > 0)
    counter.risen, counter.fallen = keep * counter.risen + max(step, 0.0), keep * counter.fallen + max(-step, 0.0)
    counter.unevenness = keep * counter.unevenness + (
        min(abs(step - counter.last_step), tuning.most_unevenness * abs(step)) if counter.rows > 1 else 0.0
    )
    counter.last_step = step
    return value if not counter.accumulates else step / elapsed if elapsed > 0 else np.nan


@lean
def changes_kind(counter: Counter, tuning: Tuning) -> bool:
    if counter.is_declared:
        return counter.accumulates != counter.declared_to_count
    net = (counter.risen - counter.fallen) / (counter.risen + counter.fallen + 1e-300)
    if counter.accumulates:
        return net < tuning.ends
    enough = counter.rises >= (tuning.fewest_uneven_rises if counter.fallen else tuning.fewest_rises)
    uneven = (
        counter.unevenness > tuning.least_unevenness * counter.risen
        or counter.rows > tuning.even_rows
        or counter.was_reset
    )
    return counter.rows >= tuning.first_rows and enough and uneven and net > tuning.begins
