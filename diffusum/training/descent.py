"""Minibatch Adam with early stopping, for every network that diffusum trains."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.optim import Adam

from diffusum.models.architecture import needs_autograd

_Module = TypeVar("_Module", bound=nn.Module)
_CHECKS = 20
_MOST_VALIDATION_ROWS = 10_000


@dataclass(frozen=True, kw_only=True)
class Schedule:
    steps: int = 1500
    batch_size: int = 512
    learning_rate: float = 0.01
    weight_decay: float = 0.0
    anneal: bool = True
    """Lower the learning rate to zero along a cosine."""
    validation: float = 0.2
    """The last part of each sample, which picks the best step. With 0, the last step is kept."""
    patience: int = _CHECKS
    """Stop after this many of the 20 checks without a better validation loss."""


def descend(
    module: _Module,
    trained: Callable[[str], bool],
    loss: Callable[..., Tensor],
    samples: Sequence[Tensor],
    schedule: Schedule,
    seed: int,
) -> _Module:
    """A copy of `module` in which the parameters whose names pass `trained` minimise `loss(module, *batches)`."""
    # float32 is twice as fast, but a traced module may hold float64 constants.
    dtype = torch.float64 if needs_autograd(module) else torch.float32
    worker = copy.deepcopy(module).to(dtype)
    parameters = {name: value.requires_grad_(True) for name, value in worker.named_parameters() if trained(name)}
    cuts = [len(x) - min(math.ceil(schedule.validation * len(x)), _MOST_VALIDATION_ROWS) for x in samples]
    fitting = [x[:cut].to(dtype) for x, cut in zip(samples, cuts, strict=True)]
    validation = [x[cut:].to(dtype) for x, cut in zip(samples, cuts, strict=True)]
    optimiser = Adam(parameters.values(), schedule.learning_rate, weight_decay=schedule.weight_decay, fused=True)

    def check() -> float:
        with torch.no_grad():
            return float(loss(worker, *validation))

    def snapshot() -> dict[str, Tensor]:
        return {name: value.detach().clone() for name, value in parameters.items()}

    with one_thread(), torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        best, lowest, stale = snapshot(), check() if schedule.validation else math.inf, 0
        for step in range(1, schedule.steps + 1):
            if schedule.anneal:
                cosine = (1 + math.cos(math.pi * step / schedule.steps)) / 2
                optimiser.param_groups[0]["lr"] = schedule.learning_rate * cosine * min(1, step / 20)
            optimiser.zero_grad()
            batches = [x[torch.randint(len(x), (schedule.batch_size,))] for x in fitting]
            torch.autograd.backward(loss(worker, *batches))
            if nn.utils.clip_grad_norm_(parameters.values(), 1.0).isfinite():
                optimiser.step()
            if schedule.validation and step % max(schedule.steps // _CHECKS, 1) == 0:
                current, stale = check(), stale + 1
                if current < lowest:
                    best, lowest, stale = snapshot(), current, 0
                if stale >= schedule.patience:
                    break

    result = copy.deepcopy(module)
    with torch.no_grad():
        for name, value in (best if schedule.validation else snapshot()).items():
            dict(result.named_parameters())[name].copy_(value)
    return result


@contextmanager
def one_thread() -> Iterator[None]:
    """One thread sums in one order, so a seed fixes the result. On a busy machine it is also far faster."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)
