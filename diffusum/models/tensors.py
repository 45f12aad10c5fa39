"""Checked conversion of constructor arguments to float64 tensors."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from diffusum.errors import InputError

TensorLike = Tensor | ArrayLike


def as_tensor(values: TensorLike, name: str = "value", shape: tuple[int | None, ...] | None = None) -> Tensor:
    """A float64 copy. `None` in `shape` stands for any size."""
    if isinstance(values, Tensor):
        tensor = values.detach().to(torch.float64).clone(memory_format=torch.contiguous_format)
    else:
        tensor = torch.from_numpy(np.array(values, dtype=np.float64, order="C"))
    if shape is not None and (
        tensor.dim() != len(shape)
        or any(want not in (None, got) for want, got in zip(shape, tensor.shape, strict=True))
    ):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(f"{name} must have shape [{wanted}], not {list(tensor.shape)}.")
    if not bool(tensor.isfinite().all()):
        raise InputError(f"{name} must be finite.")
    return tensor


def as_parameter(values: TensorLike, name: str, shape: tuple[int | None, ...]) -> nn.Parameter:
    """Frozen until a trainer asks for its gradient."""
    return nn.Parameter(as_tensor(values, name, shape), requires_grad=False)


def checked_inverse(matrix: Tensor, name: str) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed or not torch.allclose(matrix, matrix.T, atol=1e-9 * float(matrix.abs().max())):
        raise InputError(f"{name} must be symmetric and positive definite.")
    return torch.cholesky_inverse(factor).contiguous()
