"""A model's card in plain words: what `train` ends with, and `inspect` begins with."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from diffusum.core import durations
from diffusum.events import describe_features

if TYPE_CHECKING:
    from diffusum.bundle.manifest import LeftOut, ModelCard

_BASELINES = {
    "shared": "All streams have one normal, and a lasting change stays in alarm until it ends or you accept it.",
    "own": "Each stream learns its own normal, and a lasting change stays in alarm until it ends or you accept it.",
    "moving": "Each stream's normal follows it: a mild change is one alarm and is then adapted to, "
    "a gross one after a day, and a feature that has stopped never.",
}
_KINDS = {"counter": "a counter, watched as its rate", "angle": "an angle", "category": "a category"}
_WHY = {
    "sentinel": "the logger's code",
    "glitch": "a glitch to",
    "incident": "an incident, out to",
    "stuck": "stuck at",
}
_MOST_SHOWN = 3


def summary(card: "ModelCard") -> Iterator[str]:
    yield from _columns(card)
    yield from _normal(card)
    yield from _left_out(card)
    yield from performance(card)


def performance(card: "ModelCard") -> Iterator[str]:
    """The lines that a person acts on: the baseline, the false-alarm rate, the delays and the warnings."""
    measured, spacing_s = card.measured_up_to_arl, card.reading.spacing_s
    yield _baseline(card)
    if _is_self_calibrating(card):
        basis = "each stream calibrates itself as it runs"
    elif not measured:
        basis = "set by the theory's bound, since held-out normal rows hardly ever raised the statistic"
    else:
        basis = "measured on held-out rows" if card.arl <= measured else f"extrapolated from {measured:,.0f}"
    yield f"False alarms: one in {card.arl:,.0f} rows{durations.aside(card.arl, spacing_s)} of a stream; {basis}."
    for rows, check in (("training", card.training.on_own_rows), ("held-out", card.training.on_held_out_rows)):
        if check:
            alarms = f"{check.alarms:,} {'alarm' if check.alarms == 1 else 'alarms'} ({check.due:,.1f} due)"
            share = check.rows_in_alarm / check.rows
            yield f"Checked on {check.rows:,} {rows} rows: {alarms}, and in alarm on {share:.1%} of them."
    if card.training.step_delays:
        delays = ", ".join(f"{_rows(delay, spacing_s)} for {size}" for size, delay in card.training.step_delays.items())
        yield f"Expected delay, for a step in a typical feature: {delays}."
    for change in card.changes:
        features = f"; it shows as {describe_features(change.signature)}" if change.signature else ""
        yield f"Expected delay, for {change.name!r}: {_rows(change.expected_delay, spacing_s)}{features}."
    for warning in card.training.warnings:
        yield f"Warning: {warning}"


def thresholds(card: "ModelCard") -> Iterator[str]:
    from diffusum.detectors.thresholds import threshold_for

    if not _is_self_calibrating(card):
        yield f"\n{'ARL':>13}  threshold"
        for arl in (10**power for power in range(2, 8)):
            basis = "measured" if arl <= card.measured_up_to_arl else "extrapolated"
            yield f"{arl:>13,}  {threshold_for(card.calibration.table, arl):>9.2f}  {basis}"


def _is_self_calibrating(card: "ModelCard") -> bool:
    from diffusum.detectors.rules import RULES

    return RULES[card.baseline.kind].self_calibrating


def describe_left_out(one: "LeftOut") -> str:
    rows = f"row {one.first}" if one.first == one.last else f"rows {one.first} to {one.last}"
    return f"{rows} of {_some(one.columns)}{f' in {one.file}' if one.file else ''} ({_WHY[one.why]} {one.value:.10g})"


def _columns(card: "ModelCard") -> Iterator[str]:
    columns = card.reading.columns
    watched = [name for name in card.features if not (name in columns and columns[name].context)]
    yield f"Columns used ({len(watched)}): {', '.join(watched)}."
    if unused := card.training.unused_columns:
        yield f"Columns not used: {', '.join(f'{name} ({why})' for name, why in unused.items())}."
    kinds = [
        f"{name} as {_KINDS[column.kind]}" + (f" ({_some(column.values)})" if column.values else "")
        for name, column in columns.items()
        if column.kind != "number"
    ]
    if kinds:
        yield f"Read {'; '.join(kinds)}. --kind COL=number|counter|angle|category says otherwise."


def _normal(card: "ModelCard") -> Iterator[str]:
    reading, on = card.reading, []
    if contexts := [name for name, column in reading.columns.items() if column.context]:
        on.append(f"{_some(contexts)} (not watched, unless it takes a value that training never saw)")
    if patterned := [name for name, column in reading.columns.items() if column.pattern]:
        weekly = any(column.pattern == "weekly" for column in reading.columns.values())
        if reading.cycle_rows:
            when = f"a cycle of {reading.cycle_rows:,.6g} rows{' and one of seven of those' * weekly}"
        else:
            zone = reading.timezone or "as the times are written, or else UTC; --timezone follows daylight saving"
            when = f"the time of day{' and the day of the week' * weekly} ({zone})"
        on.append(f"{when}, in {_some(patterned)}")
    if on:
        yield f"Normal depends on {', and on '.join(on)}."
    if card.modes > 1:
        yield "The rows have several modes, so each is judged by the normal rows most like it."
    if card.curved:
        yield f"Learned as curved functions of the other columns: {_some(card.curved)}."
    for job in card.training.jobs:
        yield f"A job is expected {job.when}, in {_some(job.columns)}. Values of its usual size are not judged then."


def _left_out(card: "ModelCard") -> Iterator[str]:
    count, found = card.training.rows_left_out, card.training.left_out
    if found:
        longest = sorted(found, key=lambda one: one.first - one.last)[:_MOST_SHOWN]
        more = "; `diffusum inspect` lists the others" if len(found) > _MOST_SHOWN else ""
        yield (
            f"Left out as not normal: {count:,} {'row' if count == 1 else 'rows'}: "
            f"{'; '.join(map(describe_left_out, longest))}{more}. --keep-outliers learns them too."
        )
    for name, column in card.reading.columns.items():
        if column.spikes:
            yield f"In {name}, a lone spike like those will be passed over."
        if column.sentinels:
            yield f"In {name}, {_some([f'{value:.10g}' for value in column.sentinels])} will be taken as missing."


def _baseline(card: "ModelCard") -> str:
    baseline, known = card.baseline, card.baseline.known_sources
    because = f", since {baseline.reason}" if baseline.reason else ""
    text = f"Baseline: {baseline.kind}{because}. {_BASELINES[baseline.kind]}"
    if known and baseline.by:
        text += f" A stream named as one of the {known:,} in {baseline.by!r} starts from its rows here."
    elif baseline.kind != "shared" and card.training.rows and not known:
        text += " Every stream starts as this source; train with --by if they are different units."
    return text


def _rows(delay: float | None, spacing_s: float | None) -> str:
    if delay is None:
        return "too long to measure"
    return f"{delay:g} {'row' if delay == 1 else 'rows'}{durations.aside(delay, spacing_s)}"


def _some(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 6 else f"{', '.join(names[:5])} and {len(names) - 5} more"
