"""Runs a statistic on a device, with one transfer each way a batch."""

import copy
import time
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import nn

from diffusum.core.arrays import Floats
from diffusum.core.replay import Run, directly
from diffusum.errors import InputError
from diffusum.models.compiled_bank import CompiledBank
from diffusum.models.compiled_pair import CompiledPair
from diffusum.models.residuals import on_host
from diffusum.models.torchscript import from_bytes, to_bytes, without_recompiling
from diffusum.preprocess.conditioner import PLANES

_TRIAL_ROWS = (1, 4, 16, 64, 256, 1024, 4096)


class Score(Protocol):
    def __call__(self, planes: Floats, run: Run = directly, /) -> Floats:
        """Planes [n, 4, d] in, Z [n, K] out, as float64 arrays on the host."""


def resolve_device(name: str) -> torch.device:
    """`auto` is CUDA if there is one. It never means MPS, which has no float64."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, number = name.partition(":")
    if kind not in ("cpu", "cuda", "mps") or (number and not number.isdecimal()):
        raise InputError(f"The device must be auto, cpu, cuda, cuda:N or mps, not {name!r}.")
    lacks_cuda = kind == "cuda" and int(number or 0) >= torch.cuda.device_count()
    if lacks_cuda or (kind == "mps" and not torch.backends.mps.is_available()):
        raise InputError(
            f"There is no {name} device that torch {torch.__version__} can use; pass --device cpu, "
            f"or install a {kind.upper()} build of torch on a machine that has one."
        )
    return torch.device(name)


class Scorer:
    """A `Score` on a device."""

    def __init__(self, statistic: nn.Module, needs_autograd: bool, device: torch.device) -> None:
        self._device, self._dtype = device, torch.float32 if device.type == "mps" else torch.float64
        # `to` moves buffers alone. Loading also moves a user's plain tensors and a trace's constants, but as float64.
        moved = copy.deepcopy(statistic) if device.type in ("cpu", "mps") else from_bytes(to_bytes(statistic), device)
        module: Any = moved.to(device, self._dtype)
        self._conditioned = module.conditioned
        self._mode = torch.no_grad if needs_autograd else torch.inference_mode

    def __call__(self, planes: Floats, run: Run = directly) -> Floats:
        return run(self._score, planes)

    def _score(self, planes: Floats) -> Floats:
        with self._mode(), without_recompiling():
            z = self._conditioned(torch.from_numpy(planes).to(self._device, self._dtype))
            scores: Floats = z.contiguous().cpu().double().numpy()
        return scores


def host_scorer(statistic: nn.Module, architecture: Any, needs_autograd: bool) -> Score:
    """The same on the CPU, where compiled loops stand in for the bank, and for Gaussian scores on a few rows."""
    mode = torch.no_grad if needs_autograd else torch.inference_mode

    def scorer(member: nn.Module, description: Any) -> Score:
        if description["kind"] == "UnknownChanges":
            return CompiledBank(member)
        if description["kind"] == "Residuals":
            return _through(on_host(member))
        is_pair = description["kind"] == "KnownChange" and CompiledPair.suits(description)
        forward, pair = member.forward, CompiledPair(member) if is_pair else None

        def with_torch(planes: Floats) -> Floats:
            with mode(), without_recompiling():
                z: Floats = forward(torch.from_numpy(planes)).numpy()
            return z

        def score(planes: Floats, run: Run = directly) -> Floats:
            return pair(planes, run) if pair and len(planes) <= pair.most_rows else run(with_torch, planes)

        return score

    module: Any = statistic
    parts = list(map(scorer, module.members.children(), architecture["members"]))

    def joined(planes: Floats, run: Run = directly) -> Floats:
        return run(np.concatenate, [part(planes, run) for part in parts], 1) if parts else np.empty((len(planes), 0))

    return parts[0] if len(parts) == 1 else joined


def _through(score: Callable[[Floats], Floats]) -> Score:
    return lambda planes, run=directly: run(score, planes)


def by_batch_size(host: Score, device: Score, features: int, clock: Callable[[], float] = time.perf_counter) -> Score:
    """Times both now, and from then on keeps on the host the batches too small to gain from the device."""

    def seconds(score: Score, planes: Floats) -> float:
        times = []
        for _ in range(3):  # the first also warms it up
            started = clock()
            score(planes)
            times.append(clock() - started)
        return min(times)

    trials = (np.zeros((rows, PLANES, features)) for rows in _TRIAL_ROWS)
    smallest = next((len(x) for x in trials if seconds(device, x) < seconds(host, x)), None)
    if smallest is None:
        return host
    return lambda planes, *run: (device if len(planes) >= smallest else host)(planes, *run)
