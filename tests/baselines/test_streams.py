"""What a stream does under each kind of baseline."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.detection import fleets, untrained
from benchmarks.detection.alarms import alarms, delay
from benchmarks.support.synthetic import DAY, WEEK, stamps, traffic
from diffusum import Detector, InputError
from tests.support.fleet import KINDS, LEAK, stepped, story, table, unit
from tests.support.plant import decisions, named, plant
from tests.support.seeds import assert_on_most_seeds

EVERY = (*KINDS, "auto")


@pytest.fixture(scope="module")
def opened(fleet_models):
    loaded = {kind: Detector.load(fleet_models / kind) for kind in KINDS} | {"auto": Detector.load("auto")}

    def fresh(kind, stream="p1", arl=100_000):
        detector = loaded[kind]
        detector.arl = arl
        detector.reset(stream)
        if kind == "auto":
            detector.update_many(unit(1, 0, 3000))
        return detector

    return fresh


def names(kind, *features):
    return [f"x{j + 1}" if kind == "auto" else ("flow", "pressure", "temp")[j] for j in features]


@pytest.mark.parametrize("kind", EVERY)
@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 900), max_size=12))
def test_how_rows_are_cut_changes_nothing(opened, kind, cuts):
    x = unit(1, 2, 900, stepped(900, (0, 12, 300, 600), (2, 14, 450, 900)))
    x[::37, 1] = np.nan
    times = 1.7e9 + 600 * np.arange(900)
    whole = decisions(opened(kind, "new", 300).update_many(x, time=times))
    detector, parts = opened(kind, "new", 300), np.split(np.arange(900), sorted(cuts))
    assert decisions([e for part in parts for e in detector.update_many(x[part], time=times[part])]) == whole != []


@pytest.mark.parametrize("kind", ["shared", "own"])
def test_a_lasting_change_stays_in_alarm_and_is_not_learned(opened, kind):
    def check(seed):
        events = opened(kind).update_many(unit(1, seed, 6500, stepped(6500, (0, 2, 200, 6200))))
        assert story(events) == ["flow", "recovered"]
        assert 6200 <= events[1].index < 6400

    assert_on_most_seeds(check)


@pytest.mark.parametrize("kind", ["moving", "auto"])
@pytest.mark.parametrize(("stop", "reason"), [(220, "recovered"), (3000, "adapted")])
def test_a_moving_stream_alarms_once_and_says_how_it_ended(opened, kind, stop, reason):
    events = opened(kind).update_many(unit(1, 2, 3000, stepped(3000, (0, 12, 200, stop))))
    assert story(events) == [*names(kind, 0), reason]


@pytest.mark.parametrize("kind", ["moving", "auto"])
@pytest.mark.parametrize(("adapt_after", "rows"), [(None, 1440), ("5h", 300), ("never", None)])
def test_a_gross_change_stays_open_until_adapt_after(fleet_models, kind, adapt_after, rows):
    """A row without a time counts as a minute."""

    def check(seed):
        model = kind if kind == "auto" else fleet_models / kind
        detector = Detector.load(model, arl=100_000, stream="p1", adapt_after=adapt_after)
        alarm, *rest = detector.update_many(unit(1, seed, 5000, stepped(5000, (0, 40, 3000, 5000))))
        assert alarm.index == 3000
        assert story(rest) == ["adapted"] * (rows is not None)
        assert all(abs(cleared.index - alarm.index - rows) <= 2 for cleared in rest)

    assert_on_most_seeds(check)


@pytest.mark.parametrize("kind", ["shared", "own"])
def test_an_open_incident_hides_no_change_in_another_feature(opened, kind):
    def check(seed):
        events = opened(kind).update_many(unit(1, seed, 1500, stepped(1500, (0, 4, 100, 1200), (2, -3, 500, 800))))
        assert story(events) == ["flow", "temp", "recovered", "recovered"]
        assert 500 <= events[1].index < 540
        assert events[2].incident == events[1].id

    assert_on_most_seeds(check)


@pytest.mark.parametrize("kind", ["moving", "auto"])
def test_nor_does_it_under_a_moving_baseline(opened, kind):
    events = opened(kind).update_many(unit(1, 2, 600, stepped(600, (0, 15, 100, 600), (2, -25, 125, 600))))
    assert story(events)[:2] == names(kind, 0, 2)


@pytest.mark.parametrize("kind", EVERY)
def test_a_far_larger_change_in_the_same_feature_is_a_new_alarm(opened, kind):
    events = opened(kind).update_many(unit(1, 2, 400, stepped(400, (0, 10, 100, 400), (0, 150, 130, 400))))
    assert story(events)[:2] == names(kind, 0, 0)
    assert events[0].index < events[1].onset <= events[1].index < events[0].index + 45


@pytest.mark.parametrize("kind", ["shared", "own"])
@pytest.mark.parametrize("size", [2, 6, 100])
def test_one_change_is_one_alarm(opened, kind, size):
    def check(seed):
        events = opened(kind).update_many(unit(1, seed, 1500, stepped(1500, (seed % 3, size, 100, 1200))))
        assert [event.type for event in events] == ["alarm", "cleared"]

    assert_on_most_seeds(check)


@pytest.mark.parametrize("kind", EVERY)
def test_accept_makes_the_present_normal_and_leaves_the_stream_watchful(opened, kind):
    def check(seed):
        x = unit(1, seed, 3300, stepped(3300, (0, 15, 100, 3300), (0, -15, 3000, 3300)))
        detector = opened(kind)
        assert story(detector.update_many(x[:115])) == names(kind, 0)
        assert story(detector.accept()) == ["accepted"]
        assert detector.update_many(x[115:3000]) == []
        assert story(detector.update_many(x[3000:]))[:1] == names(kind, 0)

    assert_on_most_seeds(check)


@pytest.mark.parametrize("kind", ["shared", "own"])
@pytest.mark.parametrize("value", [7.0, np.nan])
def test_a_sensor_that_is_stuck_or_gone_can_be_accepted(opened, kind, value):
    def check(seed):
        x = unit(1, seed, 2000, stepped(2000, (0, 5, 1700, 2000)))
        x[100:, 2] = value * x[99, 2] / 7
        detector = opened(kind)
        assert story(detector.update_many(x[:300])) == ["temp"]
        assert story(detector.accept()) == ["accepted"]
        assert detector.update_many(x[300:1700]) == []
        assert story(detector.update_many(x[1700:]))[:1] == ["flow"]

    assert_on_most_seeds(check)


@pytest.mark.parametrize("kind", ["own", "moving"])
def test_a_fault_sampled_on_one_unit_is_named_on_others(opened, kind):
    found = []
    for number in range(20, 30):
        x = unit(number, 0, 2300, np.outer(np.arange(2300) >= 2000, LEAK))
        found += [event.change for event in opened(kind, "new", 20_000).update_many(x) if event.index >= 2000][:1]
    assert found.count("leak") >= 8


@pytest.mark.parametrize("kind", ["own", "moving"])
def test_a_new_stream_says_that_it_is_learning_and_still_catches_the_gross(opened, kind):
    assert not opened(kind).learning
    detector = opened(kind, "new", 10_000)
    assert detector.update_many(unit(9, 0, 60)) == []
    assert detector.learning
    assert story(detector.update_many(unit(9, 1, 15, [0, 0, 60])))[:1] == ["temp"]
    detector = opened(kind, "new")
    detector.update_many(unit(9, 0, 300))
    assert not detector.learning


def test_a_glitch_in_the_first_rows_does_not_blind_a_stream(opened):
    def check(seed):
        x = unit(9, seed, 700, stepped(700, (0, 4, 600, 700)))
        x[2, 0] = 4294967295
        raised = [event.index for event in opened("own", "new").update_many(x)]
        assert len(raised) == 1
        assert 600 <= raised[0] < 620

    assert_on_most_seeds(check)


@pytest.mark.parametrize("kind", EVERY)
def test_the_batch_test_works_on_every_model(opened, kind):
    x = unit(1, 2, 20_100, stepped(20_100, (0, 10, 20_000, 20_100)))
    *normal, changed = opened(kind).test(x, batch_size=100)
    assert np.mean([result.reject for result in normal]) < 0.1
    assert changed.reject


def test_unseen_units_keep_the_promise():
    found = fleets.unseen_units(seed=0, offset_sd=3, units=30)
    assert found["baseline"] == "own"
    assert 1400 < found["arl"] < 4000
    assert found["delays"][1] <= 24


@pytest.mark.parametrize(("rho", "noise"), [(0, "t"), (0.99, "gaussian")])
def test_the_built_in_model_keeps_the_promise(rho, noise):
    assert 1300 < untrained.untrained_arl(rho, noise, width=2, rows=100_000, streams=1) < 6000


def test_the_built_in_model_learns_the_day_where_there_are_times():
    """A night that stays at the day's level, and gets there by staying, is in range for any other signal."""
    times = 1.7e9 // 86400 * 86400 + 300 * np.arange(288 * 15)
    load = 10 * np.sin(2 * np.pi * times / 86400)
    load[288 * 14 + 144 :] = 0

    def check(seed):
        x = load + 0.5 * np.random.default_rng(seed).normal(size=len(times))
        timed, untimed = (Detector.load("auto", arl=100_000).update_many(x, time=time) for time in (times, None))
        assert timed
        assert 288 * 14 + 144 < timed[0].index < 288 * 14 + 216
        assert untimed == []

    assert_on_most_seeds(check)


def test_the_built_in_model_tells_a_quiet_wednesday_from_a_weekend():
    def check(seed):
        x, at = traffic(np.random.default_rng(seed), 4 * WEEK), 3 * WEEK + 2 * DAY + 100
        x[at:] *= 1 - 0.4 * np.arange(len(x) - at).clip(max=24)[:, None] / 24
        raised = alarms(Detector.load("auto", arl=100_000), x, stamps(len(x)))
        assert delay(raised, 2 * WEEK) in range(at - 2 * WEEK + 1, at - 2 * WEEK + 40)

    assert_on_most_seeds(check)


def test_the_built_in_model_sees_a_sensor_stick_within_its_range():
    x = plant(1, 700)
    x[600:, 1] = 20
    alarm = Detector.load("auto").update_many(x)[0]
    assert 600 < alarm.index < 630
    assert alarm.change == "stuck"
    assert alarm.features[0].name == "x2"


def test_the_built_in_model_finds_a_lasting_step_that_no_single_row_shows():
    def found(seed):
        x = plant(seed, 5100)
        x[5000:, 0] += 3
        return any(event.index >= 5000 for event in Detector.load("auto").update_many(x))

    assert sum(map(found, range(10))) >= 8


@pytest.mark.parametrize("size", [5, 8, 30])
def test_a_step_that_long_averages_take_in_slowly_is_one_alarm(size):
    for at in range(1000, 1032, 4):
        x = plant(at, 1200)
        x[at:, 0] += size * x[:, 0].std()
        assert [event.type for event in Detector.load("auto").update_many(x) if event.index >= at].count("alarm") == 1


def test_the_built_in_model_dates_a_jump_to_its_row_at_any_hour(rng):
    times = 1.7e9 + 300 * np.arange(2300)
    for at in range(2000, 2288, 36):
        x = 4 * np.sin(2 * np.pi * times / 86400) + rng.normal(size=len(times)) + 15 * (np.arange(len(times)) >= at)
        alarm = next(event for event in Detector.load("auto").update_many(x, time=times) if event.index >= at)
        assert at - 2 <= alarm.onset <= at


def test_the_built_in_model_takes_its_features_from_the_rows():
    detector = Detector.load("auto")
    assert detector.features == []
    assert detector.learning
    detector.update({"cpu": 1, "memory": 2, "host": "a"})
    assert detector.update({"cpu": 1}) == []
    assert detector.features == ["cpu", "memory"]
    assert detector.update({"disk": 3, "cpu": 1, "memory": 2}) == []
    assert detector.features == ["cpu", "memory", "disk"]
    with pytest.raises(InputError):
        detector.update({"host": "a"})


def without_pressure(rows):
    """Pressure stops reporting at row 2000, and temp jumps at row 2105."""
    x = plant(3, rows) + stepped(rows, (2, 30, 2105, rows))
    x[2000:, 1] = np.nan
    return x


def test_accept_drops_a_feature_that_has_stopped_reporting():
    detector, x = Detector.load("auto", arl=1e6), named(without_pressure(2110))
    assert story(detector.update_many(x[:2100])) == ["pressure"]
    assert story(detector.accept()) == ["accepted"]
    assert detector.features == ["flow", "temp"]
    (alarm,) = detector.update_many(x[2100:].drop(columns="pressure"))
    assert (alarm.onset, alarm.features[0].name) == (2105, "temp")
    assert alarm.features[0].expected == pytest.approx(30, abs=0.5)
    detector.update({"flow": 10, "pressure": 20, "temp": 60})
    assert detector.features == ["flow", "temp", "pressure"]


def test_accept_keeps_the_places_of_rows_without_names_and_the_features_of_a_fleet():
    x = without_pressure(2100)
    for rows, by, stream in [(x, None, None), (table({"a": x, "b": plant(4, 2100)}), "pump", "a")]:
        detector = Detector.load("auto", arl=1e6)
        detector.update_many(rows, by=by)
        assert story(detector.accept(stream)) == ["accepted"]
        assert len(detector.features) == 3


def test_min_rows_holds_under_a_moving_baseline():
    x = plant(2, 600)
    x[100, 0] = 1e6
    x[400:, 2] += 30
    events = Detector(baseline="moving", min_rows=3).fit(plant(0, 3000)).update_many(x)
    assert 402 <= events[0].index < 410


@pytest.mark.parametrize("kind", ["own", "moving", "auto"])
def test_enormous_values_leave_a_baseline_finite_and_watchful(opened, kind):
    def check(seed):
        x = unit(1, seed, 1500, stepped(1500, (0, 20, 1400, 1500)))
        x[5], x[6] = 1.7e308, -1.7e308
        events = opened(kind).update_many(x)
        assert np.isfinite([event.statistic for event in events]).all()
        assert [event.index % 3000 for event in events if event.type == "alarm"] == [5, 1400]

    assert_on_most_seeds(check)


def test_accept_must_be_told_which_of_several_streams():
    detector = Detector.load("auto")
    detector.update_many({"unit": ["a", "b"], "x": [1.0, 2.0]}, by="unit")
    with pytest.raises(InputError, match="which stream"):
        detector.accept()
