"""One feature's members. Each is the paper's CUSUM for one side of one signal, at a time scale of S rows.

With e the signal's distance from its centre, and σ the scale of its S-row average, the Gaussian diffusion statistic
against a shift of K·σ is

    Z = K / (2S − 1) · (e / σ − K / 2),        Y = max(0, Y + Z)

The stream learns σ from an eighth moment. So σ is a standard deviation on steady noise, and nearly a record on a
signal that spikes or wanders. A member is *steady* if averaging makes its signal much quieter. Such a member learns
nothing while its sum is up, so a small or slow change can't widen the scale that judges it. Any other member gives a
gross sum a whole block of rows to raise its alarm, wherever in a block the change began.
"""

from typing import Annotated, Any

import numpy as np

from diffusum.core.arrays import Floats, Floats32, lean
from diffusum.core.schema import struct

SIGNALS = LEVEL, SEASONAL, STEP, JUMP, STEP_SIZE, RESIDUAL, REPEAT = (0, 1, 2, 3, 4, 5, 6)  # see `features`
SPANS = {
    LEVEL: (1, 4, 16, 64, 256),
    SEASONAL: (1, 4, 16, 64),
    STEP: (1,),
    JUMP: (1,),
    STEP_SIZE: (16, 128),
    RESIDUAL: (16, 64),
    REPEAT: (16,),
}
K = 5.8
UP, DOWN = range(2)
BLOCK_ROWS = 8  # after which a member learns them, so that no row is judged by itself
LARGEST = 1e30  # whose eighth power is finite

SIGNAL_OF = np.array([signal for signal, spans in SPANS.items() for _ in spans])
SPAN_OF = np.concatenate(list(SPANS.values())).astype(np.float32)
GAIN_OF = (K / (2 * SPAN_OF - 1)).astype(np.float32)
FIRST_OF = np.cumsum([0, *map(len, SPANS.values())])  # each signal's first member
SMOOTHED_OF = FIRST_OF[:-1] + [np.searchsorted(spans, 16, "right") - 1 for spans in SPANS.values()]  # up to 16 rows
MEMBERS, SIGNAL_COUNT = len(SPAN_OF), len(SIGNALS)
SPREAD_OF_A_DEVIATION = 1.25  # a Gaussian's standard deviation over its mean distance from the centre
_HALF_EIGHTH_MOMENT = 52.5  # of a Gaussian
_RATE_OF, _ROOT_RATE_OF, _ONE_STEP_IN = 1 / SPAN_OF, SPAN_OF**-0.5, SPAN_OF**-0.75
_ZERO, _ONE, _HALF_K, _TINY, _MOST, _LARGEST = map(np.float32, (0, 1, K / 2, 1 / LARGEST, 1e9, LARGEST))


@struct
class Tuning:
    memory_rows: float = 1500
    memory_spans: float = 48  # a slow member remembers at least so many of its spans
    centre_memory_rows: float = 2000
    first_rows: float = 32  # a member only learns for so many rows,
    first_spans: float = 2  # and for so many of its spans
    youth_rows: float = 10  # a scale is widened by these over the member's rows,
    youth_spans: float = 10  # and by so many of its spans,
    youth_lags: float = 10  # and of the rows over which its signal is smooth
    rough_lags: float = 25  # a feature that takes more rows than this to cross its own spread is smooth,
    smooth_rows_a_lag: float = 3  # and its scales are doubled at an age of so many rows for each further one,
    most_smooth_rows: float = 300  # or of these
    new_centre_spans: float = 4  # likewise over the rows of a centre that is younger than the member
    most_youth: float = 4
    other_side: float = 0.42  # the weight of the other side's scale
    most_scales: float = 3  # a block's own size is at most so many scales, once it has been learned
    steady: float = 0.6  # the most that a steady member's scale is of its signal's standard deviation
    hold_sum: float = 3
    hold_spans: float = 8  # after which a member that has raised no alarm learns after all
    gross_sum: float = 30  # from which any member holds for one block, if the sum is younger than that
    useful_calendar: float = 1.0  # the most that the seasonal scale may be of the level's
    calendar_youth_rows: float = 50
    trend: float = 0.7  # how one-sided the level's long average may be, in its single rows' scale
    unsteady_residual: float = 2  # widens those members, which drift with the weights behind them
    clipped_span: float = 16  # from which a member takes a row
    most_deviations: float = 6  # as no further out than this, so that it doesn't answer to one spike
    discount: float = 0.4  # an unsteady sum is divided by 1 + this for each span of its age, since its signal wanders
    light_tail: float = 1.3  # the most that the jumps' scale is of their standard deviation, if they have no spikes
    light_rows: float = 250
    jump_margin: float = (
        20  # what such a feature's jump has beyond this counts as steady, whatever the other features do
    )
    least_residual: float = 0.03  # of the feature's own deviation: no relation is trusted more finely
    least_average: float = 0.6  # over the span's root, in deviations, since a counter's jitter cancels in an average
    step_floor: float = 0.35  # the least scale, in the smallest step that the feature has taken
    repeat_floor: float = 0.1
    least_repeats: float = 0.15  # so that a feature that seldom repeats is steady in that
    ordinary_growth: float = 1.75  # an incident that grew a scale by no more is learned in full
    young_rows: float = 300  # before which far more is ordinary
    first_growth: float = 1.1  # what a larger one leaves,
    repeated_growth: float = 2  # or if the like has come before
    refused_memory_rows: float = 6000


@struct
class Bank:
    sums: Annotated[Floats32, "f4", (2, MEMBERS)]
    ages: Annotated[Floats32, "f4", (2, MEMBERS)]  # rows since the sum stood at zero
    weights: Annotated[Floats32, "f4", (2, MEMBERS)]  # 1 / σ as it is used; 0 while the member only learns
    averages: Annotated[Floats32, "f4", MEMBERS]
    limits: Annotated[Floats32, "f4", MEMBERS]  # of what one row counts for; 0 for none
    steady: Annotated[Any, "u1", MEMBERS]
    jump_margin: float = np.inf
    centres: Annotated[Floats, float, SIGNAL_COUNT]
    deviations: Annotated[Floats, float, SIGNAL_COUNT]  # the mean distance from the centre
    centre_rows: Annotated[Floats32, "f4", SIGNAL_COUNT]
    # Sums over the rows that have yet to be learned.
    pending_moments: Annotated[Floats, float, (2, MEMBERS)]
    pending_rows: Annotated[Floats32, "f4", MEMBERS]
    block_offsets: Annotated[Floats32, "f4", SIGNAL_COUNT]
    block_distances: Annotated[Floats32, "f4", SIGNAL_COUNT]
    block_rows: Annotated[Floats32, "f4", SIGNAL_COUNT]
    rows: Annotated[Floats32, "f4", MEMBERS]
    scales: Annotated[Floats32, "f4", (2, MEMBERS)]
    # The normal that an incident leaves: these two are from when the feature was last calm.
    saved_scales: Annotated[Floats32, "f4", (2, MEMBERS)]
    saved_centres: Annotated[Floats, float, SIGNAL_COUNT]
    refused_scales: Annotated[Floats32, "f4", (2, MEMBERS)]  # what past incidents would have taught
    earlier_scales: Annotated[Floats32, "f4", (2, MEMBERS)]  # from before the last one taught anything


@lean
def centred(bank: Bank, signal: int, value: float, tuning: Tuning) -> float:
    """A signal's distance from its centre. A new centre is the mean so far."""
    if bank.centre_rows[signal] < tuning.first_rows and not np.isnan(value):
        bank.centre_rows[signal] += 1
        bank.centres[signal] += (value - bank.centres[signal]) / bank.centre_rows[signal]
        bank.saved_centres[signal] = bank.centres[signal]
    offset = value - bank.centres[signal]
    return float(LARGEST if offset > LARGEST else -LARGEST if offset < -LARGEST else offset)


@lean
def advance(bank: Bank, signals: Floats, row: Floats32, discount: float) -> tuple[float, float]:
    """Take one row's centred signals, NaN where absent. Gives the largest unsteady sum, and the largest steady.

    `row` is room for a value for each member.
    """
    for s in range(SIGNAL_COUNT):
        if not np.isnan(signals[s]):
            reach = (
                max(8 * bank.deviations[s], 2 * bank.scales[UP, FIRST_OF[s]], 2 * bank.scales[DOWN, FIRST_OF[s]])
                or LARGEST
            )
            bank.block_offsets[s] += min(max(signals[s], -reach), reach)
            bank.block_distances[s] += min(abs(signals[s]), reach)
            bank.block_rows[s] += 1
    for m in range(MEMBERS):
        row[m] = signals[SIGNAL_OF[m]]
    for m in range(MEMBERS):
        limit = bank.limits[m] if bank.limits[m] else _LARGEST
        row[m] = limit if row[m] > limit else -limit if row[m] < -limit else row[m]
    for m in range(MEMBERS):  # these loops are short and without branches, so that they are vectorised
        present, offset = (_ONE, row[m]) if row[m] == row[m] else (_ZERO, _ZERO)
        average = bank.averages[m] + present * _RATE_OF[m] * (offset - bank.averages[m])
        bank.averages[m] = average if abs(average) > _TINY else _ZERO  # subnormal numbers are slow
        bank.pending_rows[m] += present
    for m in range(MEMBERS):
        exact = np.float64(bank.averages[m] * (_ONE if row[m] == row[m] else _ZERO))
        eighth = ((exact * exact) * (exact * exact)) * ((exact * exact) * (exact * exact))
        bank.pending_moments[UP, m] += eighth if exact > 0 else 0.0
        bank.pending_moments[DOWN, m] += eighth if exact < 0 else 0.0
    for m in range(MEMBERS):
        present, offset = (_ONE, row[m]) if row[m] == row[m] else (_ZERO, _ZERO)
        up = bank.sums[UP, m] + present * GAIN_OF[m] * (offset * bank.weights[UP, m] - _HALF_K)
        down = bank.sums[DOWN, m] - present * GAIN_OF[m] * (offset * bank.weights[DOWN, m] + _HALF_K)
        up, down = up if up > _ZERO else _ZERO, down if down > _ZERO else _ZERO
        up, down = up if up < _MOST else _MOST, down if down < _MOST else _MOST
        age_up, age_down = bank.ages[UP, m] + _ONE, bank.ages[DOWN, m] + _ONE
        bank.sums[UP, m], bank.ages[UP, m] = up, age_up if up > _ZERO else _ZERO
        bank.sums[DOWN, m], bank.ages[DOWN, m] = down, age_down if down > _ZERO else _ZERO
        total, age = (up, age_up) if up > down else (down, age_down)
        spans = _RATE_OF[m] * np.float32(1 - bank.steady[m]) * (age - _ONE)
        row[m] = present * total / (_ONE + np.float32(discount) * spans)
    unsteady = steady = _ZERO
    for m in range(MEMBERS):
        of_steady = row[m] * np.float32(bank.steady[m])
        unsteady, steady = max(unsteady, row[m] - of_steady), max(steady, of_steady)
    return float(unsteady), max(float(steady), row[FIRST_OF[JUMP]] - bank.jump_margin)


@lean
def learn(bank: Bank, tuning: Tuning, in_incident: bool) -> bool:
    """Learn the rows since the last block, but for those of members that hold. True if the feature is calm.

    In an incident no member holds, so that a further change is judged by how far this one goes. The centres stay.
    """
    calm, holding, quickest = not in_incident, 0, tuning.most_scales**-8
    for m in range(MEMBERS):
        pending, top = bank.pending_rows[m], UP if bank.sums[UP, m] > bank.sums[DOWN, m] else DOWN
        is_up = bank.sums[top, m] >= tuning.hold_sum
        is_new = bank.sums[top, m] >= tuning.gross_sum and bank.ages[top, m] < BLOCK_ROWS and pending <= BLOCK_ROWS
        calm &= not is_up
        if not in_incident and (is_new or (is_up and bank.steady[m] and pending < tuning.hold_spans * SPAN_OF[m])):
            holding |= 1 << SIGNAL_OF[m]
        elif is_up or 4 * pending >= SPAN_OF[m]:  # a slow member has little to learn from each block
            bank.rows[m], bank.pending_rows[m] = min(bank.rows[m] + pending, 1e6), 0
            rate = min(pending / min(bank.rows[m], max(tuning.memory_rows, tuning.memory_spans * SPAN_OF[m])), 1.0)
            gain = rate / _HALF_EIGHTH_MOMENT / max(pending, 1.0)
            for side in range(2):
                moment, fourth = bank.pending_moments[side, m], (np.float64(bank.scales[side, m]) ** 2) ** 2
                eighth = max((1 - rate) * fourth * fourth + gain * moment, quickest * moment / max(pending, 1.0))
                bank.scales[side, m], bank.pending_moments[side, m] = np.sqrt(np.sqrt(np.sqrt(eighth))), 0.0
                bank.scales[side, m] = max(bank.scales[side, m], bank.saved_scales[side, m] * in_incident)
                bank.sums[side, m] *= not is_up
    for s in range(SIGNAL_COUNT):
        rows = bank.block_rows[s]
        if rows and not (holding >> s & 1 or in_incident):
            if bank.centre_rows[s] >= tuning.first_rows:
                bank.centre_rows[s] = min(bank.centre_rows[s] + rows, tuning.centre_memory_rows)
                bank.centres[s] += bank.block_offsets[s] / bank.centre_rows[s]
            bank.deviations[s] += (bank.block_distances[s] - rows * bank.deviations[s]) / max(bank.centre_rows[s], rows)
        bank.block_offsets[s] = bank.block_distances[s] = bank.block_rows[s] = 0
    return calm


@lean
def _width(bank: Bank, m: int) -> float:
    return float(bank.scales[UP, m]) + float(bank.scales[DOWN, m])


@lean
def _is_calendar_useful(bank: Bank, tuning: Tuning) -> bool:
    """Not if the level alone does as well, nor if it has a trend, which the calendar would take for a pattern."""
    level, slow, seasonal = FIRST_OF[LEVEL], SMOOTHED_OF[LEVEL] + 1, FIRST_OF[SEASONAL]
    has_trend = abs(bank.scales[UP, slow] - bank.scales[DOWN, slow]) > tuning.trend * _width(bank, level)
    youth = 1 + tuning.calendar_youth_rows / (bank.rows[seasonal] + 1)
    return youth * _width(bank, seasonal) < tuning.useful_calendar * _width(bank, level) and not has_trend


@lean
def _smooth_rows(bank: Bank, tuning: Tuning) -> float:
    """The age up to which a smooth feature's rows are too few to judge it by.

    A short record of one shows a slope or two, and so says little even of its steps and repeats. Its correlation
    time is about the square of its deviation over its mean step, as for a random walk.
    """
    step = bank.centres[STEP_SIZE]
    lags = min(bank.deviations[LEVEL] / step, LARGEST) ** 2 if step > 0 else 0.0
    return float(min(tuning.smooth_rows_a_lag * max(lags - tuning.rough_lags, 0.0), tuning.most_smooth_rows))


@lean
def weigh(bank: Bank, tuning: Tuning, resolution: float, least_scale: float, in_incident: bool) -> None:
    """Set the scales that are used. None is below `least_scale`, nor so fine that one step of `resolution` alarms."""
    jump, spread = FIRST_OF[JUMP], SPREAD_OF_A_DEVIATION * bank.deviations[JUMP]
    is_light = bank.rows[jump] >= tuning.light_rows and _width(bank, jump) < 2 * tuning.light_tail * spread
    bank.jump_margin = tuning.jump_margin if is_light else np.inf
    smooth_rows = _smooth_rows(bank, tuning)
    for s in range(SIGNAL_COUNT):
        first, smoothed = FIRST_OF[s], SMOOTHED_OF[s]
        kept = min((_width(bank, smoothed) / (_width(bank, first) + 1 / LARGEST)) ** 2, 0.95) * (smoothed != first)
        doubt = tuning.youth_rows + tuning.youth_lags * SPAN_OF[smoothed] * kept / (1 - kept)
        judges = bank.centre_rows[s] >= tuning.first_rows
        if s == SEASONAL:  # an incident's scales say nothing of the calendar
            judges &= bank.weights[UP, first] > 0 if in_incident else _is_calendar_useful(bank, tuning)
        least = max(least_scale, 1 / LARGEST)
        least_row = tuning.least_residual * bank.deviations[LEVEL] if s == RESIDUAL else 0.0
        least_average = max(least_row, tuning.least_average * bank.deviations[s])
        for m in range(first, FIRST_OF[s + 1]):
            up, down, span = bank.scales[UP, m], bank.scales[DOWN, m], SPAN_OF[m]
            limit = tuning.most_deviations * max(bank.deviations[s], resolution / 2, least_scale, least_row)
            bank.limits[m] = min(limit, LARGEST) if span >= tuning.clipped_span and s != REPEAT else 0.0
            if not judges or bank.rows[m] < max(tuning.first_rows, tuning.first_spans * span):
                bank.weights[UP, m] = bank.weights[DOWN, m] = 0
                continue
            if not bank.sums[UP, m] + bank.sums[DOWN, m]:
                deviation = tuning.least_repeats if s == REPEAT else resolution / 4
                spread = SPREAD_OF_A_DEVIATION * max(bank.deviations[s], deviation)
                bank.steady[m] = span >= 16 and max(up, down) < tuning.steady * spread
            widened = min(1 + (doubt + tuning.youth_spans * span) / bank.rows[m], tuning.most_youth)
            widened *= tuning.unsteady_residual if s == RESIDUAL and not bank.steady[m] else 1.0
            widened *= 1 + tuning.new_centre_spans * span * max(
                1 / bank.centre_rows[s] - 1 / min(bank.rows[m], tuning.centre_memory_rows), 0.0
            )
            floor = max(
                tuning.step_floor * resolution * (_ONE_STEP_IN[m] if span >= 16 else 1.0),
                least,
                least_average * _ROOT_RATE_OF[m],
            )
            floor = tuning.repeat_floor if s == REPEAT else 2 * floor if s in (SEASONAL, STEP_SIZE) else floor
            smooth = min(1 + (smooth_rows / bank.rows[m]) ** 2, tuning.most_youth)
            widened, floor = smooth * widened, smooth * floor
            bank.weights[UP, m] = 1 / max(widened * (up + tuning.other_side * (down - up)), floor)
            bank.weights[DOWN, m] = (s != REPEAT) / max(widened * (down + tuning.other_side * (up - down)), floor)


@lean
def save(bank: Bank, fade: float) -> None:
    """Make what the feature has learned its normal."""
    for s in range(SIGNAL_COUNT):
        bank.saved_centres[s] = bank.centres[s]
    for side in range(2):
        for m in range(MEMBERS):
            bank.saved_scales[side, m] = bank.scales[side, m]
            bank.refused_scales[side, m] *= fade * (bank.refused_scales[side, m] > _TINY)


@lean
def discard(bank: Bank, signal: int) -> None:
    """Drop the evidence of a signal's members, and the rows that they have yet to learn."""
    bank.block_offsets[signal] = bank.block_distances[signal] = bank.block_rows[signal] = 0
    for m in range(FIRST_OF[signal], FIRST_OF[signal + 1]):
        bank.averages[m] = bank.pending_rows[m] = 0
        for side in range(2):
            bank.sums[side, m] = bank.pending_moments[side, m] = 0


@lean
def relearn_centre(bank: Bank, signal: int) -> None:
    """From the next rows, which its members don't judge."""
    bank.centre_rows[signal] = 0


@lean
def restore(bank: Bank, tuning: Tuning, leeway: float, recurrences: float) -> None:
    """Undo what an incident has taught, unless it was ordinary or has come before. With no `leeway`, undo it all."""
    growth = tuning.repeated_growth**recurrences
    for s in range(SIGNAL_COUNT):
        discard(bank, s)
        bank.centres[s] = bank.saved_centres[s]
    for side in range(2):
        for m in range(MEMBERS):
            saved, taught = bank.saved_scales[side, m], bank.scales[side, m]
            bank.earlier_scales[side, m] = bank.scales[side, m] = saved
            if leeway:
                repeated = min(bank.refused_scales[side, m], growth * saved if saved else taught)
                is_ordinary = (
                    taught / leeway / (1 + (tuning.young_rows / (bank.rows[m] + 1)) ** 4)
                    <= tuning.ordinary_growth * saved + _TINY
                )
                bank.scales[side, m] = (
                    taught if is_ordinary else min(taught, max(tuning.first_growth * saved, repeated))
                )
                bank.refused_scales[side, m] = max(bank.refused_scales[side, m], taught)
