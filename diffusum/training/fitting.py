"""Fits a model with a given kind of baseline: the conditioner, the members, and the threshold."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from torch import nn

from diffusum.alerts.findings import by_column
from diffusum.baselines.self_starting import Typical
from diffusum.bundle import storage
from diffusum.bundle.manifest import RULE_VERSION, BaselineChoice, Calibration, Change, Manifest, Training
from diffusum.bundle.model import Model
from diffusum.core.arrays import Floats, Floats32, Ints
from diffusum.detectors.batch_test import NullTable
from diffusum.detectors.cusum import drain_for, evidence_rows
from diffusum.detectors.dependence import block_lengths
from diffusum.detectors.discounts import Sensitivities
from diffusum.detectors.learned import Baseline, Shape
from diffusum.detectors.members import FIRST_KNOWN, Members
from diffusum.detectors.rules import RULES, Kind
from diffusum.detectors.thresholds import SELF_CALIBRATED, Point, calibrate
from diffusum.errors import TrainingError
from diffusum.models.statistic import KnownChange, Statistic
from diffusum.preprocess.conditioner import INNOVATION, LEVEL
from diffusum.preprocess.preprocessor import Preprocessor
from diffusum.preprocess.transforms import TURN
from diffusum.training import known, moving, sources
from diffusum.training.conditioning import Conditioning, fit_conditioning
from diffusum.training.delays import known_delay, spliced_delay
from diffusum.training.options import FEWEST_CHANGED_ROWS, KnownSamples, Options
from diffusum.training.preprocess.preparation import Prepared
from diffusum.training.samples import Run, Samples, folds
from diffusum.training.signature import signature
from diffusum.training.unknown.bank import Bank, fit_bank
from diffusum.training.unknown.curves import fit_curves, involved
from diffusum.training.unknown.modes import fit_modes

# Calibration holds some 20 values of Z for each cell. With more cells it takes stretches from all through the rows.
_MOST_CALIBRATION_CELLS = 3_000_000
_MANY_SOURCES = 5


class Fitted(NamedTuple):
    model: Model
    conditioning: Conditioning
    held_out: Floats32
    """[n, K] Z of the normal rows, by fits that never saw them."""


class _Calibrated(NamedTuple):
    bank: Bank
    table: list[Point]
    null_table: NullTable
    modes: int = 1
    curved: Sequence[int] = ()


def fit(
    kind: Kind,
    prepared: Prepared,
    changes: Mapping[str, KnownSamples],
    options: Options,
    say: Callable[[str], None] = lambda _: None,
    trial: bool = False,
) -> Fitted:
    """A `trial` model is only run forward once, so it is calibrated roughly and has no modes and no batch test."""
    say("Fitting the normal rows")
    data, preprocessor, moves, notes = prepared.data, prepared.preprocessor, kind == "moving", list[str]()
    normal, typical = prepared.samples, sources.fit_typical(prepared.samples, moves)
    given = {name: list(prepared.read(change.samples)) for name, change in changes.items() if change.samples}
    if kind == "shared":
        baseline = Baseline(kind, typical, {}, np.empty((0, 0)))
        samples = {name: Samples.of([run for run, _ in runs]) for name, runs in given.items()}
    else:
        shape = Shape("own", preprocessor.width, 0, preprocessor.regression_terms)
        baselined = sources.self_start(prepared.for_baselines(), shape, typical, moves)
        normal, baseline = baselined.samples, sources.baseline_of(kind, typical, baselined)
        samples = {
            name: sources.against_own_normal(name, runs, baselined, typical, moves, notes)
            for name, runs in given.items()
        }
        missing = preprocessor.missing_values
        preprocessor = replace(preprocessor, missing_values=missing._replace(shares=np.nan * missing.shares))
    conditioning = fit_conditioning(normal.unbroken(preprocessor.spacing_s), options.seed)
    planes, learned = {}, {}
    for name, change in changes.items():
        try:
            runs = [*samples[name].each_run()] if name in samples else []
            runs += [_as_typical(residuals, preprocessor, typical, normal) for residuals in change.residuals]
            if runs:
                samples[name] = _checked(name, Samples.of(runs).unbroken(preprocessor.spacing_s), change.is_optional)
            planes[name] = conditioning.condition(samples[name]) if runs else conditioning.planes[:0]
            if change.statistic is None:
                learned[name] = _learn(name, conditioning, planes[name], options, say)
            else:
                learned[name] = [_adopt(change.statistic, conditioning, planes[name])]
        except TrainingError:
            if not change.is_optional:
                raise
            notes.append(
                f"The fault {name!r} was left out, since its {sum(map(len, change.residuals)):,} rows are too few to "
                "tell it from normal; name more of its incidents, and train again."
            )
    if options.only_known and not learned:
        raise TrainingError("No named fault has rows enough to be learned, so --only-known would watch for nothing.")

    conditioner, bank = conditioning.conditioner, _known_members(list(learned.values()), conditioning)

    def described(name: str) -> Change:
        normal, changed = conditioning.planes[:, LEVEL], planes[name][:, LEVEL]
        features = by_column(signature(normal, changed, prepared.names)) if len(changed) else []
        return Change(name, len(changed), features, None, [member.record for member in learned[name]])

    def assembled(calibrated: _Calibrated) -> Model:
        bank, table, null_table, modes, curved = calibrated
        manifest = Manifest(
            created=datetime.now(UTC).isoformat(timespec="microseconds"),
            features=data.features,
            columns=data.columns,
            lags=conditioner.lags,
            members=len(bank.members),
            watches_unknown=not options.only_known,
            changes=list(map(described, learned)),
            calibration=Calibration(float(options.arl), options.min_rows, float(bank.blocks.max(initial=1)), table),
            training=Training(len(data.samples), len(data.samples.sources), options.seed, {}, notes, data.unused),
            baseline=BaselineChoice(kind, "", data.by, len(baseline.sources)),
            reading=data.reading,
            modes=modes,
            curved=list(dict.fromkeys(prepared.names[j] for j in curved)),
            rule_version=RULE_VERSION,
            sources=list(baseline.sources),
        )
        statistic = Statistic(bank.modules, conditioner.centre, conditioner.scale)
        parts = preprocessor, baseline, conditioner, statistic, bank.members, null_table
        return storage.sealed(Model(manifest, *parts, sensitivities=bank.sensitivities))

    if RULES[kind].self_calibrating:
        model = assembled(_Calibrated(bank, SELF_CALIBRATED, NullTable.empty()))
        say("Learning each stream's scales")
        model = storage.sealed(moving.warmed(model, raw := prepared.raw()))
        for one in model.manifest.changes:
            if one.name in samples:
                one.expected_delay = spliced_delay(model, raw, samples[one.name].rows, options.seed)
    else:
        may_drift = len(baseline.sources) < _MANY_SOURCES
        calibrated = _calibrated(bank, conditioning, options, may_drift, trial, say)
        bank, model = calibrated.bank, assembled(calibrated)
        for one in model.manifest.changes:
            one.expected_delay = known_delay(model, np.stack([member.changed for member in learned[one.name]], axis=1))
    return Fitted(model, conditioning, bank.normal)


def _calibrated(
    bank: Bank, conditioning: Conditioning, options: Options, may_drift: bool, trial: bool, say: Callable[[str], None]
) -> _Calibrated:
    modes = curves = None
    if not options.only_known:
        say("Building the bank for unknown changes")
        rows = _calibration_rows(*conditioning.complete[LEVEL].shape)
        if not trial:
            curves = fit_curves(conditioning)
            modes = None if curves else fit_modes(conditioning, options.seed)
        more = fit_bank(
            conditioning, [score for score in (modes, curves) if score], involved(curves), rows, options.arl, may_drift
        )
        z = np.hstack([bank.normal[rows], more.normal]) if bank.modules else more.normal
        members, sensitivities = bank.members.joined(more.members), bank.sensitivities.joined(more.sensitivities)
        bank = Bank(bank.modules + more.modules, members, z, np.r_[bank.blocks, more.blocks], sensitivities)
    say("Calibrating the threshold")
    evidence = evidence_rows(options.min_rows, conditioning.conditioner.lags)
    table, null_table = calibrate(bank.normal, bank.blocks, evidence, options.seed, rough=trial), NullTable.empty()
    if not trial:
        null_table = NullTable.tabulate(bank.normal, bank.members.normal_mean, float(bank.blocks.max()), options.seed)
    components = len(modes.score.get_buffer("means")) if modes else 1
    return _Calibrated(bank, table, null_table, components, curves.features.tolist() if curves else ())


def _as_typical(residuals: Floats, preprocessor: Preprocessor, typical: Typical, normal: Samples) -> Run:
    """A category has no residual, so it is taken to be as it normally is."""
    features = slice(preprocessor.width)
    rows = typical.centre + typical.scale * residuals[:, preprocessor.transforms.columns[features]]
    rows = np.where(preprocessor.transforms.kinds[features] > TURN, np.resize(normal.rows, rows.shape), rows)
    return Run(rows, np.full(len(rows), np.nan))


def _checked(name: str, changed: Samples, is_optional: bool) -> Samples:
    if (rows := len(changed)) < FEWEST_CHANGED_ROWS / (1 if is_optional else 2):
        raise TrainingError(f"Only {rows} rows of {name!r} have values, in a context that the normal rows have.")
    return changed


def _known_members(learned: list[list[known.Member]], conditioning: Conditioning) -> Bank:
    flat = [(code, member) for code, group in enumerate(learned, FIRST_KNOWN) for member in group]
    z = np.zeros((len(conditioning.planes), len(flat)), np.float32)
    for column, (_, member) in enumerate(flat):
        z[:, column] = member.normal
    means = z.sum(0, dtype=np.float64) / np.maximum((z != 0).sum(0), 1)
    # A faint known change needs its whole evidence to stay latched, so only the scaling is undone.
    drain = np.minimum(drain_for(means), [1 / member.scale for _, member in flat])
    members = Members.for_known([code for code, _ in flat], drain, means, z.std(0, dtype=np.float64))
    modules: list[nn.Module] = [member.module for _, member in flat]
    gains = np.array([_gains(member.module, conditioning) for _, member in flat]).reshape(
        len(flat), len(conditioning.floors)
    )
    sensitivities = Sensitivities(np.arange(len(flat)), gains)
    return Bank(modules, members, z, block_lengths(z) if flat else np.ones(0), sensitivities)


def _gains(module: KnownChange, conditioning: Conditioning) -> Floats:
    """Noise in the whitened rows, taken as if it all lay along the change. A given statistic is taken as it is."""
    conditioner, projection = conditioning.conditioner, module.projection.numpy()
    if np.array_equal(projection, np.diag(conditioner.scale)):
        return np.zeros(len(projection))
    responses = projection[None] if module.plane == LEVEL else conditioner.impulses @ projection
    return np.asarray((responses**2).sum((0, 2)))


def _calibration_rows(rows: int, width: int) -> slice | Ints:
    if rows * width <= _MOST_CALIBRATION_CELLS:
        return slice(None)
    stretches = [stretch for fold in folds(rows) for stretch in np.array_split(np.arange(fold.start, fold.stop), 4)]
    return np.concatenate([stretch[: _MOST_CALIBRATION_CELLS // width // len(stretches)] for stretch in stretches])


def _learn(
    name: str, conditioning: Conditioning, changed: Floats, options: Options, say: Callable[[str], None]
) -> list[known.Member]:
    """Innovations alone miss a step after its first row, so dependent rows get a statistic on each plane."""
    wandering, has_lags = conditioning.wandering, conditioning.conditioner.lags > 0
    readable = {LEVEL: ~wandering, INNOVATION: np.full(len(wandering), has_lags)}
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
