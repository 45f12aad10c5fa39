"""Every call to `torch.jit`. TorchScript is deprecated upstream, so its successor replaces this file alone."""

import copy
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from diffusum.errors import InputError

_Method = TypeVar("_Method", bound=Callable[..., object])
_jit: Any = torch.jit  # its functions carry no annotations


@contextmanager
def _deprecation_silenced() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"`torch\.jit\.\w+` is (deprecated|not supported)")
        yield


def exported(method: _Method) -> _Method:
    """Keep a method callable on the saved module."""
    return cast(_Method, _jit.export(method))


def to_bytes(module: nn.Module) -> bytes:
    """Parameters are saved as buffers: a loaded module's parameters can't be moved to every device."""
    module = copy.deepcopy(module)
    for part in module.modules():
        if not isinstance(part, _jit.ScriptModule):
            for name, parameter in list(part.named_parameters(recurse=False)):
                delattr(part, name)
                part.register_buffer(name, parameter.detach())
    buffer = io.BytesIO()
    with _deprecation_silenced():
        _jit.save(_jit.script(module), buffer)
    return buffer.getvalue()


def from_bytes(content: bytes, device: torch.device | str = "cpu") -> nn.Module:
    with _deprecation_silenced():
        return cast(nn.Module, _jit.load(io.BytesIO(content), map_location=device))


def compile_foreign(module: nn.Module, example: Tensor) -> nn.Module:
    """Script a user's module; failing that, trace it and check that the trace holds for other rows."""
    with _deprecation_silenced():
        try:
            return cast(nn.Module, _jit.script(module))
        except Exception:  # the compiler raises many unrelated types
            try:
                other = torch.cat([example, 0.5 - example, example[:1]])
                return cast(nn.Module, _jit.trace(module, example, check_inputs=[(other,)]))
            except Exception as error:
                cause = str(error).strip().splitlines()[0]
                raise InputError(f"{type(module).__name__} can be neither scripted nor traced: {cause}") from error


def without_recompiling() -> AbstractContextManager[None]:
    """The profiling optimiser stalls to recompile whenever the batch size changes, as it always does here."""
    return cast(AbstractContextManager[None], _jit.optimized_execution(False))
