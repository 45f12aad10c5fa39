"""Samples in, a calibrated model out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from torch import nn

from diffusum.arrays import Floats, Floats32, Ints
from diffusum.detectors.batch_test import NullTable
from diffusum.detectors.cusum import drain_for
from diffusum.detectors.dependence import block_lengths
from diffusum.detectors.members import FIRST_KNOWN, Members
from diffusum.detectors.thresholds import Point, calibrate, threshold_for
from diffusum.errors import InputError, TrainingError
from diffusum.manifest import Calibration, Change, Manifest, Training
from diffusum.models import DiffusionStatistic, LikelihoodRatio, bundle
from diffusum.models.conditioner import INNOVATION, LEVEL
from diffusum.models.model import Model, evidence_rows
from diffusum.models.statistic import KnownChange, Statistic
from diffusum.training import known
from diffusum.training.conditioning import Conditioning, fit_conditioning
from diffusum.training.datasets import Normal
from diffusum.training.delays import known_delay, step_delays
from diffusum.training.diagnostics import diagnose
from diffusum.training.samples import Samples, folds
from diffusum.training.signature import signature
from diffusum.training.threads import one_thread
from diffusum.training.unknown.bank import fit_bank

FEWEST_NORMAL_ROWS = 50
FEWEST_CHANGED_ROWS = 20
# Calibration holds some 20 values of Z for each cell. With more cells it takes stretches from all through the rows.
_MOST_CALIBRATION_CELLS = 3_000_000


@dataclass(frozen=True, kw_only=True)
class Options:
    arl: float = 10_000
    only_known: bool = False
    min_rows: int = 1
    network: bool = False
    seed: int = 0


@dataclass(frozen=True)
class KnownSamples:
    samples: Samples | None
    statistic: nn.Module | None = None
    """A ready statistic of raw rows, to use in place of a learned one."""


@one_thread()
def train(
    data: Normal, changes: Mapping[str, KnownSamples], options: Options, say: Callable[[str], None] = lambda _: None
) -> Model:
    normal, features = data.samples, data.features
    _check(normal, changes, features, options)
    say("Fitting the normal rows")
    conditioning = fit_conditioning(normal, options.seed)
    planes = {
        name: conditioning.condition(change.samples) if change.samples else conditioning.planes[:0]
        for name, change in changes.items()
    }
    learned = {
        name: [_adopt(change.statistic, conditioning, planes[name])]
        if change.statistic is not None
        else _learn(name, conditioning, planes[name], options, say)
        for name, change in changes.items()
    }
    if not options.only_known:
        say("Building the bank for unknown changes")
    modules, members, z, blocks = _bank(list(learned.values()), conditioning, options)

    say("Calibrating the threshold")
    conditioner = conditioning.conditioner
    evidence = evidence_rows(options.min_rows, conditioner)
    table = calibrate(z, blocks, evidence, options.seed)
    null_table = NullTable.tabulate(z, members.normal_mean, float(blocks.max()), options.seed)
    threshold = threshold_for(table, options.arl)
    described = [
        Change(
            name,
            len(planes[name]),
            signature(conditioning.planes[:, LEVEL], planes[name][:, LEVEL], features) if len(planes[name]) else [],
            known_delay(np.stack([member.changed for member in group], axis=1), threshold, evidence),
            [member.record for member in group],
        )
        for name, group in learned.items()
    ]
    manifest = Manifest(
        created=datetime.now(UTC).isoformat(timespec="microseconds"),
        features=list(features),
        columns=data.columns,
        lags=conditioner.lags,
        members=len(members),
        watches_unknown=not options.only_known,
        changes=described,
        calibration=Calibration(float(options.arl), options.min_rows, float(blocks.max()), table),
        training=Training(len(normal), len(normal.bounds) - 1, options.seed, {}, [], data.unused),
    )
    statistic = Statistic(modules, conditioner.centre, conditioner.scale)
    model = bundle.sealed(Model(manifest, conditioner, statistic, members, null_table))

    say("Checking the rows and the result")
    summary = model.manifest.training
    summary.warnings = diagnose(manifest, conditioning)
    if not options.only_known:
        summary.step_delays = step_delays(model, normal, np.flatnonzero(~conditioning.constant).tolist(), options.seed)
    return model


def _bank(
    learned: list[list[known.Member]], conditioning: Conditioning, options: Options
) -> tuple[list[nn.Module], Members, Floats32, Floats]:
    """All the members, their Z on held-out normal rows, and the block length that each needs."""
    flat = [(code, member) for code, group in enumerate(learned, FIRST_KNOWN) for member in group]
    modules: list[nn.Module] = [member.module for _, member in flat]
    z = np.zeros((len(conditioning.planes), len(flat)), np.float32)
    for column, (_, member) in enumerate(flat):
        z[:, column] = member.normal
    means = z.sum(0, dtype=np.float64) / np.maximum((z != 0).sum(0), 1)
    # A faint known change needs its whole evidence to stay latched, so only the scaling is undone.
    drain = np.minimum(drain_for(means), [1 / member.scale for _, member in flat])
    members = Members.for_known([code for code, _ in flat], drain, means)
    blocks = block_lengths(z) if flat else np.ones(0)
    if options.only_known:
        return modules, members, z, blocks
    rows = _calibration_rows(*conditioning.complete[LEVEL].shape)
    bank = fit_bank(conditioning, conditioning.planes[rows], options.arl)
    z = np.hstack([z[rows], bank.normal]) if flat else bank.normal
    return [*modules, bank.module], members.joined(bank.members), z, np.r_[blocks, bank.blocks]


def _calibration_rows(rows: int, width: int) -> slice | Ints:
    if rows * width <= _MOST_CALIBRATION_CELLS:
        return slice(None)
    stretches = [stretch for fold in folds(rows) for stretch in np.array_split(np.arange(fold.start, fold.stop), 4)]
    return np.concatenate([stretch[: _MOST_CALIBRATION_CELLS // width // len(stretches)] for stretch in stretches])


def _check(normal: Samples, changes: Mapping[str, KnownSamples], features: Sequence[str], options: Options) -> None:
    threshold_for([Point(1, 1, False)], options.arl)
    if not 1 <= options.min_rows <= 1000:
        raise InputError(f"The least rows of evidence must be from 1 to 1000, not {options.min_rows}.")
    if not 0 <= options.seed < 2**32:
        raise InputError(f"The seed must be from 0 to {2**32 - 1}, not {options.seed}.")
    if options.only_known and not changes:
        raise InputError("Watching only for known changes needs samples of one (--changed).")
    for given in (change.statistic for change in changes.values() if change.statistic is not None):
        if not isinstance(given, DiffusionStatistic | LikelihoodRatio) or given.dimension != len(features):
            raise InputError(
                f"A statistic must be a DiffusionStatistic or LikelihoodRatio of {len(features)} features."
            )
    if not all(changes):
        raise InputError("A change needs a name; write NAME=FILE.")
    sides = [("normal", normal, FEWEST_NORMAL_ROWS)]
    sides += [(repr(name), change.samples, FEWEST_CHANGED_ROWS) for name, change in changes.items() if change.samples]
    for label, samples, fewest in sides:
        if len(samples) < fewest:
            raise InputError(f"Training needs at least {fewest} {label} rows, and there are {len(samples)}.")
        if np.nanmax(np.abs(samples.rows), initial=0) > 1e300:
            raise InputError(
                f"The {label} rows hold a value beyond 1e300; leave it blank if it stands for a missing one."
            )
    for name, count in zip(features, (~np.isnan(normal.rows)).sum(0), strict=True):
        if count < 10:
            raise InputError(f"Column {name!r} has only {count} values in the normal rows; leave it out with --ignore.")


def _learn(
    name: str, conditioning: Conditioning, changed: Floats, options: Options, say: Callable[[str], None]
) -> list[known.Member]:
    """Innovations alone miss a step after its first row, so dependent rows get a statistic on each plane."""
    readable = {
        LEVEL: ~conditioning.wandering,
        INNOVATION: np.full(len(conditioning.wandering), conditioning.conditioner.lags > 0),
    }
    found = [
        known.learn(
            conditioning.planes, changed, plane, columns, options.network, options.seed,
            lambda stage: say(f"Learning {name!r}: {stage}"),
        )
        for plane, columns in readable.items()
        if columns.any()
    ]  # fmt: skip
    if not any(found):
        raise TrainingError(
            f"The rows of {name!r} can't be told apart from the normal rows on held-out data, so no model was "
            "written; give more or clearer samples of that change, or train without it."
        )
    return [member for member in found if member]


def _adopt(statistic: nn.Module, conditioning: Conditioning, changed: Floats) -> known.Member:
    conditioner = conditioning.conditioner
    module = KnownChange(statistic, LEVEL, np.diag(conditioner.scale), conditioner.centre, 1.0, linear=False)
    z0, z1 = known.evaluate(module, conditioning.planes), known.evaluate(module, changed)
    return known.bounded(module, z0, z1, f"given: {type(statistic).__name__}", {})
