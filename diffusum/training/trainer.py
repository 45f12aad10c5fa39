"""Samples in, a calibrated model out."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from diffusum.models.model import Model
from diffusum.training import sources
from diffusum.training.choice import Choice, choose
from diffusum.training.datasets import Normal
from diffusum.training.delays import spliced_delay, step_delays
from diffusum.training.diagnostics import diagnose
from diffusum.training.fitting import fit
from diffusum.training.options import KnownSamples, Options, check
from diffusum.training.threads import one_thread


@one_thread()
def train(
    data: Normal, changes: Mapping[str, KnownSamples], options: Options, say: Callable[[str], None] = lambda _: None
) -> Model:
    check(data.samples, changes, data.features, options)
    if options.baseline != "auto":
        choice = Choice(options.baseline, "it was asked for")
        data = data if choice.kind == "shared" else _with_runs_told_apart(data)
    elif data.by is None and any(change.statistic is not None for change in changes.values()):
        choice = Choice("shared", "the given statistic is of one normal")
    else:
        choice = choose(data, options, say)
    model, conditioning, changed = fit(choice.kind, data, changes, options, say)

    say("Checking the rows and the result")
    manifest = model.manifest
    manifest.baseline.reason = choice.reason
    manifest.training.warnings += diagnose(manifest, conditioning)
    if not options.only_known:
        varying = np.flatnonzero(~conditioning.constant).tolist()
        manifest.training.step_delays = step_delays(model, data.samples, varying, options.seed)
    for change in manifest.changes if model.watch else ():
        if change.name in changed:
            change.expected_delay = spliced_delay(model, data.samples, changed[change.name], options.seed)
    return model


def _with_runs_told_apart(data: Normal) -> Normal:
    """Runs with no `by` are of one source, unless they plainly differ: a file for each unit, say."""
    if data.by is not None or len(data.samples.sources) == 1:
        return data
    apart = sources.each_run_a_source(data.samples)
    return replace(data, samples=apart) if sources.differing(apart).any() else data
