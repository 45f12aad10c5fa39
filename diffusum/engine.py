"""The one path from rows to decisions: (model, states, rows) → (states, findings).

The service, `diffusum detect` and the Python API all run it, so a backtest is what gets deployed.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from diffusum.arrays import Floats
from diffusum.detectors import cusum
from diffusum.detectors import state as word
from diffusum.detectors.batch_test import TestResult, check_alpha
from diffusum.detectors.cusum import Segments
from diffusum.errors import InputError
from diffusum.events import Event, Feature, OnAlarm, Time, cleared_id
from diffusum.models.model import Model

# Values of Z computed at once: what fits the processor's cache, or enough to fill a GPU.
_CPU_CELLS = 2**16
_GPU_CELLS = 2**24


class Finding(NamedTuple):
    """An event, before it is given to a named stream."""

    type: Literal["alarm", "cleared"]
    incident: str
    position: int
    onset: int
    statistic: float
    threshold: float
    change: str
    features: list[Feature]
    segment: int = 0
    row: int = 0
    """Within the segment."""

    def event(self, stream: str, model: str, generation: str, time: Time | None) -> Event:
        """`generation` tells this stream from others, and from an earlier one of the same name."""
        incident = f"{generation}-{self.incident}"
        cleared = self.type == "cleared"
        return Event(
            id=cleared_id(incident) if cleared else incident,
            type=self.type,
            stream=stream,
            model=model,
            index=self.position,
            onset=self.onset,
            time=time,
            statistic=self.statistic,
            threshold=self.threshold,
            change=self.change,
            features=self.features,
            incident=incident,
            reason="recovered" if cleared else None,
        )


class Outcome(NamedTuple):
    findings: list[Finding]
    """In the order of their rows."""
    headers: Floats
    """[segments, HEADER_WORDS] the owner's header after each segment."""
    path: Floats
    """[n] the largest sum at each row."""


def advance(model: Model, states: Floats, rows: Floats, segments: Segments) -> Outcome:
    """Advance `states` [streams, words] in place over `rows` [n, d], in which NaN is a missing value."""
    outcome = Outcome([], np.empty((len(segments.owners), word.HEADER_WORDS)), np.empty(len(rows)))
    stride = _rows_at_once(model)
    for start in range(0, max(len(rows), 1), stride):
        stop = min(start + stride, len(rows))
        first, last, piece = 0, len(segments.owners), segments
        if len(rows) > stride:
            first = int(np.searchsorted(segments.bounds, start, side="right")) - 1 if start else 0
            last = int(np.searchsorted(segments.bounds[:-1], stop, side="right"))
            piece = Segments(segments.bounds[first : last + 1].clip(start, stop) - start, segments.owners[first:last])
        planes, gaps, missing_cells = model.conditioner.apply(rows[start:stop], states, piece)
        z = model.scorer(planes) if len(planes) else np.empty((0, len(model.members)))
        scan = cusum.scan(z, states, piece, model.members.drain, model.evidence_rows)
        scan.headers[:, word.MISSING_CELLS] = missing_cells
        outcome.headers[first:last] = scan.headers
        outcome.path[start:stop] = scan.path

        marked = [(row, -1, 0, 0) for row in scan.marks.nonzero()[0].tolist()]
        for row, feature, length, ended in sorted(marked + list(map(tuple, gaps.tolist()))):
            segment = int(np.searchsorted(piece.bounds, row, side="right")) - 1
            state = states[piece.owners[segment]]
            index = int(scan.headers[segment, word.COUNT] - (piece.bounds[segment + 1] - row))
            statistic = float(scan.path[row])
            if feature >= 0:
                if ended and not state[word.LATCHES]:
                    continue
                finding = _gap(model, state, feature, index, index - length + (not ended), statistic, ended)
            elif scan.marks[row] == cusum.ALARM:
                finding = _alarm(model, state, index, int(scan.onsets[row]), scan.sums[row])
            else:
                finding = _cleared(model, state, index, statistic)
            offset = start + row - int(segments.bounds[first + segment])
            outcome.findings.append(finding._replace(segment=first + segment, row=offset))
    return outcome


class Replay:
    """One stream whose state is kept in memory."""

    def __init__(self, model: Model, model_name: str, stream: str, arl: float | None, on_alarm: OnAlarm) -> None:
        self.model, self.model_name, self.stream = model, model_name, stream
        self.state = model.fresh_state(arl, on_alarm)

    def feed(self, rows: Floats, times: Sequence[Time] | None = None) -> tuple[list[Event], Floats]:
        """The events that `rows` raise, and the statistic at each."""
        outcome = advance(self.model, self.state[None], rows, Segments.whole(len(rows)))
        events = [
            finding.event(self.stream, self.model_name, "replay", times[finding.row] if times else None)
            for finding in outcome.findings
        ]
        return events, outcome.path


def _alarm(model: Model, state: Floats, index: int, onset: int, sums: Floats) -> Finding:
    manifest = model.manifest
    signatures = [known.signature for known in manifest.changes]
    threshold = float(state[word.THRESHOLD])
    change, features = model.members.explain(sums, threshold, index + 1 - onset, manifest.features, signatures)
    state[word.INCIDENT_INDEX : word.INCIDENT_CHANGE + 1] = index, onset, change
    name = manifest.change_names[change]
    return Finding("alarm", str(index), index, onset, float(sums.max()), threshold, name, features)


def _cleared(model: Model, state: Floats, index: int, statistic: float) -> Finding:
    opened, onset, change = map(int, state[word.INCIDENT_INDEX : word.INCIDENT_CHANGE + 1])
    name = model.manifest.change_names[change]
    return Finding("cleared", str(opened), index, onset, statistic, float(state[word.THRESHOLD]), name, [])


def _gap(model: Model, state: Floats, feature: int, index: int, onset: int, statistic: float, ended: int) -> Finding:
    features = [Feature(model.manifest.features[feature], "missing", 1.0)]
    incident, threshold = f"{onset}-missing-{feature}", float(state[word.THRESHOLD])
    return Finding("cleared" if ended else "alarm", incident, index, onset, statistic, threshold, "missing", features)


def _rows_at_once(model: Model) -> int:
    cells = _GPU_CELLS if model.accelerated else _CPU_CELLS
    # Odd, since columns that lie a power of two apart compete for the same cache lines.
    return max(cells // max(model.layout.members, 8 * model.layout.features), 64) | 1


def scores(model: Model, chunks: Iterable[Floats]) -> Iterator[Floats]:
    """Z [n, K] for one run of rows, piece by piece; 0 where a member has no evidence."""
    state = model.fresh_state()[None]
    stride = _rows_at_once(model)
    for chunk in chunks:
        for start in range(0, len(chunk), stride):
            rows = chunk[start : start + stride]
            yield np.nan_to_num(model.scorer(model.conditioner.apply(rows, state, Segments.whole(len(rows))).planes))


def run_tests(model: Model, chunks: Iterable[Floats], alpha: float, batch_size: int | None) -> Iterator[TestResult]:
    """The hypothesis test on each `batch_size` rows of one run (the last may be fewer), or on all of it."""
    check_alpha(alpha)
    if batch_size is not None and batch_size < 1:
        raise InputError(f"The batch size must be at least 1, not {batch_size}.")
    totals, start, size = np.zeros(len(model.members)), 0, 0
    for z in scores(model, chunks):
        # A member is exactly 0 where it lacks a value or a past. Its normal mean stands for no evidence.
        z = np.where(z == 0, model.members.normal_mean, z.clip(-1e6, 1e6))
        while len(z):
            taken = z[: batch_size - size] if batch_size else z
            totals, size, z = totals + taken.sum(0), size + len(taken), z[len(taken) :]
            if size == batch_size:
                yield model.null_table.test(totals, start, size, alpha)
                totals, start, size = np.zeros_like(totals), start + size, 0
    if size:
        yield model.null_table.test(totals, start, size, alpha)
