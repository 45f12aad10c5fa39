"""What a plant's export brings: standby equipment, rounding, curves, short records, jobs and other intervals."""

import numpy as np
import pytest

from benchmarks.detection import curves
from benchmarks.detection.alarms import alarms, delay
from benchmarks.detection.scenario_runs import failures
from benchmarks.support.synthetic import MONDAY, autoregressive, columns, correlated
from diffusum import Detector
from diffusum.bundle import storage
from diffusum.cli import card
from diffusum.training import checks, trainer

FROZEN = ("shared", "own")


def with_a_spare_pump(rng, rows, runs=()):
    x = np.c_[
        correlated(np.random.default_rng(0), 4, 0.5)(rows + 2000)[-rows:] + rng.normal(size=(rows, 4)),
        np.zeros((rows, 2)),
    ]
    for start, stop in runs:
        x[start:stop, 4], x[start:stop, 5] = 1, 30 + rng.normal(size=stop - start)
    return x


@pytest.fixture(scope="module")
def spare():
    return Detector(baseline="shared").fit(
        with_a_spare_pump(np.random.default_rng(1), 8000, [(900, 902), (5000, 5002)])
    )


def test_a_spare_pump_that_runs_for_long_alarms_and_then_clears(spare, rng):
    spare.reset()
    alarm, cleared, *_ = spare.update_many(with_a_spare_pump(rng, 400, [(50, 80)]))
    assert 50 <= alarm.index < 60
    assert alarm.features[0].name in ("x5", "x6")
    assert cleared.type == "cleared"
    assert cleared.index < 140


def test_a_spare_pump_does_not_hide_the_other_features(spare, rng):
    without = Detector(baseline="shared").fit(with_a_spare_pump(np.random.default_rng(1), 8000)[:, :4])
    trials = [with_a_spare_pump(rng, 300) + np.outer(np.arange(300) >= 50, [0, 2.5, 0, 0, 0, 0]) for _ in range(20)]
    ours = np.median([delay(alarms(spare, x), 50) for x in trials])
    assert ours <= 1.3 * np.median([delay(alarms(without, x[:, :4]), 50) for x in trials]) + 1


def test_train_reports_its_checks(spare):
    training = spare.card.training
    assert training.on_own_rows.rows == 8000
    assert training.on_own_rows.rows_in_alarm <= 160
    assert training.on_held_out_rows.due == pytest.approx(0.8)
    assert sum(line.startswith("Checked on 8,000") for line in card.summary(spare.card)) == 2


def with_a_member_that_cannot_clear(fit):
    def spoiled(kind, *arguments):
        model, conditioning, held_out = fit(kind, *arguments)
        if kind != "moving":
            model.statistic.members[0].intercept[0] += 1
            model = storage.sealed(model)
        return model, conditioning, held_out

    return spoiled


def test_a_member_that_cannot_clear_is_mended(monkeypatch, rng):
    monkeypatch.setattr(trainer, "fit", with_a_member_that_cannot_clear(trainer.fit))
    detector = Detector(baseline="shared").fit(rng.normal(size=(3000, 3)))
    assert "Normal rows kept an incident open, so more is allowed in x1." in detector.card.training.warnings
    assert detector.card.training.on_own_rows.rows_in_alarm <= 130
    assert len(alarms(detector, rng.normal(size=(3000, 3)))) <= 2


@pytest.mark.parametrize("asked", ["auto", "shared"])
def test_a_model_that_cannot_be_mended_is_replaced_or_warned_of(monkeypatch, rng, asked):
    monkeypatch.setattr(trainer, "fit", with_a_member_that_cannot_clear(trainer.fit))
    monkeypatch.setattr(checks, "_MENDS", 0)
    found = Detector(baseline=asked).fit(rng.normal(size=(3000, 3))).card
    assert found.baseline.kind == ("moving" if asked == "auto" else "shared")
    assert "was in alarm on" in (found.baseline.reason if asked == "auto" else " ".join(found.training.warnings))


def test_an_incident_clears_although_another_sensor_has_gone_missing(spare, rng):
    x = with_a_spare_pump(rng, 400)
    x[50:70, 0] += 20
    x[70:, 3] = np.nan
    spare.reset()
    ended = [event.index for event in spare.update_many(x) if event.type == "cleared" and event.change != "missing"]
    assert ended
    assert ended[0] < 200


def nearly_exact(rng, rows):
    """The third is the sum of the first two, and the fourth hardly moves in its second decimal."""
    a, b, c = autoregressive(rng, rows, 3, 0.5).T
    return np.c_[5 + a / 4, 7 + b / 4, 12 + (a + b) / 4, 2.974 + 0.003 * c]


@pytest.mark.parametrize("baseline", [*FROZEN, "moving"])
def test_rounding_that_training_did_not_have_is_no_alarm(rng, baseline):
    detector = Detector(baseline=baseline).fit(nearly_exact(rng, 5000))
    assert sum(len(alarms(detector, nearly_exact(rng, 1500).round(2))) for _ in range(4)) <= 3
    for change in ([1.0, 0, 1, 0], [0, 0, 0, 0.1]):
        x = nearly_exact(rng, 400) + np.outer(np.arange(400) >= 200, change)
        assert delay(alarms(detector, x.round(2)), 200) < 30


def test_a_sensor_that_sticks_at_a_round_value_is_not_taken_for_rounded(rng):
    detector, x = Detector(baseline="shared").fit(50 + rng.normal(size=(3000, 2))), 50 + rng.normal(size=(200, 2))
    x[:, 0] = 50
    assert delay(alarms(detector, x), 0) < 30


def test_a_small_offset_on_a_curve_is_found_soon(rng, tmp_path):
    detector = Detector(arl=2000, on_alarm="restart").fit(curves.pump(rng, 12_000)[0])
    assert "x6" in detector.card.curved
    detector.save(tmp_path / "pump")
    loaded, x = Detector.load(tmp_path / "pump", on_alarm="restart"), curves.pump(rng, 20_000)[0]
    assert len(alarms(loaded, x)) <= 25
    np.testing.assert_allclose(loaded.score_samples(x[:99]), detector.score_samples(x[:99]), atol=1e-7)
    trials = [curves.pump(rng, 300)[0] + np.outer(np.arange(300) >= 50, [0, 0, 0, 0, 0, 0.006]) for _ in range(15)]
    assert np.median([delay(alarms(loaded, x), 50) for x in trials]) <= 25


def test_the_curves_score_is_the_gradient_of_their_log_density(rng):
    score = Detector(baseline="shared").fit(curves.pump(rng, 3000)[0])._stream.model.statistic.members[1].mixture
    x = score.biases.new_tensor(rng.normal(size=(5, 6))).requires_grad_()
    for position, j in enumerate(score.targets.tolist()):
        x.grad = None
        (-(score.channels(x)[:, position] ** 2) / 2).sum().backward()
        np.testing.assert_allclose(x.grad[:, j], score(x)[:, position].detach(), rtol=1e-4)


def test_straight_relations_get_no_curves():
    assert Detector().fit(correlated(np.random.default_rng(0), 6, 0.5)(4000)).card.curved == []


def test_a_short_record_in_which_a_level_drifts_gets_a_moving_baseline(rng):
    baseline = Detector().fit(np.c_[rng.normal(size=(400, 2)), rng.normal(size=400).cumsum()]).card.baseline
    assert baseline.kind == "moving"
    assert "x3 drifted" in baseline.reason


@pytest.mark.parametrize("baseline", FROZEN)
@pytest.mark.parametrize("name", ["flapping", "nightly_job", "monthly_job", "faster_sampling"])
def test_a_frozen_model_is_right_about_time(name, baseline):
    wrong = failures(name, baseline, seeds=2)
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("baseline", FROZEN)
@pytest.mark.parametrize("ticks", [1, 2, 3, 8, 12])
def test_another_interval_is_no_alarm_and_hides_no_fault(rng, baseline, ticks):
    """Training has a row for each four ticks."""

    def table(rows, ticks):
        x = autoregressive(rng, rows * ticks, 3, 0.97)[::ticks]
        return x @ [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], MONDAY + 15.0 * ticks * np.arange(rows)

    detector, (x, times) = Detector(baseline=baseline).fit(columns(*table(5000, 4))), table(3000, ticks)
    x[2901, 2] += 400
    raised = alarms(detector, x, times)
    assert len(raised) <= 3
    assert delay(raised, 2901) == 1
    detector.reset()
    cut = [event for at in range(0, 3000, 7) for event in detector.update_many(x[at : at + 7], time=times[at : at + 7])]
    assert [event.index for event in cut if event.type == "alarm"] == raised


def test_a_job_is_expected_at_its_time_and_size_only(rng):
    def table(months):
        times = MONDAY + 3600.0 * np.arange(730 * months)
        dates = times.astype("datetime64[s]")
        last_day = (dates + 86_400).astype("datetime64[D]") == (dates + 86_400).astype("datetime64[M]")
        return rng.normal(size=(len(times), 2)), times, last_day & (times % 86_400 >= 20 * 3600)

    x, times, job = table(6)
    detector = Detector(baseline="shared").fit(columns(x + np.outer(job, [30, 0]), times))
    assert [found.columns for found in detector.card.training.jobs] == [["m0"]]
    assert detector.card.training.jobs[0].when.startswith("on the last day of each month")
    x, times, job = table(2)
    first = job.argmax()
    assert delay(alarms(detector, x + np.outer(job, [30, 0]), times), first) > 10
    assert delay(alarms(detector, x + np.outer(job, [90, 0]), times), first) == 1
    assert delay(alarms(detector, x + np.outer(np.roll(job, 48), [30, 0]), times), first + 48) == 1


def test_a_short_record_of_interpolated_gauges_gets_a_moving_baseline(rng):
    x = np.column_stack([np.interp(np.arange(2000) / 40, range(51), rng.normal(size=51)) for _ in range(3)])
    assert "slow and smooth" in Detector().fit(x).card.baseline.reason
