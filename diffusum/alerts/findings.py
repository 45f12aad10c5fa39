"""From the rows that a scan has marked to alarms and their ends, each with its explanation."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from diffusum.bundle.model import Model
from diffusum.core import state as word
from diffusum.core.arrays import Floats, Ints
from diffusum.core.segments import Segments
from diffusum.detectors.cusum import ALARM, Scan
from diffusum.detectors.members import FIRST_KNOWN
from diffusum.detectors.ranges import attribution
from diffusum.events import Event, Feature, Time, cleared_id
from diffusum.preprocess import notices, transforms

# A category's changes have negative numbers, since the others' are part of bundle format 1.
_MIX, _NEW_VALUE = -2, -1
# For each kind of notice: the change, and a word that keeps the incidents' ids apart.
_NOTICES = {
    notices.AWAY: ("missing", "missing"),
    notices.PATCHY: ("missing", "patchy"),
    notices.UNSEEN: ("context", "context"),
}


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


def find(model: Model, states: Floats, segments: Segments, z: Floats, scan: Scan, noticed: Ints) -> Iterator[Finding]:
    """The findings of one scan, with `row` counted from its start. Open incidents are noted in `states`."""
    marked = [(row, -1, 0, 0, 0) for row in scan.marks.nonzero()[0].tolist()]
    for row, column, kind, age, ended in sorted(marked + list(map(tuple, noticed.tolist()))):
        segment = int(np.searchsorted(segments.bounds, row, side="right")) - 1
        state = states[segments.owners[segment]]
        index = int(scan.headers[segment, word.COUNT] - (segments.bounds[segment + 1] - row))
        statistic = float(scan.path[row])
        if column >= 0:
            found = [_noticed(model, state, column, kind, index, index - age)._replace(statistic=statistic)]
            if ended:
                found = [found[0]._replace(type="cleared", reason="recovered")] if state[word.LATCHES] else []
        elif scan.marks[row] == ALARM:
            found = [_alarm(model, state, index, z[row], scan, row)]
        else:
            found = list(_cleared(model, state, index, statistic, int(scan.slots[row])))
        for finding in found:
            yield finding._replace(segment=segment, row=row)


def _alarm(model: Model, state: Floats, index: int, signals: Floats, scan: Scan, row: int) -> Finding:
    manifest, sums, onset = model.manifest, scan.sums[row], int(scan.onsets[row])
    signatures, names = [known.signature for known in manifest.changes], model.learned_features
    threshold = float(state[word.THRESHOLD])
    if model.watch:
        change, features = attribution.explain(sums, signals, model.watch, names, signatures)
    else:
        change, features = model.members.explain(sums, threshold, index + 1 - onset, names, signatures)
    if features and change < FIRST_KNOWN:
        change = _of_a_category(model, names.index(features[0].name), change)
    if state[word.LATCHES] or not scan.slots[row]:
        state[model.layout.incident(int(scan.slots[row]))] = index, onset, change
    statistic = float(scan.path[row] if model.watch else sums.max())
    return Finding("alarm", str(index), index, onset, statistic, threshold, _named(model, change), by_column(features))


def _cleared(model: Model, state: Floats, index: int, statistic: float, slots: int) -> Iterator[Finding]:
    threshold = float(state[word.THRESHOLD])
    for slot in (slot for slot in range(word.MOST_INCIDENTS) if slots >> slot & 1):
        opened, onset, change = map(int, state[model.layout.incident(slot)])
        if slot:
            state[model.layout.incident(slot)] = 0
        reason = "adapted" if slots >> (word.MOST_INCIDENTS + slot) & 1 else "recovered"
        yield Finding("cleared", str(opened), index, onset, statistic, threshold, _named(model, change), [], reason)


def _noticed(model: Model, state: Floats, column: int, kind: int, index: int, onset: int) -> Finding:
    (change, label), threshold = _NOTICES[kind], float(state[word.THRESHOLD])
    features = [Feature(model.manifest.features[column], "related" if kind == notices.UNSEEN else "missing", 1.0)]
    return Finding("alarm", f"{onset}-{label}-{column}", index, onset, 0.0, threshold, change, features)


def _of_a_category(model: Model, feature: int, change: int) -> int:
    return {transforms.IS: _MIX, transforms.OTHER: _NEW_VALUE}.get(model.preprocessor.forms.forms[feature], change)


def _named(model: Model, change: int) -> str:
    return [*model.manifest.change_names, "mix", "new_value"][change]


def by_column(features: list[Feature]) -> list[Feature]:
    """Under the names of their columns. One that is watched as several features gets their shares together."""
    merged: dict[str, Feature] = {}
    for feature in features:
        name = feature.name.partition("\0")[0]
        first = merged.get(name, Feature(name, feature.direction, 0.0))
        merged[name] = Feature(name, first.direction, round(first.share + feature.share, 4))
    return sorted(merged.values(), key=lambda feature: -feature.share)
