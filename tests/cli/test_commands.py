import json
import subprocess
import sys

import numpy as np
import pytest

from tests.support.plant import decisions, eventful, named, offline, plant


@pytest.fixture
def rows(tmp_path):
    """A step in flow over rows 100 to 199, with times and labels."""
    frame = named(eventful(1)).assign(when=[f"2026-01-01 {t // 60:02}:{t % 60:02}" for t in range(400)], fault=0)
    frame.loc[100:199, "fault"] = 1
    frame.to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


def lines(text):
    return [json.loads(line) for line in text.splitlines()]


def test_train_says_what_it_used_and_what_to_expect(cli, tmp_path):
    for seed in (0, 1):
        named(plant(seed, 500)).assign(label=0).to_csv(tmp_path / f"run{seed}.csv")
    status, out, err = cli("train", *sorted(tmp_path.glob("run*")), "--out", tmp_path / "m", "--ignore", "label")
    assert status == 0
    for expected in (
        "1,000 normal rows",
        "(3): flow, pressure, temp",
        "label (ignored)",
        "Expected delay",
        "too short",
    ):
        assert expected in out
    assert "Calibrating" in err
    assert json.loads(cli("inspect", tmp_path / "m", "--json")[1])["training"]["runs"] == 2


def test_detect_prints_events_and_nothing_else(cli, models, rows):
    status, out, _ = cli("detect", models / "plant", rows, "--json", "--arl", 100, "--on-alarm", "restart")
    assert decisions(lines(out)) == offline(models / "plant", eventful(1), arl=100, on_alarm="restart")
    assert status == 0
    assert {event["time"][:10] for event in lines(out)} == {"2026-01-01"}
    assert "flow 15.9, expected 10.0 ± 1.0, since 01:40" in cli("detect", models / "plant", rows)[1]


def test_an_epoch_time_is_printed_as_a_date(cli, tmp_path):
    lines = [f"{1_800_000_000_000 + 1000 * row},{row % 7 + 100 * (row > 299)}" for row in range(310)]
    (tmp_path / "epoch.csv").write_text("\n".join(["time,level", *lines]))
    assert "ALARM at row 300 (2027-01-15T08:05:00Z)" in cli("detect", "auto", tmp_path / "epoch.csv")[1]


def test_test_gives_a_verdict_a_batch(cli, models, rows):
    results = lines(cli("test", models / "plant", rows, "--batch-size", 90, "--alpha", 0.001, "--json")[1])
    assert [(result["rows"], result["reject"]) for result in results] == [
        (90, False),
        (90, True),
        (90, True),
        (90, False),
        (40, False),
    ]


def test_evaluate_with_and_without_labels(cli, models, rows, tmp_path):
    score = json.loads(
        cli("evaluate", models / "plant", rows, "--label", "fault", "--json", "--report", tmp_path / "r.html")[1]
    )
    first = offline(models / "plant", eventful(1))[0]["index"]
    assert score["false_alarms"] == 0
    assert score["caught"] == 1
    assert score["incidents"][0]["delay"] == first - 99
    report = (tmp_path / "r.html").read_text()
    assert report.count('src="data:image/svg') == 2
    assert "http" not in report
    assert "1 of 1 caught" in report
    assert "more than chance allows" in cli("evaluate", models / "plant", rows, "--report", tmp_path / "r.html")[1]


def test_inspect_shows_the_choice_and_the_thresholds(cli, models):
    out = cli("inspect", models / "plant")[1]
    assert all(word in out for word in ("leak, unknown changes", "extrapolated", "* loss", "E∞[exp Z]"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("detect {models}/plant {tmp}/absent.csv", "No such file"),
        ("detect {models}/plant {tmp}", "Is a directory"),
        ("detect {tmp} {rows}", "is not a model"),
        ("detect {models}/plant {tmp}/narrow.txt", "2 numeric columns where 3"),
        ("detect {models}/plant {tmp}/turned.txt", "transposed"),
        ("detect {models}/plant {rows} --arl 1", "arl must be"),
        ("detect {models}/plant {rows} --on-alarm ring", "--on-alarm"),
        ("detect {models}/plant", "FILE"),
        ("test {models}/plant {rows} --alpha 2", "alpha"),
        ("test {models}/plant {rows} --batch-size 0", "batch size"),
        ("evaluate {models}/plant {rows} --label flow", "sees the answer"),
        ("train {rows} --out {rows}", "is a file"),
        ("train {rows} --out {tmp}/m --ignore nothing", "no column 'nothing'"),
        ("train {rows} --changed {rows} --out {tmp}/m", "can't be told apart"),
        ("serve --models {tmp}/absent", "absent"),
        ("send {rows} --url nowhere", "URL"),
    ],
)
def test_bad_input_is_status_2_and_one_line(cli, models, rows, tmp_path, words, cause):
    np.savetxt(tmp_path / "narrow.txt", plant(0, 9)[:, :2])
    np.savetxt(tmp_path / "turned.txt", plant(0, 9).T)
    status, out, err = cli(*(word.format(models=models, tmp=tmp_path, rows=rows) for word in words.split()))
    assert status == 2
    assert out == ""
    assert err.count("diffusum: ") == 1
    assert cause in err.splitlines()[-1]
    assert not (tmp_path / "m").exists()


def test_help_and_the_client_do_not_import_torch():
    program = "import sys, diffusum.client, diffusum.cli as c; assert 'torch' not in sys.modules; c.main()"
    assert (
        "train"
        in subprocess.run([sys.executable, "-c", program, "--help"], capture_output=True, text=True, check=True).stdout
    )


@pytest.mark.parametrize(
    "program",
    [
        "from diffusum.cli import app; app(['detect', 'auto', sys.argv[1]], standalone_mode=False)",
        "from diffusum.cli import app; app(['test', 'auto', sys.argv[1]], standalone_mode=False)",
        "from diffusum import Detector; d = Detector.load('auto'); [d.update({'x': t % 7}) for t in range(9)]; d.card",
    ],
)
def test_the_built_in_model_does_not_import_torch(program, rows):
    words = [sys.executable, "-c", f"import sys; {program}; assert 'torch' not in sys.modules", rows]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_public_names():
    import diffusum.client
    import diffusum.models
    import diffusum.training

    assert {
        module.__name__: " ".join(module.__all__)
        for module in (diffusum, diffusum.client, diffusum.models, diffusum.training)
    } == {
        "diffusum": "BundleError Detector DiffusumError Event Feature InputError TrainingError",
        "diffusum.client": "AsyncClient Client ServiceError",
        "diffusum.models": "ConstantMatrix DiffusionStatistic GaussBernoulliRBM Gaussian LikelihoodRatio ModuleScore "
        "NetworkMatrix NeuralEnergy Quartic ScoreModel",
        "diffusum.training": "Recipe Schedule fit_energy fit_gaussian fit_matrix match_scores paper_pair",
    }


def test_reproduce_writes_figures_and_numbers(cli, tmp_path, monkeypatch):
    from diffusum.training.paper import experiments, pairs

    monkeypatch.setattr(experiments, "QUICK", experiments.Effort(5000, 50_000, 1000, 0.03))
    monkeypatch.setattr(pairs, "NAMES", ("gaussian",))
    assert cli("reproduce", "--quick", "--out", tmp_path)[0] == 0
    assert {path.name for path in tmp_path.iterdir()} == {"delay.png", "roc-gaussian.png", "results.json", "results.md"}
    results = json.loads((tmp_path / "results.json").read_text())["gaussian"]
    for method, delay in (("LLR", 20.2), ("Fisher", 46.4)):
        curve = results[method]["curve"]
        assert np.interp(np.log(1000), np.log(curve["arl"]), curve["delay"]) == pytest.approx(delay, rel=0.08)
    assert results["LLR"]["rocs"]["10"]["area"] == pytest.approx(0.931, abs=0.02)  # Φ(√(10 · 0.44 / 2))
