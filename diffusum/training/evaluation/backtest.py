"""Replays rows under `restart`, and counts false alarms against the promise and delays against the labels."""

from collections.abc import Sequence

import msgspec
import numpy as np
from scipy import stats

from diffusum.arrays import Flags, Floats
from diffusum.detectors.thresholds import LARGEST_ARL, SMALLEST_ARL
from diffusum.engine import Replay
from diffusum.events import Event, Feature, Time
from diffusum.models.model import Model

# An incident's end is itself a change, so its effects last this long beyond the model's lags.
MARGIN_ROWS = 5
_ARL_FACTORS = (0.01, 0.03, 0.1, 0.3, 3, 10, 100)


class Incident(msgspec.Struct):
    """Rows `start` to `stop − 1`. The delay counts the alarm's row, and is null for a miss."""

    start: int
    stop: int
    delay: int | None
    change: str | None
    features: list[Feature]


class Score(msgspec.Struct):
    arl: float
    threshold: float
    normal_rows: int
    false_alarms: int
    false_alarms_due: float
    promise_broken: bool
    """So many false alarms would come by chance less than 1 time in 100."""
    caught: int
    mean_delay: float | None
    """Over the incidents that were caught."""
    incidents: list[Incident]


class Backtest(msgspec.Struct):
    score: Score
    by_arl: list[Score]
    alarms: list[tuple[Event, bool]]
    """Each alarm, and whether it is false."""
    path: Floats


def backtest(model: Model, rows: Floats, changed: Flags, times: Sequence[Time] | None, arl: float | None) -> Backtest:
    arl = model.manifest.calibration.arl if arl is None else arl
    edges = np.diff(np.r_[0, changed, 0])
    spans = list(zip(np.flatnonzero(edges > 0).tolist(), np.flatnonzero(edges < 0).tolist(), strict=True))
    margin = model.conditioner.lags + MARGIN_ROWS
    excused = changed.copy()
    for _, stop in spans:
        excused[stop : stop + margin] = True

    def run(at: float) -> tuple[Score, list[Event], Floats]:
        alarms, path = Replay(model, "", "", at, "restart").feed(rows, times)
        positions = np.array([alarm.index for alarm in alarms], dtype=int)
        incidents = []
        for start, stop in spans:
            first = int(np.searchsorted(positions, start))
            hit = alarms[first] if first < len(alarms) and positions[first] < stop + margin else None
            found = (hit.index - start + 1, hit.change, hit.features) if hit else (None, None, [])
            incidents.append(Incident(start, stop, *found))
        delays = [incident.delay for incident in incidents if incident.delay]
        normal_rows, false_alarms = int((~excused).sum()), int((~excused[positions]).sum())
        score = Score(
            arl=at,
            threshold=model.threshold(at),
            normal_rows=normal_rows,
            false_alarms=false_alarms,
            false_alarms_due=normal_rows / at,
            promise_broken=bool(stats.poisson.sf(false_alarms - 1, normal_rows / at) < 0.01),
            caught=len(delays),
            mean_delay=float(np.mean(delays)) if delays else None,
            incidents=incidents,
        )
        return score, alarms, path

    score, alarms, path = run(arl)
    others = [run(arl * factor)[0] for factor in _ARL_FACTORS if 5 * SMALLEST_ARL <= arl * factor <= LARGEST_ARL]
    judged = [(alarm, not excused[alarm.index]) for alarm in alarms]
    return Backtest(score, sorted([score, *others], key=lambda other: other.arl), judged, path)


def verdict(score: Score) -> list[str]:
    """The result in a sentence or two."""
    judgement = "That is within the promise."
    if score.promise_broken:
        judgement = "That is more than chance allows: these rows differ from training, or hold an unlabelled change."
    due = f"{score.false_alarms_due:,.{1 if score.false_alarms_due >= 1 else 2}f} were due at one in {score.arl:,.0f}"
    lines = [f"False alarms: {score.false_alarms:,} in {score.normal_rows:,} normal rows, where {due}. {judgement}"]
    if score.incidents:
        delay = "" if score.mean_delay is None else f", with a mean delay of {score.mean_delay:.1f} rows"
        lines.append(f"Incidents: {score.caught} of {len(score.incidents)} caught{delay}.")
    return lines
