"""Checks what the service did against one offline pass, and counts the violations."""

from collections import Counter
from dataclasses import dataclass, fields
from functools import cache
from itertools import pairwise

import msgspec
import numpy as np

from benchmarks.faults.deployment import ROLLED
from benchmarks.faults.traffic import ARL
from diffusum.bundle import storage
from diffusum.core.segments import Segments
from diffusum.core.state import Streams
from diffusum.engine import pipeline
from diffusum.engine.offline import OfflineStream
from diffusum.tables import Chunk

GRACE_S = 3  # for a silence: the store's own 2 s before it counts an outage, a look for silence, and our look


@dataclass
class Violations:
    counts: int
    baselines: int
    """Streams whose statistic, or whose expectation of their last row, is not the offline one."""
    lost: int
    doubled: int
    unheard: int
    """Events that the subscriber missed, or heard twice without being told of a gap."""
    not_at_the_webhook: int
    not_at_alertmanager: int
    silences_early: int
    silences_late: int

    def __bool__(self):
        return any(getattr(self, field.name) for field in fields(self))


def _decision(event):
    keys = ("stream", "type", "index", "onset", "statistic", "change", "features")
    return msgspec.json.encode([getattr(event, key) for key in keys])


def _offline(name, x, stages):
    """The events, the last statistic, and the last row's expectation. `stages` has each model, by its first row."""
    events = []
    for start, stop in pairwise([*stages, len(x)]):
        replay = OfflineStream(stages[start], "", name, ARL, "latch")
        replay.state = replay.model.fresh_state(ARL, count=start)
        events += replay.feed(Chunk(x[start : min(stop, len(x) - 1)]))[0]
    streams = Streams(replay.state[None].copy(), None if replay.learned is None else replay.learned[None].copy())
    expected = pipeline.advance(replay.model, streams, pipeline.Rows(x[-1:]), Segments.whole(1)).expected[0]
    return events + replay.feed(Chunk(x[-1:]))[0], replay.header.statistic, expected


def _overlap(start, stop, spans):
    moments = np.arange(start, stop, 0.05)
    return 0.05 * sum(any(began <= moment <= ended for began, ended in spans) for moment in moments)


def check(deployment, traffic, log, finals, outages):
    """`finals` has each stream's state and last row, and `outages` when a fault was being injected into the store."""
    load, expected, wrong_baselines = cache(storage.load), Counter(), 0
    versions = {load(folder).manifest.content_hash[:12]: load(folder) for folder in deployment.versions}
    for name, (model, x) in traffic.sources.items():
        moves = traffic.moves[name].items()
        stages = {row: versions[key] for key, row in moves} if model == ROLLED else {0: load(deployment.models / model)}
        events, statistic, usual = _offline(name, x, {0: load(deployment.versions[0])} | stages)
        expected.update(map(_decision, events))
        state, last = finals[name]
        shown = np.array([last["expected"][0], last["spread"][0]], float)
        wrong_baselines += not (np.isclose(state["statistic"], statistic) and np.allclose(shown, usual, 1e-6, 0, True))
    stored = Counter(
        _decision(event) for event in log if event.stream in traffic.sources and event.reason != "model_changed"
    )
    logged, heard = (Counter(event.id for event in events if event) for events in (log, traffic.heard))
    opened = {event.id for event in log if event.type != "cleared"}
    fired = {alert["labels"]["incident"] for alerts in deployment.alerts.taken for alert in alerts if _fires(alert)}
    waits = [silence.reported - silence.last_row for silence in traffic.silences]
    unavailable = [_overlap(*silence, outages + traffic.unanswered) for silence in traffic.silences]
    return Violations(
        counts=sum(finals[name][0]["count"] != len(x) for name, (_, x) in traffic.sources.items()),
        baselines=wrong_baselines,
        lost=(expected - stored).total(),
        doubled=(stored - expected).total(),
        unheard=(logged - heard).total() + (heard - logged).total() * (None not in traffic.heard),
        not_at_the_webhook=len(logged.keys() - {event["id"] for event in deployment.webhook.taken}),
        not_at_alertmanager=len(opened - fired),
        silences_early=sum(wait < traffic.silent_after_s - 0.1 for wait in waits),
        silences_late=int((np.subtract(waits, unavailable) > traffic.silent_after_s + GRACE_S).sum()),
    )


def _fires(alert):
    return alert["endsAt"] > alert["startsAt"]
