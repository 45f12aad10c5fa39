"""What a cell's text means: a number, a missing value, a time or other text."""

import hashlib
import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

_MISSING = frozenset([
    "", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "null", "none", "nil", "\\n",
    "?", "-", "--", "–", "—", ".", "nat", "undefined",
])  # fmt: skip
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}

_EXPONENT = r"(?:[ed][+-]?\d+)?"
_NUMBER = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, '’]\d{{2,3}})*[, '’]\d{{3}})(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. '’]\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}"),
}
_TIME = re.compile(
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}(?!\d|[.,]\d)|\d{1,2}:\d{2}|\d{8}T\d"
    r"|(?:\w{3,9},? )?(?:\d{1,2}\.?[- ][^\W\d]{3,9}\.?[- ,]+\d{2,4}|[^\W\d]{3,9}\.? \d{1,2},? \d{2,4})"
)
_SIGNED_OTHERWISE = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
_NUMERIC = (float, int, np.number, np.bool_)
_FIRST_CODE = 2**52  # whole numbers from here on are exact in float64, and are nobody's status code


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u200b", "").replace("\ufeff", "")
    return cell.strip().lower().removeprefix("'").removesuffix("'")


def to_number(cell: str, decimal: str) -> float | None:
    """NaN for a missing value, and None for text that is no number with this decimal mark."""
    text = _tidy(cell)
    if text in _MISSING:
        return math.nan
    if not _NUMBER[decimal].fullmatch(text):
        return math.inf if text.lstrip("+-") in ("inf", "infinity", "∞") else _TRUTH.get(text)
    return float(re.sub(r"[^\d+\-ed" + decimal + "]", "", text).replace(",", ".").replace("d", "e"))


def is_missing(cell: str) -> bool:
    return _tidy(cell) in _MISSING


def is_number(cell: str) -> bool:
    return not is_missing(cell) and (to_number(cell, ".") is not None or to_number(cell, ",") is not None)


def is_signed_otherwise(cell: str) -> bool:
    """As accounts write a negative number: (5) or 5-."""
    return bool(_SIGNED_OTHERWISE.fullmatch(cell.strip()))


def is_time(cell: str) -> bool:
    return bool(_TIME.match(cell.strip()))


def code(cell: str) -> float:
    """The number that stands for a category's value: itself if it is one, NaN if missing, else a digest of its text."""
    number = to_number(cell, ".")
    if number is not None and not math.isinf(number):
        return number
    digest = hashlib.blake2b(name_key(cell).encode(errors="replace"), digest_size=6).digest()
    return float(_FIRST_CODE + int.from_bytes(digest))


def is_digest(value: float) -> bool:
    return value >= _FIRST_CODE


class BlankTest:
    """Finds the cells that equal one of `missing`."""

    def __init__(self, missing: Iterable[str]) -> None:
        self._words = frozenset(map(_tidy, missing))
        self._numbers = tuple(number for word in self._words if (number := to_number(word, ".")) is not None)

    def __call__(self, cell: object) -> bool:
        if isinstance(cell, _NUMERIC):
            return float(cell) in self._numbers
        return _is_blank(str(cell), self._words, self._numbers)

    def blanked(self, column: Any) -> Any:
        """A column, of text or of numbers, with those cells made blank."""
        if isinstance(column, np.ndarray):
            return np.where(np.isin(column, self._numbers), np.nan, column)
        return ["" if _is_blank(cell, self._words, self._numbers) else cell for cell in column]


@lru_cache(maxsize=4096)
def _is_blank(cell: str, words: frozenset[str], numbers: tuple[float, ...]) -> bool:
    return _tidy(cell) in words or (bool(numbers) and to_number(cell, ".") in numbers)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with. '1,234' and '12' prove nothing."""
    marks = set()
    for cell in cells:
        if "," in cell or "." in cell:
            with_point, with_comma = to_number(cell, "."), to_number(cell, ",")
            if (with_point is None) != (with_comma is None):
                marks.add("," if with_point is None else ".")
    return marks


def name_key(name: str) -> str:
    """Column names match whatever their letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
