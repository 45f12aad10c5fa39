"""What a stopping rule is. To add one, subclass `StoppingRule` in a file of its own and name it in `rules.py`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from diffusum.baselines.self_starting import Standardised
from diffusum.core.arrays import Floats
from diffusum.core.replay import Run, directly
from diffusum.core.schema import Schema, Section, Spans
from diffusum.core.segments import Segments
from diffusum.core.state import Streams
from diffusum.detectors.incidents import Scan
from diffusum.detectors.members import Members
from diffusum.events import Feature
from diffusum.preprocess.preprocessor import Preprocessed


class Scored(NamedTuple):
    """What the stages before the rule made of n rows."""

    z: Floats  # [n, K]
    preprocessed: Preprocessed
    standardised: Standardised | None


class Attribution(NamedTuple):
    change: int
    features: list[Feature]
    statistic: float


@dataclass(frozen=True)
class StoppingRule(ABC):
    members: Members
    names: Sequence[str]  # of the features
    signatures: Sequence[list[Feature]]  # the features in which each known change differed from normal
    width: int
    lags: int
    min_rows: int
    version: int = 1

    self_calibrating: ClassVar[bool] = False
    """Its statistic is the logarithm of a run length, so training need not calibrate a threshold."""
    most_incidents: ClassVar[int]
    """That a stream can have open at once."""

    @property
    @abstractmethod
    def sections(self) -> dict[str, Section]:
        """Its part of a stream's state, which starts afresh at a reset."""

    @property
    def reads_scores(self) -> bool:
        """Whether `scan` has any use for Z."""
        return True

    @staticmethod
    def learned_sections(width: int, known: int) -> dict[str, Section]:
        """Its part of what a stream has learned, which outlives a reset."""
        return {}

    @staticmethod  # noqa: B027
    def reorder(learned: Floats, schema: Schema, order: Sequence[int]) -> None:
        """The features' shares of `learned` have been put in a new order. Mend whatever refers to their places."""

    @abstractmethod
    def weigh(self, z: Floats, trust: Floats, run: Run = directly) -> None:
        """Discount, in place, the Z of rows whose baseline had seen little."""

    @abstractmethod
    def scan(self, scored: Scored, streams: Streams, at: Spans, segments: Segments, run: Run = directly) -> Scan:
        """Advance the streams over the rows, and tell `incidents` of each alarm and its end. Z is used up."""

    @abstractmethod
    def explain(self, scan: Scan, t: int, threshold: float, rows: int) -> Attribution:
        """What the alarm at row t was about. `rows` have come since its onset."""

    @abstractmethod
    def accept(self, old: Streams, new: Streams, schemas: tuple[Schema, Schema]) -> None:
        """An operator has declared one stream's present normal. Give `new`, which is blank, what it keeps of `old`."""

    def counters(self, stream: Streams, schemas: tuple[Schema, Schema]) -> list[str]:
        """The features that the stream has by itself taken for counters."""
        return []

    def declare_kinds(self, stream: Streams, schema: Schema, kinds: Mapping[str, str | None]) -> None:  # noqa: B027
        """By feature: `counter`, `gauge`, or None to leave it to the stream. `schema` is of what it has learned."""

    def mark_fault(self, stream: Streams, schemas: tuple[Schema, Schema], index: int) -> None:  # noqa: B027
        """An operator has called the incident that alarmed at that row a fault. Undo whatever it has taught."""
