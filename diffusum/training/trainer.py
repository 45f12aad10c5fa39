"""Samples in, a calibrated model out."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from diffusum.bundle.model import Model
from diffusum.core import durations
from diffusum.detectors.rules import Kind
from diffusum.detectors.thresholds import LARGEST_ARL, SMALLEST_ARL
from diffusum.errors import InputError
from diffusum.training import sources
from diffusum.training.checks import checked
from diffusum.training.choice import Choice, choose
from diffusum.training.conditioning import Conditioning
from diffusum.training.datasets import Normal
from diffusum.training.delays import step_delays
from diffusum.training.descent import one_thread
from diffusum.training.diagnostics import diagnose
from diffusum.training.fitting import fit
from diffusum.training.named_faults import with_named_faults
from diffusum.training.options import KnownSamples, Options, check
from diffusum.training.preprocess.jobs import described_jobs
from diffusum.training.preprocess.listing import listed
from diffusum.training.preprocess.preparation import Prepared, explained, transformed


@one_thread()
def train(
    data: Normal,
    changes: Mapping[str, KnownSamples],
    options: Options,
    changed_from: str | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> Model:
    notes: list[str] = []
    if changed_from is not None:
        say("Fetching the named faults")
        changes, notes = with_named_faults(changes, changed_from, data.features)
    check(data, changes, options)
    say("Looking at the columns, the times and the odd rows")
    if options.baseline in ("own", "moving"):
        data = _with_runs_told_apart(data)
    columns = transformed(data, options)
    if options.false_alarm_every is not None:
        options = replace(options, arl=_arl(options.false_alarm_every, columns.preprocessor.spacing_s))
    prepared = explained(columns, options, moves=options.baseline == "moving")
    if options.baseline != "auto":
        choice = Choice(options.baseline, "it was asked for")
    elif data.by is None and options.as_given:
        choice = Choice("shared", "the given statistic is of one normal")
    elif (choice := choose(prepared, options, say)).kind == "moving":
        prepared = explained(columns, options, moves=True)
    model, conditioning, fault = _fit_and_check(choice.kind, prepared, changes, options, say)
    if fault and prepared.left_out and not (options.keep_outliers or model.baseline.moves):
        whole = explained(columns, replace(options, keep_outliers=True), moves=False)
        if not (other := _fit_and_check(choice.kind, whole, changes, options, say))[2]:
            notes.append(f"Odd rows were learned as normal, since a model without them {fault}.")
            prepared, (model, conditioning, fault) = whole, other
    if fault and options.baseline == "auto" and not (model.baseline.moves or options.as_given):
        choice = Choice("moving", f"the finished {choice.kind!r} model {fault}")
        prepared = explained(columns, options, moves=True)
        model, conditioning, fault = _fit_and_check(choice.kind, prepared, changes, options, say)
    del columns
    if fault:
        mend = (
            "train on calmer rows, or leave out the columns that alarm"
            if model.baseline.moves
            else "try --baseline moving"
        )
        notes.append(f"This model {fault}. `diffusum detect` on the training file shows where; {mend}.")

    say("Checking the rows and the result")
    model.manifest.baseline.reason, training = choice.reason, model.manifest.training
    training.jobs = described_jobs(prepared.preprocessor.jobs, prepared.names)
    training.rows_left_out, training.left_out = listed(prepared)
    training.warnings += [*diagnose(model, conditioning), *notes]
    if not options.only_known:
        varying = np.flatnonzero(~conditioning.constant).tolist()
        training.step_delays = step_delays(model, prepared.raw(), varying, options.seed)
    return model


def _fit_and_check(
    kind: Kind, prepared: Prepared, changes: Mapping[str, KnownSamples], options: Options, say: Callable[[str], None]
) -> tuple[Model, Conditioning, str]:
    model, conditioning, held_out = fit(kind, prepared, changes, options, say)
    say("Running the model over the normal rows")
    model, fault = checked(model, prepared, held_out)
    return model, conditioning, fault


def _arl(every: str, spacing_s: float) -> float:
    seconds = durations.parse(every)
    if not spacing_s:
        raise InputError(
            "The rows have no times to count --false-alarm-every in; name their column with --time, or give --arl."
        )
    if not SMALLEST_ARL <= seconds / spacing_s <= LARGEST_ARL:
        raise InputError(
            f"The rows are {durations.describe(spacing_s)} apart, so {every} is {seconds / spacing_s:g} of them; "
            f"it must be from {SMALLEST_ARL:g} to {LARGEST_ARL:g}."
        )
    return seconds / spacing_s


def _with_runs_told_apart(data: Normal) -> Normal:
    """Runs with no `by` are of one source, unless they plainly differ: a file for each unit, say."""
    if data.by is not None or len(data.samples.sources) == 1:
        return data
    apart = replace(data.samples, sources=[f"run {number + 1}" for number in range(len(data.samples.sources))])
    return replace(data, samples=apart) if sources.differing(apart).any() else data
