"""What an MQTT message says: readings of one stream, perhaps with their time."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from diffusum.core.clock import MOST_AHEAD_S, Clock
from diffusum.core.stream_ids import stream_id
from diffusum.errors import InputError
from diffusum.events import Time
from diffusum.tables.cells import name_key, to_number

ARRIVAL = "arrival"
_SWITCH = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}
_TIME_KEYS = ("timestamp", "time", "ts", "datetime", "epoch")
_LARGEST_BYTES, _MOST_VALUES = 2**18, 4096
_CLOCK = Clock()

Values = dict[str, float | str | None]


class Reading(NamedTuple):
    stream: str
    values: Values
    time: Time | None
    second: float
    """What the time means; NaN without one."""


@dataclass(frozen=True)
class Layout:
    gather: bool
    """Whether a topic's last level is a sensor, and the rest its stream."""
    time_field: str | None
    ignored: Sequence[str] = ()
    """Patterns of features' names."""

    def read(self, topic: str, payload: bytes, now: float) -> Reading:
        values = _values(payload)
        time = self._time_in(values)
        stream = topic
        if self.gather:
            stream, _, sensor = topic.rpartition("/")
            if "value" in values:  # the rest is its unit or its quality
                values = {sensor: values["value"]}
            else:
                values = {f"{sensor}.{name}": value for name, value in values.items()}
        if not values:
            raise InputError("it holds no value")
        values = {name: values[name] for name in values if not any(fnmatchcase(name, one) for one in self.ignored)}
        return Reading(stream_id(stream.strip("/").replace("/", ".")), values, time, _second(time, now))

    def _time_in(self, values: Values) -> Time | None:
        """Remove the time field from `values`, and return it."""
        if self.time_field is not None and self.time_field != ARRIVAL:
            if self.time_field not in values:
                raise InputError(f"it has no field {self.time_field!r}")
            return values.pop(self.time_field)
        names = {name_key(name): name for name in values}
        # Only a date is taken for the time unasked: a field of that name may also be a duration.
        dated = [names[key] for key in _TIME_KEYS if key in names and _CLOCK.second(values[names[key]]) > 0]
        time = values.pop(dated[0]) if dated else None
        return None if self.time_field == ARRIVAL else time


def _values(payload: bytes) -> Values:
    if len(payload) > _LARGEST_BYTES:
        raise InputError(f"it is over {_LARGEST_BYTES:,} bytes")
    try:
        text = payload.decode("utf-8-sig")
        if not text.lstrip().startswith("{"):
            number = to_number(text.strip().strip('"'), ".") if text.strip() else None
            if number is None:
                raise InputError("it is neither a JSON object nor a number")
            return {"value": _finite(number)}
        values = dict(_flattened(json.loads(text), ""))
        "".join([*values, *(value for value in values.values() if isinstance(value, str))]).encode()
    except (ValueError, RecursionError, OverflowError) as error:
        raise error if isinstance(error, InputError) else InputError(f"it is not JSON: {error}") from None
    if len(values) > _MOST_VALUES:
        raise InputError(f"it has over {_MOST_VALUES:,} values")
    return values


def _flattened(node: Any, path: str) -> Iterator[tuple[str, float | str | None]]:
    """Many devices write their numbers as text."""
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _flattened(child, f"{path}.{key}" if path else str(key))
    elif isinstance(node, str):
        try:
            yield path, _finite(float(node))
        except ValueError:
            yield path, _SWITCH.get(node.lower(), node)
    else:
        yield path, node if node is None or (type(node) is int and abs(node) < 2**63) else _finite(float(node))


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _second(time: Time | None, now: float) -> float:
    """A number that is no date still puts rows in order."""
    if time is None:
        return math.nan
    second = _CLOCK.second(time) if len(str(time)) <= 64 else math.nan
    second = time if math.isnan(second) and not isinstance(time, str) else second
    if not second <= now + MOST_AHEAD_S:
        raise InputError(f"its time, {str(time)[:64]!r}, is none or is far ahead; --time names another field")
    return float(second)
