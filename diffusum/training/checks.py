"""Runs a finished model over its normal rows under `latch`, and mends the members that can't clear."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import stats

from diffusum.bundle import storage
from diffusum.bundle.manifest import Check
from diffusum.bundle.model import Model
from diffusum.core.arrays import Floats, Floats32
from diffusum.core.segments import Segments
from diffusum.core.state import Streams, header_of
from diffusum.detectors.cusum import drain_for
from diffusum.detectors.incidents import ALARM, CLEARED
from diffusum.detectors.members import FIRST_KNOWN, NO_FEATURE
from diffusum.detectors.rule import Scored
from diffusum.engine.offline import OfflineStream
from diffusum.tables import Chunk
from diffusum.training.diagnostics import listed
from diffusum.training.samples import Run, Samples

_MOST_ROWS, _MOST_VALUES, _MOST_RUNS = 50_000, 30_000_000, 200
_LEEWAY, _CHANCE = 3.0, 1e-3  # alarms are out of line if so many times those due would seldom give as many
_SHARE_IN_ALARM, _ROWS_AN_ALARM = 0.02, 100  # and the time in alarm if it is over both of these
_ADAPTING = 5.0  # what a `moving` model may have of that, since it waits to adapt
_STRETCH_ROWS, _MENDS = 50, 3


def checked(model: Model, normal: Samples, held_out: Floats32) -> tuple[Model, str]:
    """The model with its checks in its manifest, and what is still wrong with it, if anything."""
    runs, training = (
        _some_runs(normal, min(_MOST_ROWS, _MOST_VALUES // max(len(model.members), 1))),
        model.manifest.training,
    )
    if model.rule.self_calibrating:  # which judges each row before it learns it, so all are held out
        training.on_held_out_rows = _from_new_streams(model, runs)
        return model, _fault(training.on_held_out_rows, _ADAPTING)
    scores = [np.concatenate([z.astype(np.float32) for run in runs for z in _scores(model, run)])]
    scores.append(held_out[: len(scores[0])])
    mended = np.zeros(len(model.members), bool)
    for attempt in range(_MENDS + 1):
        checks, holding = zip(*(_latched(model, z) for z in scores), strict=True)
        faults = [_fault(check) for check in checks]
        lowered = np.max(
            [_lowering(model, *found) * bool(fault) for *found, fault in zip(scores, holding, faults, strict=True)], 0
        )
        if attempt == _MENDS or not lowered.any():
            break
        model, mended = _with_lower(model, lowered), mended | (lowered > 0)
        scores = [z - (z != 0) * lowered.astype(np.float32) for z in scores]
    training.on_own_rows, training.on_held_out_rows = checks
    if mended.any():
        names = [
            *(model.manifest.features[j] for j in model.preprocessor.transforms.columns[: model.shape.width]),
            "the whole row",
        ]
        chosen = np.isin(np.r_[np.arange(len(names) - 1), NO_FEATURE], model.members.feature[mended])
        training.warnings.append(
            f"Normal rows kept an incident open, so more is now allowed in {listed(names, chosen)}."
        )
    return model, max(faults)


def _fault(check: Check, patience: float = 1.0) -> str:
    if check.rows_in_alarm > patience * max(_SHARE_IN_ALARM * check.rows, _ROWS_AN_ALARM * (1 + check.due)):
        return f"was in alarm on {check.rows_in_alarm / check.rows:.0%} of the normal rows"
    if check.alarms > stats.poisson.isf(_CHANCE, _LEEWAY * check.due + 1):
        return f"gave {check.alarms:,} alarms on the normal rows where {check.due:,.1f} were due"
    return ""


def _some_runs(normal: Samples, most_rows: int) -> list[Run]:
    """The last rows of each, or of some if they are many."""
    runs = list(normal.each_run())[:: -(-len(normal.sources) // _MOST_RUNS)]
    share = most_rows / sum(len(run.rows) for run in runs)
    lasts = [slice(-max(int(share * len(run.rows)), 1), None) for run in runs]
    return [run._replace(rows=run.rows[last], times=run.times[last]) for run, last in zip(runs, lasts, strict=True)]


def _scores(model: Model, run: Run) -> Any:
    return OfflineStream(model, "", run.source or "", None, "latch").scores(Chunk(run.rows, seconds=run.times))


def _from_new_streams(model: Model, runs: list[Run]) -> Check:
    check = Check(0, 0, 0.0, 0)
    for run in runs:
        stream, changes = OfflineStream(model, "", "", None, "latch"), np.zeros(len(run.rows))
        stream.learned = model.shape.blank()
        for finding in stream.advance(Chunk(run.rows, seconds=run.times)).findings:
            if finding.change != "missing":
                changes[finding.row] += 1 if finding.type == "alarm" else -1
                check.alarms += finding.type == "alarm"
        check.rows, check.rows_in_alarm = (
            check.rows + len(changes),
            check.rows_in_alarm + int((changes.cumsum() > 0).sum()),
        )
    check.due = check.rows / model.manifest.calibration.arl
    return check


def _latched(model: Model, z: Floats32) -> tuple[Check, Floats]:
    """Also gives, for each member, in how many stretches of rows it kept an incident open."""
    state, holding, check = (
        model.fresh_state(),
        np.zeros(z.shape[1]),
        Check(len(z), 0, len(z) / model.manifest.calibration.arl, 0),
    )
    header, sums, nothing = header_of(state), model.schema.view(state, "cusum.sums"), Any
    for start in range(0, len(z), _STRETCH_ROWS):
        part, opened = z[start : start + _STRETCH_ROWS].astype(np.float64), int(header.open_slots).bit_count()
        scan = model.rule.scan(
            Scored(part, nothing, None), Streams(state[None]), model.spans, Segments.whole(len(part))
        )  # type: ignore[arg-type]
        ended = np.bitwise_count(np.where(scan.marks == CLEARED, scan.slots, 0)).astype(int)
        check.alarms += int((scan.marks == ALARM).sum())
        check.rows_in_alarm += int((opened + np.cumsum((scan.marks == ALARM) - ended) > 0).sum())
        holding += (sums > header.threshold / 2) & bool(header.open_slots)
    return check, holding


def _lowering(model: Model, z: Floats32, holding: Floats) -> Floats:
    """For the members that held most, what would make nearly every stretch drain them as a usual one does."""
    members, lowered = model.members, np.zeros(z.shape[1])
    chosen = (holding > max(holding.max() / 4, 2)) & (members.change < FIRST_KNOWN)
    if chosen.any():
        means = z[: len(z) - len(z) % _STRETCH_ROWS, chosen].reshape(-1, _STRETCH_ROWS, chosen.sum()).mean(1)
        lowered[chosen] = (np.quantile(means, 0.99, axis=0) - members.normal_mean[chosen]).clip(0)
    return lowered


def _with_lower(model: Model, lowered: Floats) -> Model:
    statistic: Any = model.statistic
    first = len(model.members.known)
    for module in statistic.members[first:]:
        intercept = module.intercept.view(-1)
        intercept -= torch.from_numpy(lowered[first : first + len(intercept)])
        first += len(intercept)
    normal_mean = model.members.normal_mean - lowered
    drain = np.where(lowered > 0, drain_for(normal_mean), model.members.drain)
    return storage.sealed(replace(model, members=replace(model.members, normal_mean=normal_mean, drain=drain)))
