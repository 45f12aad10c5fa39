"""The kernels of `baselines/` equal their twins."""

import numpy as np
import pytest

from diffusum.baselines import seasonal_regression
from diffusum.baselines.seasonal_regression import Regression, Regressors
from diffusum.baselines.self_starting import Given, Typical, sizes, standardise
from diffusum.detectors.learned import Shape
from tests.naive import baselines as naive
from tests.naive.batches import Interleaved

WIDTH = 4


def test_recursive_least_squares_is_ridge_regression(rng):
    regression, ridge = Regression(np.ones((3, 3)), np.ones((2, 3)), np.empty(3), np.empty(2)), naive.Ridge(3, 2, 10.0)
    seasonal_regression.forget(regression.covariance, regression.weights, 10.0)
    for _ in range(50):
        terms, targets, weight = rng.normal(size=3), rng.normal(size=2), rng.random()
        leverage = seasonal_regression.predict(regression, terms)
        assert leverage == pytest.approx(ridge.leverage(terms))
        np.testing.assert_allclose(regression.forecast, ridge.forecast(terms), atol=1e-10)
        seasonal_regression.update(regression, targets - regression.forecast, weight / (1 + weight * leverage))
        ridge.learn(terms, targets, weight)


def typical_unit(rng):
    """Its last feature is a constant."""
    typical = Typical.gaussian(rng.normal(size=WIDTH), rng.uniform(0.5, 2, WIDTH), rng.uniform(0, 0.5, WIDTH))
    typical.step[-1] = typical.deviation[-1] = 0
    precision = np.eye(WIDTH) + rng.normal(0, 0.2, (WIDTH, WIDTH))
    return typical._replace(prior_rows=np.array([0.0, 20.0, 5.0, 0.0]), precision=precision)


def awkward_runs(rng, streams, rows):
    runs = rng.normal(0, 5, (streams, 1, WIDTH)) + rng.normal(size=(streams, rows, WIDTH)) * rng.uniform(0.5, 3, WIDTH)
    runs[..., -1], runs[0, :20, 2] = 7.0, 1.0  # a constant, and a feature that begins still
    runs[:, 200:260, 0] += 12
    runs[rng.random(runs.shape) < 0.04] = runs[:, 120:123] = np.nan
    runs[:, 4, 0], runs[:, 22, 1], runs[:, 150, 1] = (
        300,
        200,
        1e300,
    )  # glitches: in the first rows, soon after, and late
    return runs


@pytest.mark.parametrize(
    ("kind", "terms", "streams", "rows", "reached"),
    [
        ("own", 0, 3, 350, {"early glitch", "first move", "gross", "stopped learning"}),
        ("own", 3, 3, 350, {"early glitch", "gross", "stopped learning", "high leverage"}),
        ("moving", 0, 2, 2200, {"early glitch", "first move", "fading"}),
        ("moving", 3, 3, 350, {"early glitch", "first move"}),
    ],
)
def test_standardising(rng, kind, terms, streams, rows, reached):
    typical, runs, moves = typical_unit(rng), awkward_runs(rng, streams, rows), kind == "moving"
    breaks, anew = rng.random((streams, rows)) < 0.03, np.zeros((streams, rows), bool)
    basis, spreads = rng.normal(size=(streams, rows, terms)), np.ones(runs.shape)
    batch, regressors = Interleaved(rng, streams, rows), Regressors.none()
    if terms:
        basis[:, :210, -1] = 0  # a term that is first seen during the shift, as a weekend might be
        runs[..., :2] += basis @ rng.normal(size=(terms, 2))
        spreads, anew[1, 300] = rng.uniform(0.7, 1.4, runs.shape), True
        regressors = Regressors(batch.mix(basis), batch.mix(spreads), batch.mix(anew))
    shape, given, cases = Shape(kind, WIDTH, terms=terms), Given(batch.mix(breaks), regressors), set()
    learned = np.stack([shape.blank()] * streams)
    result = standardise(batch.mix(runs), given, learned, shape.schema.at, batch.segments, typical, moves)

    tolerance = 1e-5 if terms else 1e-9  # the regression's prior variance of 10⁶ costs digits
    for stream, own in enumerate(batch.rows_of):
        twin, expected = naive.Baseline(typical, moves, terms, cases), []
        for t in range(rows):
            if anew[stream, t]:
                twin.forget()
            expected.append(twin.judge(runs[stream, t], breaks[stream, t], basis[stream, t], spreads[stream, t]))
        for name in expected[0]:
            found, wanted = getattr(result, name)[own], [row[name] for row in expected]
            np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance, err_msg=name)
        found = sizes(shape.features(learned[stream]), typical, moves)
        np.testing.assert_allclose(found, [feature.size() for feature in twin.features], rtol=tolerance)
        assert result.learning[batch.last_segment(stream)] == all(feature.rows < 100 for feature in twin.features)
    assert cases >= reached
    assert set(result.learning) == {False, True}
