"""From the rows that a scan has marked to alarms and their ends, each with its explanation."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from diffusum.arrays import Floats, Ints
from diffusum.baselines import account
from diffusum.detectors import state as word
from diffusum.detectors.cusum import ALARM, Scan, Segments
from diffusum.events import Event, Feature, Time, cleared_id
from diffusum.models.model import Model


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
    reason: str | None = None
    segment: int = 0
    row: int = 0
    """Within the segment."""

    def event(self, stream: str, model: str, generation: str, time: Time | None) -> Event:
        """`generation` tells this stream from others, and from an earlier one of the same name."""
        incident = f"{generation}-{self.incident}"
        return Event(
            id=cleared_id(incident) if self.type == "cleared" else incident,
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
            reason=self.reason,
        )


def find(model: Model, states: Floats, segments: Segments, z: Floats, scan: Scan, gaps: Ints) -> Iterator[Finding]:
    """The findings of one scan, with `row` counted from its start. Open incidents are noted in `states`."""
    marked = [(row, -1, 0, 0) for row in scan.marks.nonzero()[0].tolist()]
    for row, feature, length, ended in sorted(marked + list(map(tuple, gaps.tolist()))):
        segment = int(np.searchsorted(segments.bounds, row, side="right")) - 1
        state = states[segments.owners[segment]]
        index = int(scan.headers[segment, word.COUNT] - (segments.bounds[segment + 1] - row))
        statistic = float(scan.path[row])
        if feature >= 0:
            found = _gap(model, state, feature, index, index - length + (not ended), statistic, ended)
        elif scan.marks[row] == ALARM:
            found = [_alarm(model, state, index, z[row], scan, row)]
        else:
            found = list(_cleared(model, state, index, statistic, int(scan.slots[row])))
        for finding in found:
            yield finding._replace(segment=segment, row=row)


def _alarm(model: Model, state: Floats, index: int, signals: Floats, scan: Scan, row: int) -> Finding:
    manifest, sums, onset = model.manifest, scan.sums[row], int(scan.onsets[row])
    signatures = [known.signature for known in manifest.changes]
    threshold = float(state[word.THRESHOLD])
    if model.watch:
        change, features = account.explain(sums, signals, model.watch, manifest.features, signatures)
    else:
        change, features = model.members.explain(sums, threshold, index + 1 - onset, manifest.features, signatures)
    if state[word.LATCHES] or not scan.slots[row]:
        state[model.layout.incident(int(scan.slots[row]))] = index, onset, change
    statistic = float(scan.path[row] if model.watch else sums.max())
    return Finding("alarm", str(index), index, onset, statistic, threshold, manifest.change_names[change], features)


def _cleared(model: Model, state: Floats, index: int, statistic: float, slots: int) -> Iterator[Finding]:
    threshold = float(state[word.THRESHOLD])
    for slot in (slot for slot in range(word.MOST_INCIDENTS) if slots >> slot & 1):
        opened, onset, change = map(int, state[model.layout.incident(slot)])
        if slot:
            state[model.layout.incident(slot)] = 0
        name = model.manifest.change_names[change]
        reason = "adapted" if slots >> (word.MOST_INCIDENTS + slot) & 1 else "recovered"
        yield Finding("cleared", str(opened), index, onset, statistic, threshold, name, [], reason)


def _gap(
    model: Model, state: Floats, feature: int, index: int, onset: int, statistic: float, ended: int
) -> list[Finding]:
    features = [Feature(model.manifest.features[feature], "missing", 1.0)]
    incident, threshold = f"{onset}-missing-{feature}", float(state[word.THRESHOLD])
    alarm = Finding("alarm", incident, index, onset, statistic, threshold, "missing", features)
    if not ended:
        return [alarm]
    return [alarm._replace(type="cleared", reason="recovered")] if state[word.LATCHES] else []
