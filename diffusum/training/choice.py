"""`--baseline auto`: the first kind that, fitted to the earlier rows, keeps the false-alarm rate on the later ones.

A kind could pass that trial just by being insensitive, so some cases are ruled out first: `shared` where the sources
differ, and both `shared` and `own` where the rows follow the calendar but no two days are alike, or where the record is
too short for how slowly they move.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from diffusum.core.arrays import Flags
from diffusum.detectors.dependence import dependence
from diffusum.detectors.rules import Kind
from diffusum.engine.fleet import Fleet
from diffusum.preprocess.calendar import DAY_S, ROWS_A_DAY
from diffusum.tables import Chunk
from diffusum.training import sources
from diffusum.training.conditioning import wandering_columns
from diffusum.training.diagnostics import listed
from diffusum.training.fitting import fit
from diffusum.training.options import FEWEST_NORMAL_ROWS, Options
from diffusum.training.preprocess.cycles import level_of, periods_of
from diffusum.training.preprocess.preparation import Prepared
from diffusum.training.samples import Run, Samples, row_count

_EARLIER_SHARES = (0.6, 0.3)
_MOST_CELLS, _MOST_FEATURES = 400_000, 80
_SHORT_RECORD_ROWS = 1000
_SMOOTH, _FEW_LOOKS = 0.5, 100  # the correlation of one step with the next; independent looks at a level
_STRETCHES = 10
_FEWEST_VALUES = 20
_ALARMS_DUE = 4
# Multiples of the expected alarms. Chance seldom exceeds _CHANCE; above it the next kind is tried too. A threshold
# from a few hundred rows is itself off by a factor of two, so a kind is ruled out only above _TOO_MANY.
_CHANCE, _TOO_MANY = 3.0, 4.5
_MANY_FEATURES = 0.25
_PARTS_A_DAY, _FEWEST_ROWS_A_PART = 8, 12


class Choice(NamedTuple):
    kind: Kind
    reason: str


class Trial(NamedTuple):
    alarms: int
    due: float

    @property
    def excess(self) -> float:
        return self.alarms / self.due


def choose(prepared: Prepared, options: Options, say: Callable[[str], None]) -> Choice:
    samples, found = prepared.samples, []
    if (irregular := _irregular_days(prepared)).mean() >= _MANY_FEATURES:
        names = listed(prepared.names, irregular)
        return Choice("moving", f"the rows follow the time of day, but no two days are alike in {names}")
    kinds: list[Kind] = ["shared", "own"]
    if len(samples.by_source()) > 1:
        differ = sources.differing(samples) | (prepared.daily if prepared.preprocessor.regression_terms else False)
        if differ.any() or prepared.preprocessor.regression_terms:
            where = f" in {listed(prepared.names, differ)}" if differ.any() else ""
            kinds, found = ["own"], [f"one {prepared.data.by} differs from another{where}"]
    if (drifting := _drifting_in_a_short_record(samples)).any():
        names = listed(prepared.names, drifting)
        return Choice("moving", f"{names} drifted, and {len(samples):,} rows are too few to show that the rest won't")
    if len(samples) < options.arl and (smooth := _slow_and_smooth(samples)).any():
        names = listed(prepared.names, smooth)
        return Choice("moving", f"{len(samples):,} rows hold too few turns of {names}, which are slow and smooth")
    splits = [split for share in _EARLIER_SHARES if (split := _split(samples, share))]
    if not splits:
        return Choice(kinds[0], found[0] if found else "the rows are too few to show that their normal moves")
    worst: dict[Kind, Trial] = {}
    for kind in kinds:
        say(f"Trying the baseline {kind!r} on the later rows")
        worst[kind] = max((run_forward(kind, *split, options) for split in splits), key=lambda trial: trial.excess)
        if worst[kind].excess <= _CHANCE:
            break
    best = min(worst, key=lambda kind: worst[kind].excess)
    kept = worst[best].excess <= _TOO_MANY
    found += [
        f"{kind!r} gave {trial.alarms:,} alarms on the later training rows where {trial.due:,.0f} were due"
        for kind, trial in worst.items()
        if not (kept and kind == best)
    ]
    if kept:
        return Choice(best, ", and ".join([*found, "it kept the false-alarm rate on the later training rows"]))
    return Choice("moving", ", and ".join(found))


def _drifting_in_a_short_record(samples: Samples) -> Flags:
    """A process that moves some levels may move the others next. If all wander, no level is watched at all."""
    if len(samples) >= _SHORT_RECORD_ROWS or len(samples.by_source()) > 1:
        return np.zeros(samples.rows.shape[1], bool)
    level = level_of(samples.rows)
    wandering = wandering_columns(level)
    return wandering & (~wandering & level.any(0)).any()


def _slow_and_smooth(samples: Samples) -> Flags:
    """Those features, if they are most. A historian that interpolates between sparse samples gives such rows."""
    level = level_of(samples.rows)
    steps = np.diff(level, axis=0) - np.diff(level, axis=0).mean(0)
    smooth = (steps[1:] * steps[:-1]).sum(0) > _SMOOTH * (steps**2).sum(0)
    found = smooth & (len(level) < _FEW_LOOKS * dependence(level)[0]) & (len(samples.by_source()) == 1)
    return np.asarray(found & (2 * found.sum() >= level.any(0).sum()))


def _irregular_days(prepared: Prepared) -> Flags:
    """If rows follow the day: the features whose level or spread differs more between days than hours explain."""
    runs = sorted((run.rows for run in prepared.samples.each_run()), key=len, reverse=True)[:_STRETCHES]
    periods, spacing_s = periods_of(level_of(runs[0])), prepared.preprocessor.spacing_s
    day = DAY_S / spacing_s if spacing_s else prepared.preprocessor.calendar.cycle[ROWS_A_DAY]
    # A pattern that no calendar could be fitted to is still in the rows.
    unlearned = (np.abs(periods - day) < 0.1 * day) & (periods >= 24)
    part = max(round(day / _PARTS_A_DAY), _FEWEST_ROWS_A_PART)
    levels = [level_of(rows) for rows in runs if len(rows) >= 3 * _PARTS_A_DAY * part]
    if not (levels and prepared.daily.any()):
        return np.asarray(unlearned)
    irregular = unlearned
    for series in (levels, [np.abs(np.diff(level, axis=0, prepend=level[:1])) for level in levels]):
        whole = (values[: len(values) - len(values) % (_PARTS_A_DAY * part)] for values in series)
        means = np.concatenate([(x - x.mean(0)).reshape(-1, _PARTS_A_DAY, part, x.shape[1]).mean(2) for x in whole])
        by_chance = max(1 + 4 * np.sqrt(2 / len(means)), 2) * means.var((0, 1)) / _PARTS_A_DAY
        irregular = irregular | (means.mean(1).var(0) > by_chance + 1e-12)
    return np.asarray(irregular)


def run_forward(kind: Kind, earlier: Samples, later: Samples, options: Options) -> Trial:
    """Under `restart`, so that a lasting alarm counts for its length; and at an ARL that the later rows can show."""
    arl = min(options.arl, len(later) / _ALARMS_DUE)
    model = fit(kind, Prepared.plain(earlier), {}, replace(options, arl=arl, only_known=False), trial=True).model
    fleet, alarms = Fleet(model, "", "", arl, "restart"), 0
    for run in later.each_run():
        stream = fleet.stream(run.source)
        stream.state = model.fresh_state(arl, "restart")
        found = stream.advance(Chunk(run.rows, seconds=run.times)).findings
        alarms += sum(finding.change != "missing" for finding in found)
    return Trial(alarms, len(later) / arl)


def _split(samples: Samples, share: float) -> tuple[Samples, Samples] | None:
    """The earlier rows and the later, in the features that both have. None if the earlier are too few to train on."""
    if samples.rows.shape[1] > _MOST_FEATURES:  # thinned to fewer rows than features, a trial would fail for that alone
        slowest = np.argsort(-dependence(level_of(samples.rows))[0])[:_MOST_FEATURES]
        samples = replace(samples, rows=samples.rows[:, np.sort(slowest)])
    earlier, later = _cut(samples, share)
    usable = (~np.isnan(earlier.rows)).sum(0) >= _FEWEST_VALUES * len(earlier.by_source())
    if len(earlier) < 2 * FEWEST_NORMAL_ROWS or not usable.any() or not len(later):
        return None
    earlier, later = (replace(part, rows=np.ascontiguousarray(part.rows[:, usable])) for part in (earlier, later))
    return earlier, later


def _cut(samples: Samples, earlier_share: float) -> tuple[Samples, Samples]:
    """Each source's earlier rows and its later ones, thinned out if they are many."""
    earlier, later = list[Run](), list[Run]()
    left = {source: round(earlier_share * row_count(runs)) for source, runs in samples.by_source().items()}
    for run in samples.each_run():
        cut = min(left[run.source], len(run.rows))
        left[run.source] -= cut
        earlier.append(_part(run, 0, cut))
        later.append(_part(run, cut, len(run.rows)))
    share = _MOST_CELLS / samples.rows.size
    return Samples.of(list(_thinned(earlier, share))), Samples.of(list(_thinned(later, share)))


def _thinned(runs: list[Run], share: float) -> Iterator[Run]:
    """About `share` of the rows: some of many sources whole, or else stretches from all through each run."""
    names = list(dict.fromkeys(run.source for run in runs))
    kept = set(names[:: max(min(int(1 / share), len(names) // _STRETCHES), 1)])
    share *= len(names) / len(kept)
    for run in (run for run in runs if run.source in kept):
        if share >= 1:
            yield run
            continue
        length = len(run.rows) // _STRETCHES
        yield from (_part(run, at * length, at * length + int(share * length)) for at in range(_STRETCHES))


def _part(run: Run, start: int, stop: int) -> Run:
    return run._replace(rows=run.rows[start:stop], times=run.times[start:stop])
