"""Backtests count alarms as they would page an operator: only a new one catches an incident, and none are merged."""

from collections.abc import Sequence

import msgspec
import numpy as np
from scipy import stats

from diffusum.alerts.description import Recent
from diffusum.bundle.model import Model
from diffusum.core import durations
from diffusum.core.arrays import Flags, Floats
from diffusum.core.clock import usual_spacing
from diffusum.detectors.thresholds import LARGEST_ARL, SMALLEST_ARL
from diffusum.engine.offline import OfflineStream
from diffusum.events import Event, Feature, OnAlarm
from diffusum.tables import Chunk

# Labels are seldom exact, and an incident's end is itself a change.
CATCH_MARGIN_ROWS = 5
AFTERMATH_ROWS = 30
_ARL_FACTORS = (0.01, 0.03, 0.1, 0.3, 3, 10, 100)
# A false alarm clears in about this many rows. Far longer in alarm than that explains also breaks the stated rate.
_ALARM_ROWS = 100
_MOST_TIME_IN_ALARM = 0.05


class Incident(msgspec.Struct):
    """Rows `start` to `stop − 1` of a stream. The delay counts the alarm's row, and is null for a miss."""

    start: int
    stop: int
    delay: int | None
    change: str | None
    features: list[Feature]
    stream: str
    summary: str
    """What its alarm said."""


class Score(msgspec.Struct):
    arl: float
    threshold: float
    normal_rows: int
    false_alarms: int
    false_alarms_due: float
    promise_broken: bool
    """So many false alarms would come by chance less than 1 time in 100, or they last far too long."""
    caught: int
    mean_delay: float | None
    """Over the incidents that were caught."""
    incidents: list[Incident]
    time_in_alarm: float
    """The share of the normal rows during which an alarm was open."""
    spacing_s: float | None
    """The usual time between a stream's rows, if they have times."""


class Backtest(msgspec.Struct):
    score: Score
    by_arl: list[Score]
    alarms: list[tuple[Event, bool]]
    """Each alarm, and whether it is false."""
    path: Floats
    rows: Recent
    """`path` and `rows` hold one stream after another."""
    by_stream: dict[str, Score]
    first_rows: dict[str, int]
    """Where each stream begins in them."""


class _StreamResult(msgspec.Struct):
    """One stream's part in a score."""

    alarms: list[tuple[Event, bool]]
    incidents: list[Incident]
    normal_rows: int
    rows_in_alarm: int
    path: Floats
    rows: Recent | None


def backtest(
    model: Model, table: Chunk, changed: Flags, stream: str, arl: float | None, on_alarm: OnAlarm, sweep: bool
) -> Backtest:
    """`stream` is the name of rows that name no source. `sweep` asks for the score at other ARLs too."""
    arl = model.manifest.calibration.arl if arl is None else arl
    parts = {source or stream: (part, changed[positions]) for source, positions, part in table.by_source()}

    def run(at: float) -> list[_StreamResult]:
        return [_run_stream(OfflineStream(model, "", name, at, on_alarm), *parts[name], at == arl) for name in parts]

    streams = run(arl)
    spacing_s = usual_spacing([part.seconds for part, _ in parts.values() if part.seconds is not None])
    score = _score(streams, arl, model.threshold(arl), spacing_s)
    others = [arl * factor for factor in _ARL_FACTORS if sweep and 5 * SMALLEST_ARL <= arl * factor <= LARGEST_ARL]
    scores = [score, *(_score(run(at), at, model.threshold(at), spacing_s) for at in others)]
    return Backtest(
        score,
        sorted(scores, key=lambda other: other.arl),
        [alarm for one in streams for alarm in one.alarms],
        np.concatenate([one.path for one in streams]),
        Recent.joined([one.rows for one in streams if one.rows]),
        {name: _score([own], arl, score.threshold, spacing_s) for name, own in zip(parts, streams, strict=True)},
        dict(zip(parts, np.cumsum([0, *(len(one.path) for one in streams[:-1])]).tolist(), strict=True)),
    )


def _run_stream(stream: OfflineStream, part: Chunk, changed: Flags, keep_rows: bool) -> _StreamResult:
    events, outcome = stream.feed(part)
    alarms = [event for event in events if event.type == "alarm"]
    positions = np.array([alarm.index for alarm in alarms], dtype=int)
    normal, incidents = np.ones(len(changed), dtype=bool), []
    for start, stop in np.flatnonzero(np.diff(np.r_[0, changed, 0])).reshape(-1, 2).tolist():
        normal[max(start - CATCH_MARGIN_ROWS, 0) : stop + AFTERMATH_ROWS] = False
        first = int(np.searchsorted(positions, start - CATCH_MARGIN_ROWS))
        hit = alarms[first] if first < len(alarms) and positions[first] < stop + CATCH_MARGIN_ROWS else None
        delay, change, features = (max(hit.index - start + 1, 1), hit.change, hit.features) if hit else (None, None, [])
        incidents.append(Incident(start, stop, delay, change, features, stream.stream, hit.sentence if hit else ""))
    in_alarm = _in_alarm(events, len(changed)) if stream.header.latches else np.isin(np.arange(len(changed)), positions)
    judged = [(alarm, bool(normal[alarm.index])) for alarm in alarms]
    rows = Recent(part.rows, outcome.expected, part.times or [None] * len(part.rows)) if keep_rows else None
    return _StreamResult(judged, incidents, int(normal.sum()), int((in_alarm & normal).sum()), outcome.path, rows)


def _in_alarm(events: Sequence[Event], rows: int) -> Flags:
    steps = np.zeros(rows, dtype=int)
    for event in events:
        steps[event.index] += 1 if event.type == "alarm" else -1
    return np.cumsum(steps) > 0


def _score(streams: list[_StreamResult], arl: float, threshold: float, spacing_s: float | None) -> Score:
    incidents = [incident for one in streams for incident in one.incidents]
    delays = [incident.delay for incident in incidents if incident.delay]
    normal_rows = sum(one.normal_rows for one in streams)
    false_alarms = sum(false for one in streams for _, false in one.alarms)
    rows_in_alarm = sum(one.rows_in_alarm for one in streams)
    too_many = stats.poisson.sf(false_alarms - 1, normal_rows / arl) < 0.01
    too_long = rows_in_alarm > max(_MOST_TIME_IN_ALARM * normal_rows, _ALARM_ROWS * (false_alarms + 3 * len(delays)))
    return Score(
        arl=arl,
        threshold=threshold,
        normal_rows=normal_rows,
        false_alarms=false_alarms,
        false_alarms_due=normal_rows / arl,
        promise_broken=bool(too_many or too_long),
        caught=len(delays),
        mean_delay=float(np.mean(delays)) if delays else None,
        incidents=incidents,
        time_in_alarm=rows_in_alarm / max(normal_rows, 1),
        spacing_s=spacing_s,
    )


def verdict(score: Score) -> list[str]:
    """The result in a few sentences."""
    judgement = "That is within the promise."
    if score.promise_broken:
        judgement = "That is more than chance allows: these rows differ from training, or hold an unlabelled change."
    due = f"{score.false_alarms_due:,.{1 if score.false_alarms_due >= 1 else 2}f} were due at one in {score.arl:,.0f}"
    due += durations.aside(score.arl, score.spacing_s)
    lines = [
        f"False alarms: {score.false_alarms:,} in {score.normal_rows:,} normal rows, where {due}; "
        f"{score.time_in_alarm:.1%} of those rows were spent in alarm. {judgement}"
    ]
    if score.incidents:
        delay = "" if score.mean_delay is None else f", with a mean delay of {score.mean_delay:.1f} rows"
        delay += durations.aside(score.mean_delay, score.spacing_s) if score.mean_delay else ""
        lines.append(f"Incidents: {score.caught} of {len(score.incidents)} caught{delay}.")
    return lines
