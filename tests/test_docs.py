"""The manual's commands run, its links lead somewhere, and it names every setting and metric."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from benchmarks.processes import Replica, clean_environment, free_port
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.settings import Settings
from tests.support import needs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def commands(page):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    return [line for block in blocks for line in block.replace("\\\n", "").splitlines()]


@pytest.mark.parametrize(("page", "at_least"), [("README.md", 4), ("docs/your-data.md", 10)])
def test_the_commands_run(page, at_least, tmp_path, cli, monkeypatch):
    needs.program("curl")
    port, printed = free_port(), []
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = clean_environment(port=port, url=f"http://127.0.0.1:{port}") | {
        "PATH": path,
        "DIFFUSUM": str(ROOT),
        "no_proxy": "*",
    }
    subprocess.run([sys.executable, ROOT / "examples" / "make_samples.py"], cwd=tmp_path, check=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DIFFUSUM_URL", env["DIFFUSUM_URL"])
    with ExitStack() as stack:
        for line in commands(page):
            if line.startswith("make "):  # this test is itself what they lead to
                subprocess.run(
                    ["sh", "-c", line.replace("make", "make --dry-run", 1)], cwd=ROOT, check=True, capture_output=True
                )
            elif line.startswith("diffusum serve"):
                replica = Replica(tmp_path, "", port=port)
                replica.command, replica.env = ["sh", "-c", f"cd '{tmp_path}' && exec {line.partition('&')[0]}"], env
                stack.enter_context(replica)
            elif line.startswith("diffusum "):
                status, out, _ = cli(*shlex.split(line, comments=True)[1:])
                assert status == 0, line
                printed.append(out)
            else:
                shell = ["sh", "-c", line.replace(":8000", f":{port}")]
                printed.append(
                    subprocess.run(shell, cwd=tmp_path, env=env, check=True, capture_output=True, text=True).stdout
                )
    assert len(printed) + 1 >= at_least
    assert re.search(r"pressure [\d.]+, expected [\d.]+ ± [\d.]+", (ROOT / page).read_text())[0] in "".join(printed)
    assert '"stream":' in "".join(printed[-2:])
    assert re.search(r"pump-4  ALARM at row 25\d\d: \w+ is stuck at", "".join(printed))


@pytest.mark.parametrize(
    ("name", "expected"), [("detect_in_python", "shift since row 200, in x2"), ("own_score_model", "alarm at row")]
)
def test_the_examples_run(name, expected):
    run = subprocess.run(
        [sys.executable, "-W", "error", ROOT / "examples" / f"{name}.py"], capture_output=True, text=True
    )
    assert (run.stderr, expected in run.stdout) == ("", True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_setting_and_metric_is_documented():
    manual = (ROOT / "docs" / "operating.md").read_text()
    assert [name for name in Settings.model_fields if f"`DIFFUSUM_{name.upper()}`" not in manual] == []
    names = [family.name for family in Metrics().registry.collect() if family.name.startswith("diffusum_")]
    assert [name for name in names if f"`{name.removeprefix('diffusum_')}" not in manual] == []
