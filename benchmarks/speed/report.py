"""Repeats measures, alone or in turn with another, and prints them."""

import statistics
from contextlib import contextmanager
from pathlib import Path

import numpy as np


def _processor_ticks():
    """Busy and stolen, where Linux counts them."""
    stat = Path("/proc/stat")
    user, nice, system, _, _, irq, soft, stolen = map(int, stat.read_text().split()[1:9]) if stat.exists() else [0] * 8
    return np.array([user + nice + system + irq + soft, stolen])


@contextmanager
def reporting_cpu_steal(part):
    """A virtual machine's neighbours can slow it severalfold."""
    before = _processor_ticks()
    yield
    busy, stolen = _processor_ticks() - before
    if stolen > 0.02 * busy:
        print(
            f"  ({part}: the host withheld {stolen / (busy + stolen):.0%} of the processor time asked for)", flush=True
        )


def compare(what, ours, beside, theirs, repeats, target=None, unit="rows/s"):
    """Runs two measures in turn, and prints their medians and the median and range of each round's own ratio.

    A shared machine's speed drifts from second to second, so only neighbours in time are compared.
    """
    rounds = [(ours(), theirs()) if turn % 2 else (theirs(), ours())[::-1] for turn in range(repeats)]
    own, other = map(statistics.median, zip(*rounds, strict=True))
    ratios = [first / second for first, second in rounds]
    ratio = f"{statistics.median(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f})"
    show(what, own, unit, target, f"  = {ratio} {beside} ({_figure(other)})")


def alone(what, measure, repeats, unit="rows/s"):
    show(what, statistics.median(measure() for _ in range(repeats)), unit)


def show(what, value, unit, target=None, comparison=""):
    print(f"{what:62} {_figure(value):>10} {unit}{comparison}" + (f"  [target {target}]" if target else ""), flush=True)


def _figure(value):
    return f"{value:,.{0 if value >= 100 else 2}f}"
