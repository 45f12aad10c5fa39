"""What a watch means for one stream, the same served and offline: its features' rules, and its ARL."""

from collections.abc import Sequence

import msgspec
import numpy as np

from diffusum.alerts.severity import Ranked
from diffusum.bundle.model import Model
from diffusum.config.watches import Rule, Watch, rule_for, seconds
from diffusum.core.arrays import Floats
from diffusum.core.state import Streams
from diffusum.detectors import feature_rules
from diffusum.detectors.thresholds import LARGEST_ARL, SMALLEST_ARL
from diffusum.events import Event

_SPACING_ROWS = 9


class PolicyState(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """Stored with a stream's setup: add at the end."""

    held: tuple[Event, ...] = ()
    """The alarms that its rules hold back."""
    ranked: Ranked | None = None
    first_times: tuple[float | None, ...] = ()
    """Under `false_alarm_every`, those of the rows that show its spacing."""


def rules_of(watch: Watch | None, features: Sequence[str]) -> list[Rule]:
    return [rule_for(watch.features, name) if watch and watch.features else Rule() for name in features]


def declare_rules(model: Model, stream: Streams, watch: Watch | None) -> None:
    rules = rules_of(watch, model.manifest.features)
    feature_rules.declare(stream.states, model.schema, rules)
    model.rule.declare_kinds(
        stream, model.shape.schema, {name: rule.kind for name, rule in zip(model.manifest.features, rules, strict=True)}
    )


def wants_times(watch: Watch | None, state: PolicyState) -> bool:
    return bool(watch and watch.false_alarm_every) and len(state.first_times) < _SPACING_ROWS


def with_times(state: PolicyState, times: Floats | None, rows: int) -> PolicyState:
    own = [None] * min(rows, _SPACING_ROWS) if times is None else times[:_SPACING_ROWS].tolist()
    known = (*state.first_times, *(time if time == time else None for time in own))
    return msgspec.structs.replace(state, first_times=known[:_SPACING_ROWS])


def arl_of(watch: Watch | None, model: Model, state: PolicyState) -> float:
    """A time becomes rows by the spacing in training, or else by that of the stream's first rows."""
    if not (watch and watch.false_alarm_every):
        return watch.arl if watch and watch.arl else model.manifest.calibration.arl
    steps = np.diff(np.array(state.first_times if len(state.first_times) == _SPACING_ROWS else (), float))
    measured = float(np.median(steps[steps > 0])) if (steps > 0).any() else feature_rules.UNTIMED_ROW_S
    rows = seconds(watch.false_alarm_every) / (model.manifest.reading.spacing_s or measured)
    return min(max(float(round(rows)), SMALLEST_ARL), LARGEST_ARL)
