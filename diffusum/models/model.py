"""A trained model in memory."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import nn

from diffusum.arrays import Floats
from diffusum.detectors.batch_test import NullTable
from diffusum.detectors.members import Members
from diffusum.detectors.state import Layout
from diffusum.detectors.thresholds import threshold_for
from diffusum.errors import InputError
from diffusum.events import OnAlarm
from diffusum.manifest import Manifest
from diffusum.models.conditioner import Conditioner
from diffusum.models.devices import Score, Scorer, by_batch_size, host_scorer


@dataclass(frozen=True)
class Model:
    manifest: Manifest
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
        return by_batch_size(host, device, len(self.manifest.features))

    @property
    def accelerated(self) -> bool:
        return self.device is not None and self.device.type != "cpu"

    @cached_property
    def layout(self) -> Layout:
        return Layout(len(self.members), len(self.manifest.features), self.conditioner.depth)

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


def evidence_rows(min_rows: int, conditioner: Conditioner) -> int:
    """One odd row also disturbs the innovations of the rows that look back on it, so those don't count."""
    return min_rows + conditioner.lags if min_rows > 1 else 1
