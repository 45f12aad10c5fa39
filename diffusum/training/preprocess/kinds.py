"""Tells a counter, an angle and a category from a plain number, and chooses the transforms for each."""

import re
from collections.abc import Iterator, Mapping
from typing import Literal

import numpy as np

from diffusum.bundle.manifest import Column
from diffusum.core.arrays import Floats
from diffusum.preprocess import transforms
from diffusum.tables.cells import name_key

MOST_VALUES = 24
_FEWEST_OF_A_VALUE = 3
_CODE_NAME = re.compile(r"(.* )?(status|code|state|mode|recipe)")
_ANGLE_NAME = re.compile(r"(.* )?(direction|dir|heading|azimuth|yaw)( \(?deg\w*\)?)?")
# A temperature or a pressure may rise all through a short record.
_GAUGE_NAME = re.compile(r"^[TP][-_]|°[CF]|(?i:(^|[\W_])(temp|temperature|pressure)($|[\W_\d]))")
_TOTAL_NAME = re.compile(r"\b(total|sum|count|bytes|files|seconds|hours|[km]?wh)\b")
_TURNS = ((0.0, 360.0), (-180.0, 180.0), (0.0, 2 * np.pi), (-np.pi, np.pi))
_MOSTLY_ONE_WAY = 0.7  # the length of the mean of the directions' unit vectors

Transform = tuple[int, float, float]


def is_category(codes: Floats) -> bool:
    """Text whose few values keep coming back. An id, a batch's name or a remark doesn't."""
    codes = codes[~np.isnan(codes)]
    values, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    common = counts >= _FEWEST_OF_A_VALUE
    late = counts[firsts > 2 * len(codes) / 3].sum() + counts[~common].sum()
    spells = 1 + np.count_nonzero(np.diff(codes))
    return bool(2 <= common.sum() <= MOST_VALUES and late <= 0.01 * len(codes) and spells >= 2 * len(values))


def guess(name: str, runs: list[Floats]) -> Literal["number", "counter", "angle", "category"]:
    """From the values of a column of numbers in each run, without the missing ones."""
    values, key = np.concatenate(runs), name_key(name)
    before, after = (np.concatenate([run[part] for run in runs]) for part in (slice(-1), slice(1, None)))
    if len(before) < 20:
        return "number"
    if _is_counter(before, after) and (not _GAUGE_NAME.search(name) or _TOTAL_NAME.search(key)):
        return "counter"
    if _is_code(values, bool(_CODE_NAME.fullmatch(key))):
        return "category"
    named = _ANGLE_NAME.fullmatch(key) and values.min() >= -180 and 10 < np.ptp(values) <= 360 and values.max() <= 360
    return "angle" if named or _wraps(values, np.abs(after - before)) else "number"


def _is_counter(before: Floats, after: Floats) -> bool:
    rises, falls = after > before, after < before
    resets = falls & (after < before / 2)
    seldom = falls.sum() <= min(0.02 * len(before), rises.sum() / 10)
    return bool(before.min() >= 0 and rises.sum() >= 20 and seldom and (falls & ~resets).sum() <= 1 + len(before) / 500)


def _is_code(values: Floats, named: bool) -> bool:
    """Few whole numbers that are too unevenly spaced for counts or for a sensor's steps."""
    distinct, counts = np.unique(values, return_counts=True)
    if not 3 <= len(distinct) <= MOST_VALUES or (distinct % 1).any() or np.abs(distinct).max() > 1e6:
        return False
    common = distinct[counts >= _FEWEST_OF_A_VALUE]
    if len(common) < max(3, len(distinct) - 1):
        return named and len(common) > 1
    steps = np.diff(common).astype(np.int64)
    return named or bool(len(common) <= 10 and steps.sum() / np.gcd.reduce(steps) > 8 * len(steps) and steps.min() > 1)


def _wraps(values: Floats, steps: Floats) -> bool:
    """It reaches both ends of a turn, and its jumps between them are small steps the other way round."""
    low, high = _turn(values)
    turn = high - low
    jumps, others = turn - steps[steps > turn / 2], steps[steps <= turn / 2]
    reaches = low <= values.min() < low + 0.02 * turn and high - 0.02 * turn < values.max() <= high + 1e-3
    if not reaches or len(jumps) < 3 or not others.any() or len(np.unique(values)) < 20:
        return False
    return bool(np.median(jumps) < min(4 * others[others > 0].mean(), turn / 8))


def _turn(values: Floats) -> tuple[float, float]:
    radians = np.abs(values).max() <= 2 * np.pi + 1e-3
    return _TURNS[2 * int(radians) + int(values.min() < 0)]


def transforms_of(column: Column, values: Floats, labels: Mapping[float, str]) -> Iterator[Transform]:
    """Each as (kind, origin, period). `values` may hold NaN.

    A category's labels are written to `column.values`, and whether a number is a switch to `column.switch`.
    """
    present = values[~np.isnan(values)]
    is_plain = column.kind == "number" and not column.context and not column.unit
    column.switch = is_plain and bool(np.isin(present, (0, 1)).all())
    if column.kind == "category":
        codes, counts = np.unique(present, return_counts=True)
        order = np.argsort(-counts, kind="stable")[: max(min((counts >= _FEWEST_OF_A_VALUE).sum(), MOST_VALUES), 1)]
        known = codes[order].tolist()
        column.values = [labels.get(code, f"{code:g}") for code in known]
    if column.context:
        yield transforms.HELD if len(present) < 0.7 * len(values) else transforms.PLAIN, 0.0, 0.0
    elif column.kind == "category":
        yield from ((transforms.IS, code, 0.0) for code in known[1:])
        yield transforms.OTHER, known[0], 0.0
    elif column.kind == "angle":
        turn = float(np.ptp(_turn(present)))
        mean = np.exp(2j * np.pi * present / turn).mean()
        if abs(mean) > _MOSTLY_ONE_WAY:
            yield transforms.TURN, float(np.angle(mean)) * turn / 2 / np.pi, turn
        else:
            yield from ((transforms.SINE, origin, turn) for origin in (0.0, -turn / 4))
    else:
        yield transforms.RATE if column.kind == "counter" else transforms.PLAIN, 0.0, 0.0
