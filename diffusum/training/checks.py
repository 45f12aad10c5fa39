"""Runs a finished model over its normal rows under `latch`, and mends the members that can't clear."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage, stats

from diffusum.bundle import storage
from diffusum.bundle.manifest import Check
from diffusum.bundle.model import Model
from diffusum.core.arrays import Floats, Floats32
from diffusum.core.segments import Segments
from diffusum.core.state import header_of
from diffusum.detectors.cusum import Cusum, drain_for
from diffusum.detectors.incidents import ALARM, CLEARED
from diffusum.detectors.members import FIRST_KNOWN, NO_FEATURE
from diffusum.engine.offline import OfflineStream
from diffusum.tables import Chunk
from diffusum.training.diagnostics import listed
from diffusum.training.preprocess.preparation import Prepared
from diffusum.training.samples import Run, Samples

_MOST_ROWS, _MOST_VALUES, _MOST_RUNS = 50_000, 30_000_000, 200
_LEEWAY, _CHANCE = 3.0, 1e-3  # alarms are too many if so many times those due would seldom give as many
_SHARE_IN_ALARM, _ROWS_AN_ALARM = 0.02, 100  # the time in alarm is too long if it is over both of these
_WAITING = 5.0  # the factor on those for a `moving` model, which waits to adapt, and for rows that were left out
_STRETCH_ROWS, _MENDS = 50, 3


def checked(model: Model, prepared: Prepared, held_out: Floats32) -> tuple[Model, str]:
    """The model with its checks in its manifest, and what is still wrong with it, if anything."""
    most_rows, training = min(_MOST_ROWS, _MOST_VALUES // max(len(model.members), 1)), model.manifest.training
    runs, whole_runs = (_some_runs(samples, most_rows) for samples in (prepared.raw(), prepared.data.samples))
    if model.rule.self_calibrating:  # which judges each row before it learns it, so all are held out
        training.on_held_out_rows = _on_runs(model, runs, runs)
        return model, _fault(training.on_held_out_rows, _WAITING)
    own = np.concatenate(list(_scores(model, runs)))
    model, training.on_own_rows, training.on_held_out_rows = _mended(model, own, held_out[: len(own)])
    fault = _fault(training.on_own_rows) or _fault(training.on_held_out_rows)
    if prepared.left_out:
        training.on_own_rows = _on_runs(model, whole_runs, runs)
        fault = fault or _fault(training.on_own_rows, _WAITING)
    return model, fault


def _fault(check: Check, leeway: float = 1.0) -> str:
    if check.rows_in_alarm > leeway * max(_SHARE_IN_ALARM * check.rows, _ROWS_AN_ALARM * (1 + check.due)):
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


def _scores(model: Model, runs: list[Run]) -> Iterator[Floats32]:
    for run in runs:
        stream = OfflineStream(model, "", run.source or "", None, "latch")
        yield from (z.astype(np.float32) for z in stream.scores(Chunk(run.rows, seconds=run.times)))


def _on_runs(model: Model, runs: list[Run], cleaned: list[Run]) -> Check:
    """Rows that are blank in `cleaned` don't count, and nor does an alarm within a few rows of one."""
    rows = alarms = rows_in_alarm = 0
    for run, clean in zip(runs, cleaned, strict=True):
        stream, opened = OfflineStream(model, "", run.source or "", None, "latch"), np.zeros(len(run.rows))
        if model.rule.self_calibrating:
            stream.learned = model.shape.blank()
        counts = ~np.asarray(np.isnan(clean.rows).all(1))
        is_far = ndimage.minimum_filter1d(counts, 2 * model.conditioner.depth + 5)
        for finding in stream.advance(Chunk(run.rows, seconds=run.times)).findings:
            if finding.change != "missing":
                opened[finding.row] += 1 if finding.type == "alarm" else -1
                alarms += int(finding.type == "alarm" and is_far[max(finding.onset, 0) : finding.row + 1].all())
        rows, rows_in_alarm = rows + int(counts.sum()), rows_in_alarm + int((opened.cumsum() > 0)[counts].sum())
    return Check(max(rows, 1), alarms, rows / model.manifest.calibration.arl, rows_in_alarm)


def _mended(model: Model, own: Floats32, held_out: Floats32) -> tuple[Model, Check, Check]:
    """Members that keep an incident open on those rows are given a larger allowance. Z is used up."""
    mended = np.zeros(len(model.members), bool)
    for attempt in range(_MENDS + 1):
        lowered, checks = np.zeros(len(mended)), []
        for z in (own, held_out):
            check, holding = _latched(model, z)
            lowered = np.maximum(lowered, _lowering(model, z, holding)) if _fault(check) else lowered
            checks.append(check)
        if attempt == _MENDS or not lowered.any():
            break
        model, mended = _with_lower(model, lowered), mended | (lowered > 0)
        own, held_out = (z - (z != 0) * lowered.astype(np.float32) for z in (own, held_out))
    if mended.any():
        names = [model.manifest.features[j] for j in model.preprocessor.transforms.columns[: model.shape.width]]
        chosen = np.isin([*range(len(names)), NO_FEATURE], model.members.feature[mended])
        where = listed([*names, "the whole row"], chosen)
        model.manifest.training.warnings.append(f"Normal rows kept an incident open, so more is allowed in {where}.")
    return model, checks[0], checks[1]


def _latched(model: Model, z: Floats32) -> tuple[Check, Floats]:
    """Also gives, for each member, at the end of how many stretches it was keeping an incident open."""
    state, holding, rule = model.fresh_state(), np.zeros(z.shape[1]), model.rule
    assert isinstance(rule, Cusum)
    header, sums = header_of(state), model.schema.view(state, "cusum.sums")
    check = Check(len(z), 0, len(z) / model.manifest.calibration.arl, 0)
    for start in range(0, len(z), _STRETCH_ROWS):
        part, opened = z[start : start + _STRETCH_ROWS].astype(np.float64), int(header.open_slots).bit_count()
        scan = rule.scan_scores(part, state[None], model.spans, Segments.whole(len(part)))
        raised, ended = scan.marks == ALARM, np.bitwise_count(scan.slots * (scan.marks == CLEARED)).astype(int)
        check.alarms += int(raised.sum())
        check.rows_in_alarm += int((opened + np.cumsum(raised - ended) > 0).sum())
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
