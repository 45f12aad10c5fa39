"""`--by`, and the built-in model, on the command line."""

import json

import pytest

from diffusum import Detector
from tests.support.fleet import stepped, table, unit
from tests.support.plant import decisions, named

RUNS = {"p1": unit(1, 2, 900), "p2": unit(2, 2, 900, stepped(900, (1, -15, 700, 900))), "new": unit(9, 2, 900)}


@pytest.fixture
def rows(tmp_path):
    frame = table(RUNS)
    frame.assign(fault=(frame.pump == "p2") & (frame.index >= 2100)).to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


def test_train_says_which_baseline_why_and_what_follows(cli, tmp_path):
    table({f"p{number}": unit(number, 0, 300) for number in range(4)}).to_csv(tmp_path / "fleet.csv", index=False)
    status, out, _ = cli("train", tmp_path / "fleet.csv", "--by", "pump", "--out", tmp_path / "m")
    assert status == 0
    assert "Baseline: own, since one pump differs" in out
    assert "stays in alarm" in out


@pytest.mark.parametrize("kind", ["own", "moving", "auto"])
def test_each_source_is_a_stream_with_its_own_count(cli, fleet_models, rows, kind):
    model = "auto" if kind == "auto" else fleet_models / kind
    status, out, _ = cli("detect", model, rows, "--by", "pump", "--ignore", "fault", "--json")
    events = [json.loads(line) for line in out.splitlines()]
    assert status == 0
    assert events[0]["stream"] == "p2"
    assert events[0]["index"] == 700
    assert decisions(events) == decisions(Detector.load(model, stream="p2").update_many(named(RUNS["p2"])))


def test_evaluate_counts_by_stream(cli, fleet_models, rows, tmp_path):
    arguments = ["evaluate", fleet_models / "own", rows, "--label", "fault", "--report", tmp_path / "r.html"]
    score = json.loads(cli(*arguments, "--json")[1])
    assert score["caught"] == 1
    assert score["false_alarms"] == 0
    assert score["time_in_alarm"] == 0
    assert score["normal_rows"] == 2495
    assert "p2, rows 700 to 899: delay 1" in cli(*arguments)[1]


def test_a_column_of_sources_is_pointed_out(cli, rows):
    assert "--by 'pump'" in cli("detect", "auto", rows)[2]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("train {rows} --by unit --out {tmp}/m", "no column 'unit'"),
        ("detect auto {rows} --by unit", "no column 'unit'"),
        ("detect auto {rows} --by pump --stream a", "not both"),
        ("train {tmp}/short.csv --by pump --out {tmp}/m", "'tiny' has 3"),
        ("test {models}/own {rows}", "of one stream"),
    ],
)
def test_bad_input_gets_a_message_and_changes_nothing(cli, fleet_models, rows, tmp_path, words, cause):
    table(RUNS | {"tiny": unit(3, 0, 3)}).to_csv(tmp_path / "short.csv", index=False)
    status, out, err = cli(*(word.format(models=fleet_models, tmp=tmp_path, rows=rows) for word in words.split()))
    assert status == 2
    assert out == ""
    assert cause in err.splitlines()[-1]
    assert not (tmp_path / "m").exists()
