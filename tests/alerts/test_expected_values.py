"""An expected value is one that the feature could have had."""

import numpy as np
import pandas
import pytest
from msgspec.structs import replace

from diffusum import Detector
from diffusum.alerts.description import Recent, describe_alarm
from diffusum.bundle.manifest import AUTO_MANIFEST, Column, Reading
from diffusum.core.clock import Clock
from diffusum.engine.offline import OfflineStream
from diffusum.events import Event, Feature
from diffusum.preprocess.transforms import unfolded
from diffusum.tables import Chunk

ROWS_A_DAY = 96


def shop(seed, days):
    """A counter of sales that stands still at night."""
    rng, when = np.random.default_rng(seed), pandas.date_range("2026-03-02", periods=days * ROWS_A_DAY, freq="15min")
    sales = rng.poisson(np.where((when.hour >= 9) & (when.hour < 17), 200, 0))
    return pandas.DataFrame({"time": when, "sales": 1e6 + sales.cumsum(), "temp": rng.normal(size=len(when))})


@pytest.fixture(scope="module", params=["shared", "own", "moving", "untrained"])
def model(request):
    detector = (
        Detector.load("auto") if request.param == "untrained" else Detector(baseline=request.param).fit(shop(0, 28))
    )
    detector.update_many(shop(0, 1))
    return detector._stream.model


def engine_rows(model, table):
    x, times = table[["sales", "temp"]].to_numpy(float, copy=True), [moment.timestamp() for moment in table.time]
    outcome = OfflineStream(model, "m", "s", None, "latch").advance(Chunk(np.ascontiguousarray(x), times))
    return x[:, 0], outcome.expected[:, 0, 0], outcome.expected[:, 1, 0]


def test_the_engine_never_expects_a_counter_to_fall(model):
    x, folded, spreads = engine_rows(model, shop(1, 21))
    rises = (np.diff(x) + folded[1:])[spreads[1:] < 0]
    assert len(rises) > 1000
    assert rises.min() > -1e-4  # float32's rounding


def test_a_chart_never_shows_a_counter_expected_below_its_last_value(model):
    x, folded, spreads = engine_rows(model, shop(1, 21))
    rises = unfolded(x, folded, spreads)[0][1:] - x[:-1]
    assert np.nanmin(rises[spreads[1:] < 0]) >= 0


def test_a_counters_expected_rise_is_for_the_time_since_the_row_before():
    def table(rows, step_s):
        rises = np.random.default_rng(0).normal(step_s, 1, rows)
        time = pandas.date_range("2026-03-02", periods=rows, freq=f"{step_s}s")
        return pandas.DataFrame({"time": time, "sales": rises.cumsum(), "temp": np.random.default_rng(1).random(rows)})

    x, folded, _ = engine_rows(Detector(baseline="shared").fit(table(1000, 60))._stream.model, table(50, 150))
    assert np.diff(x) + folded[1:] == pytest.approx(150, abs=0.5)


def described(x, expected, spread, direction="up", **column):
    manifest = replace(AUTO_MANIFEST, content_hash="trained", features=["f"], reading=Reading({"f": Column(**column)}))
    alarm = Event(
        id="", type="alarm", stream="s", model="m", index=1, onset=1, statistic=9, threshold=8, change="known",
        features=[Feature("f", direction, 1.0)], incident="",
    )  # fmt: skip
    expectations = np.array([[[expected], [spread]]] * 2, np.float32)
    describe_alarm(alarm, Recent(np.array(x, float)[:, None], expectations, [None] * 2), manifest, Clock())
    return alarm


def test_an_alarm_gives_no_negative_rise_even_from_rows_that_an_older_release_stored():
    alarm = described([100, 150], -53, -2, kind="counter")
    assert alarm.features[0].expected == 0
    assert "f rises by 50.0 a row, expected 0.0 ± 2.0" in alarm.sentence


@pytest.mark.parametrize(
    ("expected", "spread", "direction", "words"),
    [
        (-0.000086, 0.000058, "up", "expected 0.000000 ± 0.000058"),
        (-0.000086, 0.000058, "wider", "around 0.000000,"),
        (-1e-17, 1e-30, "up", "expected 0,"),
        (-0.0, 1e-30, "up", "expected 0,"),
        (-0.05, 0.001, "up", "expected -0.0500 ± 0.0010"),
        (-0.3, 1, "up", "expected -0.3 ± 1.0"),
    ],
)
def test_a_negative_expected_value_is_given_as_zero_only_if_it_is_tiny(expected, spread, direction, words):
    assert words in described([0, 35], expected, spread, direction).sentence


def test_an_idle_feature_is_not_expected_below_zero():
    assert "-" not in described([0, 0], -0.0011, 0.0012).sentence


def test_a_small_signal_may_be_expected_below_zero():
    assert "expected -0.0020 ± 0.0010" in described([0, 0.004], -0.002, 0.001).sentence
