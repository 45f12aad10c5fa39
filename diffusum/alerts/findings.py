"""From the rows that a scan has marked to alarms and their ends, each with its explanation."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from diffusum.bundle.model import Model
from diffusum.core.arrays import Floats
from diffusum.core.segments import Segments
from diffusum.core.state import header_of
from diffusum.detectors.incidents import ALARM, Scan
from diffusum.detectors.members import FIRST_KNOWN
from diffusum.events import LIMITS, Event, Feature, Time, cleared_id
from diffusum.preprocess import notices, transforms

# A category's changes have negative numbers, since bundles store the others'.
_MIX, _NEW_VALUE = -2, -1
# For each kind of notice: the change, its direction, and a word that keeps the incidents' ids apart.
_NOTICES: dict[int, tuple[str, Any, str]] = {
    notices.OUTAGE: ("missing", "missing", "missing"),
    notices.INTERMITTENT: ("missing", "missing", "patchy"),
    notices.UNSEEN: ("context", "related", "context"),
    notices.ABOVE_MAX: ("above_max", "up", "limit"),
    notices.BELOW_MIN: ("below_min", "down", "limit"),
    notices.GROWN_UP: ("shift", "up", "grown"),
    notices.GROWN_DOWN: ("shift", "down", "grown"),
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
            feature=self.features[0].name if self.features else None,
        )


def find(
    model: Model, states: Floats, segments: Segments, scan: Scan, noticed: notices.Notices, values: Floats
) -> list[Finding]:
    """The findings of one scan, with `row` counted within its segment. Open incidents are noted in `states`."""
    marked = scan.marks.nonzero()[0].tolist()
    if not (marked or noticed):
        return []
    entries = sorted([(row, -1, 0, 0, 0) for row in marked] + notices.each(noticed))
    return [
        found._replace(row=found.row - int(segments.bounds[found.segment]))
        for found in _findings(model, states, segments, scan, entries, values)
    ]


def _findings(
    model: Model, states: Floats, segments: Segments, scan: Scan, entries: list[tuple[int, ...]], values: Floats
) -> Iterator[Finding]:
    for row, column, kind, age, ended in entries:
        segment = int(np.searchsorted(segments.bounds, row, side="right")) - 1
        state = states[segments.owners[segment]]
        index, header = int(scan.counts[segment] - (segments.bounds[segment + 1] - row)), header_of(state)
        found = Finding(
            "alarm", str(index), index, 0, float(scan.path[row]), float(header.threshold), "", [], None, segment, row
        )
        if column >= 0:
            found = _noticed(model, found, column, kind, index - age)
            if found.change in LIMITS:
                rule = model.schema.view(state, "rules.columns")[column]
                limit = rule.highest if kind == notices.ABOVE_MAX else rule.lowest
                found = found._replace(statistic=float(np.nan_to_num(values[row, column])), threshold=float(limit))
            if not ended:
                yield found
            elif header.latches:
                yield found._replace(type="cleared", reason="adapted" if ended == notices.ADAPTED else "recovered")
        elif scan.marks[row] == ALARM:
            yield _alarm(model, found, model.schema.view(state, "incidents"), scan)
        else:
            yield from _cleared(model, found, model.schema.view(state, "incidents"), scan)


def _alarm(model: Model, found: Finding, incidents: NDArray[Any], scan: Scan) -> Finding:
    index, onset = found.position, int(scan.onsets[found.row])
    change, features, statistic = model.rule.explain(scan, found.row, found.threshold, index + 1 - onset)
    if features and change < FIRST_KNOWN:
        kind = model.preprocessor.transforms.kinds[model.learned_features.index(features[0].name)]
        change = {transforms.IS: _MIX, transforms.OTHER: _NEW_VALUE}.get(kind, change)
    incidents[scan.slots[found.row]] = index, onset, change
    return found._replace(onset=onset, statistic=statistic, change=_named(model, change), features=by_column(features))


def _cleared(model: Model, found: Finding, incidents: NDArray[Any], scan: Scan) -> Iterator[Finding]:
    for slot, (opened, onset, change) in enumerate(incidents.tolist()):
        if scan.slots[found.row] >> slot & 1:
            incidents[slot], reason = 0, "adapted" if scan.adapted[found.row] >> slot & 1 else "recovered"
            yield found._replace(
                type="cleared", incident=str(opened), onset=onset, change=_named(model, change), reason=reason
            )


def _noticed(model: Model, found: Finding, column: int, kind: int, onset: int) -> Finding:
    change, direction, label = _NOTICES[kind]
    features = [Feature(model.manifest.features[column], direction, 1.0)]
    if label == "grown":
        found = found._replace(statistic=max(found.statistic, found.threshold))
    return found._replace(incident=f"{onset}-{label}-{column}", onset=onset, change=change, features=features)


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
