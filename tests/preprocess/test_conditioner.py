"""The conditioner equals its twin. The kernels that stand in for TorchScript are held to it in `test_compiled.py`."""

import numpy as np
import pytest

from diffusum.core.schema import Schema
from diffusum.preprocess.conditioner import LEVEL, LIMIT, PRESENCE, Conditioner, fill_rows
from tests.naive import conditioner as naive
from tests.naive.batches import Interleaved


def precision(rng, width):
    return np.linalg.inv(np.atleast_2d(np.cov(rng.normal(size=(width, 3 * width + 5)))))


def test_filling(rng):
    rows, present, matrix = rng.normal(size=(200, 5)), rng.random((200, 5)) < 0.5, precision(rng, 5)
    assert set(present.sum(axis=1)) == set(range(6))
    expected = [naive.filled(row, known, matrix) for row, known in zip(rows, present, strict=True)]
    rows[~present] = np.nan
    fill_rows(rows, 1.0 * present, matrix)
    np.testing.assert_allclose(rows, expected, atol=1e-10)


@pytest.mark.parametrize(("width", "lags"), [(1, 0), (1, 2), (4, 0), (4, 1), (4, 3)])
def test_the_planes(rng, width, lags):
    centre, intercept = rng.normal(size=(2, width))
    scale, innovation_scale = rng.uniform(0.5, 2, (2, width))
    weights, precisions = rng.normal(0, 0.15, (lags * width, width)), (precision(rng, width), precision(rng, width))
    conditioner = Conditioner(centre, scale, intercept, weights, innovation_scale, *precisions)
    runs, breaks = rng.normal(size=(3, 200, width)), rng.random((3, 200)) < 0.03
    runs[rng.random(runs.shape) < 0.1] = runs[:, 50:53] = np.nan
    runs[:, 180:], breaks[:, 180:] = rng.normal(size=(3, 20, width)), False
    runs[0, 190, 0], runs[1, 190, -1] = 1e300, -1e300

    batch, schema = Interleaved(rng, 3, 200), Schema(conditioner.sections)
    states = np.stack([schema.blank()] * 3)
    planes = conditioner.apply(batch.mix(runs), batch.mix(breaks), states, schema.at, batch.segments)
    for stream, rows in enumerate(batch.rows_of):
        np.testing.assert_allclose(planes[rows], naive.planes(conditioner, runs[stream], breaks[stream]), atol=1e-9)
    assert breaks.any()
    assert set(planes[:, PRESENCE].flat) == {0, 1, 2}
    assert planes[:, LEVEL].max() == LIMIT
    assert planes[:, LEVEL].min() == -LIMIT
