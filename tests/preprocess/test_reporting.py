"""The kernels that follow a stream's interval and its decimals, against slow twins."""

from decimal import Decimal

import numpy as np
import pytest

from diffusum.core.schema import Schema
from diffusum.core.segments import Segments
from diffusum.preprocess import gaps
from diffusum.preprocess.rounding import Rounding, decimals_of, most_decimals
from diffusum.preprocess.sampling import Sampling


def written_decimals(value):
    return -Decimal(str(value)).normalize().as_tuple().exponent


def test_decimals_are_those_that_a_value_is_written_with(rng):
    values = [round(float(1000 * rng.normal()), places) or 1.0 for places in rng.integers(-2, 8, 500).tolist()]
    assert [decimals_of(value, 10) for value in values] == list(map(written_decimals, values))
    assert most_decimals(np.array(values)) == 7


def test_a_rounded_value_is_still_round_as_a_float32():
    assert decimals_of(float(np.float32(2.97)), 10) == 2


def steps_of(rows, trained=9):
    rounding = Rounding(np.arange(rows.shape[1]), np.full(rows.shape[1], trained), np.full(rows.shape[1], 5.0))
    schema = Schema(rounding.sections)
    return rounding.follow(rows, schema.blank()[None], schema.at["rounding"], Segments.whole(len(rows)))


def test_a_row_that_is_round_throughout_counts_at_once():
    np.testing.assert_allclose(steps_of(np.array([[2.97, 31.5, 0.0]])).steps, 0.01)


def test_one_column_counts_from_its_third_value_until_it_is_fine_again():
    rows = np.c_[[1.25, 1.25, 1.31, 1.47, 1.5, 1.123456789], np.full(6, 0.123456789)]
    np.testing.assert_allclose(steps_of(rows).steps, np.c_[[0, 0, 0, 0.01, 0.01, 0], np.zeros(6)])


@pytest.mark.parametrize("row", [[50.0, 0.123456789], [50.0, 50.0], [0.0, np.nan]])
def test_a_value_that_stays_round_is_not_rounding(row):
    assert not steps_of(np.tile(row, (20, 1))).found[0]


def test_intervals_equal_their_twin(rng):
    timeline = gaps.in_one_run(1e9 + rng.choice([0, 7, 15, 60, 100, 5000], 400).cumsum().astype(float), 60.0)
    sampling, expected, elapsed = Sampling(np.array([51.0, 60.0, 69.0])), [], 0
    for step, is_gap in zip(timeline.steps, timeline.breaks, strict=True):
        elapsed = elapsed + step if step > 0 and not is_gap else 60
        expected.append(0 if elapsed < 51 else elapsed / 60 if elapsed > 69 else 1)
        elapsed *= elapsed < 51
    schema = Schema(sampling.sections)
    found = sampling.intervals(timeline, schema.blank()[None], schema.at["sampling.elapsed"], Segments.whole(400))
    np.testing.assert_allclose(found.lengths, expected)
    np.testing.assert_array_equal(found.between, np.equal(expected, 0))
