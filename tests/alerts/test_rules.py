"""A watch's rules for a feature, offline. The service's tests show that it gives the same events."""

import numpy as np
import pytest

from benchmarks.support.synthetic import MONDAY
from diffusum import Detector
from diffusum.bundle import storage
from diffusum.bundle.builtin import auto_model
from diffusum.config.watches import Rule, Watch
from diffusum.engine.fleet import Fleet
from diffusum.tables import Chunk

SEEDS, NORMAL = range(5), 1200


def events_of(x, rule, **settings):
    """For `latency`, beside a feature `other` that has no rule. At this ARL noise raises no alarm."""
    watch = Watch("web", features={"lat*": rule}, **{"arl": 1e8} | settings)
    fleet = Fleet(auto_model(("latency", "other")), "auto", "web-1", None, "latch", [watch])
    return fleet.feed(Chunk(x, (MONDAY + 60 * np.arange(len(x))).tolist()))


def alarms_of(x, rule):
    return [event for event in events_of(x, rule) if event.type == "alarm"]


def rows(seed, *steps, noise=1.0, length=900):
    """Around 100. Each step is (column, size, start, stop), counted from the end of the normal rows."""
    x = 100 + noise * np.random.default_rng(seed).normal(size=(NORMAL + length, 2))
    for column, size, start, stop in steps:
        x[NORMAL + start : NORMAL + stop, column] += size
    return x


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("rule", "step"),
    [
        (Rule(direction="up"), (0, -30, 0, 200)),
        (Rule(direction="down"), (0, 30, 0, 200)),
        (Rule(min_change="10%"), (0, 7, 0, 900)),
        (Rule(min_change=10.0), (0, -7, 0, 900)),
        (Rule(lasting="5m"), (0, 40, 0, 4)),
        (Rule(ignore=True, max=101.0), (0, 40, 0, 200)),
    ],
    ids=repr,
)
def test_a_change_that_a_rule_passes_over_raises_nothing(seed, rule, step):
    assert alarms_of(rows(seed, step), Rule())
    assert events_of(rows(seed, step), rule) == []


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("rule", "delay"), [(Rule("up"), 0), (Rule(min_change="10%"), 0), (Rule("up", "10%", "5m"), 5)]
)
def test_a_change_that_counts_alarms_as_soon_as_it_does_and_is_cleared(seed, rule, delay):
    alarm, cleared = events_of(rows(seed, (0, 40, 0, 200)), rule)
    assert (alarm.index, alarm.onset) == (NORMAL + delay, NORMAL)
    assert (alarm.feature, alarm.watch) == ("latency", "web")
    assert (cleared.incident, cleared.reason) == (alarm.id, "recovered")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("later", [3, 20, 70, 400])
@pytest.mark.parametrize(("column", "size"), [(0, 230), (1, 30)])
def test_a_change_that_is_passed_over_hides_no_other(seed, later, column, size):
    (alarm,) = alarms_of(rows(seed, (0, -30, 0, 900), (column, size, later, 900)), Rule("up", "10%"))
    assert (alarm.feature, alarm.features[0].direction) == (("latency", "other")[column], "up")
    assert 0 <= alarm.index - NORMAL - later <= 3


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("noise", [0.1, 1.0])
@pytest.mark.parametrize("shape", ["ramp", "stairs"])
def test_a_change_that_grows_past_the_least_alarms_then(seed, noise, shape):
    """With more noise each step is mild, and is adapted to before the next."""
    x, t = rows(seed, noise=noise), np.arange(900)
    x[NORMAL:, 0] += (growth := t / 40 if shape == "ramp" else 4 * (1 + t // 200))
    alarm = alarms_of(x, Rule(min_change="10%"))[0]
    assert 9.5 < growth[alarm.index - NORMAL] < 13


@pytest.mark.parametrize(
    ("rule", "value", "says"),
    [(Rule(max=150.0), 151, "above its maximum of 150"), (Rule(min=50.0), 7, "below its minimum of 50")],
)
def test_a_limit_alarms_from_the_first_row_and_never_adapts(rule, value, says):
    x = rows(0, length=2000)
    x[:3000, 0], x[10:13, 0] = value, 100
    alarm, cleared = (event for event in events_of(x, rule) if "-limit-" in event.id)
    assert (alarm.index, alarm.severity) == (0, "critical")
    assert f"latency is {value}, {says}" in alarm.summary
    assert (cleared.index, cleared.reason) == (3004, "recovered")


def test_a_limit_waits_for_its_rules_length():
    x = rows(0, (0, 90, 0, 5), (0, 90, 100, 106))
    assert [one.index - NORMAL for one in alarms_of(x, Rule(lasting="5m", max=150.0)) if one.change == "above_max"] == [
        105
    ]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_declared_counter_is_watched_by_its_rise_and_a_gauge_by_its_level(seed):
    x = rows(seed, (0, 20, 0, 900))
    x[:, 0] = x[:, 0].cumsum()
    x[600:, 0] -= 0.6 * x[599, 0]  # a reset, though not to zero
    (alarm,) = alarms_of(x, Rule(kind="counter", min_change="10%"))
    assert 0 <= alarm.index - NORMAL <= 2
    assert "rises by" in alarm.summary
    assert alarms_of(x, Rule(kind="counter", min_change="30%")) == []
    assert not any("rises by" in one.summary for one in alarms_of(x, Rule(kind="gauge")))


@pytest.mark.parametrize(("step_s", "arl"), [(60, 10_080), (300, 2016)])
def test_a_false_alarm_rate_as_a_time_follows_the_rows_spacing(step_s, arl):
    fleet = Fleet(auto_model(("a", "b")), "auto", "s", None, "latch", [Watch("w", false_alarm_every="7d")])
    fleet.feed(Chunk(rows(0)[:20], (MONDAY + step_s * np.arange(20)).tolist()))
    assert fleet.only.header.threshold == pytest.approx(np.log(arl))


@pytest.mark.parametrize("later", [3, 400])
def test_a_feature_that_crosses_to_the_other_side_has_not_recovered(later):
    events = events_of(rows(0, (0, -30, 0, 900), (0, 230, later, 900)), Rule())
    assert {event.type for event in events} == {"alarm"}


@pytest.mark.parametrize("baseline", ["shared", "own", "moving"])
def test_a_trained_model_follows_rules_too(baseline, tmp_path):
    normal = dict(zip(("latency", "other"), rows(9).T, strict=True))
    Detector(baseline=baseline, arl=1e6).fit(normal).save(tmp_path / "model")
    model = storage.load(tmp_path / "model")

    def alarms(step, rule):
        fleet = Fleet(model, "", "web-1", None, "latch", [Watch("web", features={"lat*": rule})])
        return [(one.index - NORMAL, one.change) for one in fleet.feed(Chunk(rows(0, step))) if one.type == "alarm"]

    assert alarms((0, -30, 0, 200), Rule())
    assert alarms((0, -30, 0, 200), Rule(direction="up")) == []
    assert alarms((0, 7, 0, 200), Rule(min_change="10%")) == []
    assert alarms((0, 30, 0, 200), Rule(ignore=True)) == []
    assert [index for index, _ in alarms((0, 30, 0, 200), Rule("up", "10%", "5m"))] == [5]
    assert (0, "above_max") in alarms((0, 30, 0, 200), Rule(max=120.0))
