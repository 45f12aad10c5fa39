"""The self-scaling bank as a stopping rule: its state, what an alarm is about, and what operators' answers do."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from diffusum.core.arrays import Floats, Ints, clipped, lean
from diffusum.core.replay import Run, assign, directly
from diffusum.core.schema import NEW, Schema, Section, Spans
from diffusum.core.segments import Segments
from diffusum.core.state import Streams
from diffusum.detectors import members
from diffusum.detectors.attribution import rank_features
from diffusum.detectors.incidents import Scan
from diffusum.detectors.members import DIRECTIONS, DOWN, FIRST_KNOWN, NARROWER, RELATED, STUCK, UP, WIDER
from diffusum.detectors.rule import Attribution, Scored, StoppingRule
from diffusum.detectors.self_scaling import alarms, bank, recovery, scan
from diffusum.detectors.self_scaling.bank import JUMP, LEVEL, REPEAT, RESIDUAL, SEASONAL, SIGNAL_OF, STEP, STEP_SIZE
from diffusum.detectors.self_scaling.counters import Counter
from diffusum.detectors.self_scaling.features import Feature, weigh
from diffusum.detectors.self_scaling.recovery import Excursion
from diffusum.detectors.self_scaling.relations import GROUP, Relation

# What each side of a signal means.
_DIRECTIONS = {
    LEVEL: (UP, DOWN),
    SEASONAL: (UP, DOWN),
    STEP: (UP, DOWN),
    JUMP: (UP, DOWN),
    STEP_SIZE: (WIDER, NARROWER),
    RESIDUAL: (RELATED, RELATED),
    REPEAT: (STUCK, STUCK),
}
_DIRECTION_OF = np.array([_DIRECTIONS[signal] for signal in SIGNAL_OF]).ravel()
_GRID = 2.0**20  # far coarser than the rounding of Z that differs between batch sizes
_Z_LIMIT = 1e6
_LEAST_TRUST = 0.5  # before which a stream's centre and spread are too rough for a known change's Z
_RIVAL = 0.5  # a known change is named if its sum is this part of the largest
_ONE_FEATURE = Schema({"feature": Section(Feature)})
_BLANK: Any = _ONE_FEATURE.view(_ONE_FEATURE.blank(), "feature")


class SelfScaling(StoppingRule):
    self_calibrating = True
    most_incidents = alarms.MOST_INCIDENTS

    @cached_property
    def sections(self) -> dict[str, Section]:
        return {
            "alarms": Section(alarms.State),
            "excursions": Section(Excursion, self.width, per_feature=True),
            "known.excursions": Section(Excursion, len(self.members.known), trained=True),
        }

    @property
    def reads_scores(self) -> bool:
        return bool(len(self.members.known))

    @staticmethod
    def learned_sections(width: int, known: int) -> dict[str, Section]:
        return {
            "stream": Section(scan.Stream),
            "counters": Section(Counter, width, per_feature=True),
            "relations": Section(Relation, width, per_feature=True),
            "features": Section(Feature, width, per_feature=True),
            "known.features": Section(Feature, known, trained=True),
        }

    @staticmethod
    def reorder(learned: Floats, schema: Schema, order: Sequence[int]) -> None:
        """A relation's columns follow its partners. Its weights are fitted again if one of those has gone."""
        relations, sources = schema.view(learned, "relations"), np.full(len(order) + GROUP, NEW)
        sources[: len(order)] = order
        for j, relation in enumerate(relations):
            partners = sources[j - j % GROUP :][:GROUP]
            kept, used = (
                (partners != NEW) & (partners // GROUP == order[j] // GROUP),
                np.count_nonzero(relation.weights),
            )
            relation.covariances, relation.weights = (
                row[partners % GROUP] * kept for row in (relation.covariances, relation.weights)
            )
            relation.weights *= np.count_nonzero(relation.weights) == used

    def weigh(self, z: Floats, trust: Floats, run: Run = directly) -> None:
        run(_silence_untrusted, z, trust)

    def scan(self, scored: Scored, streams: Streams, at: Spans, segments: Segments, run: Run = directly) -> Scan:
        """It also replaces the baseline's means and spreads, by what it expected itself."""
        (z, read, standardised), known = scored, self.members.known
        assert standardised and streams.learned is not None
        values = standardised.unexplained
        if len(known):
            values = np.empty((len(z), self.width + len(known)))
            assign(run, values[:, : self.width], standardised.unexplained)
            run(_append_scores, z if z.flags.c_contiguous else run(z.copy), known, values)
        usual = (
            np.empty((2, *standardised.means.shape))
            if read.regressors.terms.size
            else (standardised.means, standardised.spreads)
        )
        rounded_to = np.empty((0, 0)) if read.rounded is None else read.rounded.steps
        rows, result = (
            scan.Rows(values, read.wall_seconds, read.steps, read.breaks, rounded_to, *usual),
            Scan.empty(np.empty((len(values), 2 * values.shape[1])), len(segments.owners), run),
        )
        spans = (
            at["alarms"],
            _with_known(at, "excursions"),
            at["stream"],
            at["counters"],
            at["relations"],
            _with_known(at, "features"),
        )
        min_rows = self.min_rows + (self.min_rows > 1)
        run(scan.scan, rows, streams.states, streams.learned, spans, _BLANK, segments, min_rows, result)
        return result

    def explain(self, scan: Scan, t: int, threshold: float, rows: int) -> Attribution:
        sums, sides = scan.evidence[t].reshape(-1, 2).T
        evidence, of_known = np.zeros((self.width, len(DIRECTIONS))), sums[self.width :]
        evidence[np.arange(self.width), _DIRECTION_OF[sides[: self.width].astype(int)]] = np.sqrt(sums[: self.width])
        features, statistic = rank_features(evidence, self.names), float(scan.path[t])
        if of_known.max(initial=0) >= _RIVAL * sums.max():
            change = int(self.members.change[self.members.known[of_known.argmax()]])
            return Attribution(change, self.signatures[change - FIRST_KNOWN] or features, statistic)
        return Attribution(members.CHANGE_OF[DIRECTIONS.index(features[0].direction)], features, statistic)

    def accept(self, old: Streams, new: Streams, schemas: tuple[Schema, Schema]) -> None:
        """The features in an incident are adapted to at once. All else that the stream has learned stays."""
        assert old.learned is not None and new.learned is not None
        blank_baseline = schemas[1].view(new.learned, "baseline.features").copy()
        new.learned[:] = old.learned
        features, excursions, tuning = _parts(Streams(old.states.copy(), new.learned), schemas)
        for j in np.flatnonzero(excursions["slots"]).tolist():
            alarms.release(features, excursions, j, True, tuning.alarms.recovery, tuning.features)
            schemas[1].view(new.learned, "baseline.features")[j : j + 1] = blank_baseline[j : j + 1]

    def counters(self, stream: Streams, schemas: tuple[Schema, Schema]) -> list[str]:
        assert stream.learned is not None
        return list(compress(self.names, schemas[1].view(stream.learned, "counters")["accumulates"]))

    def declare_kinds(self, stream: Streams, schema: Schema, kinds: Mapping[str, str | None]) -> None:
        assert stream.learned is not None
        for name, counter in zip(self.names, schema.view(stream.learned, "counters"), strict=False):
            counter.is_declared, counter.declared_to_count = bool(kinds.get(name)), kinds.get(name) == "counter"

    def mark_fault(self, stream: Streams, schemas: tuple[Schema, Schema], index: int) -> None:
        features, excursions, tuning = _parts(stream, schemas)
        for j in np.flatnonzero(features["alarm_index"] == index):
            recovery.mark_fault(excursions[j], features[j], tuning.features)


def end_incidents(stream: Streams, schemas: tuple[Schema, Schema]) -> None:
    """Its rows are known to be normal, so a feature that is still away, and not just for a spike, is adapted to."""
    features, excursions, tuning = _parts(stream, schemas)
    for j in np.flatnonzero(excursions["slots"]).tolist():
        is_away = excursions[j].total > 0 and excursions[j].away_rows > tuning.alarms.recovery.brief_rows
        alarms.release(features, excursions, j, bool(is_away), tuning.alarms.recovery, tuning.features)
        if is_away:  # it may have been on the move, so its level is that of the rows to come
            bank.relearn_centre(features[j].bank, LEVEL)
            bank.relearn_centre(features[j].bank, SEASONAL)
            weigh(features[j], tuning.features)


def discard_evidence(learned: Floats, schema: Schema) -> None:
    """The members' sums are kept with what a stream has learned, so a fresh state alone doesn't clear them."""
    for name in ("features", "known.features"):
        banks = schema.view(learned, name)["bank"]
        banks["sums"] = banks["ages"] = banks["averages"] = 0


def _silence_untrusted(z: Floats, trust: Floats) -> None:
    z[trust < _LEAST_TRUST] = np.nan


@lean
def _append_scores(z: Floats, known: Ints, values: Floats) -> None:
    """The last columns of `values` get the known changes' Z, on the grid."""
    for t in range(len(z)):
        for i, k in enumerate(known):
            values[t, i - len(known)] = np.rint(clipped(z[t, k], -_Z_LIMIT, _Z_LIMIT) * _GRID) / _GRID


def _with_known(at: Spans, name: str) -> tuple[int, int]:
    return at[name][0], at[f"known.{name}"][1]


def _parts(stream: Streams, schemas: tuple[Schema, Schema]) -> tuple[Any, Any, Any]:
    assert stream.learned is not None
    features = stream.learned[slice(*_with_known(schemas[1].at, "features"))].view(Feature)
    excursions = stream.states[slice(*_with_known(schemas[0].at, "excursions"))].view(Excursion)
    return features, excursions, schemas[1].view(stream.learned, "stream")[0].tuning
