"""Load from wrk, on loopback and for a bounded time."""

import io
import json
import random
import subprocess
import tempfile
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
    """It begins at any of the `bodies`, so that rows don't repeat."""
    first = streams * random.randrange(len(bodies)) if first is None else first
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
