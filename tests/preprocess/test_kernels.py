"""The kernels of `preprocess/` equal their twins, on batches that interleave three streams."""

from itertools import product

import numpy as np
import pytest

from diffusum.core.schema import Schema
from diffusum.core.state import HEADER, header_of
from diffusum.preprocess import calendar, context, expectation, gaps, missing_values, transforms
from diffusum.preprocess.context import EQUALS, HINGE, LINE, ONE
from diffusum.preprocess.notices import INTERMITTENT, OUTAGE, each
from diffusum.preprocess.transforms import DESPIKED, HELD, IS, OTHER, PLAIN, RATE, SINE, TURN
from tests.naive import preprocess as naive
from tests.naive.batches import Interleaved

STREAMS = 3


def blank(sections):
    schema = Schema(HEADER | sections)
    return schema, np.stack([schema.blank()] * STREAMS)


def awkward_times(rng, rows):
    """About a minute apart, with repeats, gaps, steps back and rows that have no time."""
    steps = rng.choice([60, 45, 0, 230, 250, 3000, -30, -3000], (STREAMS, rows), p=[0.6, 0.16, *[0.04] * 6])
    times = 1.7e9 + steps.cumsum(axis=1)
    times[rng.random(times.shape) < 0.05] = times[0, :3] = np.nan
    return times


@pytest.mark.parametrize("spacing_s", [0.0, 60.0])
def test_gaps(rng, spacing_s):
    batch, times, (schema, states) = Interleaved(rng, STREAMS, 300), awkward_times(rng, 300), blank(gaps.SECTIONS)
    for stream, state in enumerate(states):
        header_of(state).count = 1000 * stream
    timeline = gaps.follow(batch.mix(times), states, schema.at, batch.segments, spacing_s)
    for stream, rows in enumerate(batch.rows_of):
        seconds, steps, breaks = naive.timeline(times[stream], spacing_s)
        np.testing.assert_allclose(timeline.seconds[rows], seconds, rtol=0, atol=1e-5)
        np.testing.assert_allclose(timeline.steps[rows], steps, rtol=0, atol=1e-5)
        np.testing.assert_array_equal(timeline.breaks[rows], breaks)
        np.testing.assert_array_equal(timeline.positions[rows], 1000 * stream + np.arange(300))
        assert header_of(states[stream]).count == 1000 * stream
    assert set(np.sign(timeline.steps[timeline.breaks])) == {-1, 1}
    assert 0 < np.isnan(timeline.seconds).sum() < np.isnan(times).sum()


def test_missing_values(rng):
    fit = missing_values.MissingValues(
        limits=np.array([30, 10, 30, 30]),
        shares=np.array([0.0, 0.05, np.nan, 0.02]),
        counted=np.array([3, 1, 3, 5]),
        optional=np.array([False, False, False, True]),
    )
    chance = np.full((STREAMS, 900, 4), 0.03)
    chance[:, 300:420], chance[:, 700:740], chance[0, 860:], chance[:, :100, 3], chance[1, :, 3] = 0.45, 1, 1, 1, 1
    runs, thresholds = np.where(rng.random(chance.shape) < chance, np.nan, 1.0), [5.0, 12.0, 9.5]
    batch, (schema, states) = Interleaved(rng, STREAMS, 900), blank(fit.sections)
    for state, threshold in zip(states, thresholds, strict=True):
        header_of(state).threshold = threshold
    missing_values.accept(states[2], schema)  # so this one learns every column's share
    cells, spans = np.empty(len(batch.segments.owners), np.int64), (schema.at["missing"], schema.at["missing.columns"])
    notices = missing_values.scan(batch.mix(runs), states, *spans, batch.segments, fit, cells)

    for stream, run in enumerate(runs):
        expected, count, threshold = [], 0, max(thresholds[stream], 9) + np.log(3 * 4)
        for j, (limit, share, counted, optional) in enumerate(zip(*fit, strict=True)):
            missing = naive.missed(run[:, j], optional)
            expected += naive.outages(missing, j, limit)
            expected += naive.dropouts(missing, j, np.nan if stream == 2 else share, counted, threshold)
            count += missing.sum()
        assert batch.notices_of(stream, notices) == sorted(expected)
        assert cells[batch.last_segment(stream)] == count
    happened = {(column, kind, ended) for _, column, kind, _, ended in each(notices)}
    assert happened == set(product(range(4), (OUTAGE, INTERMITTENT), (0, 1)))


def test_missing_values_with_learned_limits(rng):
    """The columns report always; every 45 rows; late, and then patchily; only twice; and never."""
    fit, rows = missing_values.MissingValues.learned(5), np.arange(1500)
    chance = np.full((STREAMS, 1500, 5), 0.03)
    chance[:, 200:300, 0] = chance[:, 330:380, 0] = chance[:, 1300:1340, 0] = 1
    chance[:, :, 1], chance[:, 1000:1300, 1] = rows % 45 > 0, 1
    chance[:, :400, 2], chance[:, 700:850, 2] = 1, 0.45
    chance[:, :, 3], chance[:, :, 4] = ~np.isin(rows, [10, 20]), 1
    runs, cases = np.where(rng.random(chance.shape) < chance, np.nan, 1.0), set()
    batch, (schema, states) = Interleaved(rng, STREAMS, 1500), blank(fit.sections)
    cells, spans = np.empty(len(batch.segments.owners), np.int64), (schema.at["missing"], schema.at["missing.columns"])
    notices = missing_values.scan(batch.mix(runs), states, *spans, batch.segments, fit, cells)

    for stream, run in enumerate(runs):
        expected = []
        for j, values in enumerate(run.T):
            missing = naive.missed(values, optional=True)
            expected += naive.outages(missing, j, naive.learned_limits(values, cases))
            for third in np.flatnonzero(~np.isnan(values))[2:3]:  # a column's share is counted from its third value
                found = naive.dropouts(missing[third:], j, np.nan, fit.counted[j], 9 + np.log(3 * 5))
                expected += [(third + t, *rest) for t, *rest in found]
        assert batch.notices_of(stream, notices) == sorted(expected)
    assert cases == {"capped", "whole", "faded", "raised", "kept"}
    assert {(column, kind) for _, column, kind, _, _ in each(notices)} == {
        (0, OUTAGE),
        (1, OUTAGE),
        (2, INTERMITTENT),
    }


@pytest.mark.parametrize("spacing_s", [0.0, 60.0])
def test_transforms(rng, spacing_s):
    features = [
        (0, PLAIN, 0, 0),
        (1, RATE, 0, 0),
        (2, DESPIKED, 8, 30),
        (3, TURN, 350, 360),
        (3, SINE, 90, 360),
        *[(4, IS, 1, 0), (4, IS, 2, 0), (4, OTHER, 0, 0)],
        *[(5, IS, 3, 0), (5, OTHER, 1, 0)],
        (0, HELD, 0, 0),
    ]
    columns, kinds, origins, periods = map(np.array, zip(*features, strict=True))
    fit, shape = transforms.Transforms(columns, kinds, 1.0 * origins, 1.0 * periods, np.empty((0, 2))), (STREAMS, 300)
    counter = rng.poisson(3, shape).cumsum(axis=1) % 200
    spiky = rng.normal(size=shape) + rng.choice([0, 15, 100], shape, p=[0.85, 0.1, 0.05])
    angle, categories = rng.uniform(-400, 800, shape), rng.integers(4, size=(2, *shape))
    runs = np.stack([rng.normal(size=shape), counter, spiky, angle, *categories], axis=-1)
    runs[rng.random(runs.shape) < 0.1] = runs[0, :2] = np.nan
    batch, (schema, states) = Interleaved(rng, STREAMS, 300), blank(gaps.SECTIONS | fit.sections)
    timeline = gaps.follow(batch.mix(awkward_times(rng, 300)), states, schema.at, batch.segments, spacing_s)
    raw = batch.mix(runs)
    result = transforms.apply(raw, states, schema.at["transforms"], batch.segments, fit, timeline, spacing_s)

    for run, rows in zip(runs, batch.rows_of, strict=True):
        expected = naive.transformed(run, fit, timeline.steps[rows], timeline.breaks[rows], spacing_s)
        np.testing.assert_allclose(result[rows], expected, atol=1e-9)
    dropped = np.isnan(result) & ~np.isnan(raw[:, columns])
    assert set(kinds[dropped.any(axis=0)]) == {RATE, DESPIKED}
    assert dropped[timeline.breaks, 1].any()
    assert dropped[timeline.steps == 0, 1].any()
    assert dropped[timeline.steps == 60, 1].any()  # a reset
    assert (np.nansum(result[:, kinds == OTHER], axis=0) > 0).all()


def test_the_terms_of_a_context(rng):
    contexts = np.column_stack([rng.normal(size=60), rng.integers(3, size=60)])
    factors = [(ONE, 0, 0, 1), (LINE, 0, 0.3, 2), (HINGE, 0, -0.2, 0.5), (EQUALS, 1, 2, 1)]
    terms, weights = np.array(list(product(factors, repeat=2)), float), rng.normal(size=(16, 3))
    basis = context.basis_of(contexts, terms)
    np.testing.assert_allclose(basis, naive.basis(contexts, terms))
    np.testing.assert_allclose(context.weighed(basis, weights), basis @ weights, atol=1e-12)
    assert basis.any(axis=0).all()
    assert not basis.all()


def test_unseen_contexts(rng):
    stretches, margins = [[(0, 1), (3, 4)], [(2, 2)]], np.array([0.5, 0.0])
    seen = np.array([(c, *stretch) for c in range(2) for stretch in stretches[c]], float)
    fit, shape = context.Context.none(1)._replace(seen=seen, margins=margins), (STREAMS, 1200)
    usual = np.stack([rng.choice([0, 0.5, 1, 3.5], shape), np.full(shape, 2.0)], axis=-1)
    odd = rng.choice([np.nan, 1.5, 1.8, *range(5, 13)], usual.shape)
    runs = np.where(rng.random(usual.shape) < 0.03, odd, usual)
    batch, (schema, states) = Interleaved(rng, *shape), blank(fit.sections)
    usable, cases = np.ones(np.prod(shape), bool), set()
    notices = context.check(batch.mix(runs), states, schema.at["context"], batch.segments, fit, usable)

    for stream, run in enumerate(runs):
        expected = [notice for c in range(2) for notice in naive.unseen(run[:, c], c, stretches[c], margins[c], cases)]
        assert batch.notices_of(stream, notices) == sorted(expected)
        familiar = naive.familiar(run[:, 0], stretches[0]) & naive.familiar(run[:, 1], stretches[1])
        np.testing.assert_array_equal(usable[batch.rows_of[stream]], familiar)
    assert cases == {"reported already", "still open", "forgotten"}
    assert {ended for *_, ended in each(notices)} == {0, 1}


def random_calendar(rng, days, rows_a_day):
    """Six bins a day, for three features."""
    cycle = np.array([rows_a_day, 0.25, 2.375, 1.0])
    return calendar.Calendar(rng.normal(0, 4, (days, 6, 3)), rng.uniform(0.5, 2, (days, 6, 3)), cycle)


@pytest.mark.parametrize("days", [1, 7])
def test_the_tables_of_a_calendar(rng, days):
    fit, places = random_calendar(rng, days, 24), np.array([0, 0.01, 0.99, 3, 3 - 1e-12, *rng.uniform(0, 20, 100)])
    for found, table in zip(calendar.tables_at(fit, places), (fit.means, fit.spreads), strict=True):
        np.testing.assert_allclose(found, [naive.look_up(table, 0.25, place) for place in places], atol=1e-9)


@pytest.mark.parametrize(("days", "rows_a_day"), [(1, 24), (7, 8)])
def test_a_stream_finds_its_place(rng, days, rows_a_day):
    fit, scales, positions = random_calendar(rng, days, rows_a_day), np.array([1.0, 0.0, 0.7]), np.arange(70.0)
    true = 2.375 + (np.array([[0], [5], [11]]) + positions + (positions > 35)) / rows_a_day  # each loses a row
    runs = np.array([[naive.look_up(fit.means, 0.25, place) for place in run] for run in true])
    runs += rng.normal(0, 0.7, runs.shape)
    runs[rng.random(runs.shape) < 0.1], runs[:, 20], runs[:, 25, 0] = np.nan, np.nan, 1e4
    given = np.where(rng.random(true.shape) < 0.1, true, np.nan)
    batch, (schema, states), cases = Interleaved(rng, STREAMS, 70), blank(fit.sections), set()
    places, spans = batch.mix(given), (schema.at["calendar"], schema.at["calendar.scores"])
    search = calendar.Search(fit, scales)
    calendar.locate(batch.mix(runs), places, batch.mix([positions] * STREAMS), states, spans, batch.segments, search)

    for stream, rows in enumerate(batch.rows_of):
        expected, scores = naive.locate(runs[stream], given[stream], fit, scales, cases)
        np.testing.assert_allclose(places[rows], expected)
        np.testing.assert_allclose(schema.view(states[stream], "calendar.scores"), scores, atol=1e-9)
    assert cases == {"dropped", "slipped"}


def test_the_logarithm_and_its_inverse_equal_their_twins(rng):
    fit = expectation.Expectation.none(3)._replace(floors=np.array([0, 0.5, 2.0]))
    rows, spreads = 3 * rng.normal(size=(50, 4)), rng.random((50, 3))
    rows[7] = np.nan
    np.testing.assert_allclose(fit.curved(rows), [list(map(naive.curved, row, fit.floors)) for row in rows])
    means = rows[:, :3].copy()
    powers = np.c_[means[:, 0], np.exp(means[:, 1:])]
    np.testing.assert_allclose(fit.uncurved(means, spreads), [powers, np.c_[np.ones(50), powers[:, 1:]] * spreads])


@pytest.mark.parametrize(("harmonics", "weekend", "contexts"), list(product([0, 1, 4], [0, 1], [0, 3])))
def test_seasonal_terms_equal_their_twin(rng, harmonics, weekend, contexts):
    days_off, places, basis = [0] * 5 + [weekend] * 2, rng.uniform(0, 7, 40), rng.normal(size=(40, contexts))
    fit = expectation.Expectation.none(1)._replace(seasons=np.array([harmonics, *days_off], float))
    expected = [naive.seasonal_terms(place, harmonics, days_off, row) for place, row in zip(places, basis, strict=True)]
    np.testing.assert_allclose(fit.terms(places, basis), expected, atol=1e-12)


def test_what_is_taken_out_is_put_back(rng):
    x, by_context, hourly = rng.normal(size=(3, 20, 2))
    (of_context, widths), centres = rng.uniform(0.5, 2, (2, 20, 2)), np.array([5.0, -3])
    rows, means, spreads = x.copy(), by_context.copy(), of_context.copy()
    expectation.take_out(rows, centres, means, spreads)
    expectation.take_out_calendar(rows, hourly, widths, means, spreads)
    expectation.recentre(rows, centres, means, np.arange(20) > 0)
    np.testing.assert_allclose(rows, centres + ((x - centres - by_context) / of_context - hourly) / widths)
    back = np.empty((2, 20, 2))
    expectation.put_back(centres, (means, spreads), (rows, np.ones((20, 2))), *back)
    np.testing.assert_allclose(back[:, 1:], [x[1:], (of_context * widths)[1:]])
    assert np.isnan(back[0, 0]).all()


def test_inverted_transforms_equal_their_twin(rng):
    kinds = np.array([PLAIN, HELD, DESPIKED, RATE, TURN, SINE, IS, OTHER])
    fit = transforms.Transforms.plain(8)._replace(columns=np.arange(8)[::-1].copy(), kinds=kinds)
    (rows, transformed, means, spreads), steps = rng.normal(size=(4, 3, 8)), np.array([np.nan, 30, 120])
    found = np.empty((2, 3, 8))
    transforms.invert(fit, rows, transformed, (means, spreads), steps, 60.0, tuple(found))
    for (t, elapsed), (j, column) in product(enumerate([1, 0.5, 2]), enumerate(fit.columns)):
        expected = naive.inverted(kinds[j], rows[t, column], transformed[t, j], means[t, j], spreads[t, j], elapsed)
        np.testing.assert_allclose(found[:, t, column], expected)


def test_a_stream_without_times_counts_its_own_days():
    fit = calendar.Calendar(np.zeros((1, 4, 1)), np.full((1, 4, 1), 3.0), np.array([24.0, 0, 0, 0]))
    places, spreads, anew = np.array([np.nan, np.nan, 2.5]), np.ones((3, 1)), np.empty(3, np.bool_)
    calendar.count_days(fit, np.array([0.0, 180, 0]), places, spreads, anew)
    assert places.tolist() == [0, 0.5, 2.5]
    assert spreads.ravel().tolist() == [1, 1, 3]
    assert anew.tolist() == [True, False, False]
