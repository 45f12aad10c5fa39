"""`init`, `check`, and the schema."""

from pathlib import Path

import pytest

from diffusum.config import schema


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("template", [[], ["node-exporter"], ["telegraf"], ["mqtt"]], ids=str)
def test_what_init_writes_passes_check_and_names_its_schema(cli, template):
    assert cli("init", *template)[0] == 0
    status, said, notes = cli("check", "diffusum.yaml")
    assert status == 0
    assert said.startswith("diffusum.yaml is valid")
    assert notes == ""
    first = Path("diffusum.yaml").read_text().splitlines()[0]
    assert Path(first.partition("$schema=")[2]).read_text() == schema.generate(), "run python -m diffusum.config.schema"


def test_init_overwrites_nothing_but_the_schema(cli):
    Path("diffusum.yaml").write_text("# mine")
    status, _, errors = cli("init", "mqtt")
    assert status == 2
    assert "exists already" in errors
    assert cli("init", "--schema")[0] == 0
    assert Path("diffusum.schema.json").exists()
    assert Path("diffusum.yaml").read_text() == "# mine"
    assert cli("init", "influx")[0] == 2
    assert cli("init", "--out", "absent/d.yaml")[0] == 2


def test_check_notes_an_absent_secret_and_a_watch_that_can_have_no_streams(cli):
    Path("d.yaml").write_text("sources: [mqtt: {url: '${ABSENT}', topics: [a]}]\nwatches: [name: all, name: late]")
    status, said, notes = cli("check", "d.yaml")
    assert status == 0
    assert "1 source (mqtt), 2 watches (all, late)" in said
    assert "needs ABSENT" in notes
    assert "late will have no streams" in notes


@pytest.mark.parametrize("command", [["check"], ["serve", "--config"]], ids=str)
def test_a_mistake_ends_with_status_2(cli, command):
    Path("d.yaml").write_text("watches:\n  - nam: web\n")
    status, _, errors = cli(*command, "d.yaml")
    assert status == 2
    assert errors == "diffusum: d.yaml, line 2: 'nam' is not a key of an item of `watches`; did you mean `name`?\n"
    assert not Path("diffusum-data").exists()
