"""Suppresses alarms that resemble one which an operator marked as a false alarm.

The detector is left as it is, and so is exactly as sensitive as before. An alarm of the marked kind is held back, and
raised after all as soon as the stream goes further than it went in the marked incident.
"""

from collections.abc import Sequence
from typing import Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from diffusum.core.arrays import Floats
from diffusum.detectors.further_changes import GRACE_ROWS
from diffusum.events import BUILT_IN_CHANGES, LIMITS, Event, Feature, OnAlarm

MOST_SUPPRESSIONS = 16
_LATE_MARK = "~"  # in the id of an alarm that was raised late, after the id that the engine knows it by

# An excursion's size is the peak of these moving averages of each feature's residual: signed both ways, and absolute.
_SPANS = np.array([1.0, 4.0, 16.0])[:, None, None]
_DIRECTIONS: tuple[Literal["up", "down", "wider"], ...] = ("up", "down", "wider")
_CHANCE_SPREADS = 2.5
_SHOWN_OVER_CHANCE = 1.5
_LARGER = 0.25
_NO_SPREAD = 2e-30
_REPEATED_ROWS, _LAST_ROWS = 256, 8
_HELD_UNDER_RESTART_ROWS = 64
_MERGING_ROWS = GRACE_ROWS + 8  # in which the engine takes a change in another feature for part of this one
_MAIN_SHARE = 0.2
_LEVELS = frozenset(_DIRECTIONS)
_SIZED_CHANGES = ("shift", "spread", "correlation")


class Suppression(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """An alarm that was marked false, with bounds on how far its stream then went. Stored: keep the fields' order."""

    alarm: Event
    features: tuple[str, ...]
    bounds: bytes
    most_rows: int
    """How long such an excursion may last; 0 for any length."""


class HeldAlarm(msgspec.Struct, array_like=True, frozen=True, gc=False):
    alarm: Event
    suppressions: tuple[str, ...]
    averages: bytes = b""


def residuals(x: Floats, expected: Floats, spreads: Floats) -> Floats:
    """Standardised residuals; 0 where either is unknown.

    A constant has no spread, so its residuals are in per cent of its level, or in its own units if that is 0.
    """
    spreads = np.where(spreads <= _NO_SPREAD, np.where(expected, np.abs(expected) / 100, 1.0), spreads)
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num((x - expected) / spreads).clip(-1e30, 1e30))


def _averaged(averages: Floats, residual: Floats) -> Floats:
    return np.asarray(averages + (np.array([residual, -residual, np.abs(residual)]) - averages) / _SPANS)


def from_rows(alarm: Event, end: int, features: Sequence[str], first: int, *columns: Sequence[object]) -> Suppression:
    """For an incident that ends at row `end`. `columns` are x, expected and spread, of the rows from `first` on."""
    rows = residuals(*(np.array(column, float) for column in columns))[: end + 1 - first]
    return _fit(alarm, end - alarm.onset, features, rows, max(alarm.onset - first, 0))


def from_alarm(alarm: Event, end: int, features: Sequence[str]) -> Suppression:
    """Where no rows are kept, the alarm's own figures stand in for them."""
    figures = {one.name: (one.value, one.expected, one.spread) for one in alarm.features}
    row = residuals(*np.array([figures.get(name, (0, 0, 1)) for name in features], float).reshape(-1, 3).T)
    return _fit(alarm, end - alarm.onset, features, row[None], 0)


def _fit(alarm: Event, lasted_rows: int, features: Sequence[str], rows: Floats, before: int) -> Suppression:
    """`rows` are the residuals around the alarm, and the first `before` of them precede its onset.

    What the last rows show may still be going on, so they are repeated as if it were.
    """
    averages = peaks = np.zeros((len(_SPANS), len(_DIRECTIONS), len(features)))
    last = rows[max(before, len(rows) - _LAST_ROWS) :]
    for residual in (*rows, *np.resize(last, (_REPEATED_ROWS, len(features)))):
        averages = _averaged(averages, residual)
        peaks = np.maximum(peaks, averages)
    chance = _CHANCE_SPREADS * _noise(rows[:before])
    bounds = np.maximum(peaks, chance) + np.maximum(chance, _LARGER * peaks)
    # A stuck sensor or a broken relation stays within any such bounds, and so gets one on its length.
    lead = [features.index(one.name) for one in alarm.features[:1] if one.direction in _LEVELS and one.name in features]
    shows = (peaks[:, :2, lead] > _SHOWN_OVER_CHANCE * chance[..., lead]).any()
    return Suppression(alarm, tuple(features), bounds.tobytes(), 0 if shows else 2 * lasted_rows)


def _for_features(suppression: Suppression, features: tuple[str, ...]) -> Suppression:
    """A feature that the stream has gained since gets the bounds of one that had no part in the excursion."""
    old = suppression.features
    if old == features:
        return suppression
    bounds = np.frombuffer(suppression.bounds).reshape(len(_SPANS), len(_DIRECTIONS), len(old))
    calm = np.broadcast_to(2 * _CHANCE_SPREADS * _noise(np.empty((0, 1))), (*bounds.shape[:2], 1))
    sources = [old.index(name) if name in old else len(old) for name in features]
    return replace(suppression, features=features, bounds=np.dstack([bounds, calm])[..., sources].tobytes())


def _noise(normal: Floats) -> Floats:
    """The standard deviation of each average, for AR(1) rows like these."""
    centred = normal - normal.mean(0) if len(normal) > _SPANS.max() else np.zeros((2, normal.shape[1]))
    variance = (centred**2).mean(0)
    rho = ((centred[1:] * centred[:-1]).mean(0) / (variance + 1e-300)).clip(0, 0.99) * (1 - 1 / _SPANS)
    return np.asarray(np.sqrt(variance.clip(1) / (2 * _SPANS - 1) * (1 + rho) / (1 - rho)))


def _main(alarm: Event) -> list[Feature]:
    return alarm.features[:1] + [feature for feature in alarm.features[1:] if feature.share >= _MAIN_SHARE]


def _is_alike(alarm: Event, suppression: Suppression) -> bool:
    """A spike reads as a shift one time and as a spread the next, so among those the bounds decide.

    Where the bounds can't show an excursion's size, one that was found twice as fast is the larger.
    """
    marked = suppression.alarm
    if alarm.change in LIMITS:
        return False
    if suppression.most_rows and 2 * (alarm.index - alarm.onset + 2) < marked.index - marked.onset + 2:
        return False
    directions = {feature.name: feature.direction for feature in marked.features}
    main = _main(alarm)
    # A name may go with its model, and then the same excursion comes unnamed.
    is_sized = marked.change in _SIZED_CHANGES or marked.change not in BUILT_IN_CHANGES
    if alarm.change != marked.change and not (is_sized and alarm.change in _SIZED_CHANGES):
        return False
    return bool(main or not directions) and all(
        own == feature.direction or ("wider" in (own, feature.direction) and {own, feature.direction} <= _LEVELS)
        for feature in main
        for own in [directions.get(feature.name, "")]
    )


def engine_id(alarm: Event) -> str:
    earlier, mark, row = alarm.id.rpartition(_LATE_MARK)
    return earlier if mark and row.isdecimal() else alarm.id


class Suppressor:
    """Filters one stream's events. Rows before `first_live` are history: an alarm there is raised only if it lasts."""

    def __init__(
        self, suppressions: Sequence[Suppression], features: tuple[str, ...], on_alarm: OnAlarm, first_live: int
    ) -> None:
        self._features, self._on_alarm, self._first_live = features, on_alarm, first_live
        self._suppressions = {one.alarm.id: _for_features(one, features) for one in suppressions}
        self.held: list[HeldAlarm] = []
        self._open: dict[str, Event] = {}

    def resume(self, held: Sequence[HeldAlarm], incidents: Sequence[Event]) -> None:
        """Continue from the alarms that earlier rows left held back or open."""
        self.held, self._open = list(held), {engine_id(event): event for event in incidents}

    def filter(self, events: Sequence[Event], rows: Floats, first: int) -> list[Event]:
        """`rows` are the residuals of the rows from index `first` on."""
        raised, at = [], first
        for event in events:
            raised += self._watch(rows, first, range(at, event.index))
            at = event.index
            if event.type == "cleared":
                self.held = [one for one in self.held if engine_id(one.alarm) != event.incident]
                self._open.pop(event.incident, None)
                raised.append(event)
            elif not self._holds(event):
                raised.append(self._opened(event))
        return raised + self._watch(rows, first, range(at, first + len(rows)))

    def _opened(self, alarm: Event) -> Event:
        if self._on_alarm == "latch":
            self._open[engine_id(alarm)] = alarm
        return alarm

    def _holds(self, alarm: Event) -> bool:
        """Under `restart` a lasting excursion alarms over and over, and is watched as one."""
        alike = [key for key, one in self._suppressions.items() if _is_alike(alarm, one)]
        is_history = alarm.index < self._first_live
        if alike or (is_history and self._on_alarm == "latch"):
            earlier = self.held.pop() if self.held and self._on_alarm == "restart" else None
            alarm = replace(alarm, onset=earlier.alarm.onset) if earlier else alarm
            self.held.append(HeldAlarm(alarm, tuple(alike), earlier.averages if earlier else b""))
        return bool(alike) or is_history

    def _watch(self, rows: Floats, first: int, indices: range) -> list[Event]:
        raised = []
        for index in range(max(indices.start, self._first_live), indices.stop):
            if not self.held:
                break
            held, self.held = self.held, []
            for one in held:  # in turn, so that two alarms of one feature aren't both raised
                watched = self._advanced(one, rows[index - first], index)
                if isinstance(watched, HeldAlarm):
                    self.held.append(watched)
                elif watched is not None:
                    raised.append(self._opened(watched))
        return raised

    def _advanced(self, held: HeldAlarm, residual: Floats, index: int) -> HeldAlarm | Event | None:
        alarm, shape = held.alarm, (len(_SPANS), len(_DIRECTIONS), len(residual))
        suppressions = [self._suppressions[key] for key in held.suppressions if key in self._suppressions]
        if self._on_alarm == "restart" and (not suppressions or index > alarm.index + _HELD_UNDER_RESTART_ROWS):
            return None  # if it is still going on, it alarms again by itself
        suppressions = [one for one in suppressions if not 0 < one.most_rows <= index - alarm.onset]
        if not suppressions:
            return raised_at(alarm, index)
        averages, earlier = np.zeros(shape), np.frombuffer(held.averages).reshape(*shape[:2], -1)
        averages[..., : earlier.shape[2]] = earlier  # the stream may have gained features since
        averages = _averaged(averages, residual)
        beyond = averages / np.max([np.frombuffer(one.bounds).reshape(shape) for one in suppressions], axis=0)
        own = {feature.name for feature in _main(alarm)}
        watched = set(self._features) if index - alarm.index < _MERGING_ROWS or not own else own
        watched -= {feature.name for event in self._open.values() for feature in _main(event)}
        beyond[..., [name not in watched for name in self._features]] = 0
        if beyond.max() <= 1:
            return replace(held, averages=averages.tobytes())
        span, direction, j = np.unravel_index(beyond.argmax(), shape)
        name, rows = self._features[j], int(_SPANS.flat[span])
        late = raised_at(alarm, index)
        if index - alarm.index > 2 * rows:
            late.onset = index - rows + 1
        if name not in [feature.name for feature in alarm.features]:
            late.change = "spread" if _DIRECTIONS[direction] == "wider" else "shift"
            late.features = [Feature(name, _DIRECTIONS[direction], 1.0)]
        return late


def raised_at(alarm: Event, index: int) -> Event:
    """A held alarm, raised at that row."""
    identifier = alarm.id if index == alarm.index else f"{engine_id(alarm)}{_LATE_MARK}{index}"
    return replace(alarm, id=identifier, incident=identifier, index=index, features=list(alarm.features), cursor=None)
