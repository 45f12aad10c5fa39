"""Where compiled kernels are kept. A file in a folder's place stands for a read-only one, since it binds root too."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import diffusum

PROGRAM = """
import numba
from diffusum.preprocess.rounding import decimals_of
{}
assert decimals_of(2.5, 9) == 1
assert numba.config.CACHE_DIR == ""
print("loaded" if decimals_of.stats.cache_hits else "compiled")
"""
SLOW = "import itertools, time; time.monotonic = itertools.count(step=10).__next__"


@pytest.fixture
def package(tmp_path):
    source = Path(diffusum.__file__).parent
    return shutil.copytree(source, tmp_path / "site/diffusum", ignore=shutil.ignore_patterns("__pycache__"))


@pytest.fixture
def read_only(package):
    for source in package.rglob("__init__.py"):
        (source.parent / "__pycache__").touch()
    return package


@pytest.fixture
def run(package, tmp_path):
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    env |= {"PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(tmp_path / "cache")}

    def run(setting=""):
        words = [sys.executable, "-Pc", PROGRAM.format(setting)]
        done = subprocess.run(words, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), done.stderr

    return run


def test_the_first_run_says_that_it_compiles_and_the_next_does_not(run, package, tmp_path):
    result, said = run(SLOW)
    assert result == "compiled"
    assert f"Later runs find them in {package}." in said
    assert run(SLOW) == ("loaded", "")
    assert not (tmp_path / "cache").exists()


def test_a_read_only_installation_uses_the_users_cache(run, read_only, tmp_path):
    assert str(tmp_path / "cache/diffusum") in run(SLOW)[1]
    assert run() == ("loaded", "")


def test_an_upgrade_of_any_source_leaves_the_users_cache_behind(run, read_only):
    run()
    with (read_only / "core/schema.py").open("a") as source:
        source.write("# another release\n")
    assert run()[0] == "compiled"


def test_with_nowhere_to_write_it_runs_and_says_what_to_set(run, read_only, tmp_path):
    (tmp_path / "cache").touch()
    result, said = run(SLOW)
    assert result == "compiled"
    assert "NUMBA_CACHE_DIR" in said
