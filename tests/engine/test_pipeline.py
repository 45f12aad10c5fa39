import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffusum import Detector, InputError
from diffusum.bundle import storage
from diffusum.core.segments import Segments
from diffusum.core.state import Streams
from diffusum.engine import pipeline
from diffusum.engine.offline import OfflineStream
from diffusum.tables import Chunk
from tests.support.plant import FEATURES, decisions, eventful, named, offline, plant


@pytest.fixture(scope="module")
def model(models):
    return storage.load(models / "plant")


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 700)), min_size=1, max_size=12), st.booleans())
def test_streams_interleaved_in_one_batch_equal_each_alone(model, pieces, latch):
    policy = "latch" if latch else "restart"
    sources = [eventful(seed, sum(size for owner, size in pieces if owner == seed)) for seed in range(3)]
    taken, parts = [0, 0, 0], []
    for owner, size in pieces:
        parts.append(sources[owner][taken[owner] : taken[owner] + size])
        taken[owner] += size
    owners, sizes = np.array(pieces).T.copy()
    states = np.stack([model.fresh_state(200, policy)] * 3)
    outcome = pipeline.advance(
        model, Streams(states), pipeline.Rows(np.concatenate(parts)), Segments(np.cumsum([0, *sizes]), owners)
    )
    for owner, rows in enumerate(sources):
        alone = OfflineStream(model, "", "", 200, policy)
        together = [found.event("", "", "", None) for found in outcome.findings if owners[found.segment] == owner]
        assert decisions(together) == decisions(
            [found.event("", "", "", None) for found in alone.advance(Chunk(rows)).findings]
        )
        assert states[owner].tobytes() == alone.state.tobytes()
    counts = [sizes[: i + 1][owners[: i + 1] == owner].sum() for i, owner in enumerate(owners)]
    assert outcome.counts.tolist() == counts


def test_row_by_row_equals_all_at_once(models):
    detector, x = Detector.load(models / "plant"), eventful(3)
    events = [event for row in x for event in detector.update(dict(zip(FEATURES, row, strict=True)))]
    assert decisions(events) == offline(models / "plant", named(x)[list(reversed(FEATURES))])
    assert [event.type for event in events] == ["alarm", "cleared"]
    assert events[0].id == events[0].incident == events[1].incident != events[1].id


@pytest.mark.parametrize("name", ["plant", "leak"])
def test_enormous_values_leave_everything_finite(models, name):
    detector, x = Detector.load(models / name), plant(2, 400)
    x[5], x[6], x[7, 0] = [1.7e308, 1.7e308, -1.7e308], -1.7e308, 5e-324
    events = detector.update_many(x)
    assert (events[0].index, events[-1].type) == (5, "cleared")
    assert np.isfinite([detector.statistic, *(event.statistic for event in events)]).all()
    assert np.isfinite([feature.share for event in events for feature in event.features]).all()


@pytest.mark.parametrize("name", ["plant", "leak"])
def test_a_feature_that_stays_missing_raises_its_own_alarm(models, name):
    x = plant(4, 400)
    x[100:200, 1] = np.nan
    alarm, cleared = Detector.load(models / name).update_many(x)
    assert (alarm.change, alarm.index, alarm.onset, alarm.features[0].name) == ("missing", 129, 100, "pressure")
    assert (cleared.type, cleared.index, cleared.incident) == ("cleared", 200, alarm.id)


def test_a_missing_feature_does_not_hide_a_change_in_another(models):
    x = plant(4, 300)
    x[50:, 1] = np.nan
    x[200:, 2] += 4
    assert [(e.change, e.features[0].name) for e in Detector.load(models / "plant").update_many(x)][:1] == [
        ("missing", "pressure")
    ]
    assert Detector.load(models / "plant").update_many(x)[1].features[0].name == "temp"


def test_missing_values_add_no_evidence(models, rng):
    x = plant(6, 60_000)
    complete = len(Detector.load(models / "plant", arl=300, on_alarm="restart").update_many(x))
    x[rng.random(x.shape) < 0.2] = np.nan
    assert len(Detector.load(models / "plant", arl=300, on_alarm="restart").update_many(x)) < complete


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[1, 2]], "2 numeric columns where 3"),
        ([[1, 2, 3], [1, 2]], "differ in length"),
        ([[1, 2, 3], [1, "x", 3]], "row 1, column 'x2'"),
        (np.array([[1, 2, np.inf]]), "not finite"),
        ([{"flow": 1, "temp": 2}], "no column 'pressure'"),
    ],
)
def test_bad_rows_change_nothing(models, rows, cause):
    detector = Detector.load(models / "plant")
    with pytest.raises(InputError, match=cause):
        detector.update_many(rows)
    assert decisions(detector.update_many(eventful(3))) == offline(models / "plant", eventful(3))
