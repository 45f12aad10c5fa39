"""Holds an alarm back until its change is one that the features' rules count: their way, size and length.

The detector is left as it is. `detectors.feature_rules` says at each row which features pass.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from diffusum.alerts.suppression import engine_id, raised_at
from diffusum.config.watches import Rule
from diffusum.detectors.feature_rules import DOWN, PLAINLY, UP, Passes
from diffusum.events import LIMITS, Event, Feature

_SIDES = {"up": UP, "down": DOWN}
_PLAIN = (UP | DOWN) << PLAINLY
_MAIN_SHARE = 0.35
_MERGING_ROWS = 64  # in which the engine may take a change in another feature for part of this one
_HELD_UNDER_RESTART_ROWS = 256


class Gate:
    """Filters one stream's events. `held` and `incidents` are what earlier rows left held back or open."""

    def __init__(
        self,
        rules: Sequence[Rule],
        features: Sequence[str],
        latches: bool,
        held: Iterable[Event],
        incidents: Iterable[Event],
    ) -> None:
        self._rules, self._features, self._latches = dict(zip(features, rules, strict=True)), list(features), latches
        self.held = list(held)
        self._reported = {engine_id(event): event.feature for event in incidents}

    def filter(self, events: Sequence[Event], passes: Passes, first: int) -> list[Event]:
        """`passes` are of the rows from index `first` on."""
        raised, at = [], first
        for event in events:
            raised += self._release(passes, first, range(at, event.index))
            at = event.index
            if event.type == "cleared":
                self.held = [one for one in self.held if engine_id(one) != event.incident]
                self._reported.pop(event.incident, None)
                raised.append(event)
            elif self._counts_at_once(event):
                raised.append(self._report(event))
            elif not _has_no_size(event):
                self.held = [*(self.held if self._latches else ()), event]
        return raised + self._release(passes, first, range(at, first + len(passes)))

    def _counts_at_once(self, alarm: Event) -> bool:
        if not alarm.features or alarm.change in LIMITS or "-grown-" in alarm.id:
            return True
        direction, rule = alarm.features[0].direction, self._rules[alarm.features[0].name]
        if rule.ignore or _has_no_size(alarm):
            return not rule.ignore
        return rule.direction in (None, "both", direction) and not (rule.min_change or rule.lasting)

    def _report(self, alarm: Event) -> Event:
        if self._latches and alarm.features:
            self._reported[engine_id(alarm)] = alarm.features[0].name
        return alarm

    def _release(self, passes: Passes, first: int, indices: range) -> list[Event]:
        raised = []
        while self.held and indices and (rows := passes[indices.start - first : indices.stop - first]).any():
            found = [(one, at) for at, alarm in enumerate(self.held) if (one := self._first_pass(alarm, rows, indices))]
            if not found:
                break
            (index, j, side), at = min(found)
            late, indices = raised_at(self.held.pop(at), index), range(index, indices.stop)
            name, lead = self._features[j], late.features[0]
            if (
                lead.name != name
                or _SIDES.get(lead.direction, side) != side
                or lead.direction in ("narrower", "related")
            ):
                is_listed = any(one.name == name and _SIDES.get(one.direction) == side for one in late.features)
                late.change, late.onset = "shift", late.onset if is_listed else index
                late.features = [Feature(name, "up" if side == UP else "down", 1.0)]
            raised.append(self._report(late))
        return raised

    def _first_pass(self, alarm: Event, rows: Passes, indices: range) -> tuple[int, int, int] | None:
        """The row's index, the column and the side. What the alarm itself showed need not be plain without it."""
        own = np.zeros(len(self._features), np.uint8)
        for at, feature in enumerate(alarm.features):
            is_main = not at or feature.share >= _MAIN_SHARE
            own[self._features.index(feature.name)] = _PLAIN | _SIDES.get(feature.direction, 0) * is_main
        ages = np.arange(indices.start, indices.stop)[:, None] - alarm.index
        wanted = np.where(ages < _MERGING_ROWS, own | _PLAIN, own * (self._latches | (ages < _HELD_UNDER_RESTART_ROWS)))
        wanted[:, [name in self._reported.values() for name in self._features]] = 0
        for row, j in np.argwhere(rows & wanted)[:1].tolist():
            return indices.start + row, j, UP if rows[row, j] & wanted[row, j] & (UP | UP << PLAINLY) else DOWN
        return None


def _has_no_size(alarm: Event) -> bool:
    """A feature has stopped, or is a category."""
    return alarm.features[0].direction in ("stuck", "missing") or alarm.change in ("mix", "new_value", "context")
