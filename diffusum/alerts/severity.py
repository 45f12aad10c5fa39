"""Under a budget, which alarms are critical: at first, or later when their statistic has grown."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from diffusum.alerts.budget import Budget
from diffusum.alerts.description import Recent
from diffusum.alerts.suppression import engine_id
from diffusum.core.arrays import Floats
from diffusum.events import BUILT_IN_CHANGES, LIMITS, Event, Feature

ESCALATED = "escalated"
_NEAR_ZERO, _FAR_FROM_ZERO_SPREADS = 0.05, 5


class Ranked(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A stream's newest incident, which is what its statistic is about."""

    incident: str
    """As the engine knows it."""
    onset: int
    second: float
    peak: float


class Moment(NamedTuple):
    """An event, or else a row at which the newest incident's statistic reached a new peak."""

    position: int
    event: Event | None
    ranked: Ranked | None


def moments(
    events: Sequence[Event], path: Floats, first: int, ranked: Ranked | None, second_at: Callable[[int], float]
) -> Iterator[Moment]:
    """In order, for the rows from index `first` on. They don't depend on the budget."""
    at = first
    for event in (*events, None):
        stop = event.index if event else first + len(path)
        for row in (path[at - first : stop - first] > ranked.peak).nonzero()[0].tolist() if ranked else ():
            if ranked and (statistic := float(path[at - first + row])) > ranked.peak:
                yield Moment(at + row, None, ranked := replace(ranked, peak=statistic))
        if event and event.type == "alarm":
            at, peak = stop + 1, math.inf if event.change in LIMITS else event.statistic
            ranked = Ranked(engine_id(event), event.onset, second_at(stop), peak)
        elif event:
            at, ranked = max(at, stop), None if ranked and ranked.incident == event.incident else ranked
        if event:
            yield Moment(stop, event, ranked)


def judge(alarm: Event, row: Recent, features: Sequence[str], second: float, budget: Budget, pages: float) -> None:
    """Give a new alarm its severity. `row` is its own."""
    strength = math.inf if _always_pages(alarm, row, features) else alarm.statistic
    alarm.severity = "critical" if strength > budget.level(second, pages) else "warning"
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
    changes = {"index": moment.position, "onset": onset, "statistic": peak, "features": lead, "cursor": None}
    return replace(opened, id=f"{opened.id}-{ESCALATED}", severity="critical", reason=ESCALATED, **changes)


def _always_pages(alarm: Event, row: Recent, features: Sequence[str]) -> bool:
    """A broken limit, a named fault, or a feature that has stopped: it is stuck, gone, or near zero."""
    if alarm.change in (*LIMITS, "stuck") or alarm.change not in BUILT_IN_CHANGES or "-missing-" in alarm.id:
        return True
    j = features.index(alarm.features[0].name) if alarm.features else 0
    value, (expected, spread) = row.x[-1, j], row.expected[-1, :, j].astype(np.float64)
    return bool(abs(value) < _NEAR_ZERO * abs(expected) and abs(expected) > _FAR_FROM_ZERO_SPREADS * spread > 0)
