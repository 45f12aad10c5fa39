"""A trained model in memory."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from diffusum.bundle.manifest import Manifest
from diffusum.compat import upgrade
from diffusum.core import durations, packing
from diffusum.core.arrays import LARGEST_FLOAT32, Floats, Floats32
from diffusum.core.schema import NEW, Schema, Section, Spans
from diffusum.core.state import HEADER, Streams, header_of
from diffusum.detectors import feature_rules, incidents, learned
from diffusum.detectors.batch_test import NullTable
from diffusum.detectors.discounts import Sensitivities
from diffusum.detectors.learned import Baseline, Shape
from diffusum.detectors.members import Members
from diffusum.detectors.rule import StoppingRule
from diffusum.detectors.rules import RULES
from diffusum.detectors.thresholds import threshold_for
from diffusum.errors import InputError
from diffusum.events import OnAlarm
from diffusum.preprocess.conditioner import Conditioner
from diffusum.preprocess.preprocessor import Preprocessor
from diffusum.preprocess.transforms import DESPIKED, IS, SINE

if TYPE_CHECKING:  # the built-in model needs no torch, which takes seconds to import
    import torch

    from diffusum.models.architecture import Weights
    from diffusum.models.devices import Score


@dataclass(frozen=True)
class Model:
    manifest: Manifest
    preprocessor: Preprocessor
    baseline: Baseline
    conditioner: Conditioner
    statistic: "torch.nn.Module | None"
    """None for the built-in model, which has no members."""
    members: Members
    null_table: NullTable
    device: "torch.device | None" = None
    weights: "Weights" = field(default_factory=dict)
    """The tensors as they are stored, which the content hash covers."""
    adapt_after_s: float = 0.0
    """For streams that choose none; see `durations.adapt_after`."""
    sensitivities: Sensitivities = field(default_factory=Sensitivities.none)

    @cached_property
    def scorer(self) -> "Score":
        from diffusum.models.devices import Scorer, by_batch_size, host_scorer

        assert self.statistic is not None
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
        transforms, expectation, names = self.preprocessor.transforms, self.preprocessor.expectation, []
        terms = expectation.seasons.tobytes() + self.preprocessor.context.terms.tobytes() if self.shape.terms else b""
        for j, kind in enumerate(transforms.kinds[: self.shape.width].tolist() if self.manifest.features else ()):
            origin = float(transforms.origins[j] if kind in (IS, SINE) else 0)
            how = kind * (kind != DESPIKED), origin, bool(expectation.floors[j]), zlib.crc32(terms)
            names.append(self.manifest.features[transforms.columns[j]] + (f"\0{how}" if any(how) else ""))
        return tuple(names)

    @cached_property
    def usual(self) -> Floats32:
        """[2, d] the features' shared mean and standard deviation."""
        usual = np.array([self.conditioner.centre, self.conditioner.scale])
        return usual.clip(-LARGEST_FLOAT32, LARGEST_FLOAT32).astype(np.float32)

    @cached_property
    def rule(self) -> StoppingRule:
        signatures, lags = [change.signature for change in self.manifest.changes], self.conditioner.lags
        settings = lags, self.manifest.calibration.min_rows, self.manifest.rule_version
        return RULES[self.baseline.kind](self.members, self.learned_features, signatures, self.shape.width, *settings)

    @cached_property
    def schema(self) -> Schema:
        """Of a stream's state. `shape` has that of what it has learned."""
        stages = self.preprocessor.sections | self.conditioner.sections
        stages |= feature_rules.sections(max(len(self.manifest.features), 1)) | self.rule.sections
        return Schema(HEADER | {"incidents": Section(incidents.Incident, self.rule.most_incidents)} | stages)

    @cached_property
    def shape(self) -> Shape:
        return Shape(
            self.baseline.kind, self.preprocessor.width, len(self.members.known), self.preprocessor.regression_terms
        )

    @cached_property
    def spans(self) -> Spans:
        return self.schema.at | self.shape.schema.at

    def fresh_state(self, arl: float | None = None, on_alarm: OnAlarm = "latch", count: int = 0) -> Floats:
        if on_alarm not in ("latch", "restart"):
            raise InputError(f"on_alarm must be 'latch' or 'restart', not {on_alarm!r}.")
        header = header_of(state := self.schema.blank())
        header.checksum, header.count, header.latches = self.schema.checksum, count, on_alarm == "latch"
        header.threshold, header.adapt_after_s = self.threshold(arl), self.adapt_after_s
        return state

    def threshold(self, arl: float | None) -> float:
        calibration = self.manifest.calibration
        return threshold_for(calibration.table, calibration.arl if arl is None else arl)

    def with_settings(self, timezone: str | None = None, adapt_after: str | None = None) -> "Model":
        """In a `timezone`, its calendar follows that zone's clocks, and so do times that name no zone."""
        clock, seconds = (
            replace(self.preprocessor.clock, zone=timezone or self.preprocessor.clock.zone),
            durations.adapt_after(adapt_after),
        )
        if (clock, seconds) == (self.preprocessor.clock, self.adapt_after_s):
            return self
        return replace(self, preprocessor=replace(self.preprocessor, clock=clock), adapt_after_s=seconds)

    def start(self, stream: str) -> Floats | None:
        """What a new stream knows: what training learned of that source, or of all. None if it has no baseline."""
        baseline = self.baseline
        return (
            None
            if baseline.kind == "shared"
            else self._conformed(np.array(baseline.starts[baseline.sources.get(stream, -1)]))
        )

    def upgraded(self, state: bytes, words: bytes) -> tuple[bytes, Floats | None]:
        """A stored stream's packed state in today's format, and a copy of what it has learned."""
        own = self._conformed(np.frombuffer(bytearray(words))) if words else None
        return upgrade.state(
            state,
            own,
            (self.schema, self.shape.schema),
            self.manifest.format_version,
            self.shape.width + len(self.manifest.changes),
        ), own

    def unpack(self, state: bytes, words: bytes) -> Streams:
        """One stored stream."""
        state, own = self.upgraded(state, words)
        return Streams(packing.unpack([state], self.schema)[0], own)

    def carried(self, stream: str, old: Floats, old_features: Sequence[str], same_model: bool) -> Floats | None:
        """What a stream knows under this model, given what it had learned of those features before."""
        start = self.start(stream)
        if start is None and not learned.header_of(old).accepted:
            return None
        return self.shape.carried(
            old, self.shape.blank() if start is None else start, self.order(old_features), same_model
        )

    def order(self, old_features: Sequence[str]) -> list[int]:
        """Where each of its features was among those."""
        return [old_features.index(name) if name in old_features else NEW for name in self.learned_features]

    def _conformed(self, words: Floats) -> Floats:
        """With sections for this model's known changes, if it lacks them."""
        shape = self.shape
        return (
            words if len(words) == shape.schema.size else shape.carried(words, shape.blank(), range(shape.width), False)
        )
