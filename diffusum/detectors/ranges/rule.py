"""The ranges as a stopping rule."""

from functools import cached_property

import numpy as np

from diffusum.baselines.self_starting import LARGEST_VALUE
from diffusum.core.arrays import Floats
from diffusum.core.schema import Schema, Section, Spans, struct
from diffusum.core.segments import Segments
from diffusum.core.state import Streams
from diffusum.detectors.incidents import MOST_INCIDENTS, Scan
from diffusum.detectors.members import FIRST_KNOWN
from diffusum.detectors.ranges import attribution, excursions, ranges, signals
from diffusum.detectors.ranges.excursions import TRAINED_SPANS, Episode, Reference, Watch
from diffusum.detectors.ranges.ranges import RANGE_WORDS, SIGNAL_WORDS
from diffusum.detectors.rule import Attribution, Scored, StoppingRule
from diffusum.detectors.tail_model import Tail

_GRID = 2.0**20  # as for CUSUM: far coarser than the rounding that differs between batch sizes
_LEAST_TRUST = 0.5  # before which a stream's centre and spread are too rough for the trained signals


@struct
class Last:
    last: float = np.nan


class Ranges(StoppingRule):
    self_calibrating = True

    @cached_property
    def sections(self) -> dict[str, Section]:
        groups = Section(float, self.width + len(self.signatures))
        return {"involved": groups, "ages": groups, "references": Section(Reference, MOST_INCIDENTS)}

    @staticmethod
    def learned_sections(width: int, members: int) -> dict[str, Section]:
        def of_features(words: int) -> Section:
            return Section(float, words * width, per_feature=True)

        return {
            "hour": Section(float),
            "pattern.0": Section(Last, width, per_feature=True),
            **{f"pattern.{row}": of_features(1) for row in range(1, signals.TABLE_ROWS)},
            "tail": Section(Tail),
            "episode": Section(Episode),
            **{f"signals.{kind}": of_features(SIGNAL_WORDS) for kind in signals.KINDS},
            "signals": Section(float, members * SIGNAL_WORDS, trained=True),
            **{f"ranges.{kind}": of_features(len(spans) * RANGE_WORDS) for kind, spans in signals.SPANS.items()},
            "ranges": Section(float, members * len(TRAINED_SPANS) * RANGE_WORDS, trained=True),
        }

    @cached_property
    def _watch(self) -> Watch:
        change, feature = self.members.change, self.members.feature
        groups = np.where(change >= FIRST_KNOWN, self.width + change - FIRST_KNOWN, feature)
        return Watch.of(self.width, groups, self.min_rows + max(self.lags, 1) if self.min_rows > 1 else 1)

    def weigh(self, z: Floats, trust: Floats) -> None:
        z[trust < _LEAST_TRUST] = np.nan

    def scan(self, scored: Scored, streams: Streams, at: Spans, segments: Segments) -> Scan:
        (z, read, standardised), learned = scored, streams.learned
        assert standardised and learned is not None
        values, means, spreads = signals.derive(
            standardised.unexplained, read.wall_seconds, read.breaks, learned, at["hour"][0], segments, z.shape[1]
        )
        if not read.regressors.terms.size:  # what the hour usually holds is the better expectation
            np.copyto(standardised.means, means, where=~np.isnan(means))
            np.copyto(standardised.spreads, spreads, where=~np.isnan(means))
        if z.shape[1]:
            values[:, -z.shape[1] :] = np.rint(z.clip(-LARGEST_VALUE, LARGEST_VALUE) * _GRID) / _GRID
        scan = Scan.empty(np.empty((len(values), 2 * values.shape[1])), len(segments.owners))
        tables = (at["signals.0"][0], at["signals"][1]), (at["ranges.0"][0], at["ranges"][1])
        spans = (*map(at.__getitem__, (*self.sections, "tail", "episode")), *tables)
        excursions.scan(values, streams.states, learned, spans, segments, self._watch, scan)
        return scan

    def explain(self, scan: Scan, t: int, threshold: float, rows: int) -> Attribution:
        ratios, values = np.split(scan.evidence[t], 2)
        return Attribution(
            *attribution.explain(ratios, values, self._watch, self.names, self.signatures), float(scan.path[t])
        )

    def accept(self, old: Streams, new: Streams, schemas: tuple[Schema, Schema]) -> None:
        """The stream keeps its daily pattern and its tail, and the ranges of features that are where they were."""
        assert old.learned is not None and new.learned is not None
        schema, at, watch = schemas[1], schemas[1].at, self._watch
        heads = old.learned[at["signals.0"][0] : at["signals"][1]].reshape(-1, SIGNAL_WORDS)
        outside = ranges.outside(heads, old.learned[at["ranges.0"][0] :].reshape(-1, RANGE_WORDS), watch.plan)
        moved = np.isin(np.arange(self.width), watch.groups[outside])
        start = at["hour"][0] * moved.any()
        new.learned[start:] = old.learned[start:]
        schema.view(new.learned, "baseline.features")[~moved] = schema.view(old.learned, "baseline.features")[~moved]
        for kind in signals.KINDS:
            schema.view(new.learned, f"signals.{kind}").reshape(self.width, -1)[moved] = 0
        schema.view(new.learned, "signals")[:] *= not moved.any()
