"""What a stream has learned of its own normal: its baseline's sections and its rule's, in one row of words.

It outlives the stream's state, and can be read without its model. All but its `trained` sections carry over to
another model that reads the features alike.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from diffusum.baselines import self_starting
from diffusum.baselines.self_starting import Typical
from diffusum.core.arrays import Floats
from diffusum.core.schema import VERSION, Schema, Section, struct
from diffusum.detectors.rules import RULES, Kind


@struct
class Header:
    version: int = VERSION
    kind: int
    width: int
    members: int
    terms: int
    learning: bool = True
    accepted: bool


def header_of(learned: Floats) -> Header:
    return cast(Header, np.frombuffer(learned.data, Header, 1)[0])


def headers_of(learned: Floats) -> Any:
    """Of many streams, to read or write a field of all."""
    return np.ndarray(len(learned), Header, learned.data, strides=learned.strides[:1])


class Shape(NamedTuple):
    kind: Kind
    width: int
    members: int = 0
    terms: int = 0  # of the seasonal regression

    @classmethod
    def of(cls, learned: Floats) -> "Shape":
        header = header_of(learned)
        return cls(list(RULES)[header.kind], int(header.width), int(header.members), int(header.terms))

    @property
    def schema(self) -> Schema:
        return _schema(self)

    def features(self, learned: Floats) -> NDArray[Any]:
        return self.schema.view(learned, "baseline.features")

    def weights(self, learned: Floats) -> Floats:
        return self.schema.view(learned, "regression.weights").reshape(self.width, self.terms)

    def blank(self) -> Floats:
        """A stream that has seen nothing."""
        learned = self.schema.blank()
        header, tuning = header_of(learned), self.schema.view(learned, "baseline")[0]
        header.kind, header.width, header.members, header.terms = list(RULES).index(self.kind), *self[1:]
        self.schema.view(learned, "regression.covariance")[:: self.terms + 1] = tuning.prior_variance
        return learned

    def break_run(self, learned: Floats) -> None:
        """The next row doesn't follow on from the last: no step leads to it, and no average runs on."""
        self.features(learned)["averages"] = 0
        for name, section in self.schema.sections.items():
            if section.per_feature and "last" in (np.dtype(section.kind).names or ()):
                self.schema.view(learned, name)["last"] = np.nan

    def carried(self, old: Floats, start: Floats, order: Sequence[int], same_model: bool) -> Floats:
        """`start`, a new stream of this shape, with all of `old` that still holds. Feature j was `order[j]` there."""
        learned, before = start.copy(), Shape.of(old)
        for name in self.schema.sections.keys() & before.schema.sections.keys() - {"learned"}:
            section, items = self.schema.sections[name], before.schema.view(old, name)
            if len(items) and (not section.trained or (same_model and before == self)):
                items = items.reshape(before.width, -1)[list(order)].ravel() if section.per_feature else items
                self.schema.view(learned, name)[:] = items
        header_of(learned).learning, header_of(learned).accepted = header_of(old).learning, header_of(old).accepted
        return learned


@lru_cache(maxsize=1024)
def _schema(shape: Shape) -> Schema:
    of_rule = RULES[shape.kind].learned_sections(shape.width, shape.members)
    return Schema({"learned": Section(Header)} | self_starting.sections(shape.width, shape.terms) | of_rule)


class Baseline(NamedTuple):
    """A model's part in its streams' baselines."""

    kind: Kind
    typical: Typical
    sources: dict[str, int]  # the streams that training knew, each with its row of `starts`
    starts: Floats  # [sources + 1, words]; the last is for any other stream, and a shared model has none

    @property
    def moves(self) -> bool:
        return self.kind == "moving"

    def start(self, stream: str) -> Floats | None:
        return None if self.kind == "shared" else np.array(self.starts[self.sources.get(stream, -1)])
