"""Describes a feature that is only ever 0 or 1 as off or on."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from diffusum.core.arrays import Floats
from diffusum.events import Feature

_OVERSHOOT = 0.25  # how far outside 0 to 1 a fitted expected value may stray
_NEARLY_ALWAYS = 0.97
_PLAINLY_OTHER = 0.2  # the difference in the share of rows that is worth giving


def is_binary(values: Iterable[float]) -> bool:
    return all(value in (0, 1) or value != value for value in values)


def looks_like_one(latest: Floats, expected: float | None) -> bool:
    """Without training, from a stream's latest values. A flow that has long been 0 is expected to be far above 1."""
    return is_binary(latest.tolist()) and -_OVERSHOOT <= (expected or 0) <= 1 + _OVERSHOOT


def clause(feature: Feature, values: Sequence[float]) -> str:
    """`values` are those from the onset to the alarm.

    >>> clause(Feature("pump", "up", 1.0, expected=0.0), [1.0])
    'pump is on, and is usually off'
    >>> clause(Feature("pump", "up", 1.0, expected=0.4), [0.0] + 9 * [1.0])
    'pump is on in 90% of rows, usually 40%'
    """
    name, usual, share = feature.name, feature.expected, sum(values) / len(values)
    state, is_steady = "on" if values[-1] else "off", share in (0, 1)
    differs = usual is not None and abs(share - usual) >= _PLAINLY_OTHER
    if is_steady:
        has_stayed = feature.direction in ("stuck", "narrower")
        if usual is not None and abs(share - usual) > 1 - _NEARLY_ALWAYS:
            return f"{name} {'has stayed' if has_stayed else 'is'} {state}, and is usually {_usual(usual)}"
        if has_stayed:
            return f"{name} has stayed {state} for longer than usual"
        return f"{name} is {state}, which is odd beside the other recent values"
    flips = sum(before != after for before, after in pairwise(values))
    if feature.direction in ("wider", "narrower") and flips > 2 and not differs:
        return f"{name} switches on and off {'more' if feature.direction == 'wider' else 'less'} often than usual"
    if usual is None or _percent(share) == _percent(usual):
        return f"{name} has switched {state}, which is odd beside the other recent values"
    if max(usual, 1 - usual) >= _NEARLY_ALWAYS:
        unusual, part = ("off", 1 - share) if usual > 0.5 else ("on", share)
        return f"{name} is {unusual} in {_percent(part)} of rows, and is usually {_usual(usual)}"
    return f"{name} is on in {_percent(share)} of rows, usually {_percent(usual)}"


def _usual(share: float) -> str:
    return (
        "on"
        if share >= _NEARLY_ALWAYS
        else "off"
        if share <= 1 - _NEARLY_ALWAYS
        else f"on in {_percent(share)} of rows"
    )


def _percent(share: float) -> str:
    return f"{share:.0%}"
