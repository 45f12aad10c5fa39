"""A watch names some streams, and gives their settings and the rules for their features."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from diffusum.core import durations

Duration = str | float
"""As in 90s or 7d. A bare number is seconds."""


class Rule(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Which changes of a feature raise an alarm."""

    direction: Annotated[Literal["up", "down", "both"] | None, Meta(description="Only a change this way.")] = None
    min_change: Annotated[
        float | str | None, Meta(description="Only a change this large: in the feature's units, or as in 10%.")
    ] = None
    lasting: Annotated[Duration | None, Meta(description="Only a change that has lasted so long.")] = msgspec.field(
        default=None, name="for"
    )
    min: Annotated[float | None, Meta(description="A value below this is an alarm, whatever is normal.")] = None
    max: Annotated[float | None, Meta(description="A value above this is an alarm, whatever is normal.")] = None
    kind: Annotated[Literal["counter", "gauge"] | None, Meta(description="For `auto`, in place of its own guess.")] = (
        None
    )
    ignore: Annotated[bool | None, Meta(description="Don't watch it.")] = None


class Watch(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A stream belongs to the first watch that matches it. A setting made on the stream itself wins."""

    name: str
    streams: Annotated[str | None, Meta(description="A glob on the stream's id, as in web-*.")] = None
    match: Annotated[dict[str, str], Meta(description="Labels that the stream must have. A value is a glob.")] = {}
    model: str | None = None
    timezone: Annotated[str | None, Meta(description="For `auto`: an IANA name, as in Europe/Berlin.")] = None
    arl: Annotated[float | None, Meta(description="Mean rows between false alarms, for each stream.")] = None
    false_alarm_every: Annotated[Duration | None, Meta(description="The same as a time, as in 7d.")] = None
    pages_per_week: Annotated[
        float | None, Meta(description="For the whole watch. Only its strongest alarms are then critical.")
    ] = None
    adapt_after: Annotated[str | None, Meta(description="When a gross change becomes normal: 2h, 1d or never.")] = None
    silent_after: Annotated[
        Duration | None, Meta(description="How long without rows makes a `silent` event, or never.")
    ] = None
    labels: Annotated[dict[str, str], Meta(description="Added to its streams' events.")] = {}
    export: bool = False
    features: Annotated[dict[str, Rule], Meta(description="Rules, by a glob on the feature's name.")] = {}


class Selector(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Some streams: those that meet all of its conditions."""

    watch: str | None = None
    streams: str | None = None
    match: dict[str, str] = {}

    def selects(self, stream: str, labels: Mapping[str, str], watch: str | None) -> bool:
        return self.watch in (None, watch) and _matches(self.streams, self.match, stream, labels)


def watch_for(watches: Sequence[Watch], stream: str, labels: Mapping[str, str]) -> Watch | None:
    return next((watch for watch in watches if _matches(watch.streams, watch.match, stream, labels)), None)


def _matches(glob: str | None, match: Mapping[str, str], stream: str, labels: Mapping[str, str]) -> bool:
    return (glob is None or fnmatchcase(stream, glob)) and all(
        name in labels and fnmatchcase(labels[name], value) for name, value in match.items()
    )


def rule_for(rules: Mapping[str, Rule], feature: str) -> Rule:
    """Each key comes from the first glob that matches and has it.

    >>> rule_for({"lat*": Rule(direction="up"), "*": Rule(direction="down", max=2.0)}, "latency").direction
    'up'
    """
    matching = [msgspec.structs.astuple(rule) for glob, rule in rules.items() if fnmatchcase(feature, glob)]
    return Rule(*(next((one for one in key if one is not None), None) for key in zip(*matching, strict=True)))


def seconds(length: Duration) -> float:
    """0 for `never`."""
    return 0.0 if length == "never" else durations.parse(length) if isinstance(length, str) else length


def least_change(rule: Rule) -> tuple[float, float]:
    """In the feature's units, and as a share of its expected value. It raises ValueError for any other text.

    >>> least_change(Rule(min_change="10%")), least_change(Rule(min_change=0.5))
    ((0.0, 0.1), (0.5, 0.0))
    """
    text = str(rule.min_change or 0).strip()
    return (0.0, float(text[:-1]) / 100) if text.endswith("%") else (float(text), 0.0)
