"""What a person at a prompt waits for, beside a release: `Detector.update`, and the whole of `diffusum detect auto`.

Each version runs in processes of its own, and the two are timed in turn. This needs the clone's history.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.speed.engine import ROOT, add_release_options, release_in, worker
from benchmarks.speed.report import compare, reporting_cpu_steal
from benchmarks.support.synthetic import correlated, stamps

_MODELS = ("auto", "shared", "own", "moving", "daily")  # the last is `shared`, with a daily pattern
_ROWS, _WIDTH = 1000, 8


def update(release, scratch, repeats):
    with worker(ROOT, "interactive_worker") as new, worker(release, "interactive_worker") as old:
        for case in product(_MODELS, ("array", "dict"), ("untimed", "timed")):
            ours, theirs = partial(new, *case), partial(old, *case)
            ours(), theirs()  # so that the model is trained and the kernels are compiled
            compare(f"Detector.update: {', '.join(case)}", ours, "the release", theirs, repeats, "≥ 4×")


def start(release, scratch, repeats):
    ours, theirs = (partial(_seconds_to_detect, source, _file_in(scratch)) for source in (ROOT, release))
    ours(), theirs()  # so that the kernels are compiled
    compare(f"detect auto, {_ROWS:,} rows: the whole process", ours, "the release", theirs, repeats, "≤ 0.4×", "s")


def first_start(release, scratch, repeats):
    def cold(source):
        return _seconds_to_detect(source, _file_in(scratch), NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=scratch))

    compare(
        "the same, with no kernel compiled", partial(cold, ROOT), "the release", partial(cold, release), 1, unit="s"
    )


def _file_in(folder):
    x = 50 + correlated(np.random.default_rng(0), _WIDTH, 0.5)(_ROWS)
    x[-200:, 0] += 8
    header, path = ",".join(["time", *(f"m{j}" for j in range(_WIDTH))]), folder / "rows.csv"
    np.savetxt(path, np.c_[stamps(_ROWS), x], ["%d", *["%.4f"] * _WIDTH], ",", header=header, comments="")
    return path


def _seconds_to_detect(source, file, **variables):
    """With Python's bytecode kept, as an installation has it."""
    env = os.environ | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""} | variables
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, "-Pm", "diffusum", "detect", "auto", file], env=env, check=True, capture_output=True
    )
    return time.perf_counter() - started


_PARTS = {"update": update, "start": start, "first-start": first_start}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=_PARTS, action="append", help="may be repeated; by default all")
    add_release_options(parser)
    options = parser.parse_args()
    with ExitStack() as stack, reporting_cpu_steal("interactive"):
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        release = release_in(options.keep or scratch, options.release)
        for part in options.only or _PARTS:
            _PARTS[part](release, scratch, options.repeats)
