"""Pages under a budget: the real services as one watch, and a simulated fleet with the file that `init` writes."""

import argparse
from importlib import resources

import numpy as np
from scipy.signal import lfilter

from benchmarks.detection import incidents
from benchmarks.support.synthetic import MONDAY
from diffusum.alerts.budget import Budget
from diffusum.bundle.builtin import auto_model, by_position
from diffusum.config.file import read_config
from diffusum.config.watches import Watch
from diffusum.engine.fleet import Fleet
from diffusum.engine.offline import OfflineStream, Watching
from diffusum.tables import Chunk

_PAGE_S, _WEEK_S, _DAY_ROWS = 1800, 604_800, 1440


def pages(seconds):
    """Critical alarms within half an hour of the first count as one page."""
    found = [-np.inf]
    for second in sorted(seconds):
        found += [second] * bool(second - found[-1] >= _PAGE_S)
    return found[1:]


def services(budget):
    """The services have their own features, so each has its own model, and they share the budget by time."""
    watch, shared, steps, chosen = (
        Watch("all", pages_per_week=budget),
        Budget(),
        [],
        list(incidents.recordings("services")),
    )
    for one in chosen:
        rows, times = np.r_[one.train, one.test], np.r_[one.train_times, one.test_times]
        model = auto_model(by_position(rows.shape[1]))
        stream = OfflineStream(model, "auto", one.name, incidents.ARL, "latch", watching=Watching(watch, {}, shared))
        steps += stream.steps(Chunk(rows, None, None, times))[0]
    critical, paged, seconds = [event for event in alarms_of(steps) if event.severity == "critical"], [], []
    for one in chosen:
        own = np.array([event.index - len(one.train) for event in critical if event.stream == one.name], int)
        paged.append(incidents.count([(row, row) for row in own], one.incident)[:2])
        seconds += one.test_times[own[own >= 0]].tolist()
    weeks = np.ptp(np.concatenate([one.test_times for one in chosen])) / _WEEK_S
    (caught, of), (held_out, _) = np.sum(paged, 0), np.sum(paged[1::2], 0)
    return (
        f"{len(pages(seconds)) / weeks:.1f} pages a week; {caught} of {of} incidents paged, {held_out} of them held out"
    )


def alarms_of(steps):
    return [event for _, take in sorted(steps, key=lambda step: step[0]) for event in take() if event.type == "alarm"]


def quiet_host(rng, rows):
    """The features of `init node-exporter`, with daily cycles, wander and heavy-tailed noise."""
    day = np.sin(2 * np.pi * (np.arange(rows) / _DAY_ROWS + rng.random()))
    noise = lfilter([0.7], [1, -0.7], rng.standard_t(4, (rows, 4)), axis=0)
    cpu = (rng.uniform(0.05, 0.4) * (1 + 0.4 * day) * np.exp(0.08 * noise[:, 0])).clip(0, 1)
    memory = rng.uniform(0.2, 0.6) + 0.002 * noise[:, 1] + 1e-4 * rng.normal(size=rows).cumsum()
    disk = rng.uniform(0.2, 0.7) + 2e-6 * rng.exponential(size=rows).cumsum()
    latency = rng.uniform(0.001, 0.01) * (1 + 0.1 * day) * np.exp(0.06 * noise[:, 3])
    return np.c_[cpu, memory, cpu * np.exp(0.15 * noise[:, 2]), disk, latency, np.ones(rows)]


def fleet(hosts):
    """Four quiet weeks. On the day after, three hosts each get one fault, hours apart."""
    with resources.as_file(resources.files("diffusum.config") / "templates/node-exporter.yaml") as path:
        watches = read_config(path).watches
    features, quiet = ("cpu", "memory", "load", "disk_used", "disk_latency", "up"), 28 * _DAY_ROWS
    times, steps = MONDAY + 60.0 * np.arange(quiet + _DAY_ROWS), []
    faults = {"up": lambda x: 0 * x, "disk_latency": lambda x: 3 * x, "disk_used": lambda x: 0 * x + 0.99}
    starts = {name: quiet + 300 * (1 + number) for number, name in enumerate(faults)}
    streams = Fleet(auto_model(features), "auto", "", None, "latch", watches)
    for host in range(hosts):
        x = quiet_host(np.random.default_rng(host), len(times))
        for name in list(faults)[host : host + 1]:
            x[starts[name] :, features.index(name)] = faults[name](x[starts[name] :, features.index(name)])
        steps += streams.stream(str(host)).steps(Chunk(x, None, None, times))[0]
    alarms = alarms_of(steps)
    critical = [event for event in alarms if event.severity == "critical"]
    delays = {
        name: min(
            (one.index - start + 1 for one in critical if one.stream == str(host) and one.index >= start), default=None
        )
        for host, (name, start) in enumerate(starts.items())
    }
    count = len(pages(times[event.index] for event in critical if event.index < quiet))
    raised = sum(one.index < quiet for one in alarms)
    return f"{count / 4:.2f} pages a week, of {raised / 4:.1f} alarms; rows until a page: {delays}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hosts", type=int, default=500)
    options = parser.parse_args()
    for budget in (None, 5, 3):
        print(f"services, budget {budget}:", services(budget), flush=True)
    print(f"{options.hosts} quiet hosts:", fleet(options.hosts))
