"""The one path from rows to decisions: (model, streams, rows) → (streams, findings).

    preprocessor → baseline → conditioner → Z → stopping rule → findings

The service, `diffusum detect` and the Python API all run it, so a backtest is what gets deployed.
"""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from diffusum.alerts.findings import Finding, find
from diffusum.baselines import self_starting
from diffusum.baselines.self_starting import Standardised
from diffusum.bundle.model import Model
from diffusum.core.arrays import LARGEST_FLOAT32, Flags, Floats, Floats32, Ints
from diffusum.core.segments import Segments
from diffusum.core.state import Streams, header_of
from diffusum.detectors import discounts, learned
from diffusum.detectors.rule import Scored
from diffusum.models.conditioner import INNOVATION
from diffusum.preprocess import missing_values
from diffusum.preprocess.preprocessor import Preprocessed
from diffusum.preprocess.sampling import BETWEEN

# Values of Z computed at once: what fits the processor's cache, or enough to fill a GPU.
_CPU_CELLS = 2**16
_GPU_CELLS = 2**24
_COARSEST = 10.0  # step that rounding is allowed, in standard deviations


class Rows(NamedTuple):
    values: Floats
    """[n, d], in which NaN is a missing value."""
    times: Floats | None = None
    """[n] seconds since 1970, or NaN."""

    def part(self, start: int, stop: int) -> "Rows":
        return Rows(self.values[start:stop], None if self.times is None else self.times[start:stop])


class Outcome(NamedTuple):
    findings: list[Finding]  # in the order of their rows
    path: Floats  # [n] the statistic at each row
    expected: Floats32  # [n, 2, d] what each value should have been, and its standard deviation
    counts: Ints  # [segments], as are the rest: the owner's after each segment
    missing_cells: Ints
    statistics: Floats
    learning: Flags

    @classmethod
    def empty(cls, expected: Floats32, segments: int) -> "Outcome":
        counts, missing_cells = np.empty((2, segments), np.int64)
        return cls(
            [],
            np.zeros(len(expected)),
            expected,
            counts,
            missing_cells,
            np.zeros(segments),
            np.zeros(segments, np.bool_),
        )


def advance(model: Model, streams: Streams, rows: Rows, segments: Segments) -> Outcome:
    is_fixed, shape = (
        streams.learned is None and model.preprocessor.is_plain,
        (len(rows.values), 2, rows.values.shape[1]),
    )
    outcome = Outcome.empty(
        np.broadcast_to(model.usual, shape) if is_fixed else np.empty(shape, np.float32), len(segments.owners)
    )
    for start, first, piece in _pieces(segments, len(rows.values), rows_at_once(model)):
        stop, own = start + int(piece.bounds[-1]), slice(first, first + len(piece.owners))
        part = rows if piece is segments else rows.part(start, stop)
        scored = _, read, standardised = score(model, streams, part, piece)
        scan = model.rule.scan(scored, streams, model.spans, piece)
        outcome.counts[own], outcome.statistics[own] = scan.counts, scan.statistics
        outcome.path[start:stop], outcome.missing_cells[own] = scan.path, read.missing_cells
        if standardised:
            outcome.learning[own] = standardised.learning
        if not is_fixed:
            usual = _usual(model, standardised)
            for kind, values in enumerate(model.preprocessor.in_own_units(part.values, read, *usual)):
                outcome.expected[start:stop, kind] = values.clip(-LARGEST_FLOAT32, LARGEST_FLOAT32)
        for finding in find(model, streams.states, piece, scan, read.notices):
            segment = first + finding.segment
            row = start + finding.row - int(segments.bounds[segment])
            outcome.findings.append(finding._replace(segment=segment, row=row))
    if streams.learned is not None:
        learned.headers_of(streams.learned)["learning"][segments.owners] = outcome.learning
    return outcome


def pass_over(model: Model, streams: Streams, rows: Rows, segments: Segments) -> Outcome:
    """Count the rows, and neither judge nor learn them. The streams' sums must stand at zero."""
    outcome = Outcome.empty(
        np.full((len(rows.values), 2, rows.values.shape[1]), np.nan, np.float32), len(segments.owners)
    )
    for segment, (owner, count) in enumerate(zip(segments.owners, np.diff(segments.bounds), strict=True)):
        header = header_of(streams.states[owner])
        header.count, header.recent[:], header.peaks[:] = header.count + count, 0, 0
        outcome.counts[segment], outcome.missing_cells[segment] = header.count, header.missing_cells
        outcome.learning[segment] = streams.learned is not None and learned.header_of(streams.learned[owner]).learning
    return outcome


def score(model: Model, streams: Streams, rows: Rows, segments: Segments) -> Scored:
    """Run every stage before the stopping rule."""
    read = model.preprocessor.apply(rows.values, rows.times, streams.states, model.spans, segments)
    values, standardised = read.rows, None
    if streams.learned is not None:
        given, baseline = self_starting.Given(read.breaks, read.regressors), model.baseline
        given = given if read.intervals is None else given._replace(between=read.intervals == BETWEEN)
        standardised = self_starting.standardise(
            values, given, streams.learned, model.spans, segments, baseline.typical, baseline.moves
        )
        values = standardised.rows
    planes = _conditioned(model, streams.states, values, read, segments)
    z = model.scorer(planes) if len(values) else np.empty((0, len(model.members)))
    if read.rounded_to is not None and len(model.members):
        spreads = model.preprocessor.in_own_units(rows.values, read, *_usual(model, standardised))[1]
        spreads = spreads[..., model.preprocessor.transforms.columns[: model.shape.width]]
        steps = np.divide(read.rounded_to, spreads, out=np.zeros_like(values), where=spreads > 0).clip(0, _COARSEST)
        discounts.for_rounding(z, steps, model.members, model.sensitivities)
    if read.intervals is not None and model.conditioner.lags:
        discounts.for_sampling(z, read.intervals, model.members)
    if standardised:
        model.rule.weigh(z, standardised.trust)
    return Scored(z, read, standardised)


def _usual(model: Model, standardised: Standardised | None) -> tuple[Floats, Floats]:
    """The features' means and standard deviations."""
    if standardised:
        return standardised.means, standardised.spreads
    return model.conditioner.centre, model.conditioner.scale


def _conditioned(model: Model, states: Floats, values: Floats, read: Preprocessed, segments: Segments) -> Floats:
    if read.intervals is None:
        return model.conditioner.apply(values, read.breaks, states, model.spans, segments)
    planes = model.conditioner.apply(values, read.breaks, states, model.spans, segments, read.intervals == BETWEEN)
    planes[:, INNOVATION] /= read.intervals.clip(1)[:, None]  # a smooth signal moves that much further
    return planes


def accept(model: Model, old: Streams) -> Streams:
    """One stream whose present behaviour has been declared normal. Its baseline is learned anew from the next rows."""
    schema, shape = model.schema, model.shape
    new = Streams(schema.blank(), words := shape.blank())
    for name in ("header", *model.preprocessor.sections):
        schema.view(new.states, name)[:] = schema.view(old.states, name)
    header, learned.header_of(words).accepted = header_of(new.states), True
    header.statistic = header.loud_rows = header.open_slots = header.accepted_slots = header.age = 0
    missing_values.accept(new.states, schema)
    for name in ("regression.covariance", "regression.weights"):
        if old.learned is not None:
            shape.schema.view(words, name)[:] = shape.schema.view(old.learned, name)
    model.rule.accept(old, new, (schema, shape.schema))
    return new


def mark_fault(model: Model, stream: Streams, index: int) -> None:
    """An operator has called the incident that alarmed at row `index` a fault. One stream, changed in place."""
    model.rule.mark_fault(stream, (model.schema, model.shape.schema), index)


def with_features(old_model: Model, model: Model, old: Streams) -> Streams:
    """One stream of the built-in model, for other features. Those that stay keep all that they have, incidents too."""
    assert old.learned is not None
    state, order = model.schema.blank(), model.order(old_model.learned_features)
    model.schema.carry(state, old.states, old_model.schema, order, trained=True)
    header_of(state).checksum = model.schema.checksum
    return Streams(state, model.shape.carried(old.learned, model.shape.blank(), order, same_model=True))


def _pieces(segments: Segments, rows: int, stride: int) -> Iterator[tuple[int, int, Segments]]:
    """(first row, first segment, segments) for each `stride` rows."""
    if rows <= stride:
        yield 0, 0, segments
        return
    bounds = segments.bounds.tolist()  # a list's search costs a tenth of numpy's
    for start in range(0, rows, stride):
        stop = min(start + stride, rows)
        first, last = bisect_right(bounds, start) - 1 if start else 0, bisect_right(bounds, stop, hi=len(bounds) - 1)
        own = segments.bounds[first : last + 1] - start
        own[0], own[-1] = 0, stop - start
        yield start, first, Segments(own, segments.owners[first:last])


def rows_at_once(model: Model) -> int:
    cells = _GPU_CELLS if model.accelerated else _CPU_CELLS
    # Odd, since columns that lie a power of two apart compete for the same cache lines.
    return max(cells // max(len(model.members), 8 * model.shape.width), 64) | 1
