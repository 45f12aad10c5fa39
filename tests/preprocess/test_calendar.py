"""A normal that depends on the hour and the day."""

import numpy as np
import pandas
import pytest

from benchmarks.detection import contexts
from benchmarks.detection.alarms import alarms, delay
from benchmarks.support.synthetic import DAY, WEEK, columns, noise, stamps, traffic
from diffusum import Detector
from tests.support.plant import decisions
from tests.support.seeds import assert_on_most_seeds


@pytest.fixture(scope="module")
def weekly(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weekly")
    Detector(arl=100_000).fit(columns(traffic(np.random.default_rng(1), 3 * WEEK), stamps(3 * WEEK))).save(folder)
    return Detector.load(folder)


def fallen(rng, rows, at, **options):
    x = traffic(rng, rows, **options)
    x[at:] *= 0.8
    return x


@pytest.mark.parametrize("timed", [True, False])
def test_a_small_fall_in_all_traffic_is_found_at_the_promised_rate(timed):
    arl, fall, rise = contexts.on_traffic(4, timed)
    assert 1400 < arl < 4000
    assert fall <= 12
    assert rise <= 14


def test_no_pattern_is_found_in_noise_or_in_a_random_walk(rng):
    x = np.c_[noise(rng, 2 * WEEK), rng.normal(size=(2 * WEEK, 5)).cumsum(0)]
    assert Detector(baseline="shared").fit(columns(x, stamps(len(x)))).card.reading.columns == {}


@pytest.mark.parametrize("spoil", ["some", "all", "text"])
def test_rows_without_a_usable_time_still_work(weekly, spoil):
    def check(seed):
        rng = np.random.default_rng(seed)
        x, times = fallen(rng, 3000, 2900)[700:], stamps(3000)[700:].tolist()
        spoilt = {"some": [t if t % 900 else "?" for t in times], "all": None, "text": ["batch"] * len(x)}[spoil]
        raised = alarms(weekly, x, spoilt)
        assert len(raised) == 1
        assert 2200 <= raised[0] < 2210

    assert_on_most_seeds(check)


def test_a_stream_without_times_keeps_its_place_though_rows_are_lost(weekly, rng):
    x = np.delete(traffic(rng, 4 * WEEK), np.arange(500, 4 * WEEK, 700), axis=0)
    assert len(alarms(weekly, x)) <= 4  # one may come at a weekend's edge, where a row's slip is 40%


@pytest.mark.parametrize("naive", [True, False])
def test_the_pattern_follows_daylight_saving(rng, naive):
    moments = pandas.date_range("2026-03-02", periods=5 * WEEK, freq="5min", tz="Europe/Berlin")
    wall = moments.tz_localize(None)
    place = (wall - wall[0]) // pandas.Timedelta("5min")
    labels = [moment.isoformat() for moment in (wall if naive else moments.tz_convert("UTC"))]
    train = columns(traffic(rng, 6 * WEEK)[place[: 3 * WEEK]], labels[: 3 * WEEK])
    local = Detector(arl=1e5).fit(train, timezone="Europe/Berlin")

    def later(seed):
        return traffic(np.random.default_rng(seed), 6 * WEEK)[place[3 * WEEK :]], labels[3 * WEEK :]

    def check(seed):
        assert alarms(local, *later(seed)) == []

    assert_on_most_seeds(check)
    assert naive or len(alarms(Detector(arl=1e5).fit(train), *later(1))) >= 3


def test_a_spread_that_follows_the_day(rng):
    def rows(rng, count):
        return noise(rng, count) * np.where(np.arange(count) % DAY < 100, 0.1, 1)[:, None]

    detector = Detector(arl=1e5).fit(columns(rows(rng, 2 * WEEK), stamps(2 * WEEK)))

    def check(seed):
        rng = np.random.default_rng(seed)
        x = rows(rng, 3 * DAY)
        x[2 * DAY + 30 :, 2] += 0.5
        assert delay(alarms(detector, x, stamps(len(x))), 2 * DAY + 30) <= 10
        assert alarms(detector, x[: 2 * DAY], stamps(2 * DAY)) == []

    assert_on_most_seeds(check)


def test_a_nightly_job_is_normal_at_night_and_only_then(rng):
    def rows(rng, count, at):
        return noise(rng, count) + np.outer(np.isin(np.arange(count) % DAY, at + np.arange(4)), [30, 0, 0, 0, 0])

    detector = Detector(arl=1e5).fit(columns(rows(rng, 2 * WEEK, 24), stamps(2 * WEEK)))
    assert detector.card.training.left_out == []

    def check(seed):
        rng = np.random.default_rng(seed)
        assert alarms(detector, rows(rng, WEEK, 24), stamps(WEEK)) == []
        assert alarms(detector, rows(rng, DAY, 10), stamps(DAY))[:1] == [10]

    assert_on_most_seeds(check)


@pytest.fixture(scope="module")
def regions():
    rng = np.random.default_rng(2)
    x = np.concatenate([(1 + site) * traffic(rng, 2 * WEEK, peak_hour=3 * site) for site in range(6)])
    table = columns(x, np.tile(stamps(2 * WEEK), 6), site=np.repeat(list("abcdef"), 2 * WEEK))
    return Detector(arl=1e6).fit(table, by="site")


@pytest.mark.parametrize(("site", "size", "peak_hour"), [("c", 3, 6), ("new", 0.5, 20)])
def test_each_stream_with_its_own_baseline_has_its_own_pattern(regions, site, size, peak_hour):
    assert regions.card.baseline.kind == "own"

    def check(seed):
        rng = np.random.default_rng(seed)
        regions.reset(site)
        x = size * fallen(rng, 3 * WEEK, 2 * WEEK + 500, peak_hour=peak_hour)
        events = regions.update_many(x, time=stamps(len(x)))
        assert [event.type for event in events] == ["alarm"]
        assert 0 <= events[0].index - 2 * WEEK - 500 < 10

    assert_on_most_seeds(check)


@pytest.mark.parametrize("timed", [True, False])
def test_how_rows_are_cut_changes_nothing(weekly, regions, rng, timed):
    x, times = fallen(rng, 900, 700), stamps(900)
    for detector in (weekly, regions):
        found = []
        for parts in ([np.arange(900)], np.split(np.arange(900), [1, 2, 50, 333, 701])):
            detector.reset("new")
            found.append([e for at in parts for e in detector.update_many(x[at], time=times[at] if timed else None)])
        assert decisions(found[0]) == decisions(found[1]) != []
