"""Array types shared by every package, and the compiler settings for their inner loops."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., object])


def compiled(function: _Function) -> _Function:
    """Compile with numba. The result frees the GIL, so a long scan never stalls an event loop."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
