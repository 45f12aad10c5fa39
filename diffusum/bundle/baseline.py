"""What a stream has learned of its own normal: one row of float64 words, which can be read without its model.

    header | `own` words for each feature | habits | and if it moves: the daily pattern | the bar | signals | ranges

Signals and ranges that training added come last in their parts. They alone belong to one version of a
model, so all the rest carries over to another with the same features. The service stores these words.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from diffusum.baselines import seasonal_regression, self_starting
from diffusum.core.arrays import Floats
from diffusum.detectors import tail_model
from diffusum.detectors.ranges import excursions, ranges, signals

Kind = Literal["shared", "own", "moving"]

LEARNING, WIDTH, MOVES, TRAINED_SIGNALS, ACCEPTED, HABIT_TERMS = range(6)
OWN = HEADER_WORDS = 6
_RANGES_A_FEATURE = sum(map(len, signals.SPANS.values()))


@dataclass(frozen=True)
class Shape:
    width: int
    moves: bool
    trained_signals: int = 0
    regression_terms: int = 0

    @classmethod
    def of(cls, words: Floats) -> "Shape":
        return cls(int(words[WIDTH]), bool(words[MOVES]), int(words[TRAINED_SIGNALS]), int(words[HABIT_TERMS]))

    @cached_property
    def _habits_at(self) -> int:
        return OWN + self.width * self_starting.WORDS

    @cached_property
    def pattern_at(self) -> int:
        return self._habits_at + seasonal_regression.words(self.regression_terms, self.width)

    @cached_property
    def excursions_at(self) -> int:
        return self.pattern_at + signals.words(self.width)

    @cached_property
    def _signals_at(self) -> int:
        return self.excursions_at + excursions.HEAD_WORDS

    @cached_property
    def _ranges_at(self) -> int:
        return self._signals_at + (len(signals.KINDS) * self.width + self.trained_signals) * ranges.SIGNAL_WORDS

    @cached_property
    def words(self) -> int:
        count = _RANGES_A_FEATURE * self.width + len(excursions.TRAINED_SPANS) * self.trained_signals
        return self._ranges_at + count * ranges.RANGE_WORDS if self.moves else self.pattern_at

    def own(self, words: Floats) -> Floats:
        return words[OWN : self._habits_at].reshape(self.width, self_starting.WORDS)

    def habits(self, words: Floats) -> Floats:
        return words[self._habits_at : self.pattern_at].reshape(
            self.regression_terms, self.regression_terms + self.width
        )

    def pattern(self, words: Floats) -> Floats:
        return signals.table(words[self.pattern_at : self.excursions_at])

    def bar(self, words: Floats) -> Floats:
        return words[self.excursions_at :][: tail_model.WORDS]

    def signals(self, words: Floats) -> Floats:
        return words[self._signals_at : self._ranges_at].reshape(-1, ranges.SIGNAL_WORDS)

    def ranges(self, words: Floats) -> Floats:
        return words[self._ranges_at :].reshape(-1, ranges.RANGE_WORDS)

    def blank(self) -> Floats:
        """A stream that has seen nothing."""
        words = np.zeros(self.words)
        words[:HEADER_WORDS] = True, self.width, self.moves, self.trained_signals, False, self.regression_terms
        seasonal_regression.forget(self.habits(words))
        if self.moves:
            self.bar(words)[:] = tail_model.fresh(self.width)
        self.break_run(words)
        return words

    def break_run(self, words: Floats) -> None:
        """The next row doesn't follow on from the last: no step leads to it, and no average runs on."""
        table = self.own(words)
        table[:, self_starting.LAST] = np.nan
        table[table[:, self_starting.ROWS] >= self_starting.FIRST_ROWS, self_starting.AVERAGES :] = 0
        if self.moves:
            self.pattern(words)[signals.LAST] = np.nan

    def carried(self, old: Floats, start: Floats, same_model: bool) -> Floats:
        """`start`, a new stream of this shape, with all of `old` that still holds. Their features are read alike."""
        before = Shape.of(old)
        if same_model and before == self:
            return old.copy()
        words = start.copy()
        words[[LEARNING, ACCEPTED]] = old[[LEARNING, ACCEPTED]]
        self.own(words)[:], self.habits(words)[:] = before.own(old), before.habits(old)
        if self.moves and before.moves:
            words[self.pattern_at : self._signals_at] = old[self.pattern_at : self._signals_at]
            count = len(signals.KINDS) * self.width
            self.signals(words)[:count] = before.signals(old)[:count]
            self.ranges(words)[: _RANGES_A_FEATURE * self.width] = before.ranges(old)[: _RANGES_A_FEATURE * self.width]
        return words

    def accepted(self, old: Floats | None, watch: excursions.Watch | None) -> Floats:
        """After an operator's `accept`: the baseline is learned anew from the next rows.

        Its habits stay. A moving stream keeps its daily pattern and its bar too, and the ranges of features that
        are where they were.
        """
        words = self.blank()
        if old is not None:
            self.habits(words)[:] = self.habits(old)
        if old is not None and watch is not None:
            outside = ranges.outside(self.signals(old), self.ranges(old), watch.plan)
            moved = np.isin(np.arange(self.width), watch.groups[outside])
            if not moved.any():
                return old.copy()
            words[self.pattern_at :] = old[self.pattern_at :]
            self.own(words)[~moved] = self.own(old)[~moved]
            anew = np.r_[np.tile(moved, len(signals.KINDS)), np.ones(self.trained_signals, bool)]
            self.signals(words)[anew] = 0
        words[ACCEPTED] = True
        return words


def reordered(words: Floats, order: Sequence[int]) -> Floats:
    """The same words, for features in another order: feature j of the result is `order[j]` of `words`."""
    shape, result = Shape.of(words), words.copy()
    shape.own(result)[:] = shape.own(words)[order]
    shape.habits(result)[:, shape.regression_terms :] = shape.habits(words)[:, shape.regression_terms :][:, order]
    if shape.moves:
        shape.pattern(result)[:] = shape.pattern(words)[:, order]
        at = 0
        for kind, spans in signals.SPANS.items():
            of_kind, count = slice(kind * shape.width, (kind + 1) * shape.width), shape.width * len(spans)
            shape.signals(result)[of_kind] = shape.signals(words)[of_kind][order]
            by_feature = shape.ranges(words)[at : at + count].reshape(shape.width, len(spans), -1)
            shape.ranges(result)[at : at + count] = by_feature[order].reshape(count, -1)
            at += count
    return result


@dataclass(frozen=True)
class Baseline:
    """A model's part in its streams' baselines."""

    kind: Kind
    typical: self_starting.Typical
    sources: dict[str, int]
    """The streams that training knew, each with its row of `starts`."""
    starts: Floats
    """[sources + 1, words]. The last is for any other stream; a shared model has none."""

    def start(self, stream: str) -> Floats | None:
        return None if self.kind == "shared" else np.array(self.starts[self.sources.get(stream, -1)])
