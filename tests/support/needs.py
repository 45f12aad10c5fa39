"""Programs and data sets that a test may have to go without."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from benchmarks.support.processes import released


def _lacking(reason):
    (pytest.fail if os.environ.get("DIFFUSUM_NO_SKIPS") else pytest.skip)(reason)


def program(name):
    return shutil.which(name) or _lacking(f"{name} is not installed")


def release(folder, commit):
    program("git")
    try:
        return released(folder, commit)
    except subprocess.CalledProcessError:
        return _lacking("this is not a clone with the released commit in its history")


def data(*parts):
    if not Path(os.environ.get("DIFFUSUM_DATA", "/nowhere")).is_dir():
        _lacking("DIFFUSUM_DATA doesn't name the folder of public data (see docs/benchmarks.md)")
    return Path(os.environ["DIFFUSUM_DATA"], *parts)


def certificate(folder):
    """For 127.0.0.1, and its own authority; and its key."""
    files = folder / "cert.pem", folder / "key.pem"
    make = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-out", files[0], "-keyout", files[1]]
    subprocess.run(
        [*make, "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"], check=True, capture_output=True
    )
    return files
