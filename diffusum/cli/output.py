"""How events, model cards and progress are shown. Results go to standard output, the rest to standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import msgspec
from rich.console import Console
from rich.text import Text

from diffusum.events import Event, describe_features

if TYPE_CHECKING:
    from diffusum.manifest import ModelCard
    from diffusum.replay import Fleet
    from diffusum.tables import Table

_BASELINES = {
    "shared": "All streams have one normal, and a lasting change stays in alarm until it ends or you accept it.",
    "own": "Each stream learns its own normal, and a lasting change stays in alarm until it ends or you accept it.",
    "moving": "Each stream's normal follows it: a lasting change is one alarm and is then adapted to, "
    "and a slow enough fault raises none.",
}


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def note_reading(table: "Table") -> None:
    for text in table.notes:
        note(f"{table.name}: {text}")


def note_streams(fleet: "Fleet") -> None:
    """Which streams had no normal to start from, and which still have none."""
    known = fleet.only.model.baseline.sources
    if known and (new := [replay.stream for replay in fleet.streams if replay.stream not in known]):
        mend = "" if fleet.named else " If training knew it by another name, give that with --stream."
        note(f"Training did not know {_some(new)}, so its normal was learned from its own first rows.{mend}")
    if learning := [replay.stream for replay in fleet.streams if replay.learning]:
        note(f"Still learning, so only gross changes would have alarmed: {_some(learning)}.")


def _some(streams: list[str]) -> str:
    return ", ".join(streams[:5]) + (f" and {len(streams) - 5:,} more" if len(streams) > 5 else "")


def print_json(value: object) -> None:
    print(msgspec.json.encode(value).decode(), flush=True)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal, and a line for each stage elsewhere."""
    console = Console(stderr=True)
    if console.is_terminal:
        with console.status("Starting") as status:
            yield lambda stage: status.update(Text(stage))
    else:
        yield note


def print_event(event: Event, as_json: bool, prefix: str = "") -> None:
    if as_json:
        print_json(event)
    else:
        print(prefix + describe_event(event), flush=True)


def describe_event(event: Event) -> str:
    at = f"row {event.index}" + (f" ({event.time})" if event.time is not None else "")
    if event.type == "cleared":
        return f"cleared at {at}: {event.change}, {event.reason}"
    if event.type == "silent":
        return f"SILENT after {event.index} rows ({event.time})"
    return f"ALARM at {at}: {event.change} since row {event.onset}; {describe_features(event.features)}"


def _rows(delay: float | None) -> str:
    return "too long to measure" if delay is None else "1 row" if delay == 1 else f"{delay:g} rows"


def describe_columns(card: "ModelCard") -> Iterator[str]:
    yield f"Columns used ({len(card.features)}): {', '.join(card.features)}."
    if unused := card.training.unused_columns:
        yield f"Columns not used: {', '.join(f'{name} ({why})' for name, why in unused.items())}."


def describe_baseline(card: "ModelCard") -> str:
    baseline = card.baseline
    because = f", since {baseline.reason}" if baseline.reason else ""
    text = f"Baseline: {baseline.kind}{because}. {_BASELINES[baseline.kind]}"
    if baseline.known_sources and baseline.by:
        text += (
            f" A stream named as one of the {baseline.known_sources:,} in {baseline.by!r} starts from its rows here."
        )
    elif baseline.kind != "shared" and card.training.rows and not baseline.known_sources:
        text += " Every stream starts as this source; train with --by if they are different units."
    return text


def describe_model(card: "ModelCard") -> Iterator[str]:
    """The lines that a person acts on: the false-alarm rate, the delays and the warnings."""
    measured = card.measured_up_to_arl
    yield describe_baseline(card)
    if card.baseline.kind == "moving":
        basis = "each stream calibrates itself as it runs"
    elif not measured:
        basis = "set by the theory's bound, since held-out normal rows hardly ever raised the statistic"
    else:
        basis = "measured on held-out rows" if card.arl <= measured else f"extrapolated from {measured:,.0f}"
    yield f"False alarms: one in {card.arl:,.0f} rows of a stream, at threshold {card.threshold:.2f} ({basis})."
    if card.training.step_delays:
        delays = ", ".join(f"{_rows(delay)} for {size}" for size, delay in card.training.step_delays.items())
        yield f"Expected delay, for a step in a typical feature: {delays}."
    for change in card.changes:
        features = f" ({describe_features(change.signature)})" if change.signature else ""
        yield f"Expected delay, for {change.name!r}: {_rows(change.expected_delay)}{features}."
        for learned in change.statistics:
            yield f"  chose for the {learned.reads}: {learned.chosen}"
    for warning in card.training.warnings:
        yield f"Warning: {warning}"
