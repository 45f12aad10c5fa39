"""Numbers with a unit attached, as Grafana formats them: `12.3 ms` beside `1.2 s`."""

import math
import re
import unicodedata
from functools import lru_cache

from diffusum.tables.cells import to_number

_NUMBER = r"[+-]?\d(?:[\d.,]*\d)?"
_AFTER = re.compile(rf"({_NUMBER})\s?((?![eE]$)[^\d\s.,:/_()+-][^\d\s]{{0,6}}(?: \w{{1,5}}/s)?)")
_BEFORE = re.compile(rf"([$€£¥])\s?({_NUMBER})")
_PREFIXES = {"n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_PREFIXES |= {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", 1)}
_BASES = ("s", "B", "b", "B/s", "b/s", "Bps", "bps", "W", "Wh", "J", "V", "A", "Hz", "Pa", "bar", "g", "m", "L")
_COUNTS = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "Bil": 1e9, "Tri": 1e12}
_SPANS = {"sec": 1, "min": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86_400, "day": 86_400, "week": 604_800}
_KNOWN = {prefix + base: (base, factor) for prefix, factor in _PREFIXES.items() for base in _BASES}
_KNOWN |= {name + plural: ("s", float(size)) for name, size in _SPANS.items() for plural in ("", "s")}


def split(cell: str) -> tuple[str, str] | None:
    """The number's text and its unit, if the cell is one with the other.

    >>> split("12.3 ms"), split("45%"), split("1.2K req/s"), split("12.3")
    (('12.3', 'ms'), ('45', '%'), ('1.2', 'K req/s'), None)
    """
    text = cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    if found := _AFTER.fullmatch(text):
        return found[1], found[2]
    return (found[2], found[1]) if (found := _BEFORE.fullmatch(text)) else None


@lru_cache(maxsize=1024)
def in_base(unit: str) -> tuple[str, float]:
    """The unit without its prefix, and how many of those it is."""
    count, _, rest = unit.partition(" ")
    return (rest, _COUNTS[count]) if count in _COUNTS else _KNOWN.get(unit, (unit, 1.0))


def in_unit(cell: str, wanted: str) -> float | None:
    """None if the cell is no finite number of that kind."""
    text, unit = split(cell) or (cell, "")
    number, size = to_number(text, ".") if "," not in text or "." in text else None, factor(unit, wanted)
    return None if number is None or size is None or math.isinf(number * size) else number * size


def factor(unit: str, wanted: str) -> float | None:
    """What turns a number in `unit` into one in `wanted`; None if they measure different things."""
    (base, size), (wanted_base, wanted_size) = in_base(unit), in_base(wanted)
    return 1.0 if not unit and wanted_base else size / wanted_size if base == wanted_base else None
