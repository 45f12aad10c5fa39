"""How a feature's part in an incident ends. Only the normal that it left can say that it has recovered.

At the alarm the feature takes a copy of the member that showed the change. The copy's sum is capped, and the feature
has recovered once that has drained and stayed down for a while. Each relapse doubles the wait, so a fault that comes
and goes is one incident. If the feature stays away, what happens depends on how far:

    mild      it is adapted to after some 100 rows
    gross     single rows lie far outside the normal; it is adapted to when `adapt_after` has passed
    stopped   it is stuck, or near zero where it never was; it is adapted to only if the user has set `adapt_after`
"""

import numpy as np

from diffusum.core.arrays import Floats, lean
from diffusum.core.schema import struct
from diffusum.detectors.self_scaling import bank, calendar, features, schedule
from diffusum.detectors.self_scaling.bank import (
    DOWN,
    FIRST_OF,
    JUMP,
    LEVEL,
    REPEAT,
    RESIDUAL,
    SEASONAL,
    SMOOTHED_OF,
    STEP,
    STEP_SIZE,
    UP,
    K,
)
from diffusum.detectors.self_scaling.calendar import DAY_S, HOUR_S
from diffusum.detectors.self_scaling.features import Feature
from diffusum.detectors.self_scaling.schedule import DAILY, NO_JOB

GOES_ON, RECOVERED, ADAPTED = range(3)
_SHIFT_ROWS = 32  # that a new level is the average of
_ANY = np.inf  # a leeway under which whatever happened is ordinary


@struct
class Tuning:
    cap: float = 8  # of the copy's sum
    nearer: float = 0.7  # the copy looks for a smaller shift than the member did, which only just saw it
    patience_rows: float = 30
    most_patience_rows: float = 240
    relapse_rows: float = 8  # quiet rows after which a gross row is a relapse
    relapse_patiences: float = 4  # a new incident so soon after a gross or a lasting one is a relapse too
    mild_rows: float = 100
    gross: float = 7  # in scales of single rows,
    gross_youth_rows: float = 300  # widened by these over the feature's rows,
    gross_spikiness: float = 0.3  # and by this power of that scale over the standard deviation
    further: float = 1.5  # a feature in an incident alarms again only beyond so many times its peak,
    further_spreads: float = 5  # and so many standard deviations
    adapt_after_s: float = DAY_S
    stuck_rows: float = 16
    near_zero: float = 0.05  # of its lowest value,
    surely_zero: float = 0.025  # or this, once it has shown that it can still move
    # How much more than usual an incident may teach the scales.
    mild_leeway: float = 2
    brief_leeway: float = 1.5
    brief_rows: float = 3
    infant_rows: float = 250  # before which nearly any incident is ordinary
    mature_rows: float = 1500  # before which any mild incident is ordinary
    catching_up: float = 0.5  # the share of a wandering level's shift that its centre takes when it is adapted to,
    catching_up_rows: float = 200  # and what the centre is then worth
    other_noise: float = 1.5  # the factor by which a new level's steps must differ for its scales to
    pause_s: float = 2 * HOUR_S  # that parts two runs of a job


@struct
class Excursion:
    """A feature's part in the open incidents."""

    slots: int  # a bit for each; 0 if it has none
    # The copy of the member.
    signal: int
    sign: float
    origin: float
    weight: float
    gain: float
    total: float
    gross_offset: float
    # Counts of its rows.
    rows: float
    elapsed_s: float
    away_rows: float
    quiet_rows: float
    mild_rows: float
    moving_rows: float  # since it last counted as stopped
    last_offset: float
    peak: float
    # Recent averages, for adapting to it.
    shift: float
    scatter: float  # around the shift
    step_size: float
    # The present run, for the schedule.
    start: float
    end: float
    low: float
    high: float
    was_gross: bool
    has_rested: bool  # since it was last gross
    has_relapsed: bool
    has_moved: bool  # after it had stopped
    at_new_hours: bool  # it began on the feature's first day
    is_job: bool
    is_fault: bool  # as an operator has said


@lean
def begin(
    excursion: Excursion,
    feature: Feature,
    signals: Floats,
    side: int,
    m: int,
    seconds: float,
    step_s: float,
    tuning: Tuning,
) -> None:
    """Copy member m, which has shown a change. A step says nothing of how it ends, so the level stands in for it."""
    members, signal = feature.bank, bank.SIGNAL_OF[m]
    excursion.start, excursion.end = seconds - (members.ages[side, m] - 1) * step_s, seconds
    excursion.weight = members.weights[side, m]
    if signal in (STEP, JUMP):
        signal = LEVEL if np.isnan(feature.relative_spread) else SEASONAL
        m, before = FIRST_OF[signal], members.averages[SMOOTHED_OF[signal]]
        jump, excursion.weight = abs(signals[signal] - before), members.weights[side, m]
        if jump * excursion.weight < K:  # a level that wanders has a wide scale, so half the jump must be undone
            excursion.origin, excursion.weight = before, tuning.nearer * K / max(jump, 1 / bank.LARGEST)
    excursion.signal, excursion.sign, excursion.gain, excursion.total = (
        signal,
        1 - 2 * side,
        bank.GAIN_OF[m],
        tuning.cap,
    )
    single = FIRST_OF[STEP if signal == STEP_SIZE else signal]
    spread, scale = (
        bank.SPREAD_OF_A_DEVIATION * members.deviations[signal],
        max(members.scales[UP, single], members.scales[DOWN, single]),
    )
    scale = max(
        scale,
        spread,
        feature.resolution / 2,
        tuning.nearer / excursion.weight if excursion.weight and not excursion.origin else 0.0,
    )
    spikiness = min(max(scale / spread, 1.0), 100.0) ** tuning.gross_spikiness if spread else 1.0
    excursion.gross_offset = tuning.gross * scale * spikiness * (1 + tuning.gross_youth_rows / (feature.rows + 1))
    excursion.moving_rows, excursion.at_new_hours = np.inf, not np.isnan(seconds) and feature.rows * step_s < DAY_S
    is_relapse = feature.rows - feature.ended_rows < tuning.relapse_patiences * feature.patience
    feature.patience = min(2 * feature.patience, tuning.most_patience_rows) if is_relapse else tuning.patience_rows
    feature.in_incident, feature.adapted_by = True, 0.0


@lean
def has_gone_further(excursion: Excursion, feature: Feature, tuning: Tuning) -> bool:
    offset = feature.value - feature.expected
    has_crossed = offset * excursion.shift < 0 and abs(offset) > abs(excursion.shift)
    is_far = abs(offset) > tuning.further_spreads * features.spread_of(feature)
    return is_far and (abs(offset) > tuning.further * excursion.peak or has_crossed)


@lean
def _has_stopped(excursion: Excursion, feature: Feature, tuning: Tuning) -> bool:
    usually_moves = 10 * feature.longest_run < feature.rows - feature.repeats
    stuck = usually_moves and feature.repeats >= max(tuning.stuck_rows, 2 * feature.longest_run)
    share = abs(feature.value) / feature.lowest if 0 < feature.lowest < np.inf else np.inf
    excursion.has_moved |= share > 0.5 and excursion.moving_rows < np.inf
    return stuck or share < (tuning.surely_zero if excursion.has_moved else tuning.near_zero)


@lean
def advance(excursion: Excursion, feature: Feature, signals: Floats, seconds: float, tuning: Tuning) -> None:
    """Take a row that has a value."""
    offset = excursion.sign * (signals[excursion.signal] - excursion.origin)
    offset = 0.0 if feature.scheduled and np.isnan(offset) else offset
    if excursion.signal in (LEVEL, SEASONAL) and -offset > excursion.gross_offset < -excursion.last_offset:
        # It has crossed to the other side, which is no recovery.
        excursion.sign, excursion.last_offset, offset = -excursion.sign, -excursion.last_offset, -offset
        excursion.total = tuning.cap
    stopped = not feature.scheduled and _has_stopped(excursion, feature, tuning)
    gross = stopped or (offset > excursion.gross_offset and excursion.last_offset > excursion.gross_offset / 2)
    excursion.rows += 1
    excursion.moving_rows, excursion.mild_rows = (
        0 if stopped else excursion.moving_rows + 1,
        0 if gross else excursion.mild_rows + 1,
    )
    excursion.was_gross, excursion.last_offset = excursion.was_gross or gross, offset
    excursion.peak = max(excursion.peak, abs(feature.value - feature.expected))
    excursion.scatter += (
        abs(feature.value - feature.expected - excursion.shift) * (excursion.rows > 1) - excursion.scatter
    ) / min(excursion.rows, 512)
    excursion.shift += (feature.value - feature.expected - excursion.shift) / min(excursion.rows, _SHIFT_ROWS)
    if not np.isnan(signals[STEP_SIZE]) and excursion.rows > 1:
        excursion.step_size += (signals[STEP_SIZE] - excursion.step_size) / min(excursion.rows - 1, _SHIFT_ROWS)
    if np.isnan(offset) and not stopped:
        return
    z = np.inf if stopped else excursion.gain * (offset * excursion.weight - tuning.nearer * K / 2)
    excursion.total = min(max(excursion.total + z, 0.0), tuning.cap)
    excursion.has_rested |= excursion.quiet_rows >= tuning.relapse_rows
    if gross and excursion.has_rested:
        excursion.has_relapsed, excursion.has_rested, excursion.quiet_rows = True, False, 0
        feature.patience = min(2 * feature.patience, tuning.most_patience_rows)
    if excursion.total < tuning.cap:
        excursion.quiet_rows += 1
        return
    excursion.away_rows, excursion.quiet_rows = excursion.away_rows + 1, 0
    excursion.start, excursion.end = excursion.start or seconds, seconds
    excursion.low = min(excursion.low, feature.value - feature.bank.centres[LEVEL])
    excursion.high = max(excursion.high, feature.value - feature.bank.centres[LEVEL])


@lean
def outcome(excursion: Excursion, feature: Feature, adapt_after_s: float, tuning: Tuning) -> int:
    """`adapt_after_s` is 0 for the default."""
    if not excursion.total and excursion.quiet_rows >= feature.patience:
        return RECOVERED
    is_back = not excursion.total and excursion.quiet_rows > tuning.relapse_rows and not excursion.has_relapsed
    is_kept = not adapt_after_s and (excursion.is_fault or excursion.moving_rows < feature.patience)
    excursion.elapsed_s *= not is_kept
    if is_back or is_kept or adapt_after_s == np.inf or excursion.rows < tuning.relapse_rows:
        return GOES_ON
    is_mild = (
        excursion.mild_rows >= tuning.mild_rows * feature.patience / tuning.patience_rows and not excursion.is_fault
    )
    is_away = excursion.has_relapsed or not excursion.was_gross or not excursion.quiet_rows
    is_due = is_away and excursion.elapsed_s >= (adapt_after_s or tuning.adapt_after_s)
    return ADAPTED if is_mild or is_due else GOES_ON


@lean
def end_run(excursion: Excursion, feature: Feature, tuning: schedule.Tuning) -> None:
    """The feature has been back for a while. If it left at this time before, it may be running a job."""
    if excursion.start > 0 and not excursion.is_fault:
        jobs = feature.schedule
        job = schedule.remember(jobs, excursion.start, excursion.end, excursion.low, excursion.high, tuning)
        excursion.is_job |= job != NO_JOB and jobs.runs[job] > 1
        if job != NO_JOB and jobs.runs[job] == tuning.runs and jobs.periods[job] == DAILY:
            calendar.forget_hours(feature.calendar, jobs.starts[job], jobs.starts[job] + jobs.lengths[job])
    excursion.start = excursion.low = excursion.high = 0.0


@lean
def _comes_and_goes(excursion: Excursion, feature: Feature) -> bool:
    is_scattered = excursion.scatter > max(abs(excursion.shift) / 4, 2 * feature.bank.deviations[LEVEL])
    return is_scattered or (excursion.was_gross and excursion.away_rows < excursion.rows / 2)


@lean
def _has_new_level(excursion: Excursion, feature: Feature, usual: int) -> bool:
    """Rather than having wandered further than it used to. `usual` is the signal that gives the expected value."""
    members, smoothed = feature.bank, SMOOTHED_OF[usual]
    is_steady = members.steady[smoothed] or members.steady[smoothed + 1] or not members.deviations[usual]
    is_clear = excursion.was_gross or excursion.signal in (STEP_SIZE, REPEAT)
    return bool(is_clear or (is_steady and excursion.signal != RESIDUAL)) and not _comes_and_goes(excursion, feature)


@lean
def _leeway(excursion: Excursion, feature: Feature, adapted: bool, plateau_s: float, tuning: Tuning) -> float:
    """How much more than usual the incident may teach the scales."""
    earlier_rows, has_stopped = feature.rows - excursion.rows + 1, excursion.moving_rows < np.inf
    is_young = earlier_rows < tuning.mature_rows
    if not adapted:
        if excursion.at_new_hours and excursion.elapsed_s >= plateau_s and not (has_stopped or excursion.is_fault):
            return _ANY  # its first day may show what every day holds
        if excursion.is_job or excursion.is_fault or (has_stopped and not is_young):
            return 0.0
    if is_young and not excursion.was_gross:
        return _ANY
    leeway = 1.0 if excursion.was_gross else tuning.mild_leeway
    leeway *= tuning.brief_leeway if excursion.away_rows <= tuning.brief_rows else 1.0
    return leeway * (1 + (tuning.infant_rows / earlier_rows) ** 4)


@lean
def end(excursion: Excursion, feature: Feature, adapted: bool, tuning: Tuning, of_feature: features.Tuning) -> None:
    """Put back the normal that the feature left. If it is `adapted` to, move that to where the feature now is."""
    members, usual = feature.bank, LEVEL if np.isnan(feature.relative_spread) else SEASONAL
    has_new_level = adapted and _has_new_level(excursion, feature, usual)
    leeway = _leeway(excursion, feature, adapted, of_feature.plateau_s, tuning)
    leeway = _ANY if adapted and (not has_new_level or excursion.signal == STEP_SIZE) else leeway
    feature.recurrences *= np.exp((feature.ended_rows - feature.rows) / of_feature.bank.refused_memory_rows)
    bank.restore(members, of_feature.bank, leeway, feature.recurrences)
    feature.recurrences += leeway > 0
    if has_new_level:
        _recentre(excursion, feature, tuning)
    elif adapted:  # the scales now cover what it does, and its centres must catch up
        for signal in range(bank.SIGNAL_COUNT):
            members.centre_rows[signal] = min(members.centre_rows[signal], tuning.catching_up_rows)
        members.centres[usual] += 0.0 if _comes_and_goes(excursion, feature) else tuning.catching_up * excursion.shift
    elif excursion.away_rows <= tuning.brief_rows and not feature.resolution:  # a constant's first step: a lone error
        feature.resolution = excursion.peak
    bank.save(feature.bank, 1.0)
    feature.in_incident, feature.ended_rows = False, feature.rows
    feature.recent = feature.recent if np.isnan(feature.value) else feature.value
    feature.patience *= excursion.was_gross or adapted
    features.weigh(feature, of_feature)


@lean
def _recentre(excursion: Excursion, feature: Feature, tuning: Tuning) -> None:
    members, feature.adapted_by = feature.bank, excursion.shift * (excursion.signal != STEP_SIZE)
    feature.moved_by += feature.adapted_by
    members.centres[LEVEL] += feature.adapted_by
    members.centres[SEASONAL] += feature.adapted_by
    members.centre_rows[LEVEL] = members.centre_rows[SEASONAL] = _SHIFT_ROWS
    if np.isnan(feature.relative_spread):  # the shift wasn't measured against the calendar
        members.centres[SEASONAL] -= feature.adapted_by * np.isnan(feature.calendar.relative)
        bank.relearn_centre(members, SEASONAL)
    usual = members.centres[STEP_SIZE]
    noisier = min(1 + excursion.step_size / usual, bank.LARGEST) if usual else 1.0
    if excursion.signal == STEP_SIZE or not 1 / tuning.other_noise < noisier < tuning.other_noise:
        for signal in range(REPEAT):
            members.deviations[signal] = min(noisier * members.deviations[signal], bank.LARGEST)
            for m in range(FIRST_OF[signal], FIRST_OF[signal + 1]):
                widened = max(noisier, 1.0) if excursion.signal != STEP_SIZE else 1.0
                for side in range(2):
                    members.scales[side, m] = min(widened * members.scales[side, m], bank.LARGEST)
                members.rows[m] *= signal != STEP_SIZE
        bank.relearn_centre(members, STEP_SIZE)
    members.centre_rows[REPEAT], feature.lowest = 0, min(feature.lowest, abs(feature.value))


@lean
def mark_fault(excursion: Excursion, feature: Feature, tuning: features.Tuning) -> None:
    """An open incident will teach nothing. One that has ended is unlearned, so a fault that has stayed alarms again."""
    members = feature.bank
    excursion.is_fault = feature.in_incident
    if not feature.in_incident:
        members.centres[LEVEL] -= feature.adapted_by
        members.centres[SEASONAL] -= feature.adapted_by
        feature.moved_by, feature.adapted_by, feature.recurrences = feature.moved_by - feature.adapted_by, 0.0, 0.0
        for side in range(2):
            for m in range(bank.MEMBERS):
                members.scales[side, m], members.refused_scales[side, m] = members.earlier_scales[side, m], 0
        bank.save(members, 1.0)
        features.weigh(feature, tuning)
