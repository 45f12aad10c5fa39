"""Lengths of time, as people write and read them."""

import math
import re

from diffusum.errors import InputError

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800, "y": 31_557_600}
_SPELLED = {"second": "s", "sec": "s", "minute": "m", "hour": "h", "day": "d", "week": "w", "year": "y"}


def parse(text: str) -> float:
    """
    >>> parse("30d"), parse("1h30m"), parse("2 weeks")
    (2592000.0, 5400.0, 1209600.0)
    """
    parts = re.findall(r"(\d*\.?\d+)\s*([a-z]+)\s*", text)
    units = [unit if unit in _SECONDS else _SPELLED.get(unit.removesuffix("s")) for _, unit in parts]
    if not parts or None in units or "".join(map("".join, parts)) != "".join(text.split()):
        raise InputError(f"{text!r} is not a length of time; write one such as 90m, 12h, 30d, 2w or 1y.")
    return sum(float(number) * _SECONDS[unit or ""] for (number, _), unit in zip(parts, units, strict=True))


def describe(seconds: float) -> str:
    """
    >>> describe(45), describe(5400), describe(2_592_000)
    ('45 s', '90 min', '30 days')
    """
    for name, unit in (("years", "y"), ("days", "d"), ("h", "h"), ("min", "m")):
        if seconds >= 2 * _SECONDS[unit] or (unit == "m" and seconds == 60):
            return f"{float(f'{seconds / _SECONDS[unit]:.3g}'):,g} {name}"
    return f"{seconds:.3g} s"


def aside(rows: float, spacing_s: float | None) -> str:
    """What so many rows are in time, in brackets; nothing where their spacing isn't known."""
    return f" ({describe(rows * spacing_s)})" if spacing_s else ""


def adapt_after(text: str | None) -> float:
    """That setting as a stream's state holds it: in seconds, 0 for the default, and infinite for `never`.

    >>> adapt_after("2h"), adapt_after(None), adapt_after("never")
    (7200.0, 0.0, inf)
    """
    if text is None or text == "never":
        return 0.0 if text is None else math.inf
    try:
        return max(parse(str(text)), 1.0)
    except InputError:
        raise InputError(
            f"adapt_after must be a length of time such as 90m, 12h or 2d, or never; not {text!r}."
        ) from None
