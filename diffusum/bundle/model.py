"""A trained model in memory."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import nn

from diffusum.bundle.baseline import ACCEPTED, Baseline, Shape
from diffusum.bundle.manifest import Manifest
from diffusum.core.arrays import LARGEST_FLOAT32, Floats, Floats32
from diffusum.core.state import INCIDENT_WORDS, Layout
from diffusum.detectors import cusum, further_changes
from diffusum.detectors.batch_test import NullTable
from diffusum.detectors.members import FIRST_KNOWN, Members
from diffusum.detectors.ranges import excursions
from diffusum.detectors.thresholds import threshold_for
from diffusum.errors import InputError
from diffusum.events import OnAlarm
from diffusum.models.conditioner import Conditioner
from diffusum.models.devices import Score, Scorer, by_batch_size, host_scorer
from diffusum.preprocess import transforms
from diffusum.preprocess.preprocessor import Preprocessor


@dataclass(frozen=True)
class Model:
    manifest: Manifest
    preprocessor: Preprocessor
    baseline: Baseline
    conditioner: Conditioner
    statistic: nn.Module
    members: Members
    null_table: NullTable
    device: torch.device | None = None

    @cached_property
    def scorer(self) -> Score:
        host = host_scorer(self.statistic, self.manifest.architecture, self.manifest.needs_autograd)
        if self.device is None or not self.accelerated:
            return host
        device = Scorer(self.statistic, self.manifest.needs_autograd, self.device)
        return by_batch_size(host, device, self.preprocessor.width)

    @cached_property
    def accelerated(self) -> bool:
        return self.device is not None and self.device.type != "cpu"

    @cached_property
    def learned_features(self) -> tuple[str, ...]:
        """A name for each watched feature that says how it is read. What a stream learned holds while these do."""
        preprocessor, shapes = self.preprocessor, self.preprocessor.forms
        habits = (
            preprocessor.expectation.habits.tobytes() + preprocessor.context.terms.tobytes()
            if preprocessor.regression_terms
            else b""
        )
        names = []
        for j in range(preprocessor.width if self.manifest.features else 0):
            origin = shapes.origins[j] if shapes.forms[j] in (transforms.IS, transforms.SINE) else 0
            how = (
                int(shapes.forms[j] * (shapes.forms[j] != transforms.DESPIKED)),
                float(origin),
                bool(preprocessor.expectation.floors[j]),
                zlib.crc32(habits),
            )
            names.append(self.manifest.features[shapes.columns[j]] + (f"\0{how}" if any(how) else ""))
        return tuple(names)

    @cached_property
    def usual(self) -> Floats32:
        """[2, d] the features' shared mean and standard deviation."""
        usual = np.array([self.conditioner.centre, self.conditioner.scale])
        return usual.clip(-LARGEST_FLOAT32, LARGEST_FLOAT32).astype(np.float32)

    @cached_property
    def watch(self) -> excursions.Watch | None:
        """The signals whose ranges a `moving` stream keeps. None under the other baselines, which run CUSUM."""
        if self.baseline.kind != "moving":
            return None
        width, members = self.preprocessor.width, self.members
        groups = np.where(members.change >= FIRST_KNOWN, width + members.change - FIRST_KNOWN, members.feature)
        min_rows = self.manifest.calibration.min_rows
        return excursions.Watch.of(width, groups, min_rows + self.conditioner.depth if min_rows > 1 else 1)

    @cached_property
    def traits(self) -> Floats:
        """Empty for a bundle of format 1, which must go on giving the events that it gave."""
        return self.members.traits if self.manifest.format_version > 1 else cusum.NO_TRAITS

    @cached_property
    def layout(self) -> Layout:
        width, depth, preprocessor = self.preprocessor.width, self.conditioner.depth, self.preprocessor.words
        if self.watch:
            return Layout(width + len(self.manifest.changes), width, depth, excursions.INCIDENT_WORDS, preprocessor)
        incident_words = INCIDENT_WORDS + further_changes.TABLE_ROWS * len(self.members) if self.traits.size else 0
        return Layout(len(self.members), width, depth, incident_words, preprocessor)

    @cached_property
    def shape(self) -> Shape:
        moves = self.watch is not None
        return Shape(
            self.preprocessor.width, moves, len(self.members) if moves else 0, self.preprocessor.regression_terms
        )

    @cached_property
    def evidence_rows(self) -> int:
        return evidence_rows(self.manifest.calibration.min_rows, self.conditioner)

    def fresh_state(self, arl: float | None = None, on_alarm: OnAlarm = "latch", count: int = 0) -> Floats:
        if on_alarm not in ("latch", "restart"):
            raise InputError(f"on_alarm must be 'latch' or 'restart', not {on_alarm!r}.")
        return self.layout.fresh(self.threshold(arl), on_alarm == "latch", count)

    def threshold(self, arl: float | None) -> float:
        calibration = self.manifest.calibration
        return threshold_for(calibration.table, calibration.arl if arl is None else arl)

    def carried(self, stream: str, old: Floats | None, same_model: bool) -> Floats | None:
        """What a stream knows under this model, given what it had learned of the same features before."""
        start = self.baseline.start(stream)
        if old is None or (start is None and not old[ACCEPTED]):
            return start
        return self.shape.carried(old, self.shape.blank() if start is None else start, same_model)


def evidence_rows(min_rows: int, conditioner: Conditioner) -> int:
    """One odd row also disturbs the innovations of the rows that look back on it, so those don't count."""
    return min_rows + conditioner.lags if min_rows > 1 else 1
