"""Array types shared by every package, and the compiler settings for their inner loops."""

import os
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
BUILT_LOOPS = Path(sys.prefix, "numba-cache")

_njit: Any = partial(numba.njit, cache=True, nogil=True, error_model="numpy")
_Function = TypeVar("_Function", bound=Callable[..., object])


def compiled(function: _Function) -> _Function:
    """Compile with numba. The result frees the GIL, so a long scan never stalls an event loop."""
    return cast(_Function, _njit(_nrt=True)(function))


def lean(function: _Function) -> _Function:
    """The same, for a kernel that makes no array. It counts no references, so it is quicker to call."""
    return cast(_Function, _njit(_nrt=False)(function))


def _drop_stale_loops() -> None:
    """numba notices an edit of a loop's own file, but not of the files whose loops and constants it has taken in."""
    with suppress(OSError):  # an installation that can't be written to isn't edited either
        indexes = list(Path(__file__).parents[1].rglob("*.nbi"))
        folders = {Path(__file__).parent, *(index.parents[1] for index in indexes)}
        edited = max(source.stat().st_mtime for folder in folders for source in folder.glob("*.py"))
        for index in indexes:
            if index.stat().st_mtime < edited:
                index.unlink()


def _take_over_built_loops() -> None:
    """An image brings its loops compiled, but numba uses only a cache that it may write to."""
    cache = os.environ.get("NUMBA_CACHE_DIR")
    if cache and BUILT_LOOPS.is_dir() and not Path(cache).exists():
        with suppress(OSError):
            shutil.copytree(BUILT_LOOPS, cache)


_drop_stale_loops()
_take_over_built_loops()
