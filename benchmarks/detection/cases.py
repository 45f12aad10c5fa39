"""Seeded inputs on which release d518528 gave a result that a user would call wrong. This needs numpy alone.

Each gives (times, columns): epoch seconds, and a dict of name to array. Rows count from 0. Keywords give the controls.
`scenarios` judges each by the criterion in its docstring.
"""

import numpy as np

DAY = 86400
START = 1772409600  # Monday 2026-03-02, 00:00 UTC


def row_times(n, step):
    return START + step * np.arange(n)


def ar(rng, n, rho=0.5):
    """AR(1) noise of unit variance."""
    x = rng.normal(size=n)
    for i in range(1, n):
        x[i] = rho * x[i - 1] + np.sqrt(1 - rho * rho) * x[i]
    return x


def daytime(t):
    """0 at 02:00 and 1 at 14:00."""
    return 0.5 - 0.5 * np.cos(2 * np.pi * (t % DAY / DAY - 2 / 24))


def dead_pump(seed=0):
    """A flow of 42 ± 0.3 is 0.5 from row 520 to the end, three days later. The motor's current doesn't change.
    Right: one alarm, by row 522, that is never cleared."""
    rng, t = np.random.default_rng(seed), row_times(4840, 60)
    flow = np.where(np.arange(len(t)) < 520, 42, 0.5) + 0.3 * ar(rng, len(t))
    return t, {"flow": flow, "amps": 31 + 0.2 * ar(rng, len(t))}


def dry_pump(seed=0, left=0.0):
    """A pump starts and stops on demand. From row 20160 its motor runs as before, but gives `left` of its flow.
    Right: an alarm within 10 running rows of row 20160, and at most 5 from row 1000 until then."""
    rng, t = np.random.default_rng(seed), row_times(22440, 60)
    on = np.repeat(np.arange(1200) % 2, rng.integers(20, 120, 1200))[: len(t)]
    flow = on * (42 + 0.3 * ar(rng, len(t))) * np.where(np.arange(len(t)) < 20160, 1, left)
    return t, {"flow": flow, "amps": on * (31 + 0.2 * ar(rng, len(t)))}


def slow_sensor(seed=0):
    """Flow comes every minute, a temperature every hour, and a third sensor never. The temperature stops at row 4000.
    Right: no `missing` alarm from row 200 to row 4000, and one for the temperature by row 4400."""
    rng, t = np.random.default_rng(seed), row_times(5000, 60)
    sent = (np.arange(len(t)) % 60 == 0) & (np.arange(len(t)) < 4000)
    temp = np.where(sent, 60 + ar(rng, len(t)), np.nan)
    return t, {"flow": 42 + 0.3 * ar(rng, len(t)), "temp": temp, "spare": np.full(len(t), np.nan)}


def long_outage(seed=0, rows=360):
    """Traffic with a daily curve, a row a minute, is exactly 0 on rows 13560 to 13919 (six hours).
    Right: one alarm, by row 13565; it is not cleared before row 13920, and the return raises no alarm."""
    rng, t = np.random.default_rng(seed), row_times(17280, 60)
    x = (400 + 600 * daytime(t)) * (1 + 0.04 * ar(rng, len(t)))
    x[13560 : 13560 + rows] = 0
    return t, {"requests": x}


def day_after_incident(seed=0, at=3480, size=60, rows=30):
    """A flat 20 ± 2, a row a minute, has one incident: 80 on rows 3480 to 3509. Three normal days follow.
    Right: an alarm by row 3482, and none at that hour on the next two days (rows 4905 to 4979, 6345 to 6419)."""
    rng, t = np.random.default_rng(seed), row_times(at + 3 * 1440, 60)
    x = 20 + 2 * ar(rng, len(t))
    x[at : at + rows] += size
    return t, {"queue": x}


def flapping(seed=0):
    """Latency of 100 ± 5 triples for 10 rows every 30 to 90 rows, from row 6000 to about 7440 (a day).
    Right: an incident is open on at least 80% of the tripled rows, with at most 5 alarms on rows 6000 to 7499."""
    rng, t = np.random.default_rng(seed), row_times(9000, 60)
    x, at = 100 + 5 * ar(rng, len(t)), 6000
    while at < 7440:
        x[at : at + 10] += 200
        at += rng.integers(30, 90)
    return t, {"latency_ms": x}


def slow_leak(seed=0):
    """Memory of 2,000 ± 10 with a small daily curve, a row a minute, rises by 1,000 over 14 days from row 20160.
    Right: an alarm on rows 20160 to 24191, before it has risen by 200 (20 σ, four times its daily swing)."""
    rng, t = np.random.default_rng(seed), row_times(40320, 60)
    x = 2000 + 50 * daytime(t) + 10 * ar(rng, len(t))
    x[20160:] += np.linspace(0, 1000, 20160)
    return t, {"memory_mb": x}


def steady_growth(seed=0):
    """A disk grows by 5 ± 4 MB every five minutes for four weeks, and nothing about that ever changes.
    Right: no alarm at midnight on rows 576, 2016, 5472 or 7488, and at most 2 in all."""
    rng, t = np.random.default_rng(seed), row_times(8064, 300)
    return t, {"disk_mb": 50000 + np.cumsum(rng.normal(5, 4, len(t)))}


def nightly_job(seed=0, step=15):
    """Disk load of 20 ± 2 is 80 from 03:00 to 04:00 every night for 14 days, with a row every 15 seconds.
    Right: in the second week (rows 40320 on), at most 1 alarm between 02:45 and 04:30."""
    rng, t = np.random.default_rng(seed), row_times(14 * DAY // step, step)
    return t, {"disk_io": 20 + 2 * ar(rng, len(t)) + 60 * (t % DAY // 3600 == 3)}


def clock_change(seed=0, shift=3600):
    """Traffic is five times higher from 08:00 to 18:00 in Berlin, whose clocks go forward at row 7788 (29 March).
    Right: at most 1 alarm from row 7788 on. It is fair to ask the user for the zone."""
    rng, t = np.random.default_rng(seed), row_times(10080, 300)
    hour = (t + 3600 + shift * (t >= START + 27 * DAY + 3600)) % DAY / 3600
    return t, {"requests": np.where((hour >= 8) & (hour < 18), 1000, 200) * (1 + 0.04 * ar(rng, len(t)))}


def rare_errors(seed=0):
    """An error count is 0 but for about three lone errors a day. On rows 18000 to 18029 it averages 3 a row.
    Right: an alarm on rows 18000 to 18004, and at most 5 others from row 1000 on (2 are due)."""
    rng, t = np.random.default_rng(seed), row_times(20160, 60)
    x = rng.poisson(0.002, len(t)).astype(float)
    x[18000:18030] = rng.poisson(3, 30)
    return t, {"errors": x}


def monthly_job(seed=0):
    """A year of hourly rows, of 100 to 150, is 300 higher for the first six hours of every month.
    Right: at most 1 of the seven runs after row 4380 raises an alarm, also for a model trained on the rows before."""
    rng, t = np.random.default_rng(seed), row_times(8760, 3600)
    date = t.astype("datetime64[s]")
    job = (date.astype("datetime64[D]") == date.astype("datetime64[M]")) & (t % DAY < 6 * 3600)
    x = (100 + 50 * daytime(t)) * (1 + 0.04 * ar(rng, len(t)))
    return t, {"rows_loaded": x + 300 * job * (1 + 0.04 * rng.normal(size=len(t)))}


def faster_sampling(seed=0, before=60, after=15):
    """One smooth load of 50 ± 5 is read every minute, and from row 6000 every 15 seconds. The load does not change.
    Right: at most 1 alarm from row 6000 on, also for a model trained on rows 0 to 4999."""
    rng = np.random.default_rng(seed)
    tick = np.cumsum(np.r_[np.full(6000, before), np.full(3000, after)]) // 15
    return START + 15 * tick, {"load": (50 + 5 * ar(rng, tick[-1] + 1, 0.95))[tick]}
