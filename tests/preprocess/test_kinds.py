"""Counters, angles, categories, gaps and missing values."""

import numpy as np
import pytest

from benchmarks.detection.alarms import alarms
from benchmarks.support.synthetic import autoregressive, columns, noise, stamps
from diffusum import Detector
from diffusum.training.preprocess import kinds
from tests.support.seeds import assert_on_most_seeds


def described_alarms(detector, table, **options):
    detector.reset()
    events = detector.update_many(table, **options)
    return [(event.index, event.change, event.features[0].name) for event in events if event.type == "alarm"]


def host(rng, rows, turn=0, rate=1, states=("idle", "busy", "waiting"), shares=(0.6, 0.3, 0.1)):
    sent = rng.poisson(1000 * np.where(np.arange(rows) >= 300, rate, 1)).cumsum()
    sent[rows // 5 :] -= sent[rows // 5]
    state = np.r_[
        rng.choice(["idle", "busy", "waiting"], 300, p=[0.6, 0.3, 0.1]), rng.choice(states, rows - 300, p=shares)
    ]
    wind = (10 * noise(rng, rows)[:, 0] + turn * (np.arange(rows) >= 300)) % 360
    request = [f"r{number}" for number in rng.integers(1e9, size=rows)]
    return {
        "time": stamps(rows),
        "sent": sent,
        "wind": wind,
        "state": state,
        "request": request,
        "cpu": rng.normal(size=rows),
    }


@pytest.fixture(scope="module", params=["shared", "own"])
def fitted(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    Detector(arl=1e5, baseline=request.param).fit(host(np.random.default_rng(1), 4000)).save(folder)
    return Detector.load(folder)


def test_kinds_are_found_and_an_id_is_left_out(fitted):
    found = {name: column.kind for name, column in fitted.card.reading.columns.items()}
    assert found == {"sent": "counter", "wind": "angle", "state": "category"}
    assert fitted.card.training.unused_columns["request"] == "text"

    def check(seed):
        rng = np.random.default_rng(seed)
        assert described_alarms(fitted, host(rng, 3000)) == []

    assert_on_most_seeds(check)


@pytest.mark.parametrize(
    ("change", "within", "name", "column"),
    [
        ({"rate": 1.1}, 8, "shift", "sent"),
        ({"turn": -45}, 8, "shift", "wind"),
        ({"states": ("idle", "busy", "failed")}, 30, "new_value", "state"),
        ({"shares": (0.3, 0.2, 0.5)}, 60, "mix", "state"),
    ],
)
def test_each_kind_has_its_change(fitted, change, within, name, column):
    def check(seed):
        rng = np.random.default_rng(seed)
        raised = described_alarms(fitted, host(rng, 1000, **change))
        assert raised
        index, *attribution = raised[0]
        assert 300 <= index < 300 + within
        assert attribution == [name, column]

    assert_on_most_seeds(check)


def test_a_counter_is_read_over_the_time_between_its_rows(fitted):
    def check(seed):
        rng = np.random.default_rng(seed)
        kept = rng.random(2000) > 0.05
        assert (
            described_alarms(fitted, {name: np.array(values)[kept] for name, values in host(rng, 2000).items()}) == []
        )

    assert_on_most_seeds(check)


def test_a_program_that_never_sent_the_text_column_still_works(fitted, rng):
    table = host(rng, 500, turn=100)
    assert described_alarms(fitted, np.c_[table["sent"], table["wind"], table["cpu"]]) == [(300, "shift", "wind")]


@pytest.mark.parametrize(
    ("name", "make", "kind"),
    [
        ("a", lambda rng: rng.choice([200, 404, 500], 2000), "category"),
        ("mode", lambda rng: rng.integers(1, 5, 2000), "category"),
        ("a", lambda rng: (0.3 * rng.normal(size=2000)).cumsum() % (2 * np.pi), "angle"),
        ("a", lambda rng: rng.poisson(0.05, 2000).cumsum(), "counter"),
        ("a", lambda rng: rng.poisson(0.02, 2000), "number"),
        ("a", lambda rng: rng.poisson(2, 2000), "number"),
        ("a", lambda rng: 25 * rng.integers(4, 9, 2000), "number"),
        ("a", lambda rng: rng.uniform(0, 360, 2000), "number"),
        ("a", lambda rng: np.arange(2000) + 3 * rng.normal(size=2000), "number"),
    ],
)
def test_the_guess(rng, name, make, kind):
    assert kinds.guess(name, [make(rng) * 1.0]) == kind


def test_a_kind_can_be_given(rng):
    card = Detector().fit(host(rng, 1000), kind={"sent": "number", "wind": "number"}, ignore=["state"]).card
    assert card.features == ["sent", "wind", "cpu"]
    assert card.reading.columns == {}


@pytest.mark.parametrize("baseline", ["shared", "own", "moving"])
def test_no_lag_reaches_across_a_gap_in_time(rng, baseline):
    detector = Detector(baseline=baseline).fit(columns(autoregressive(rng, 5000, 3, 0.98), stamps(5000)))
    x, kept = autoregressive(rng, 18_000, 3, 0.98), np.arange(18_000) % 900 < 300
    assert len(alarms(detector, x[kept], stamps(18_000)[kept])) <= 2 < len(alarms(detector, x[kept]))


@pytest.mark.parametrize("baseline", ["shared", "own", "moving"])
@pytest.mark.parametrize(("before", "after"), [(0.01, 0.3), (0.5, 0.9)])
def test_a_rise_in_the_share_of_missing_values_is_one_alarm(rng, baseline, before, after):
    def rows(shares):
        x = noise(rng, len(shares))
        x[(rng.random(len(x)) < shares) & (np.arange(len(x)) % 25 > 0), 1] = np.nan
        return x

    detector = Detector(arl=1e5, baseline=baseline).fit(rows(np.full(2000, before)))
    events = detector.update_many(rows(np.repeat([before, after, before], 1000)))
    alarm, cleared = (event for event in events if event.change == "missing")
    assert 1000 < alarm.index < 1150
    assert alarm.features[0].name == "x2"
    assert 2000 < cleared.index < 2400


def test_steady_sparse_counts_hold_no_change():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = np.c_[rng.poisson([0.005, 0.02, 0.05], (4000, 3)), noise(rng, 4000)[:, 0]]
        training = Detector(arl=1000, baseline="shared").fit(x).card.training
        assert training.warnings == []
        assert training.left_out == []
