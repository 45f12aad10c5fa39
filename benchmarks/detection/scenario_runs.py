"""For each scenario, the seeds on which its events are right: for `auto`, and for a `moving` model.

The model is trained on the scenario's lead-in, and watches the rows after it.
"""

import argparse
from fnmatch import fnmatchcase

import numpy as np
from msgspec.structs import replace

from benchmarks.detection.scenario_judges import ARL, Run
from benchmarks.detection.scenarios import SCENARIOS
from diffusum import Detector, InputError, TrainingError

MODELS = ("auto", "moving")
SEEDS = 5
_MOST_EVENTS_SHOWN = 14


def _table(times, columns, rows):
    return {name: x[rows] for name, x in (columns | ({} if times is None else {"time": times})).items()}


def _one_at_a_time(detector, table):
    for values in np.column_stack(list(table.values())).tolist():
        row = {name: value for name, value in zip(table, values, strict=True) if not np.isnan(value)}
        time = row.pop("time", None)
        yield from detector.update(row, time=time)


def _events(scenario, model, times, columns):
    """Their rows count from the scenario's first, also for a model that was trained on some."""
    options, first = {"arl": ARL} | scenario.options, 0 if model == "auto" else scenario.lead_in
    if model == "auto":
        detector = Detector.load("auto", **options)
    else:
        timezone = options.pop("timezone", None)
        detector = Detector(baseline=model, **options).fit(_table(times, columns, slice(first)), timezone=timezone)
    table = _table(times, columns, slice(first, None))
    events = _one_at_a_time(detector, table) if scenario.by_row else detector.update_many(table)
    return [replace(event, index=event.index + first, onset=event.onset + first) for event in events]


def play(scenario, model, seed):
    def run_of(generate, control=None):
        times, columns = generate(seed)
        return Run(times, columns, _events(scenario, model, times, columns), control)

    return run_of(scenario.generate, scenario.control and run_of(scenario.control))


def _timeline(run):
    def told(alarm):
        end, features = run.end_of(alarm), ", ".join(f"{one.name} {one.direction}" for one in alarm.features)
        return f"{alarm.index} {features}" + (f" ({end.reason} {end.index})" if end else " (open)")

    alarms = [event for event in run.events if event.type == "alarm"]
    more = len(alarms) - _MOST_EVENTS_SHOWN
    return ("; ".join(map(told, alarms[:_MOST_EVENTS_SHOWN])) or "none") + f"; and {more} more" * (more > 0)


def failures(name, model, seeds=SEEDS):
    """A description of each seed that goes wrong."""
    scenario, found = SCENARIOS[name], []
    for seed in range(seeds):
        try:
            run = play(scenario, model, seed)
        except (InputError, TrainingError) as error:
            found.append(f"seed {seed}: the rows were refused: {error}")
            continue
        if faults := scenario.faults(run):
            found.append(f"seed {seed}: {'; '.join(faults)}. Alarms: {_timeline(run)}")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=["*"], help="names or globs; by default all")
    parser.add_argument("--model", choices=MODELS, help="by default both")
    parser.add_argument("--seeds", type=int, default=SEEDS, help="how many, from 0; by default %(default)s")
    parser.add_argument("--why", action="store_true", help="say what went wrong with each seed")
    parser.add_argument("--list", action="store_true", help="only list the scenarios")
    options = parser.parse_args()
    if unknown := [glob for glob in options.scenarios if not any(fnmatchcase(name, glob) for name in SCENARIOS)]:
        parser.error(f"no scenario matches {unknown[0]!r}; --list gives their names")
    for name in (name for name in SCENARIOS if any(fnmatchcase(name, glob) for glob in options.scenarios)):
        if options.list:
            print(name)
            continue
        for model in [options.model] if options.model else MODELS:
            if model == "auto" or SCENARIOS[name].lead_in:
                wrong = failures(name, model, options.seeds)
                line = f"{name:36} {model:7} {options.seeds - len(wrong)} of {options.seeds}"
                print(line, *(wrong if options.why else ()), sep="\n    ", flush=True)
