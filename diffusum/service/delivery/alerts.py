"""An event as an Alertmanager alert. Its labels are its identity, so an alarm and its `cleared` must get the same."""

import re
from collections.abc import Mapping, Set
from typing import Any, NamedTuple

from diffusum.events import Event

_INVALID = re.compile(r"[^a-zA-Z0-9_]|^(?=[0-9])")


class Extent(NamedTuple):
    """How much of a watch is alerting."""

    alerting: int
    streams: int


def alert_of(event: Event, extent: Extent | None, severities_since: float) -> dict[str, Any]:
    """`severities_since` is when this store's alerts began to have a severity."""
    silent_since = _silent_since(event)
    ours = {
        "alertname": "DiffusumChange" if silent_since is None else "DiffusumSilence",
        "stream": event.stream,
        "model": event.model,
        "change": event.change,
        "incident": event.incident,
        "severity": event.severity,
        "watch": event.watch,
        "feature": event.feature,
    }
    # An incident that an earlier release opened is already firing without one, and would else page a second time.
    is_bare = event.severity == "critical" and not (event.watch or event.labels or event.feature)
    if is_bare and (bool(event.features) if silent_since is None else silent_since < severities_since):
        ours["severity"] = None
    labels = {name: value for name, value in ours.items() if value} | _renamed(event.labels, ours.keys())
    page = {"generatorURL": event.url} if event.url else {}
    return {"labels": labels, "annotations": _annotations(event, extent), **page}


def _silent_since(event: Event) -> float | None:
    """A silence's id has its time. A fault that a user named `silent` has none."""
    found = event.change == "silent" and re.search(r"-silent-(\d+)", event.incident)
    return int(found[1]) / 1000 if found else None


def _renamed(labels: Mapping[str, str], reserved: Set[str]) -> dict[str, str]:
    """Alertmanager refuses an alert for one invalid name. A name that is taken gets Prometheus's prefix for that.

    >>> _renamed({"a.b": "1", "a_b": "2", "9": "3", "stream": "4", "empty": ""}, {"stream"})
    {'a_b': '2', '_9': '3', 'exported_a_b': '1', 'exported_stream': '4'}
    """
    renamed = {name: labels[name] for name in labels if name and name not in reserved and not _INVALID.search(name)}
    for given in sorted(labels.keys() - renamed.keys()):
        name = _INVALID.sub("_", given) or "_"
        while name in reserved or name in renamed:
            name = f"exported_{name}"
        renamed[name] = labels[given]
    return {name: value for name, value in renamed.items() if value}


def _annotations(event: Event, extent: Extent | None) -> dict[str, str]:
    """`affected` is the same in all of a watch's alerts, so a notification has it among its common annotations."""
    affected = extent and f"{extent.alerting:,} of {extent.streams:,} streams in {event.watch}"
    sentence = event.sentence + (f" ({affected})" if extent and extent.alerting > 1 else "")
    annotations = {"summary": f"{event.stream}: {sentence}", "description": f"{sentence}\n{event.url or ''}".rstrip()}
    return annotations | {"affected": affected} if affected else annotations
