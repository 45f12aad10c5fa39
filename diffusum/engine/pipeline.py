"""The one path from rows to decisions: (model, streams, rows) → (streams, findings).

    preprocessor → baseline → conditioner → Z → stopping rule → the user's rules → findings

The service, `diffusum detect` and the Python API all run it, so a backtest is what gets deployed.
"""

import operator
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from diffusum.alerts.findings import Finding, find
from diffusum.baselines import self_starting
from diffusum.baselines.self_starting import Standardised
from diffusum.bundle.model import Model
from diffusum.core.arrays import LARGEST_FLOAT32, Flags, Floats, Floats32, Ints, clipped, lean
from diffusum.core.replay import Recording, Run, directly
from diffusum.core.segments import Segments
from diffusum.core.state import Streams, header_in, header_of
from diffusum.detectors import discounts, feature_rules, learned
from diffusum.detectors.feature_rules import Passes
from diffusum.detectors.rule import Scored
from diffusum.preprocess import missing_values
from diffusum.preprocess.conditioner import INNOVATION, NONE_BETWEEN
from diffusum.preprocess.preprocessor import Preprocessed
from diffusum.preprocess.sampling import Intervals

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
    passes: Passes  # [n, d] which features a user's rules let alarm

    @classmethod
    def empty(cls, expected: Floats32, segments: int) -> "Outcome":
        counts, missing_cells = np.empty((2, segments), np.int64)
        ends = np.zeros(segments), np.zeros(segments, np.bool_)
        return cls(
            [], np.zeros(len(expected)), expected, counts, missing_cells, *ends, np.zeros(expected.shape[::2], np.uint8)
        )


def advance(model: Model, streams: Streams, rows: Rows, segments: Segments) -> Outcome:
    stride = rows_at_once(model)
    if len(rows.values) <= stride:
        return _advance(model, streams, rows, segments, directly)
    outcome = Outcome.empty(_room_for_expected(model, streams, rows), len(segments.owners))
    for start, first, piece in _pieces(segments, len(rows.values), stride):
        stop, own = start + int(piece.bounds[-1]), slice(first, first + len(piece.owners))
        part = _advance(model, streams, rows.part(start, stop), piece, directly, outcome.expected[start:stop])
        outcome.path[start:stop], outcome.counts[own], outcome.statistics[own] = part.path, part.counts, part.statistics
        outcome.missing_cells[own], outcome.learning[own] = part.missing_cells, part.learning
        outcome.passes[start:stop] = part.passes
        for found in part.findings:
            earlier = start - int(segments.bounds[first]) if found.segment == 0 else 0
            outcome.findings.append(found._replace(segment=first + found.segment, row=earlier + found.row))
    return outcome


class RowByRow:
    """`advance` for one row at a time, several times as fast: it records the first row's calls, and replays them.

    It holds on to the arrays of `streams`, so they must be changed only in place, and gain no user's rules.
    """

    def __init__(self, model: Model, streams: Streams) -> None:
        self.values: Floats = np.empty(len(model.manifest.features))
        """The last row."""
        self._model, self._streams, self._time, self._owner = model, streams, np.empty(1), np.empty(1, np.int64)
        self._recorded: tuple[Recording, Outcome] | None = None

    def advance(self, values: ArrayLike, seconds: float, owner: int = 0) -> Outcome:
        """`seconds` is NaN for a row without a time. The next call overwrites the outcome, with its findings."""
        self.values[:], self._time[0], self._owner[0] = values, seconds, owner
        if self._recorded:
            self._recorded[0].replay()
        else:
            rows, segments = Rows(self.values[None], self._time), Segments(np.arange(2, dtype=np.int64), self._owner)
            self._recorded = (run := Recording()), _advance(self._model, self._streams, rows, segments, run)
        return self._recorded[1]


def _advance(
    model: Model, streams: Streams, rows: Rows, segments: Segments, run: Run, expected: Floats32 | None = None
) -> Outcome:
    """Whatever depends on the rows' values goes through `run`, here and in every stage; see `core.replay`."""
    given, at = rows.values, model.spans
    if has_rules := _any_has_rules(streams.states, segments):
        rows = Rows(
            run(missing_values.without_ignored, given, streams.states, at["missing.columns"], segments), rows.times
        )
    scored = _, read, standardised = score(model, streams, rows, segments, run, model.rule.reads_scores)
    scan = model.rule.scan(scored, streams, model.spans, segments, run)
    expected = _room_for_expected(model, streams, rows) if expected is None else expected
    if standardised or not model.preprocessor.is_plain:
        run(_expect, *_usual(model, rows.values, read, standardised, run), expected)
    learning = standardised.learning if standardised else np.zeros(len(segments.owners), np.bool_)
    if streams.learned is not None:
        run(operator.setitem, learned.headers_of(streams.learned)["learning"], segments.owners, learning)
    passes, noticed = np.zeros(given.shape, np.uint8), read.notices
    if has_rules:
        seconds = np.full(len(given), np.nan) if rows.times is None else rows.times
        ruled = feature_rules.Rows(rows.values, seconds, np.require(expected, requirements=("C", "W")), passes)
        more = run(feature_rules.scan, ruled, streams.states, at["rules"], at["rules.columns"], segments, scan)
        noticed = run(operator.add, noticed, more)
    findings = run(find, model, streams.states, segments, scan, noticed, given)
    return Outcome(findings, scan.path, expected, scan.counts, read.missing_cells, scan.statistics, learning, passes)


@lean
def _any_has_rules(states: Floats, segments: Segments) -> bool:
    found = False
    for owner in segments.owners:
        found |= header_in(states[owner]).has_rules
    return found


def _room_for_expected(model: Model, streams: Streams, rows: Rows) -> Floats32:
    """Filled in already, if it is the same for every row."""
    shape = len(rows.values), 2, rows.values.shape[1]
    is_fixed = streams.learned is None and model.preprocessor.is_plain
    return np.broadcast_to(model.usual, shape) if is_fixed else np.empty(shape, np.float32)


@lean
def _expect(means: Floats, spreads: Floats, expected: Floats32) -> None:
    for t in range(len(means)):
        for j in range(means.shape[1]):
            expected[t, 0, j] = clipped(means[t, j], -LARGEST_FLOAT32, LARGEST_FLOAT32)
            expected[t, 1, j] = clipped(spreads[t, j], -LARGEST_FLOAT32, LARGEST_FLOAT32)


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


def score(
    model: Model, streams: Streams, rows: Rows, segments: Segments, run: Run = directly, with_z: bool = True
) -> Scored:
    """Run every stage before the stopping rule, or without Z only the preprocessor and the baseline."""
    read = model.preprocessor.apply(rows.values, rows.times, streams.states, model.spans, segments, run)
    values, standardised = read.rows, None
    between = read.intervals.between if read.intervals else NONE_BETWEEN
    if streams.learned is not None:
        given, baseline = self_starting.Given(read.breaks, read.regressors, between), model.baseline
        standardised = self_starting.standardise(
            values, given, streams.learned, model.spans, segments, baseline.typical, baseline.moves, run
        )
        values = standardised.rows
    if not (with_z and len(values) and len(model.members)):
        return Scored(np.empty((len(values), len(model.members) * with_z)), read, standardised)
    planes = model.conditioner.apply(values, read.breaks, streams.states, model.spans, segments, between, run)
    if read.intervals:
        run(_allow_for_longer_intervals, planes, read.intervals)
    z = model.scorer(planes, run)
    if read.rounded:
        run(_discount_for_rounding, model, z, rows.values, read, standardised)
    if read.intervals and model.conditioner.lags:
        run(discounts.for_sampling, z, read.intervals, model.members)
    if standardised:
        model.rule.weigh(z, standardised.trust, run)
    return Scored(z, read, standardised)


def _usual(
    model: Model, values: Floats, read: Preprocessed, standardised: Standardised | None, run: Run = directly
) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of each of the raw `values`."""
    if standardised:
        means, spreads = standardised.means, standardised.spreads
    else:
        means, spreads = np.empty(read.rows.shape), np.empty(read.rows.shape)
        means[:], spreads[:] = model.conditioner.centre, model.conditioner.scale
    return model.preprocessor.in_own_units(values, read, (means, spreads), run)


def _allow_for_longer_intervals(planes: Floats, intervals: Intervals) -> None:
    if intervals.any_longer[0]:
        planes[:, INNOVATION] /= intervals.lengths.clip(1)[:, None]  # a smooth signal moves that much further


def _discount_for_rounding(
    model: Model, z: Floats, values: Floats, read: Preprocessed, standardised: Standardised | None
) -> None:
    if read.rounded and read.rounded.found[0]:
        spreads = _usual(model, values, read, standardised)[1]
        spreads = spreads[:, model.preprocessor.transforms.columns[: model.shape.width]]
        steps = np.divide(read.rounded.steps, spreads, out=np.zeros_like(read.rows), where=spreads > 0)
        discounts.for_rounding(z, steps.clip(0, _COARSEST), model.members, model.sensitivities)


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
