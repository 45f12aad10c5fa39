"""Training rows that are not all normal."""

import numpy as np
import pytest

from benchmarks.detection.alarms import alarms
from benchmarks.detection.contamination import delay_after_contamination
from benchmarks.support.synthetic import autoregressive, machine, noise
from diffusum import Detector
from diffusum.training.preprocess import cleaning
from diffusum.training.samples import Run, Samples
from tests.support.seeds import assert_on_most_seeds


@pytest.fixture(scope="module")
def clean_delay():
    return delay_after_contamination(0, 0, False, trials=25)


@pytest.mark.parametrize(("size", "scattered"), [(3, False), (1e9, False), (10, True), (-1e4, True)])
def test_bad_rows_cost_little_delay(clean_delay, size, scattered):
    assert delay_after_contamination(0, size, scattered, trials=25) <= 1.5 * clean_delay


def test_they_are_listed_by_row_and_column_and_can_be_kept(rng):
    x = 50 + noise(rng, 4000)
    x[1700, 0], x[900, 3], x[2500:2560, 2] = 4294967295, 5, 58
    found = Detector().fit(x).card.training.left_out
    assert [(one.first, one.last, one.columns[0], one.why) for one in found] == [
        (900, 900, "x4", "glitch"),
        (1700, 1700, "x1", "sentinel"),
        (2500, 2559, "x3", "incident"),
    ]
    assert Detector(keep_outliers=True, baseline="shared").fit(x).card.training.left_out == []


@pytest.mark.parametrize(("start", "stop", "left_out"), [(2000, 2014, True), (3986, 4000, False), (3920, 4000, True)])
def test_an_excursion_that_has_only_just_begun_at_the_last_row_is_no_past_incident(rng, start, stop, left_out):
    x = rng.normal(size=(4000, 1))
    x[start:stop] += 4
    found = cleaning.incidents(Samples.of([Run(x, np.full(len(x), np.nan))]), np.arange(1))
    assert [abs(one.start - start) <= 3 for one in found] == [True] * left_out


def test_a_sensor_that_once_stuck_is_left_out_and_does_not_decide_the_baseline(rng):
    x = 50 + noise(rng, 4000)
    x[3300:3500, 1] = x[3300, 1]
    card = Detector().fit(x).card
    found = [(one.first, one.last, one.columns, one.why) for one in card.training.left_out]
    assert card.baseline.kind == "shared"
    assert found == [(3301, 3499, ["x2"], "stuck")]


@pytest.mark.parametrize("baseline", ["shared", "moving"])
@pytest.mark.parametrize("value", [4294967295, 7e7])
def test_one_error_code_does_not_blind_its_column(rng, baseline, value):
    x = 50 + noise(rng, 4000)
    x[100, 0] = value
    detector = Detector(baseline=baseline).fit(x)

    def check(seed):
        later = 50 + noise(np.random.default_rng(seed), 400)
        later[300:, 0] += 15
        assert alarms(detector, later) == [300]

    assert_on_most_seeds(check)


@pytest.mark.parametrize("value", [-9999, 90])
def test_what_kept_coming_raises_no_alarm_when_it_comes_again_but_does_when_it_stays(rng, value):
    def rows(rng, count):
        x = 50 + noise(rng, count)
        x[rng.integers(1, count // 10, count // 200) * 10, 1] = value
        return x

    detector = Detector(arl=1e5).fit(rows(rng, 4000))

    def check(seed):
        rng = np.random.default_rng(seed)
        later = rows(rng, 3000)
        later[2905:, 1] = value
        raised = alarms(detector, later)
        assert len(raised) == 1
        assert 2905 <= raised[0] < 2940

    assert_on_most_seeds(check)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: autoregressive(rng, 5000, 10, 0.5, "t"),
        lambda rng: rng.standard_cauchy((5000, 10)),
        lambda rng: autoregressive(rng, 5000, 10, 0.99).round(),
        lambda rng: rng.lognormal(size=(5000, 10)),
        lambda rng: rng.normal(size=(5000, 10)).cumsum(0),
        lambda rng: machine(rng, 5000)[0],
        lambda rng: rng.normal(size=(5000, 3)) + 500 * (np.arange(5000) % 400 < 5)[:, None],
    ],
)
def test_what_recurs_stays(rng, make):
    x = make(rng)
    samples, every = Samples.of([Run(x, np.full(len(x), np.nan))]), np.arange(x.shape[1])
    assert cleaning.glitches(samples, every, cleaning.PLAIN) + cleaning.incidents(samples, every) == []
    assert cleaning.stuck(samples, every) == []
