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
    known: int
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
    known: int = 0  # the members for known changes
    terms: int = 0  # of the seasonal regression

    @classmethod
    def of(cls, learned: Floats) -> "Shape":
        header = header_of(learned)
        return cls(list(RULES)[header.kind], int(header.width), int(header.known), int(header.terms))

    @property
    def schema(self) -> Schema:
        return _schema(self)

    def features(self, learned: Floats) -> NDArray[Any]:
        return self.schema.view(learned, "baseline.features")

    def weights(self, learned: Floats) -> Floats:
        return self.schema.view(learned, "regression.weights").reshape(self.width, self.terms)

    def blank(self) -> Floats:
        """A stream that has seen nothing."""
        self._describe(learned := self.schema.blank())
        tuning = self.schema.view(learned, "baseline")[0]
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
        self.schema.carry(learned, old, before.schema, order, same_model)
        self._describe(learned)
        if before.kind == self.kind:
            RULES[self.kind].reorder(learned, self.schema, order)
        return learned

    def _describe(self, learned: Floats) -> None:
        header = header_of(learned)
        header.kind, header.width, header.known, header.terms = list(RULES).index(self.kind), *self[1:]


@lru_cache(maxsize=1024)
def _schema(shape: Shape) -> Schema:
    of_rule = RULES[shape.kind].learned_sections(shape.width, shape.known)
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
