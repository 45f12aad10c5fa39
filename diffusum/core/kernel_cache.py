"""Keeps compiled kernels between runs, and says so while compiling keeps a user waiting.

They are kept in NUMBA_CACHE_DIR if that is set, or else beside their sources, or else in the user's cache folder.
"""

import hashlib
import logging
import os
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event
from numba.core.runtime.nrt import rtsys

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[1]
_BUILT = Path(sys.prefix, "numba-cache")
_QUIET_S, _PROGRESS_EVERY_S = 2.0, 5.0
_BESIDE_SOURCES = ""  # as numba's setting has it
_config: Any = numba.config


class _Cache(caching.FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would first import all that it can compile, which takes far longer than loading does."""
        runtime: Any = rtsys
        runtime.initialize(target_context)
        with suppress(OSError):
            return self._load_overload(sig, target_context)  # type: ignore[no-untyped-call]

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next run's time
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


def attach(kernel: Any) -> None:
    """numba's setting is changed only meanwhile, since a user's own functions read it too."""
    if _FOLDER is None:
        return
    given, _config.CACHE_DIR = _config.CACHE_DIR, _FOLDER
    try:
        with suppress(RuntimeError):  # this one's folder can't be written to
            kernel._cache = _Cache(kernel.py_func)  # type: ignore[no-untyped-call]
    finally:
        _config.CACHE_DIR = given


def _folder() -> str | None:
    """None if nowhere can be written to."""
    if given := _config.CACHE_DIR:
        if _BUILT.is_dir() and not Path(given).exists():
            with suppress(OSError):  # an image brings its kernels, but numba uses only a cache that it may write to
                shutil.copytree(_BUILT, given)
        if _is_writable(Path(given)):
            return str(given)
    if _is_writable(Path(__file__).parent / "__pycache__"):
        _drop_stale_kernels()
        return _BESIDE_SOURCES
    with suppress(RuntimeError):  # a user without a home
        if _is_writable(own := _users_cache() / "diffusum" / f"kernels-{_digest_of_sources()}"):
            return str(own)
    return None


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _users_cache() -> Path:
    if given := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _drop_stale_kernels() -> None:
    """numba notices an edit of a kernel's own file, but not of the files whose kernels and constants it took in."""
    with suppress(OSError):
        indexes = list(_PACKAGE.rglob("*.nbi"))
        folders = {Path(__file__).parent, *(index.parents[1] for index in indexes)}
        edited = max(source.stat().st_mtime for folder in folders for source in folder.glob("*.py"))
        for index in indexes:
            if index.stat().st_mtime < edited:
                index.unlink()


def _digest_of_sources() -> str:
    """For the same reason, a folder that outlives an upgrade is named for all the sources."""
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_PACKAGE.rglob("*.py"))))).hexdigest()[:16]


class _Progress(event.Listener):
    """Warnings, so that they reach standard error even in a program that has set up no logging."""

    def __init__(self) -> None:
        self._depth, self._done, self._seconds, self._since, self._due = 0, 0, 0.0, 0.0, _QUIET_S

    def on_start(self, event: Any) -> None:
        if _is_ours(event):
            self._report()
            self._depth += 1

    def on_end(self, event: Any) -> None:
        if _is_ours(event):
            self._done += 1
            self._report()
            self._depth -= 1

    def _report(self) -> None:
        now = time.monotonic()
        self._seconds, self._since = self._seconds + (now - self._since if self._depth else 0), now
        if self._seconds < self._due:
            return
        if self._due > _QUIET_S:
            log.warning("Still compiling: %d kernels in %.0f s.", self._done, self._seconds)
        elif _FOLDER is None:
            log.warning("Compiling kernels, as every run will until NUMBA_CACHE_DIR names a folder that is writable.")
        else:
            log.warning("Compiling kernels, which can take a minute. Later runs find them in %s.", _FOLDER or _PACKAGE)
        self._due = self._seconds + _PROGRESS_EVERY_S


def _is_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith("diffusum.")


_FOLDER = _folder()
event.register("numba:compile", _Progress())  # type: ignore[no-untyped-call]
