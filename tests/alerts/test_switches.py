"""A column of 0 and 1 is described as off and on."""

import re

import numpy as np
import pandas
import pytest

from diffusum import Detector
from diffusum.alerts import switches
from diffusum.events import Feature

BASELINES = ["shared", "own", "moving", "untrained"]


def station(seed, rows):
    rng = np.random.default_rng(seed)
    return pandas.DataFrame(
        {
            "level": rng.normal(3, 0.2, rows),
            "duty": np.where(rng.random(rows) < 0.4, "on", "off"),
            "standby": np.zeros(rows),
            "valve": np.full(rows, True),
        }
    )


@pytest.fixture(scope="module", params=BASELINES)
def detector(request):
    return (
        Detector.load("auto")
        if request.param == "untrained"
        else Detector(baseline=request.param).fit(station(0, 2000))
    )


def alarm_after(detector, name, value):
    rows = station(1, 1500)
    rows.loc[1200:, name] = value
    detector.reset()
    events = detector.update_many(rows)
    return next(one for one in events if one.type == "alarm" and one.index >= 1200 and one.features[0].name == name)


@pytest.mark.parametrize(
    ("name", "value", "sentence"),
    [
        ("standby", 1, "standby is on, and is usually off, since"),
        ("valve", False, "valve is off, and is usually on, since"),
        (
            "duty",
            "on",
            r"duty (is on|has stayed on)(, and is usually on in \d\d% of rows| in \d\d% of rows, usually \d\d%)",
        ),
        ("standby", 35, "standby 35, expected 0"),
    ],
)
def test_under_every_baseline(detector, name, value, sentence):
    assert re.match(sentence, alarm_after(detector, name, value).sentence)


def test_an_untrained_stream_does_not_take_a_gauge_that_falls_to_zero_for_a_switch():
    assert re.match(r"level 0\.00, expected [23]\.\d\d", alarm_after(Detector.load("auto"), "level", 0).sentence)


@pytest.mark.parametrize(
    ("direction", "expected", "values", "sentence"),
    [
        ("stuck", 0.4, [0] * 30, "has stayed off, and is usually on in 40% of rows"),
        ("narrower", 0.01, [0] * 30, "has stayed off for longer than usual"),
        ("wider", 0.0, [1], "is on, and is usually off"),
        ("wider", 0.5, [0, 1] * 10, "switches on and off more often than usual"),
        ("narrower", 0.5, ([0] * 9 + [1] * 9) * 2, "switches on and off less often than usual"),
        ("up", 0.001, [1, 0, 0, 0, 1], "is on in 40% of rows, and is usually off"),
        ("down", 1.0, [0, 1, 0, 0], "is off in 75% of rows, and is usually on"),
        ("up", None, [0, 1], "has switched on, which is odd beside the other recent values"),
        ("up", 0.0, [0] * 8, "is off, which is odd beside the other recent values"),
    ],
)
def test_each_kind_of_change(direction, expected, values, sentence):
    assert switches.clause(Feature("pump", direction, 1.0, expected=expected), values) == f"pump {sentence}"
