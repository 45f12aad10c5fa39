"""Load from wrk, on loopback and for a bounded time, and the printing of repeated measures."""

import io
import json
import random
import statistics
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

CONNECTIONS = 64
_DRAIN_S = 60
_SCRIPT = Path(__file__).with_name("load.lua")


def as_json(body):
    return json.dumps(body).encode()


def as_npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def requests_a_second(port, path, bodies, seconds, streams=1000, connections=CONNECTIONS, first=None):
    """`bodies` may be a function that gives them. A list begins at any of them, so that rows don't repeat."""
    first = (0 if callable(bodies) else streams * random.randrange(len(bodies))) if first is None else first
    bodies = bodies() if callable(bodies) else bodies
    with tempfile.TemporaryDirectory() as folder:
        for number, body in enumerate(bodies, 1):
            Path(folder, str(number)).write_bytes(body)
        command = [
            "wrk",
            "-t1",
            f"-c{connections}",
            f"-d{round(seconds) + _DRAIN_S}s",
            "--timeout",
            f"{_DRAIN_S}s",
            "-s",
            _SCRIPT,
        ]
        command += [f"http://127.0.0.1:{port}", "--", path, streams, folder, len(bodies), first, seconds]
        printed = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout
    if "result" not in printed:
        raise RuntimeError(f"some requests to {path} were never answered:\n{printed}")
    requests, microseconds, failed = map(int, printed.rpartition("result")[2].split())
    if failed:
        raise RuntimeError(f"{failed} of {requests} requests to {path} failed")
    return requests / microseconds * 1e6


def _processor_ticks():
    """Busy and stolen, where Linux counts them."""
    stat = Path("/proc/stat")
    user, nice, system, _, _, irq, soft, stolen = map(int, stat.read_text().split()[1:9]) if stat.exists() else [0] * 8
    return np.array([user + nice + system + irq + soft, stolen])


@contextmanager
def telling_of_steal(part):
    """A virtual machine's neighbours can slow it severalfold."""
    before = _processor_ticks()
    yield
    busy, stolen = _processor_ticks() - before
    if stolen > 0.02 * busy:
        print(
            f"  ({part}: the host withheld {stolen / (busy + stolen):.0%} of the processor time asked for)", flush=True
        )


def compare(what, ours, beside, theirs, repeats, target=None, unit="rows/s"):
    """Runs two measures in turn, and prints their medians and the median and range of each round's own ratio.

    A shared machine's speed drifts from second to second, so only neighbours in time are compared.
    """
    rounds = [(ours(), theirs()) if turn % 2 else (theirs(), ours())[::-1] for turn in range(repeats)]
    own, other = map(statistics.median, zip(*rounds, strict=True))
    ratios = [first / second for first, second in rounds]
    ratio = f"{statistics.median(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f})"
    show(what, own, unit, target, f"  = {ratio} {beside} ({_figure(other)})")


def alone(what, measure, repeats, unit="rows/s"):
    show(what, statistics.median(measure() for _ in range(repeats)), unit)


def show(what, value, unit, target=None, comparison=""):
    print(f"{what:62} {_figure(value):>10} {unit}{comparison}" + (f"  [target {target}]" if target else ""), flush=True)


def _figure(value):
    return f"{value:,.{0 if value >= 100 else 2}f}"
