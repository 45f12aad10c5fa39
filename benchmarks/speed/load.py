"""Load from wrk, on loopback and for a bounded time, and the medians of alternating repeats."""

import io
import json
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np

CONNECTIONS = 64
_SCRIPT = Path(__file__).with_name("load.lua")


def as_json(body):
    return json.dumps(body).encode()


def as_npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def requests_a_second(port, path, bodies, seconds, streams=1000, connections=CONNECTIONS, first=0):
    with tempfile.TemporaryDirectory() as folder:
        for number, body in enumerate(bodies, 1):
            Path(folder, str(number)).write_bytes(body)
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "30s", "-s", _SCRIPT]
        command += [f"http://127.0.0.1:{port}", "--", path, streams, folder, len(bodies), first]
        printed = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout
    requests, microseconds, failed = map(int, printed.rpartition("result")[2].split())
    if failed:
        raise RuntimeError(f"{failed} of {requests} requests to {path} failed")
    return requests / microseconds * 1e6


def alternating(measures, repeats):
    """Runs each measure in turn, `repeats` times over, and gives each one's median."""
    rounds = [{name: measure() for name, measure in measures.items()} for _ in range(repeats)]
    return {name: statistics.median(values[name] for values in rounds) for name in measures}


def show(what, ours, beside=None, theirs=None, target=None, unit="rows/s"):
    line = f"{what:52} {ours:12,.{0 if ours >= 100 else 2}f} {unit}"
    if beside:
        line += f"  = {ours / theirs:.2f}× {beside} ({theirs:,.{0 if theirs >= 100 else 2}f})"
    print(line + (f"  [target {target}]" if target else ""), flush=True)
