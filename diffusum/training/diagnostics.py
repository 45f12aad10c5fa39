"""Warnings, in plain words, for when the rows can't back the false-alarm rate that was asked for."""

from collections.abc import Iterator, Sequence

import numpy as np

from diffusum.bundle.model import Model
from diffusum.core.arrays import Flags, Floats
from diffusum.detectors.dependence import dependence
from diffusum.detectors.thresholds import reach
from diffusum.preprocess import transforms
from diffusum.preprocess.conditioner import LEVEL
from diffusum.training.conditioning import Conditioning
from diffusum.training.preprocess.cycles import periods_of

_STEP_SCORE = 5.5  # the largest of many scanned t statistics stays below this by chance


def diagnose(model: Model, conditioning: Conditioning) -> Iterator[str]:
    manifest, width = model.manifest, model.preprocessor.width
    rows, arl = manifest.training.rows, manifest.calibration.arl
    names = [manifest.features[j] for j in model.preprocessor.transforms.columns[:width]]
    constant = conditioning.constant & (model.preprocessor.transforms.kinds[:width] != transforms.OTHER)
    level = conditioning.complete[LEVEL]
    if model.baseline.moves:  # which makes no use of a steady level, and needs no long record
        yield from _constant(names, constant)
        return
    if arl > rows and reach(manifest.calibration.table):
        yield (
            f"{rows:,} normal rows are too short a record to confirm one false alarm in {arl:,.0f}, so the "
            f"threshold is extrapolated and normal events rarer than the record may alarm; about {4 * arl:,.0f} "
            "rows would confirm it."
        )
    if rows < 10 * len(names):
        yield f"{rows:,} rows are too few to learn how {len(names)} features move together; aim for ten a feature."
    if stepped := _stepped(level):
        columns, row = stepped
        yield (
            f"The normal rows seem to hold a change near row {row:,}, in {listed(names, columns)}. It is being "
            "learned as normal, which dulls the detector; train on the rows from one side of it."
        )
    if conditioning.wandering.any():
        yield (
            f"The level of {listed(names, conditioning.wandering)} wanders through the training rows, so only "
            "jumps and changes of spread are watched there, not slow drift. A longer record may show a steady range."
        )
    if (periods := periods_of(level)).any():
        yield (
            f"A seasonal cycle of about {np.median(periods[periods > 0]):,.0f} rows runs through "
            f"{listed(names, periods > 0)}. It is no daily or weekly pattern that could be learned, so its "
            "whole swing counts as normal."
        )
    yield from _constant(names, constant)


def _constant(names: Sequence[str], constant: Flags) -> Iterator[str]:
    if constant.any():
        yield (
            f"The value of {listed(names, constant)} is constant, so any move there is an alarm; "
            "if that is a label or a setting, leave it out with --ignore."
        )


def _stepped(level: Floats) -> tuple[Flags, int] | None:
    """The columns whose mean or spread differs between two parts of the record, and the clearest split.

    The long-run variance is taken with the step removed; otherwise a step would pass for wandering.
    """
    rows = len(level)
    splits = np.arange(max(rows // 50, 10), rows - max(rows // 50, 10))
    weights = np.sqrt(rows / (splits * (rows - splits.astype(float))))
    scores, places = np.zeros(level.shape[1]), np.zeros(level.shape[1], dtype=int)
    for series in (level, np.abs(np.diff(level, axis=0, prepend=level[:1]))):
        for j, column in enumerate(series.T):
            contrast = np.abs(np.cumsum(column - column.mean())[splits - 1]) * weights
            split = int(splits[contrast.argmax()])
            before, after = column[:split], column[split:]
            flat = np.r_[before - before.mean(), after - after.mean()]
            inflation = dependence(flat[:, None])[0][0]
            large = abs(after.mean() - before.mean()) > 0.5 * flat.std()
            score = contrast.max() / (flat.std() * np.sqrt(inflation) + 1e-9)
            # Rare counts have a high kurtosis, and a short stretch may hold several of them by chance.
            kurtosis = np.mean(flat**4) / (3 * flat.var() ** 2 + 1e-300)
            if large and min(len(before), len(after)) > 10 * inflation * max(kurtosis, 1) ** 1.5 and score > scores[j]:
                scores[j], places[j] = score, split
    return (scores > _STEP_SCORE, int(places[scores.argmax()])) if scores.max() > _STEP_SCORE else None


def listed(names: Sequence[str], chosen: Flags) -> str:
    picked = list(dict.fromkeys(name for name, wanted in zip(names, chosen, strict=True) if wanted))
    return ", ".join(picked) if len(picked) <= 6 else f"{', '.join(picked[:5])} and {len(picked) - 5} more"
