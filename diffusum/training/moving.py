"""What training gives a `moving` model: the relations between features, and each source's ranges so far."""

from dataclasses import replace

import numpy as np
from torch import nn

from diffusum.bundle.model import Model
from diffusum.core.segments import Segments
from diffusum.core.state import Streams
from diffusum.detectors.members import NO_FEATURE, SHIFT, UP, Members
from diffusum.engine import pipeline
from diffusum.models.conditioner import LEVEL
from diffusum.models.residuals import Residuals
from diffusum.training.conditioning import Conditioning
from diffusum.training.covariance import covariance, precision
from diffusum.training.samples import Samples

# Features that were exact copies in training may drift a little apart without it being news.
_SHRINKAGE = 0.01
_MOST_WARMING_ROWS = 50_000  # ten times what a range remembers


def with_residuals(
    modules: list[nn.Module], known: Members, conditioning: Conditioning, only_known: bool
) -> tuple[list[nn.Module], Members]:
    if only_known:
        return modules, known
    varies = ~conditioning.constant
    width = len(varies)
    matrix = precision(covariance(conditioning.complete[LEVEL], _SHRINKAGE)) * np.outer(varies, varies)
    whole, nothing = np.ones(width, np.int64), np.zeros(width)
    residuals = Members(SHIFT * whole, np.arange(width), NO_FEATURE * whole, UP * whole, nothing, nothing, nothing)
    return [*modules, Residuals(matrix)], known.joined(residuals)


def warmed(model: Model, normal: Samples) -> Model:
    """The model, with each source's start taken from running it over that source's own rows."""
    shape, baseline = model.shape, model.baseline
    starts = np.tile(shape.blank(), (len(baseline.starts), 1))
    for source, runs in normal.by_source().items():
        learned = starts[baseline.sources.get(source or "", -1)]
        left = sum(run.stop - run.start for run in runs)
        for run in runs:
            recent = slice(run.start + max(left - _MOST_WARMING_ROWS, 0), run.stop)
            rows, left = pipeline.Rows(normal.rows[recent], normal.times[recent]), left - (run.stop - run.start)
            streams = Streams(model.fresh_state(on_alarm="restart")[None], learned[None])
            pipeline.advance(model, streams, rows, Segments.whole(len(rows.values)))
            shape.break_run(learned)
    if baseline.sources:
        tails = np.concatenate([shape.schema.view(learned, "tail") for learned in starts[:-1]])
        shape.schema.view(starts[-1], "tail")[["level", "scale"]] = np.median(tails["level"]), np.median(tails["scale"])
    return replace(model, baseline=baseline._replace(starts=starts))
