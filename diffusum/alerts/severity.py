"""Under a budget, which alarms are critical: at first, or later when their incident has grown.

An incident's *strength* is the peak, over its rows, of

    Σ log(1 + (z / 4)²)        z: a feature's distance from its expected value, in standard deviations

So many features that are far out outrank one that is further out. The stopping rule's statistic only breaks ties:
an alarm is raised as soon as that passes the threshold, so it says little of how large a change turns out to be.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from diffusum.alerts.budget import Budget
from diffusum.alerts.description import Recent
from diffusum.alerts.suppression import engine_id, residuals
from diffusum.core.arrays import Floats
from diffusum.detectors.feature_rules import Passes
from diffusum.events import BUILT_IN_CHANGES, LIMITS, Event, Feature

ESCALATED = "escalated"
_UNIT_SPREADS, _LEAST_SPREADS, _MOST_SPREADS = 4, 3, 300
_TIE_BREAK = 1e-3
_NEAR_ZERO, _FAR_FROM_ZERO_SPREADS = 0.05, 5


class Ranked(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A stream's newest incident, which is what its rows' strength is credited to."""

    incident: str
    """As the engine knows it."""
    onset: int
    second: float
    peak: float


class Moment(NamedTuple):
    """An event, or else a row at which the newest incident reached a new peak."""

    position: int
    event: Event | None
    ranked: Ranked | None = None


def strengths(rows: Recent, passes: Passes | None) -> Floats:
    """Of each row. With `passes`, only the features that their rules let alarm count."""
    x, (expected, spreads) = rows.x, rows.expected.swapaxes(0, 1)
    # A counter's expected value is relative to its own, so each row stands alone.
    sizes = np.abs(residuals(x, np.where(spreads < 0, x + expected, expected), np.abs(spreads, dtype=np.float64)))
    sizes *= (sizes > _LEAST_SPREADS) & (True if passes is None else passes != 0)  # so a wide stream gains nothing
    return np.asarray(np.log1p((sizes.clip(0, _MOST_SPREADS) / _UNIT_SPREADS) ** 2).sum(1))


def moments(
    events: Sequence[Event], path: Floats, first: int, ranked: Ranked | None, second_at: Callable[[int], float]
) -> Iterator[Moment]:
    """In order. `path` has the strengths of the rows from index `first` on. They don't depend on the budget."""
    at = first
    for event in (*events, None):
        stop = event.index if event else first + len(path)
        for row in (path[at - first : stop - first] > ranked.peak).nonzero()[0].tolist() if ranked else ():
            if ranked and (strength := float(path[at - first + row])) > ranked.peak:
                yield Moment(at + row, None, ranked := replace(ranked, peak=strength))
        if event and event.type == "alarm":
            peak = float(path[stop - first]) + _TIE_BREAK * math.log(2 + abs(event.statistic))
            at, ranked = stop + 1, Ranked(engine_id(event), event.onset, second_at(stop), peak)
        elif event:
            at, ranked = max(at, stop), None if ranked and ranked.incident == event.incident else ranked
        if event:
            yield Moment(stop, event, ranked)


def judge(moment: Moment, row: Recent, features: Sequence[str], second: float, budget: Budget, pages: float) -> None:
    """Give a new alarm its severity. The last of the rows is its own."""
    assert moment.event
    assert moment.ranked
    strength = math.inf if _always_pages(moment.event, row, features) else moment.ranked.peak
    moment.event.severity = "critical" if strength > budget.level(second, pages) else "warning"
    budget.record(second, strength)


def escalation(opened: Event, moment: Moment, second: float, budget: Budget, pages: float) -> Event | None:
    """An open incident has reached a new peak."""
    assert moment.ranked
    _, onset, began, peak = msgspec.structs.astuple(moment.ranked)
    passes = peak > budget.level(second, pages)
    budget.record(began, peak)
    if opened.severity == "critical" or not passes:
        return None
    lead = [Feature(one.name, one.direction, 1.0) for one in opened.features[:1]]
    changes = {"index": moment.position, "onset": onset, "features": lead, "cursor": None}
    return replace(opened, id=f"{opened.id}-{ESCALATED}", severity="critical", reason=ESCALATED, **changes)


def _always_pages(alarm: Event, row: Recent, features: Sequence[str]) -> bool:
    """A broken limit, a named fault, or a feature that has stopped: it is stuck, gone, or near zero."""
    is_named = alarm.change not in BUILT_IN_CHANGES + LIMITS
    if is_named or alarm.change in (*LIMITS, "stuck") or "-missing-" in alarm.id:
        return True
    j = features.index(alarm.features[0].name) if alarm.features else 0
    value, (expected, spread) = row.x[-1, j], row.expected[-1, :, j].astype(np.float64)
    return bool(abs(value) < _NEAR_ZERO * abs(expected) and abs(expected) > _FAR_FROM_ZERO_SPREADS * spread >= 0)
