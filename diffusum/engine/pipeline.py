"""The one path from rows to decisions: (model, streams, rows) → (streams, findings).

    the front (times, kinds, context, calendar) → baseline → conditioner → Z → the scan

The scan is CUSUM, or under `moving` the stream's own ranges. The service, `diffusum detect` and the Python API all
run it, so a backtest is what gets deployed.
"""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from diffusum.alerts.findings import Finding, find
from diffusum.baselines import self_starting
from diffusum.bundle.baseline import LEARNING, OWN
from diffusum.bundle.model import Model
from diffusum.core import state as word
from diffusum.core.arrays import LARGEST_FLOAT32, Floats, Floats32
from diffusum.core.segments import Segments
from diffusum.detectors import cusum
from diffusum.detectors.members import SHIFT
from diffusum.detectors.ranges import excursions, signals
from diffusum.preprocess.preprocessor import Preprocessed

# Values of Z computed at once: what fits the processor's cache, or enough to fill a GPU.
_CPU_CELLS = 2**16
_GPU_CELLS = 2**24
_SIGNAL_GRID = 2.0**20  # as for CUSUM: far coarser than the rounding that differs between batch sizes
_SIGNAL_TRUST = 0.5  # before which a moving stream's centre and spread are too rough for the trained signals


class Streams(NamedTuple):
    """Streams of one model, a row each. Both arrays are advanced in place."""

    states: Floats
    learned: Floats | None = None
    """None if all are on the model's shared normal."""


class Rows(NamedTuple):
    values: Floats
    """[n, d], in which NaN is a missing value."""
    times: Floats | None = None
    """[n] seconds since 1970, or NaN."""

    def part(self, start: int, stop: int) -> "Rows":
        return Rows(self.values[start:stop], None if self.times is None else self.times[start:stop])


class Outcome(NamedTuple):
    findings: list[Finding]
    """In the order of their rows."""
    headers: Floats
    """[segments, HEADER_WORDS] the owner's header after each segment."""
    learning: Floats
    """[segments] 1 if the owner is still learning its normal after the segment."""
    path: Floats
    """[n] the statistic at each row."""
    expected: Floats32
    """[n, 2, d] what each value should have been, and its standard deviation."""


def advance(model: Model, streams: Streams, rows: Rows, segments: Segments) -> Outcome:
    count, (size, width) = len(segments.owners), rows.values.shape
    is_fixed, shape = streams.learned is None and model.preprocessor.is_plain, (size, 2, width)
    expected = np.broadcast_to(model.usual, shape) if is_fixed else np.empty(shape, np.float32)
    outcome = Outcome([], np.empty((count, word.HEADER_WORDS)), np.zeros(count), np.empty(size), expected)
    for start, first, piece in _pieces(segments, len(rows.values), rows_at_once(model)):
        stop, last = start + int(piece.bounds[-1]), first + len(piece.owners)
        part = rows if piece is segments else rows.part(start, stop)
        z, read, standardised = score(model, streams, part, piece)
        if model.watch:
            assert streams.learned is not None and standardised
            z = _signals(model, streams.learned, read, standardised, piece, z)
            scan = excursions.scan(z, streams.states, streams.learned, model.shape.excursions_at, piece, model.watch)
        else:
            drain, lags = model.members.drain, model.manifest.lags
            scan = cusum.scan(z, streams.states, piece, drain, model.evidence_rows, model.traits, lags)
        scan.headers[:, word.MISSING_CELLS] = read.missing_cells
        outcome.headers[first:last] = scan.headers
        outcome.path[start:stop] = scan.path
        if standardised:
            outcome.learning[first:last] = standardised.learning
        if not is_fixed:
            usual = (
                (standardised.means, standardised.spreads)
                if standardised
                else (model.conditioner.centre, model.conditioner.scale)
            )
            for kind, values in enumerate(model.preprocessor.in_own_units(part.values, read, *usual)):
                outcome.expected[start:stop, kind] = values.clip(-LARGEST_FLOAT32, LARGEST_FLOAT32)
        for finding in find(model, streams.states, piece, z, scan, read.notices):
            segment = first + finding.segment
            outcome.findings.append(
                finding._replace(segment=segment, row=start + finding.row - int(segments.bounds[segment]))
            )
    if streams.learned is not None:
        streams.learned[segments.owners, LEARNING] = outcome.learning
    return outcome


def pass_over(model: Model, streams: Streams, rows: Rows, segments: Segments) -> Outcome:
    """Count the rows, and neither judge nor learn them. The streams' sums must stand at zero."""
    states, (size, width) = streams.states, rows.values.shape
    headers = np.empty((len(segments.owners), word.HEADER_WORDS))
    for segment, (owner, count) in enumerate(zip(segments.owners, np.diff(segments.bounds), strict=True)):
        states[owner, word.COUNT] = states[owner, model.layout.onsets] = states[owner, word.COUNT] + count
        headers[segment] = states[owner, : word.HEADER_WORDS]
    states[segments.owners, word.HEADER_WORDS : word.SUMS] = 0
    learning = np.zeros(len(headers)) if streams.learned is None else streams.learned[segments.owners, LEARNING]
    return Outcome([], headers, learning, np.zeros(size), np.full((size, 2, width), np.nan, np.float32))


def score(
    model: Model, streams: Streams, rows: Rows, segments: Segments
) -> tuple[Floats, Preprocessed, self_starting.Standardised | None]:
    """Z [n, K], with the stages that led to it. It advances the streams' baselines and last rows, and no sum."""
    read = model.preprocessor.read(rows.values, rows.times, streams.states, model.layout.preprocessor.start, segments)
    values, standardised = read.rows, None
    if streams.learned is not None:
        standardised = self_starting.standardise(
            values,
            self_starting.Given(read.breaks, read.habits),
            streams.learned,
            OWN,
            segments,
            model.baseline.typical,
            model.shape.moves,
        )
        values = standardised.rows
    planes = model.conditioner.apply(values, read.breaks, streams.states, segments)
    z = model.scorer(planes) if len(values) else np.empty((0, len(model.members)))
    if standardised and model.watch:
        z[standardised.trust < _SIGNAL_TRUST] = np.nan
    elif standardised:
        z *= standardised.trust[:, None]
    return z, read, standardised


def accept(model: Model, state: Floats, learned: Floats | None) -> tuple[Floats, Floats]:
    """The state and the baseline of a stream whose present behaviour has been declared normal."""
    layout = model.layout
    fresh = layout.fresh(state[word.THRESHOLD], bool(state[word.LATCHES]), int(state[word.COUNT]))
    fresh[word.HEADER_WORDS : word.SUMS] = state[word.HEADER_WORDS : word.SUMS]
    fresh[word.MISSING_CELLS] = state[word.MISSING_CELLS]
    fresh[layout.runs] = state[layout.runs].clip(max=0)  # a feature that is missing may stay so
    fresh[layout.preprocessor] = model.preprocessor.accepted(state[layout.preprocessor])
    if not model.watch and layout.incident_words and _outlasts_a_new_baseline(model, state):
        fresh[word.LATCHED] = fresh[layout.incidents][[word.OPEN, word.ACCEPTED]] = 1
    return fresh, model.shape.accepted(learned, model.watch)


def _outlasts_a_new_baseline(model: Model, state: Floats) -> bool:
    """A stuck sensor or a broken relation may. The stream then stays latched, unseen, and `followups` watch it."""
    open_slots, accepted = map(int, state[model.layout.incidents][[word.OPEN, word.ACCEPTED]])
    changes = [state[model.layout.incident(slot)][2] for slot in range(word.MOST_INCIDENTS) if open_slots >> slot & 1]
    return bool(accepted) or any(change != SHIFT for change in changes)


def _signals(
    model: Model,
    learned: Floats,
    read: Preprocessed,
    standardised: self_starting.Standardised,
    segments: Segments,
    z: Floats,
) -> Floats:
    """What the hour usually holds also replaces the means and spreads in `standardised`."""
    rows, at = standardised.unexplained, model.shape.pattern_at
    derived, means, spreads = signals.derive(rows, read.wall_seconds, read.breaks, learned, at, segments, z.shape[1])
    if not model.preprocessor.regression_terms:
        known = ~np.isnan(means)
        np.copyto(standardised.means, means, where=known)
        np.copyto(standardised.spreads, spreads, where=known)
    if z.shape[1]:
        derived[:, -z.shape[1] :] = (
            np.rint(z.clip(-self_starting.LARGEST_VALUE, self_starting.LARGEST_VALUE) * _SIGNAL_GRID) / _SIGNAL_GRID
        )
    return derived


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
    return max(cells // max(len(model.members), 8 * model.layout.features), 64) | 1
