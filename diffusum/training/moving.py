"""What training gives a `moving` model: what each source's stream has learned by the end of its training rows."""

from dataclasses import replace

import numpy as np

from diffusum.bundle.model import Model
from diffusum.core.segments import Segments
from diffusum.core.state import Streams
from diffusum.detectors.self_scaling.rule import discard_evidence, end_incidents
from diffusum.engine import pipeline
from diffusum.training.samples import Samples

_MOST_WARMING_ROWS = 50_000  # a month of minutes, and far more than a scale remembers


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
            end_incidents(Streams(streams.states[0], learned), (model.schema, shape.schema))
            discard_evidence(learned, shape.schema)
            shape.break_run(learned)
    return replace(model, baseline=baseline._replace(starts=starts))
