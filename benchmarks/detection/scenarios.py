"""Seeded scenarios, each with the result that an operator would expect. This needs numpy alone.

A generator takes a seed and gives (times, columns), as those of `cases` do.
The ARL is 10,000 unless a scenario sets it, so a judge of a long run allows for the false alarms that are due.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from benchmarks.detection import cases
from benchmarks.detection.cases import DAY, START, ar, daytime, row_times
from benchmarks.detection.scenario_judges import (
    ORDINARY,
    at_most,
    caught,
    ends,
    expects,
    of_first_alarm,
    quiet,
    stays_open,
)

HOUR, WEEK = 3600, 7 * DAY


@dataclass(frozen=True)
class Scenario:
    generate: Callable
    judges: tuple[Callable, ...]
    lead_in: int | None = None
    """The first rows, on which a model may be trained; None if the scenario is for `auto` alone."""
    options: dict = field(default_factory=dict)
    """Any of `arl`, `adapt_after` and `timezone`."""
    control: Callable | None = None
    """Generates a second input, whose run the judges may compare with."""
    by_row: bool = False
    """Send each row alone, as a mapping without the features that have no value."""

    def faults(self, run):
        """What is wrong with the run's events. They are right if this is empty."""
        return [fault for judge in self.judges for fault in judge(run)]


SCENARIOS: dict[str, Scenario] = {}


def add(name, generate, *judges, **settings):
    SCENARIOS[name] = Scenario(generate, judges, **settings)


def vary(name, ordinary=0, timed=True):
    """Add the scenario again, among so many ordinary features, or without its times."""
    scenario = SCENARIOS[name]

    def varied(generate, seed):
        (times, columns), rng = generate(seed), np.random.default_rng([seed, 1])
        others = {f"{ORDINARY}{j}": 10.0 ** (j % 4) * (20 + ar(rng, len(times))) for j in range(ordinary)}
        return times if timed else None, others | columns

    name += f"+{ordinary}" * (ordinary > 0) + "+untimed" * (not timed)
    control = scenario.control and partial(varied, scenario.control)
    SCENARIOS[name] = replace(scenario, generate=partial(varied, scenario.generate), control=control)


def steady(seed, rows, step=60, changes=()):
    """A level of 100 ± 1, to which each (first row, last row + 1, size) of `changes` is added."""
    x = 100 + ar(np.random.default_rng(seed), rows)
    for start, stop, size in changes:
        x[start:stop] += size
    return row_times(rows, step), {"level": x}


# The cases, each by the criterion in its docstring


def _dry_pump_is_caught(run):
    running = 20160 + np.flatnonzero(run.columns["amps"][20160:])
    return caught(20160, int(running[9]))(run)


def _only_the_stopped_sensor_is_missing(run):
    if early := [alarm.index for alarm in run.alarms(200, 4000) if alarm.change == "missing"]:
        yield f"`missing` alarms on rows {early}"
    if not any(alarm.change == "missing" for alarm in run.alarms(4001, 4400, "temp")):
        yield "no `missing` alarm for temp on rows 4001 to 4400"


def _open_while_tripled(run):
    if (share := run.is_open()[run.columns["latency_ms"] > 200].mean()) < 0.8:
        yield f"an incident is open on {share:.0%} of the tripled rows"


def _monthly_runs_are_expected(run):
    starts = [row for row in np.flatnonzero(np.diff(1 * (run.columns["rows_loaded"] > 280)) > 0) + 1 if row > 4380]
    # A run's end counts too.
    if len(raised := [int(row) for row in starts if run.alarms(row, row + 6)]) > 1:
        yield f"the runs from rows {raised} raised alarms"


# Where a docstring says "one alarm", the rows before the fault are left to chance.
add("dead_pump", cases.dead_pump, caught(520, 522), at_most(1, (520, np.inf)), stays_open(520), lead_in=500)
_DRY = _dry_pump_is_caught, at_most(5, (1000, 20159))
add("dry_pump", cases.dry_pump, *_DRY, lead_in=10080)
add("dry_pump_half", partial(cases.dry_pump, left=0.5), *_DRY, lead_in=10080)
add("slow_sensor", cases.slow_sensor, _only_the_stopped_sensor_is_missing, lead_in=3000)
_OUTAGE = caught(13560, 13565), stays_open(13560, 13920), at_most(1, (13560, 14100))
add("long_outage", cases.long_outage, *_OUTAGE, lead_in=10080)
_NO_ECHO = caught(3480, 3482), at_most(0, (4905, 4979), (6345, 6419))
add("day_after_incident", cases.day_after_incident, *_NO_ECHO, lead_in=2880)
add("flapping", cases.flapping, _open_while_tripled, at_most(5, (6000, 7499)), lead_in=5000)
add("slow_leak", cases.slow_leak, caught(20160, 24191), lead_in=10080)
_MIDNIGHTS = at_most(0, *((row, row) for row in (576, 2016, 5472, 7488)))
add("steady_growth", cases.steady_growth, _MIDNIGHTS, at_most(2, (0, np.inf)), lead_in=2000)
_NIGHTS = at_most(1, *((5760 * day + 660, 5760 * day + 1080) for day in range(7, 14)))
add("nightly_job", cases.nightly_job, _NIGHTS, lead_in=40320)
_BERLIN = {"timezone": "Europe/Berlin"}
add("clock_change", cases.clock_change, at_most(1, (7788, np.inf)), lead_in=6048, options=_BERLIN)
add("rare_errors", cases.rare_errors, caught(18000, 18004), at_most(5, (1000, 17999), (18005, np.inf)), lead_in=10080)
add("monthly_job", cases.monthly_job, _monthly_runs_are_expected, lead_in=4380)
add("faster_sampling", cases.faster_sampling, at_most(1, (6000, np.inf)), lead_in=5000)
vary("dead_pump", ordinary=5)
vary("dead_pump", timed=False)
vary("dry_pump", ordinary=7)
vary("long_outage", ordinary=4)
vary("flapping", ordinary=6, timed=False)
vary("rare_errors", ordinary=4)
vary("steady_growth", ordinary=5, timed=False)


# Counters and growth

_RESETS = (1500, 3100, 3700, 5200)


def _accumulated(rises, resets=_RESETS):
    return np.concatenate([np.cumsum(part) for part in np.split(rises.astype(float), resets)])


def counter(seed, step=15, factor=1, resets=_RESETS):
    """Requests, about 50 a row, counted since the last restart. From row 6000 their rate is times `factor`."""
    rises = np.random.default_rng(seed).poisson(np.where(np.arange(7000) < 6000, 50, 50 * factor))
    return row_times(7000, step), {"requests_total": _accumulated(rises, resets)}


def error_counter(seed):
    """Errors since the last restart: one in 100 rows, but 3 a row on rows 6000 to 6029."""
    rises = np.random.default_rng(seed).poisson(np.where(np.arange(7000) // 30 == 200, 3, 0.01))
    return row_times(7000, 60), {"errors_total": _accumulated(rises)}


def daily_counter(seed):
    """A counter of 200 to 1,000 a row by the time of day. At 14:00 on row 6216 its rate falls to a third."""
    rng, t = np.random.default_rng(seed), row_times(6500, 300)
    rate = (200 + 800 * daytime(t)) * np.where(np.arange(len(t)) < 6216, 1, 1 / 3)
    return t, {"requests_total": _accumulated(rng.poisson(rate))}


def uptime(seed, resets=()):
    """Seconds since boot, read each minute up to a second late, and rounded."""
    t = row_times(7000, 60) + np.random.default_rng(seed).random(7000)
    return t, {"uptime_s": np.round(_accumulated(np.diff(t, prepend=START - 3 * DAY), resets))}


def linear_growth(seed, slope, step=300):
    """A level that grows by `slope` a row, read with noise of ± 1. It jumps by 30 at row 7000."""
    t, columns = steady(seed, 7200, step, [(7000, None, 30)])
    return t, {"used_gb": columns["level"] + slope * np.arange(len(t))}


def sawtooth(seed, leak=0.1):
    """A heap grows from 500 to 800 MB in some 60 rows, and is collected. From row 6000 its floor leaks, in MB a row."""
    rng, heap = np.random.default_rng(seed), np.zeros(9000)
    for row, rise in enumerate(rng.gamma(4, 1.25, len(heap) - 1)):
        heap[row + 1] = 0 if heap[row] > 300 else heap[row] + rise
    since = np.maximum(np.arange(len(heap)) - 6000, 0)
    return row_times(len(heap), 60), {"heap_mb": 500 + heap + 3 * ar(rng, len(heap)) + leak * since}


def thin_ratio(seed, with_traffic=False):
    """2% of requests fail, of 5 a row at night and 2,000 by day. On rows 4188 to 4211, from 13:00, 6% do."""
    rng, t = np.random.default_rng(seed), row_times(4320, 300)
    requests = 1 + rng.poisson(4 + 2000 * daytime(t) ** 3)
    failing = np.where((np.arange(len(t)) >= 4188) & (np.arange(len(t)) < 4212), 0.06, 0.02)
    ratio = {"error_ratio": rng.binomial(requests, failing) / requests}
    return t, ratio | ({"requests": requests.astype(float)} if with_traffic else {})


def tiny_steps(seed, step=60):
    """A disk's free bytes, constant but for a step of a few blocks in some 400 rows. At row 7000 a fifth goes."""
    rng = np.random.default_rng(seed)
    x = 5e10 + 4096 * np.cumsum(rng.choice([-3, -2, -1, 1, 2, 3], 7200) * (rng.random(7200) < 1 / 400))
    x[7000:] -= 1e10
    return row_times(len(x), step), {"free_bytes": x}


_AT_RESETS = at_most(0, *((row, row + 30) for row in _RESETS))
add("counter_resets", counter, _AT_RESETS, quiet(), lead_in=3000)
add("counter_early_reset", partial(counter, step=1, resets=(15, 200)), at_most(0, (15, 300)), quiet())
add("counter_triples", partial(counter, factor=3), caught(6000, 6005), stays_open(6000, 6100), lead_in=3000)
add("counter_stops", partial(counter, step=60, factor=0), caught(6000, 6010), stays_open(6000), lead_in=3000)
add("error_counter", error_counter, _AT_RESETS, quiet(1000, 5999), caught(6000, 6004), lead_in=3000)
add("daily_counter", daily_counter, _AT_RESETS, quiet(864, 6215), caught(6216, 6221), lead_in=4032)
add("uptime", uptime, quiet(), lead_in=3000)
add("uptime_resets", partial(uptime, resets=_RESETS), _AT_RESETS, quiet(), lead_in=3000)
for name, slope, step in (("slow", 0.01, 60), ("medium", 0.3, 300), ("fast", 5, HOUR)):
    generate = partial(linear_growth, slope=slope, step=step)
    add(f"linear_growth_{name}", generate, quiet(1000, 6999), caught(7000, 7003), lead_in=3000)
add("sawtooth", partial(sawtooth, leak=0), quiet(500), lead_in=3000)
# Before the floor has risen by the height of a tooth.
add("sawtooth_leak", sawtooth, quiet(500, 5999), caught(6000, 8999), lead_in=3000)
_THIN = quiet(864, 4187), caught(4188, 4199)
add("thin_ratio", thin_ratio, *_THIN, lead_in=2016)
add("thin_ratio_with_traffic", partial(thin_ratio, with_traffic=True), *_THIN, lead_in=2016)
add("tiny_steps", tiny_steps, quiet(0, 6999), caught(7000, 7002), lead_in=3000)
_RARE = {"arl": 1e6}
add(
    "hundredth_leak",
    lambda seed: steady(seed, 4000, 60, [(3000, None, 0.01 * np.arange(1000))]),
    at_most(0, (0, 2999)),
    caught(3000, 3500),
    lead_in=2000,
    options=_RARE,
)
vary("counter_resets", ordinary=5, timed=False)
vary("counter_triples", ordinary=7)
vary("counter_stops", timed=False)
vary("sawtooth_leak", ordinary=4, timed=False)
vary("tiny_steps", ordinary=6)
vary("hundredth_leak", ordinary=4, timed=False)


# How incidents end


def stuck_sensor(seed, rows, step):
    """A temperature of 60 ± 1 repeats its last reading for so many rows from row 2000, and then moves again."""
    x = np.round(60 + ar(np.random.default_rng(seed), 2600 + rows), 2)
    x[2000 : 2000 + rows] = x[1999]
    return row_times(len(x), step), {"temp": x}


for name, step in (("stuck_sensor", 60), ("stuck_sensor_hourly", HOUR)):
    rows = 4 * DAY // step
    _STUCK = caught(2000, 2030), ends(2000, "recovered", 2000 + rows, 2100 + rows), at_most(1, (2000, 2200 + rows))
    add(name, partial(stuck_sensor, rows=rows, step=step), *_STUCK, lead_in=1500)

for name, step in (("gross_step", 60), ("gross_step_10s", 10), ("gross_step_hourly", HOUR)):
    day = DAY // step
    further = 3000 + day + 500
    add(
        name,
        partial(steady, rows=further + 200, step=step, changes=[(3000, None, 30), (further, None, 10)]),
        caught(3000, 3002),
        ends(3000, "adapted", 3000 + day - 1, 3000 + day + max(day // 20, 3)),
        at_most(1, (3000, further - 1)),
        caught(further, further + 5),
        expects(further, 130, within=1),
        lead_in=2000,
    )

_GROSS = partial(steady, rows=8000, changes=[(3000, None, 30)])
for name, duration, rows in (("adapt_after_10m", "10m", 10), ("adapt_after_2h", "2h", 120)):
    _SOON = caught(3000, 3002), ends(3000, "adapted", 2999 + rows, 3005 + rows), at_most(1, (3000, 3500))
    add(name, _GROSS, *_SOON, lead_in=2000, options={"adapt_after": duration})
_NEVER = caught(3000, 3002), stays_open(3000), at_most(1, (3000, np.inf))
add("adapt_never", _GROSS, *_NEVER, lead_in=2000, options={"adapt_after": "never"})
_DEAD = caught(520, 522), ends(520, "adapted", 639, 650)
add("dead_pump_adapt_after", cases.dead_pump, *_DEAD, lead_in=500, options={"adapt_after": "2h"})
add(
    "gross_step_recovers",
    partial(steady, rows=4500, changes=[(3000, 4000, -30)]),
    caught(3000, 3002),
    ends(3000, "recovered", 4000, 4100),
    at_most(1, (3000, 4300)),
    lead_in=2000,
)
add(
    "mild_step",
    partial(steady, rows=4700, changes=[(3000, None, 3), (4500, None, 10)]),
    caught(3000, 3060),
    ends(3000, "adapted", 3030, 3500),
    at_most(1, (3000, 4000)),
    caught(4500, 4505),
    expects(4500, 103, within=1),
    lead_in=2000,
)
vary("stuck_sensor", ordinary=5, timed=False)
vary("gross_step", ordinary=6)
vary("gross_step", timed=False)
vary("adapt_never", ordinary=4, timed=False)
vary("mild_step", ordinary=7, timed=False)


# An incident doesn't dull the stream


def as_fast_as_the_control(at):
    """Within twice the control's delay, plus three rows."""

    def judge(run):
        usual = next((alarm.index - at + 1 for alarm in run.control.alarms(at)), 30)
        return caught(at, at + 2 * usual + 2)(run)

    return judge


for name, earlier, at, step, lead_in in (
    ("after_huge_incident", (3000, 3200, 1000), 3600, 60, 2000),
    ("after_long_incident", (3000, 4200, 50), 4600, 60, 2000),
    ("after_glitch", (3000, 3001, 1e9), 3200, 1, 2000),
    ("after_glitch_in_row_0", (0, 1, 1e9), 1000, 60, None),
    ("after_glitch_in_row_3", (3, 4, 1e9), 1000, 15, None),
    ("after_glitch_in_row_40", (40, 41, -1e9), 1000, 300, None),
    ("after_glitch_in_row_150", (150, 151, 1e9), 1000, 60, None),
):
    generate, control = (
        partial(steady, rows=at + 200, step=step, changes=[*before, (at, None, 6)]) for before in ([earlier], [])
    )
    add(name, generate, as_fast_as_the_control(at), expects(at, 100, within=1), lead_in=lead_in, control=control)

_THRICE = (3100, 4950, 7200)
add(
    "same_incident_thrice",
    partial(steady, rows=7500, changes=[(at, at + 30, 15) for at in _THRICE]),
    *(caught(at, at + 2) for at in _THRICE),
    *(ends(at, "recovered", at + 30, at + 130) for at in _THRICE),
    lead_in=2000,
)
vary("after_huge_incident", ordinary=5)
vary("after_glitch", ordinary=4, timed=False)
vary("after_glitch_in_row_3", ordinary=6)
vary("same_incident_thrice", ordinary=7, timed=False)


# The calendar


def early_incident(seed, at):
    """Traffic with a daily curve, a row a minute for five days, triples for an hour from row `at`."""
    rng, t = np.random.default_rng(seed), row_times(7200, 60)
    x = (400 + 600 * daytime(t)) * (1 + 0.04 * ar(rng, len(t)))
    x[at : at + 60] *= 3
    return t, {"requests": x}


def job(seed, step, days, starts, length, jitter=0):
    """A load of 20 ± 2 is 80 for `length` seconds from each of `starts`, give or take `jitter`."""
    rng, t = np.random.default_rng(seed), row_times(days * DAY // step, step)
    x = 20 + 2 * ar(rng, len(t))
    for start in START + np.array(starts) + rng.uniform(-jitter, jitter, len(starts)):
        x[(t >= start) & (t < start + length)] += 60
    return t, {"disk_io": x}


def office_traffic(seed, step=300, odd_day=None, odd_level=None):
    """Five weeks of traffic from a Monday, whose daily peak is a fifth as high at weekends, or `odd_level` times."""
    rng, t = np.random.default_rng(seed), row_times(5 * WEEK // step, step)
    day = (t - START) // DAY
    peak = np.where(day % 7 < 5, 1, 0.2)
    if odd_day is not None:
        peak[day == odd_day] = odd_level
    return t, {"requests": (200 + 800 * peak * daytime(t) ** 2) * (1 + 0.04 * ar(rng, len(t)))}


def _around(starts, length, step):
    """The rows from 15 minutes before each run to 30 minutes after it."""
    return [((start - 900) // step, (start + length + 1800) // step) for start in starts]


for day, at in ((1, 600), (2, 2040)):
    _ECHOES = caught(at, at + 2), at_most(0, *_around([60 * at + DAY * later for later in (1, 2, 3)], HOUR, 60))
    add(f"incident_on_day_{day}", partial(cases.day_after_incident, at=at, rows=60), *_ECHOES)
    add(f"incident_on_day_{day}_of_a_cycle", partial(early_incident, at=at), *_ECHOES)

_SUNDAYS = [week * WEEK + 6 * DAY + 2 * HOUR for week in range(7)]
_WEEKLY = partial(job, step=300, days=49, length=2 * HOUR)
add("weekly_job", partial(_WEEKLY, starts=_SUNDAYS), at_most(0, *_around(_SUNDAYS[3:], 2 * HOUR, 300)), lead_in=8064)
_WEDNESDAY = 6 * WEEK + 2 * DAY + 2 * HOUR
_WRONG_DAY = caught(_WEDNESDAY // 300, _WEDNESDAY // 300 + 2)
add("weekly_job_wrong_day", partial(_WEEKLY, starts=[*_SUNDAYS, _WEDNESDAY]), _WRONG_DAY, lead_in=8064)
_AT_0337 = [day * DAY + 3 * HOUR + 37 * 60 for day in range(12)]
_SHORT = partial(job, step=60, days=12, length=480)
for name, jitter in (("short_job", 0), ("short_job_with_jitter", 300)):
    add(
        name,
        partial(_SHORT, starts=_AT_0337, jitter=jitter),
        at_most(1, *_around(_AT_0337[4:], 480, 60)),
        lead_in=10080,
    )
for name, late in (("job_at_wrong_time", 10 * HOUR), ("job_two_hours_late", 2 * HOUR)):
    start = _AT_0337[10] + late
    add(name, partial(_SHORT, starts=[*_AT_0337[:10], start]), caught(start // 60, start // 60 + 2), lead_in=10080)
add("weekends", office_traffic, quiet(6048), lead_in=6048)
add("weekends_hourly", partial(office_traffic, step=HOUR), quiet(504), lead_in=504)
# By 14:00 on that day.
add("quiet_wednesday", partial(office_traffic, odd_day=30, odd_level=0.2), caught(8640, 8808), lead_in=6048)
add("busy_sunday", partial(office_traffic, odd_day=34, odd_level=1), caught(9792, 9960), lead_in=6048)
vary("short_job_with_jitter", ordinary=4)
vary("job_at_wrong_time", ordinary=5)
vary("weekends", ordinary=4)


# The sentence


def _gives_the_new_level(level, run, alarm):
    """The value is within 1σ of what was read since the step, and within 3σ of the true level."""
    value, read = alarm.features[0].value, run.columns["level"][3000 : alarm.index + 1].mean()
    if value is None or abs(value - read) > 1 or abs(value - level) > 3:
        yield f"it has read {read:.1f} since row 3000: {alarm.summary}"
    elif not any(f"level {value:.{places}f}" in alarm.summary for places in (1, 2)):
        yield f"the sentence lacks the value {value:.2f}: {alarm.summary}"


def _describes_a_constant(run, alarm):
    if "±" in alarm.summary or (alarm.features[0].value, alarm.features[0].expected) != (1, 3):
        yield f"it should read 1 and expect exactly 3: {alarm.summary}"


def _lists_only_features_outside_their_bands(run):
    for alarm in (event for event in run.events if event.type == "alarm"):
        for one in alarm.features[1:]:
            if one.direction in ("up", "down") and abs(one.value - one.expected) < 2 * one.spread:
                yield f"row {alarm.index} lists {one.name}, which is inside its band: {alarm.summary}"


def constant(seed):
    """Three replicas, of which two go at a row from 3000 to 3099."""
    at = 3000 + np.random.default_rng(seed).integers(100)
    return row_times(3200, 30), {"replicas": np.where(np.arange(3200) < at, 3.0, 1.0)}


def common_load(seed):
    """Six features share a load. At row 3000 one rises by 8σ, and another by 1σ, which leaves it inside its band."""
    rng, changed = np.random.default_rng(seed), np.arange(3300) >= 3000
    load, sizes = ar(rng, 3300, 0.9), (8, 1, 0, 0, 0, 0)
    columns = {f"m{j}": 100 + 0.8 * load + 0.6 * ar(rng, 3300) + size * changed for j, size in enumerate(sizes)}
    return row_times(3300, 60), columns


for size, step in ((4, 60), (8, 1), (50, 300)):
    add(
        f"sentence_{size}_sigma",
        partial(steady, rows=3200, step=step, changes=[(3000, None, size)]),
        caught(3000, 3030),
        of_first_alarm(3000, partial(_gives_the_new_level, 100 + size)),
        expects(3000, 100, within=1),
        _lists_only_features_outside_their_bands,
        lead_in=2000,
    )
    vary(f"sentence_{size}_sigma", ordinary=5, timed=size != 8)
add("sentence_constant", constant, caught(3000, 3102), of_first_alarm(3000, _describes_a_constant))
add("sentence_others", common_load, caught(3000, 3005, "m0"), _lists_only_features_outside_their_bands, lead_in=2000)
vary("sentence_constant", ordinary=4)


# Gaining and losing a feature


def changing_features(seed, extra, step_at, extra_step_at=None):
    """`level` steps by 8σ at `step_at`. A second feature is sent only on the rows of the slice `extra`."""
    t, columns = steady(seed, 1300, changes=[(step_at, None, 8)])
    x = np.full(len(t), np.nan)
    x[extra] = (5 + 0.1 * ar(np.random.default_rng([seed, 2]), len(t)))[extra]
    x[extra_step_at or len(t) :] += 2
    return t, columns | {"extra": x}


_STILL_KNOWN = caught(810, 815, "level"), expects(810, 100, within=1), at_most(0, (800, 809))
_GAINED = partial(changing_features, extra=slice(800, None))
add("gains_a_feature", partial(_GAINED, step_at=810), *_STILL_KNOWN, by_row=True)
_WATCHED = at_most(0, (800, 1249)), caught(1250, 1253, "extra")
add("gained_feature_is_watched", partial(_GAINED, step_at=1300, extra_step_at=1250), *_WATCHED, by_row=True)
_KEPT_OPEN = caught(780, 785, "level"), stays_open(780, 860), at_most(1, (780, 1000))
add("gains_a_feature_in_an_incident", partial(_GAINED, step_at=780), *_KEPT_OPEN, by_row=True)
_LOST = partial(changing_features, extra=slice(800), step_at=900)
add("loses_a_feature", _LOST, caught(900, 905, "level"), expects(900, 100, within=1), by_row=True)
vary("gains_a_feature", ordinary=7, timed=False)
