"""Random-walk Metropolis-Hastings with one chain a sample, all advanced together."""

from collections.abc import Callable

import torch
from torch import Tensor

_BEST_ACCEPTANCE = 0.25  # Roberts and Rosenthal's optimal scaling, rounded
_CHAINS_AT_ONCE = 8192  # stays in the processor's cache


@torch.no_grad()
def metropolis_hastings(
    log_density: Callable[[Tensor], Tensor], start: Tensor, generator: torch.Generator, steps: int = 400
) -> Tensor:
    """The last state of a chain from each row of `start`, for an unnormalised log density.

    The first half of the steps tunes the proposal to the spread of the chains; the second half
    keeps it fixed, so that it leaves the target invariant.
    """
    return torch.cat([_run(log_density, x, generator, steps) for x in torch.split(start, _CHAINS_AT_ONCE)])


def _run(log_density: Callable[[Tensor], Tensor], x: Tensor, generator: torch.Generator, steps: int) -> Tensor:
    count, dimension = x.shape
    height = log_density(x)
    stride, shape = 2.4 / dimension**0.5, torch.eye(dimension, dtype=x.dtype)
    for step in range(steps):
        tuning = step < steps // 2
        if tuning and step % 20 == 0 and count > 10 * dimension:
            shape = torch.linalg.cholesky(torch.cov(x.T).reshape(dimension, dimension)).T
        proposal = x + torch.randn(count, dimension, generator=generator).to(x.dtype) @ (stride * shape)
        proposed_height = log_density(proposal)
        accepted = torch.rand(count, generator=generator).log() < proposed_height - height
        x = torch.where(accepted[:, None], proposal, x)
        height = torch.where(accepted, proposed_height, height)
        if tuning:
            stride *= 1 + 0.5 * (float(accepted.double().mean()) - _BEST_ACCEPTANCE)
    return x
