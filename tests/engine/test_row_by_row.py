"""`Detector.update` replays recorded calls, and must give all that `update_many` gives, to the last bit."""

import copy
import pickle
from datetime import UTC, datetime
from decimal import Decimal
from functools import cache

import numpy as np
import pytest

from benchmarks.support.synthetic import MONDAY, machine, stamps, traffic
from diffusum import Detector, InputError
from diffusum.bundle.builtin import auto_model
from diffusum.core.segments import Segments
from diffusum.core.state import Streams
from diffusum.engine import pipeline
from tests.support import fleet
from tests.support.plant import FEATURES, plant

TRAINING_ROWS, ROWS = 4200, 900


def readings(kind, seed):
    """Normal columns for training, and then for watching."""
    rng, rows = np.random.default_rng(seed), TRAINING_ROWS + ROWS
    if kind.endswith("daily"):
        return dict(zip("abc", traffic(rng, rows).T ** 3, strict=False))
    if kind.endswith("loaded"):
        x, load = machine(rng, rows)
        return dict(zip("abc", x.T, strict=False)) | {"load": load}
    columns = dict(zip("abc", plant(seed, rows).T, strict=True))
    return columns | ({"total": rng.uniform(50, 70, rows).cumsum()} if kind == "counted" else {})


@cache
def trained(baseline, kind):
    if baseline == "auto":
        return Detector.load("auto", timezone="Europe/Berlin" if kind == "daily" else None)
    normal = {name: values[:TRAINING_ROWS] for name, values in readings(kind, 0).items()}
    normal["time"] = stamps(TRAINING_ROWS)
    changed = {name: values[:500] + 3 * (name == "b") for name, values in normal.items()} if kind == "known" else None
    options = {"loaded": {"context": "load"}, "counted": {"kind": {"total": "counter"}}}.get(kind.split()[-1], {})
    if kind.startswith("fleet"):  # whose streams learn regressions of their own
        units = [readings(kind, seed) | {"time": stamps(TRAINING_ROWS + ROWS)} for seed in range(3)]
        normal = {name: np.concatenate([unit[name] for unit in units]) for name in units[0]}
        normal["unit"], options = np.repeat(list("pqr"), TRAINING_ROWS + ROWS), options | {"by": "unit"}
    return Detector(baseline=baseline).fit(normal, changed and {"known": changed}, timezone="Europe/Berlin", **options)


def eventful(kind, seed):
    """With a step, missing values, an outage, rounding, a gap, and faster and slower rows."""
    columns, rng = readings(kind, 0), np.random.default_rng(seed)
    x = np.array(list(columns.values())).T[TRAINING_ROWS:]
    x[300:360, 1] += 8 * x[:, 1].std()
    x[rng.random(x.shape) < 0.01] = x[450:500, 2] = np.nan
    x[600:640] = x[600:640].round(1)
    x[650:655, 3:] += 50 * kind.endswith("loaded")
    steps = np.full(ROWS, 300)
    steps[200], steps[700:750], steps[750:800] = 86_400, 100, 700
    return list(columns), x, (stamps(TRAINING_ROWS)[-1] + steps.cumsum()).tolist()


def states(detector):
    streams = detector._fleet.streams
    return [(one.stream, one.state.tobytes(), one.learned is None or one.learned.tobytes()) for one in streams]


def outcome(feed, rows):
    """The events or the refusal of each row."""
    for row in rows:
        try:
            yield feed(row)
        except InputError as error:
            yield str(error)


def count_tables(detector, monkeypatch):
    calls, as_table = [], detector.update_many
    monkeypatch.setattr(detector, "update_many", lambda *args, **options: calls.append(1) or as_table(*args, **options))
    return calls


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("form", ["array", "dict"])
@pytest.mark.parametrize(
    ("baseline", "kind"),
    [
        ("auto", "counted"),
        ("auto", "daily"),
        *((baseline, kind) for baseline in fleet.KINDS for kind in ("plain", "known", "counted", "daily", "loaded")),
        ("own", "fleet daily"),
        ("own", "fleet loaded"),
    ],
)
def test_rows_one_by_one_equal_one_batch(baseline, kind, form, timed, monkeypatch):
    detector, (names, x, times) = trained(baseline, kind), eventful(kind, 1)
    rows = [dict(zip(names, row, strict=True)) for row in np.where(np.isnan(x), None, x).tolist()]
    rows = [row | {"time": moment} for row, moment in zip(rows, times, strict=True)] if timed else rows
    rows, times = (rows, None) if form == "dict" else (x, times if timed else None)
    detector.reset()
    expected, final = detector.update_many(rows, time=times), states(detector)
    detector.reset()
    tables = count_tables(detector, monkeypatch)
    events = [event for t, row in enumerate(rows) for event in detector.update(row, time=times and times[t])]
    assert events == expected
    assert states(detector) == final
    assert {event.type for event in events} == {"alarm", "cleared"}
    assert len(tables) <= 2


@pytest.mark.parametrize("baseline", ["own", "moving"])
def test_rows_go_to_the_streams_that_they_name(fleet_models, baseline, monkeypatch):
    change = fleet.stepped(500, (1, 6, 200, 260))
    table = fleet.table({name: fleet.unit(number, 2, 500, change) for number, name in enumerate(["p0", "p1", "new"])})
    together, alone = Detector.load(fleet_models / baseline), Detector.load(fleet_models / baseline)
    tables = count_tables(alone, monkeypatch)
    events = [event for row in table.to_dict("records") for event in alone.update(row)]
    assert events == together.update_many(table)
    assert states(alone) == states(together)
    assert {event.stream for event in events} == {"p0", "p1", "new"}
    assert len(tables) == 1


ODD_CELLS = [
    *(None, np.nan, np.inf, -999, 7, True, 10**400, np.float32(1.5), np.int64(3), Decimal("2.5")),
    *("", "n/a", "Bad", "12.5", "3 kW", "pump", " pump ", "2026-02-01 10:00", "Mon 2 Feb 2026"),
    *(MONDAY, MONDAY + 0.5, MONDAY * 10**9 + 1, 46083.5, datetime(2026, 2, 1, tzinfo=UTC), np.datetime64("2026-02-01")),
]


@pytest.mark.parametrize("model", ["auto", "trained"])
@pytest.mark.parametrize("extra", ["flow", "time", "note", "pump", "t"])
def test_an_odd_cell_is_read_as_in_a_table(model, extra):
    """Each comes after ordinary rows, from which a layout has been learned."""
    if model == "auto":
        direct = Detector.load("auto")
    else:
        normal = fleet.table({name: fleet.unit(0, seed, 600) for seed, name in enumerate("ab")})
        direct = Detector(baseline="moving").fit(normal, by="pump", missing=[-999, "Bad"])
    for usual in (MONDAY, "2026-02-01 09:00", "a", 1.5):
        rows = [dict(zip(FEATURES, row, strict=True)) | {extra: usual} for row in plant(0, 3 * len(ODD_CELLS)).tolist()]
        rows[2::3] = [row | {extra: cell} for row, cell in zip(rows[2::3], ODD_CELLS, strict=True)]
        direct.reset()
        expected = list(outcome(lambda row: direct.update_many([row]), rows))
        final = direct._fleet and states(direct)
        direct.reset()
        assert list(outcome(direct.update, rows)) == expected
        assert (direct._fleet and states(direct)) == final


@pytest.mark.parametrize("row", [[1, 2], [1, np.inf, 2], np.array([1, np.inf, 2]), [1, "x", 2], np.ones((1, 3)), 5])
def test_a_bad_row_is_refused_and_changes_nothing(row):
    detector = Detector.load("auto")
    for values in plant(0, 3):
        detector.update(values)
    before = states(detector)
    with pytest.raises(InputError):
        detector.update(row)
    assert states(detector) == before


def test_single_rows_mix_with_batches_answers_and_new_features():
    x = plant(4, 900)
    x[322:, 0] += 100
    x[700:760, 2] -= 100
    rows = [dict(zip(FEATURES[: 2 + (t >= 450)], row, strict=False)) for t, row in enumerate(x.tolist())]

    def story(feed):
        detector = Detector.load("auto")
        events = feed(detector, rows[:280]) + detector.update_many(rows[280:290]) + feed(detector, rows[290:330])
        events += detector.accept() + feed(detector, rows[330:450]) + feed(detector, rows[450:])
        return events, states(detector)

    events, final = story(lambda detector, part: [event for row in part for event in detector.update(row)])
    assert (events, final) == story(Detector.update_many)
    assert fleet.story(events)[:3] == ["flow", "accepted", "temp"]


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda detector: pickle.loads(pickle.dumps(detector))])
def test_a_copy_carries_on_by_itself(copied):
    detector, rows = Detector.load("auto"), [dict(zip(FEATURES, row, strict=True)) for row in plant(0, 60).tolist()]
    for row in rows[:30]:
        detector.update(row)
    twin = copied(detector)
    for one in (detector, twin):
        for row in rows[30:]:
            one.update(row)
    assert states(twin) == states(detector)


def test_one_recording_serves_every_stream_of_a_table(rng):
    model, x, owners = auto_model(FEATURES), plant(0, 600), rng.integers(3, size=600)
    one, other = (Streams(np.stack([model.fresh_state()] * 3), np.stack([model.start("")] * 3)) for _ in range(2))
    whole = pipeline.advance(model, one, pipeline.Rows(x), Segments(np.arange(601), owners))
    engine = pipeline.RowByRow(model, other)
    for t, owner in enumerate(owners):
        alone = engine.advance(x[t], np.nan, owner)
        assert alone.statistics[0] == whole.statistics[t]
        assert alone.counts[0] == whole.counts[t]
        np.testing.assert_array_equal(alone.expected[0], whole.expected[t])
    assert one.learned.tobytes() == other.learned.tobytes()
