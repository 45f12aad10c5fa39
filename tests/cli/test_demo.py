import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.support.processes import clean_environment

ROOT = Path(__file__).parents[2]


@pytest.mark.timeout(600)  # the wheel compiles its own kernels
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, ROOT], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--target", tmp_path / "site", *tmp_path.glob("*.whl")], check=True)
    tracked = subprocess.run(["git", "ls-files", "diffusum"], cwd=ROOT, capture_output=True, text=True).stdout.split()
    assert [name for name in tracked if not (tmp_path / "site" / name).exists()] == []

    # The demo must pay no heed to a real deployment's variables.
    env = clean_environment(redis_url="redis://127.0.0.1:1", api_keys="k") | {"PYTHONPATH": str(tmp_path / "site")}
    command = [sys.executable, "-m", "diffusum", "demo", "--exit", "--port", "0"]
    printed = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True).stdout
    assert "SIMULATED" in printed
    assert printed.count("caught in") == 6
    assert printed.count("this is a false alarm") == 0
    assert "pump-02  cleared at row 399: accepted as the new normal" in re.sub(r" \(.*?\)", "", printed)
    assert "Baseline: own" in printed
    said = dict(re.findall(r"pump-(\d+)  ALARM at row \d+ \(.*?\): (.*)", printed))
    beginnings = (
        "bearing_wear: ",
        "pressure ",
        "flow is stuck",
        "pressure ",
        "bearing_temp ",
        "pressure sensor: ",
    )
    assert [said[f"{2 * i + 2:02}"][: len(text)] for i, text in enumerate(beginnings)] == list(beginnings)
