"""Simulated rows and tables, for the benchmarks and the tests. This needs numpy alone, so the peers can import it."""

import numpy as np

DAY, WEEK = 288, 2016
MONDAY = 1_767_571_200


def autoregressive(rng, rows, columns, rho, noise="gaussian"):
    warm_up = 1000
    shape = (rows + warm_up, columns)
    x = rng.standard_normal(shape) if noise == "gaussian" else rng.standard_t(3, shape)
    for t in range(1, len(x)):
        x[t] += rho * x[t - 1]
    return x[warm_up:]


def correlated(rng, features, rho):
    """A source of rows of unit variance: three common factors, and AR(1) in time."""
    loadings = rng.standard_normal((3, features))
    mixing = np.vstack([loadings, 1.5 * np.eye(features)])
    mixing /= np.linalg.norm(mixing, axis=0)
    return lambda rows: np.sqrt(1 - rho**2) * autoregressive(rng, rows, features + 3, rho) @ mixing


def noise(rng, rows):
    """Five features of variance 1, correlated by 0.4 with each other and by 0.5 with their last value."""
    x = np.sqrt(0.75) * autoregressive(rng, rows, 6, 0.5)
    return np.sqrt(0.4) * x[:, :1] + np.sqrt(0.6) * x[:, 1:]


def stamps(rows):
    return MONDAY + 300 * np.arange(rows)


def traffic(rng, rows, peak_hour=14):
    """A row every five minutes from a Monday's midnight, with a peak each day, quiet weekends and 4% noise."""
    hours, weekend = np.arange(rows) / 12, np.arange(rows) % WEEK >= 5 * DAY
    from_peak = (hours - peak_hour + 12) % 24 - 12
    level = np.exp(1.2 * np.exp(-(from_peak**2) / 16)) * (1 - 0.4 * weekend)
    return np.outer(level, [100, 40, 10, 5, 1]) * (1 + 0.04 * noise(rng, rows))


def machine(rng, rows):
    """Readings, and the load: off a fifth of the time, and else from 0.4 to 1, in spells of 40 to 200 rows."""
    spells = rows // 40 + 1
    load = np.repeat(rng.uniform(0.4, 1, spells) * (rng.random(spells) > 0.2), rng.integers(40, 200, spells))[:rows]
    on = load > 0
    usual = np.stack([100 * load, 20 + 30 * load**2, 5 * load**0.5, 10 * on + 40 * load**3, 2 + load], 1)
    return usual + np.outer(0.1 + 0.9 * on, [1, 0.5, 0.1, 0.6, 0.05]) * noise(rng, rows), load


def columns(rows, times, **more):
    return {f"m{j}": column for j, column in enumerate(rows.T)} | ({} if times is None else {"time": times}) | more


def fleet_table(units):
    names = np.repeat([f"unit-{number}" for number in range(len(units))], list(map(len, units)))
    return columns(np.concatenate(units), None, unit=names)
