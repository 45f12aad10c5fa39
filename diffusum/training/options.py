"""What a user asks of training, and the checks that it can be done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from torch import nn

from diffusum.core.arrays import Floats
from diffusum.detectors.thresholds import DEFAULT_ARL, Point, threshold_for
from diffusum.errors import InputError
from diffusum.models import DiffusionStatistic, LikelihoodRatio
from diffusum.training.datasets import FEWEST_VALUES, Normal
from diffusum.training.samples import Samples

BaselineOption = Literal["auto", "shared", "own", "moving"]
FEWEST_NORMAL_ROWS = 50
FEWEST_CHANGED_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class Options:
    arl: float = DEFAULT_ARL
    false_alarm_every: str | None = None
    """In place of `arl`."""
    baseline: BaselineOption = "auto"
    keep_outliers: bool = False
    as_given: bool = False
    """A ready statistic reads the rows as they are, so no kind and no calendar is looked for."""
    only_known: bool = False
    min_rows: int = 1
    network: bool = False
    seed: int = 0


@dataclass(frozen=True)
class KnownSamples:
    samples: Samples | None
    statistic: nn.Module | None = None
    """A ready statistic of raw rows, to use in place of a learned one."""
    residuals: Sequence[Floats] = ()
    """Runs [n, features] fetched from the service, in standard deviations from each stream's expected value."""

    @property
    def is_optional(self) -> bool:
        """Nobody asked for it by name, so training goes on without it if it can't be learned."""
        return self.samples is None and self.statistic is None


def check(data: Normal, changes: Mapping[str, KnownSamples], options: Options) -> None:
    normal, features, width = data.samples, data.features, len(data.features)
    threshold_for([Point(1, 1, False)], options.arl)
    if options.baseline not in get_args(BaselineOption):
        raise InputError(f"The baseline must be auto, shared, own or moving, not {options.baseline!r}.")
    if not 1 <= options.min_rows <= 1000:
        raise InputError(f"The least rows of evidence must be from 1 to 1000, not {options.min_rows}.")
    if not 0 <= options.seed < 2**32:
        raise InputError(f"The seed must be from 0 to {2**32 - 1}, not {options.seed}.")
    if options.only_known and not changes:
        raise InputError("Watching only for known changes needs samples of one (--changed).")
    for given in (change.statistic for change in changes.values() if change.statistic is not None):
        if not isinstance(given, DiffusionStatistic | LikelihoodRatio) or given.dimension != width:
            raise InputError(f"A statistic must be a DiffusionStatistic or LikelihoodRatio of {width} features.")
        if any(column.context or column.kind != "number" for column in data.reading.columns.values()):
            raise InputError("A given statistic reads the rows as they are, so it can't have a context or kinds.")
    if not all(changes):
        raise InputError("A change needs a name; write NAME=FILE.")
    sides = [("normal", normal, FEWEST_NORMAL_ROWS)]
    sides += [(repr(name), change.samples, FEWEST_CHANGED_ROWS) for name, change in changes.items() if change.samples]
    for label, samples, fewest in sides:
        if len(samples) < fewest:
            raise InputError(f"Training needs at least {fewest} {label} rows, and there are {len(samples)}.")
        if np.nanmax(np.abs(samples.rows), initial=0) > 1e300:
            raise InputError(
                f"The {label} rows hold a value beyond 1e300; leave it blank if it stands for a missing one."
            )
    counts = (~np.isnan(normal.rows)).sum(0)
    if sparse := [
        f"{name!r} has {count}" for name, count in zip(features, counts, strict=True) if count < FEWEST_VALUES
    ]:
        raise InputError(f"Each feature needs at least {FEWEST_VALUES} normal values, and {', '.join(sparse)}.")
