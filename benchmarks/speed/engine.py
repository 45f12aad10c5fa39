"""The engine's time for a row and the size of a stream's stored state, for `auto` with times, beside a release.

Each version runs in a process of its own, and the two are timed in turn. This needs the clone's history.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from benchmarks.speed.report import compare, reporting_cpu_steal
from benchmarks.speed.store import RELEASE
from benchmarks.support.processes import released

ROOT = Path(__file__).parents[2]
_WIDTHS = (8, 38)
_MEASURES = {
    "one_stream": ("one long stream, a row", "µs"),
    "fleet": ("1,000 streams a row each, a row", "µs"),
    "state": ("a stream's stored state", "bytes"),
}


@contextmanager
def worker(source, module):
    """Gives ask(word, ...), which that module of this folder answers with the package in `source`."""
    command = [sys.executable, "-P", "-m", f"benchmarks.speed.{module}"]
    env = os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{ROOT}"}
    with subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:

        def ask(*words):
            print(*words, file=child.stdin, flush=True)
            if not (answer := child.stdout.readline()):
                raise SystemExit(f"The worker for {source} has failed.")
            return float(answer)

        yield ask


def add_release_options(parser):
    parser.add_argument("--release", default=RELEASE, help="the commit to compare with; by default %(default)s")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--keep", type=Path, help="keep the release and its compiled kernels here between runs")


def release_in(folder, commit):
    source = folder.resolve() / f"release-{commit}"
    return source if (source / "diffusum").exists() else released(source, commit)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_release_options(parser)
    options = parser.parse_args()
    with ExitStack() as stack, reporting_cpu_steal("engine"):
        source = release_in(options.keep or Path(stack.enter_context(tempfile.TemporaryDirectory())), options.release)
        new, old = (stack.enter_context(worker(folder, "engine_worker")) for folder in (ROOT, source))
        for width in _WIDTHS:
            for measure, (what, unit) in _MEASURES.items():
                ours, theirs = partial(new, measure, width), partial(old, measure, width)
                ours(), theirs()  # so that the kernels are compiled
                compare(f"auto, {width} features: {what}", ours, "the release", theirs, options.repeats, "≤ 1.5×", unit)
