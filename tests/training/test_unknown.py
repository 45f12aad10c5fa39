"""Training on normal rows alone."""

import numpy as np
import pytest

from benchmarks.detection import protocols
from benchmarks.detection.alarms import alarms, diffusum
from benchmarks.detection.attribution import attribution
from benchmarks.support.synthetic import autoregressive
from diffusum import Detector
from tests.support import needs
from tests.support.seeds import assert_on_most_seeds


@pytest.mark.parametrize(("rho", "noise"), [(-0.6, "t"), (0, "gaussian"), (0.9, "t"), (0.99, "gaussian")])
def test_the_false_alarm_rate_holds(rho, noise):
    assert 333 <= protocols.realised_arl(diffusum, rho, noise, seed=0, rows=60_000) <= 1000


def source(rng, rows):
    x = autoregressive(rng, rows, 5, 0.5)
    x[:, 1] = 0.9 * x[:, 0] + 0.44 * x[:, 1]
    return x


@pytest.fixture(scope="module")
def fitted():
    return Detector().fit(source(np.random.default_rng(1), 6000))


@pytest.fixture
def detector(fitted):
    fitted.arl, fitted.on_alarm = 10_000, "latch"
    fitted.reset()
    return fitted


@pytest.mark.parametrize(
    ("column", "change", "kinds", "direction"),
    [
        (2, lambda x: x[:, 2] + 3, {"shift"}, "up"),
        (1, lambda x: x[:, 1] - 1.5, {"shift"}, "down"),
        (3, lambda x: x[:, 3] + 500, {"shift"}, "up"),
        (3, lambda x: 2 * x[:, 3], {"spread"}, "wider"),
        (4, lambda x: x[0, 4], {"stuck"}, "stuck"),
        (4, lambda x: 0.25 * x[:, 4], {"spread"}, "narrower"),
        (3, lambda x: 0.8 * x[:, 2] + 0.6 * x[:, 3], {"correlation"}, "related"),
    ],
)
def test_each_kind_of_change_is_found_and_named(detector, rng, column, change, kinds, direction):
    right = 0
    for _ in range(20):
        x = source(rng, 400)
        x[50:, column] = change(x[50:])
        detector.reset()
        alarm = detector.update_many(x)[0]
        named = [(feature.name, feature.direction) for feature in alarm.features[: 1 + (direction == "related")]]
        right += alarm.index >= 50 and alarm.change in kinds and (f"x{column + 1}", direction) in named
        assert sum(feature.share for feature in alarm.features) == pytest.approx(1, abs=1e-3)
    assert right >= (10 if direction == "wider" else 15)  # a few wide rows can all fall on one side


def test_a_lost_correlation_is_found(detector):
    def check(seed):
        rng = np.random.default_rng(seed)
        x = np.r_[source(rng, 100), autoregressive(rng, 100, 5, 0.5)]
        detector.reset()
        events = detector.update_many(x)
        assert events
        alarm = events[0]
        assert 100 <= alarm.index < 115
        assert alarm.features[0].name in ("x1", "x2")

    assert_on_most_seeds(check)


def test_a_step_among_correlated_features_is_placed_and_named():
    found = attribution(0.5, models=1, runs=60)
    assert found["named_first"] >= 0.95
    assert found["onset_error"] <= 2


@pytest.mark.parametrize("size", [1.5, 3, 50])
def test_a_long_change_is_one_alarm_and_one_cleared(detector, size):
    def check(seed):
        rng = np.random.default_rng(seed)
        x = source(rng, 1500)
        x[100:1100, 2] += size
        detector.reset()
        events = detector.update_many(x)
        assert [event.type for event in events] == ["alarm", "cleared"]
        alarm, cleared = events
        assert 100 <= alarm.index < 200
        assert 1100 <= cleared.index < 1250

    assert_on_most_seeds(check)


def test_each_stream_chooses_its_own_arl(detector, rng):
    x = source(rng, 100_000)
    for arl in (50, 300):
        detector.arl, detector.on_alarm = arl, "restart"
        detector.reset()
        assert arl / 1.5 < len(x) / len(detector.update_many(x)) < 2 * arl


@pytest.mark.parametrize("size", [1, 20, 200])
def test_the_batch_test_keeps_its_level_on_dependent_rows(detector, rng, size):
    x = source(rng, 500 * size)
    assert np.mean([result.reject for result in detector.test(x, batch_size=size)]) < 0.08
    assert (
        np.mean([result.reject for result in detector.test(x + np.array([0, 0, 2 + 6 / size, 0, 0]), batch_size=size)])
        > 0.8
    )


def test_min_rows_keeps_a_spike_from_alarming(detector, rng):
    patient = Detector(min_rows=3).fit(source(rng, 4000))

    def check(seed):
        rng = np.random.default_rng(seed)
        x = source(rng, 400)
        x[100, 2] = x[200:202, 3] = 1e9
        x[300:, 4] += 6
        assert alarms(detector, x)[:1] == [100]
        raised = alarms(patient, x)
        assert len(raised) == 1
        assert 300 <= raised[0] < 315

    assert_on_most_seeds(check)


def awkward(rng, rows):
    base = rng.normal(size=(rows, 5))
    return np.c_[
        np.full(rows, 7.3), base[:, 0], base[:, 0], rng.random(rows) < 0.1, np.round(0.4 * base[:, 1]),
        np.repeat(base[::5, 2], 5), rng.standard_cauchy(rows), 1e12 + 0.1 * base[:, 3], 1e-200 * base[:, 4],
    ]  # fmt: skip


def test_awkward_columns_are_ordinary(rng):
    normal = awkward(rng, 6000)
    normal[rng.random(normal.shape) < 0.02] = np.nan
    detector = Detector(arl=1000, on_alarm="restart").fit(normal)
    assert 500 < 100_000 / len(detector.update_many(awkward(rng, 100_000))) < 4000
    detector.arl = 100_000
    for column, step in [(0, 0.01), (2, 0.5), (3, 1), (4, 1), (5, 3), (6, 30), (7, 0.3), (8, 3e-200)]:
        x = awkward(rng, 300)
        x[20:, column] += step
        detector.reset()
        alarm = detector.update_many(x)[0]
        assert 20 <= alarm.index < 120
        assert f"x{column + 1}" in [feature.name for feature in alarm.features[: 1 + (column == 2)]]


@pytest.mark.parametrize(("rows", "width"), [(50, 1), (2000, 1), (60, 100), (400, 500)])
def test_any_shape_trains_and_detects(rng, rows, width):
    detector = Detector().fit(rng.normal(size=(rows, width)))
    x = rng.normal(size=(100, width))
    x[50:, -1] += 8
    alarm = detector.update_many(x)[0]
    assert 50 <= alarm.index < 58
    assert alarm.features[0].name == f"x{width}"


def test_no_lag_reaches_across_runs(rng):
    """Runs that start far from where the last ended would otherwise teach the model that jumps are normal."""
    runs = [100 * rng.normal() + rng.normal(size=(100, 1)).cumsum(0) for _ in range(40)]
    x = rng.normal(size=(100, 1)).cumsum(0)
    x[50:] += 12
    assert Detector().fit(runs).update_many(x)[0].index == 50


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda x, t: x, None),
        (lambda x, t: x[:200], "too short"),
        (lambda x, t: x.cumsum(0), "wanders"),
        (lambda x, t: x + 3 * np.sin(2 * np.pi * t / 288), None),
        (lambda x, t: x + 3 * np.sin(2 * np.pi * t / 12), "cycle of about 12"),
        (lambda x, t: x + 2.0 * (t > 3000), "change near row 3,00"),
        (lambda x, t: x * (1 + 2.0 * (t > 3000)), "change near row 3,0"),
        (lambda x, t: x * [1, 0], "x2 is constant"),
    ],
)
def test_warnings_name_what_the_rows_cannot_back(rng, make, word):
    x = make(autoregressive(rng, 5000, 2, 0.3), np.arange(5000)[:, None])
    warnings = Detector(arl=1000, baseline="shared").fit(x).card.training.warnings
    assert any(word in warning for warning in warnings) if word else warnings == []


def test_public_data():
    needs.data()
    tep, wine = protocols.tep(diffusum), protocols.wine(diffusum, range(2))
    assert tep["delay"] < 16
    assert tep["false_alarms"] <= 5
    assert wine["delay"] <= 2
    assert wine["arl"] >= 40
