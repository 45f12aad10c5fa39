"""From the rows as they were read to a fitted preprocessor, and to clean, stationary features."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Literal

import msgspec
import numpy as np

from diffusum.baselines.seasonal_regression import Regressors
from diffusum.baselines.self_starting import Given
from diffusum.bundle.manifest import Column, Reading
from diffusum.core.arrays import Flags, Floats
from diffusum.core.clock import Clock, usual_spacing
from diffusum.preprocess import gaps, transforms
from diffusum.preprocess.calendar import COUNTS_ROWS, ROWS_A_DAY
from diffusum.preprocess.jobs import Jobs
from diffusum.preprocess.missing_values import FEWEST_COUNTED, SHORTEST_LIMIT, MissingValues
from diffusum.preprocess.preprocessor import Preprocessor
from diffusum.preprocess.transforms import Transforms
from diffusum.training import sources
from diffusum.training.datasets import Normal
from diffusum.training.options import Options
from diffusum.training.preprocess import cleaning, kinds, reporting
from diffusum.training.preprocess.cleaning import Stretch
from diffusum.training.preprocess.expectation import Explained, Problem, for_all_streams, for_each_stream
from diffusum.training.preprocess.jobs import fit_jobs
from diffusum.training.samples import Run, Samples

Why = Literal["sentinel", "glitch", "incident", "stuck"]
_FITS_AS_WELL = 1.05
_RECURRING_SPIKES = 5
_MOST_EPISODES, _LONE_ROWS = 10, 2
_FINER: tuple[Why, ...] = ("glitch", "incident")


@dataclass(frozen=True)
class Prepared:
    data: Normal
    """The rows as they were read, with the reading complete."""
    preprocessor: Preprocessor
    samples: Samples
    """The watched features. A row that is left out is all NaN."""
    left_out: Sequence[tuple[Why, Stretch]] = ()
    """Here a stretch's `feature` is a column of the data."""
    daily: Flags = field(default_factory=lambda: np.zeros(0, bool))

    @classmethod
    def plain(cls, samples: Samples) -> "Prepared":
        names = [str(j) for j in range(samples.rows.shape[1])]
        return cls(Normal(samples, names, names, {}), Preprocessor.plain(len(names)), samples)

    @property
    def names(self) -> list[str]:
        """The column of each feature."""
        return [self.data.features[j] for j in self.preprocessor.transforms.columns[: self.preprocessor.width]]

    def raw(self) -> Samples:
        """The rows as they were read, without what is left out."""
        return replace(self.data.samples, rows=_blanked(self.data.samples.rows, self.left_out))

    def for_baselines(self) -> Iterator[tuple[Run, Given]]:
        """Each run as a stream's baseline is given it."""
        if self.preprocessor.regression_terms:
            yield from self.read(self.raw())
        else:
            for run in self.samples.each_run():
                yield run, Given(gaps.in_one_run(run.times, self.preprocessor.spacing_s).breaks, Regressors.none())

    def read(self, raw: Samples) -> Iterator[tuple[Run, Given]]:
        for run in raw.each_run():
            read = self.preprocessor.apply_to_run(run.rows, run.times)
            yield run._replace(rows=read.rows), Given(read.breaks, read.regressors)


def transformed(data: Normal, options: Options) -> Prepared:
    """Features and then contexts, each transformed as its kind requires, without sentinels."""
    data = replace(data, reading=msgspec.convert(msgspec.to_builtins(data.reading), Reading))
    columns, samples, left_out = list(data.reading.columns.values()), data.samples, list[tuple[Why, Stretch]]()
    for j, column in enumerate(columns if not options.keep_outliers else ()):
        for value in cleaning.sentinels(samples.rows[:, j]) if column.kind != "category" else ():
            found = cleaning.stretches(samples.rows[:, j] == value, j)
            left_out += [("sentinel", one) for one in found]
            column.sentinels += [value] * (len(found) > 1)  # one that came once should alarm if it comes again
    samples = replace(samples, rows=_blanked(samples.rows, left_out))
    spacing_s = data.reading.spacing_s = usual_spacing([samples.times[run] for run in samples.runs()])
    fitted = _fit_transforms(data, samples, guesses=not options.as_given)
    width = len(fitted.kinds) - sum(column.context for column in columns)
    preprocessor = replace(
        Preprocessor.plain(width),
        missing_values=_fit_missing_values(fitted.without_sentinels(data.samples.rows), columns),
        transforms=fitted,
        clock=Clock(data.reading.timezone, data.reading.day_first),
        spacing_s=spacing_s or 0.0,
        rounding=reporting.fit_rounding(samples.rows, fitted, width),
    )
    if fitted.kinds.any() or width < len(fitted.kinds):
        runs = [preprocessor.transform_run(run.rows, run.times) for run in samples.each_run()]
        samples = replace(samples, rows=np.concatenate(runs))
    return Prepared(data, preprocessor, samples, left_out)


def explained(prepared: Prepared, options: Options, moves: bool) -> Prepared:
    """Subtract what context and calendar explain. A moving baseline learns its own calendar and handles incidents."""
    given = prepared
    if options.keep_outliers:
        result = _explain(prepared, options, moves)
    else:
        prepared, result = _cleaned(prepared, options, moves)
    if not (moves or options.as_given) and len((jobs := _jobs(given, prepared, result)).features):
        wall_seconds = given.preprocessor.clock.on_the_wall(given.samples.times)
        samples = replace(given.samples, rows=jobs.without_runs(given.samples.rows, wall_seconds))
        given = replace(given, samples=samples, preprocessor=replace(given.preprocessor, jobs=jobs))
        prepared, result = (
            (given, _explain(given, options, moves)) if options.keep_outliers else _cleaned(given, options, moves)
        )
    reading, preprocessor = prepared.data.reading, result.preprocessor
    columns = {name: msgspec.structs.replace(column) for name, column in reading.columns.items()}
    for name, daily, weekly in zip(prepared.names, result.daily, result.weekly, strict=True):
        columns[name].pattern = max(columns[name].pattern, "weekly" if weekly else "daily" if daily else "")
    if not moves:
        preprocessor = replace(
            preprocessor,
            transforms=_despiking(prepared),
            sampling=reporting.fit_sampling(prepared.samples, preprocessor.spacing_s),
        )
    for j in preprocessor.transforms.columns[preprocessor.transforms.kinds == transforms.DESPIKED]:
        columns[prepared.data.features[j]].spikes = True
    for column in columns.values():
        column.guessed &= column.kind != "number"
    cycle_rows = float(preprocessor.calendar.cycle[ROWS_A_DAY]) if preprocessor.calendar.cycle[COUNTS_ROWS] else None
    columns = {name: column for name, column in columns.items() if column != Column()}
    data = replace(prepared.data, reading=msgspec.structs.replace(reading, columns=columns, cycle_rows=cycle_rows))
    samples = replace(prepared.samples, rows=np.ascontiguousarray(result.rows))
    return Prepared(data, preprocessor, samples, prepared.left_out, result.daily)


def _cleaned(given: Prepared, options: Options, moves: bool) -> tuple[Prepared, Explained]:
    """Gross glitches go first, since they would bend the calendar against which the others are found."""
    continuous, least = _continuous(given), cleaning.ABSURD if moves else cleaning.GROSS
    prepared = _without(given, "glitch", cleaning.glitches(given.samples, continuous, least))
    watched = continuous[continuous < given.preprocessor.width]
    rough = prepared = _without(prepared, "stuck", [] if moves else cleaning.stuck(prepared.samples, watched))
    first = result = _explain(prepared, options, moves)
    for why in () if moves else _FINER:
        left = replace(given.samples, rows=result.rows)
        is_glitch = why == "glitch"
        found = cleaning.glitches(left, watched, cleaning.PLAIN) if is_glitch else cleaning.incidents(left, watched)
        if found:
            prepared = _without(prepared, why, found)
            if _is_recurrent(prepared):
                return rough, first
            result = _explain(prepared, options, moves)
    return prepared, result


def _jobs(given: Prepared, cleaned: Prepared, result: Explained) -> Jobs:
    """Among what the calendar leaves, and what cleaning has taken for glitches or incidents."""
    preprocessor, left_out = given.preprocessor, np.zeros(result.rows.shape, bool)
    for why, (start, stop, column) in cleaned.left_out:
        left_out[start:stop, preprocessor.transforms.columns[: preprocessor.width] == column] |= why in _FINER
    return fit_jobs(given.samples, result.rows, left_out, preprocessor.clock, preprocessor.spacing_s)


def _is_recurrent(prepared: Prepared) -> bool:
    """Whether episodes of several rows were left out so often that they must be normal behaviour."""
    flagged = np.zeros(len(prepared.samples), bool)
    for why, (start, stop, _) in prepared.left_out:
        flagged[start:stop] |= why != "sentinel"
    lengths = np.array([stop - start for start, stop, _ in cleaning.stretches(flagged, 0)])
    return bool((lengths > _LONE_ROWS).sum() > _MOST_EPISODES * len(prepared.samples.by_source()))


def _despiking(prepared: Prepared) -> Transforms:
    """Glitches that kept coming will come again. Learning them would dull the model, and ignoring them would page."""
    fitted, rows = deepcopy(prepared.preprocessor.transforms), prepared.data.samples.rows
    for j in np.flatnonzero(fitted.kinds[: prepared.preprocessor.width] == transforms.PLAIN):
        column = fitted.columns[j]
        lone = [one.start for why, one in prepared.left_out if why == "glitch" and one[1:] == (one.start + 1, column)]
        jumps = np.abs(rows[lone, column] - rows[np.array(lone, int) - 1, column])
        usual = np.abs(np.diff(prepared.samples.rows[:, j]))
        if (~np.isnan(jumps)).sum() >= _RECURRING_SPIKES and not np.isnan(usual).all():
            least = max(np.nanquantile(jumps, 0.1) / 2, np.nanquantile(usual, 0.999))
            fitted.kinds[j], fitted.origins[j], fitted.periods[j] = transforms.DESPIKED, least, 1.5 * np.nanmax(jumps)
    return fitted


def _explain(prepared: Prepared, options: Options, moves: bool) -> Explained:
    contexts = [column.kind == "category" for column in prepared.data.reading.columns.values() if column.context]
    problem = Problem(prepared.preprocessor, prepared.samples, contexts, not (moves or options.as_given))
    if options.baseline == "shared" or len(prepared.samples.by_source()) == 1:
        return for_all_streams(problem)
    each = for_each_stream(problem)
    if not each.preprocessor.regression_terms or options.baseline != "auto" or moves:
        return each
    common = for_all_streams(problem)
    as_well = (_noise(common, prepared.samples) <= _FITS_AS_WELL * _noise(each, prepared.samples)).all()
    return common if as_well and not sources.differing(replace(prepared.samples, rows=common.rows)).any() else each


def _noise(result: Explained, samples: Samples) -> Floats:
    """In the features' own units, whether or not their logarithm is read."""
    rows = np.where(result.preprocessor.expectation.floors > 0, np.exp(result.rows.clip(max=700)), result.rows)
    return np.asarray(np.nan_to_num(sources.Units.of(replace(samples, rows=rows)).deviations).mean(0))


def _continuous(prepared: Prepared) -> np.ndarray:
    """The features and contexts that are amounts, and so can be too large."""
    columns, fitted = list(prepared.data.reading.columns.values()), prepared.preprocessor.transforms
    is_category = np.array([columns[j].kind == "category" for j in fitted.columns])
    return np.flatnonzero(~is_category & (fitted.kinds != transforms.SINE))


def _without(prepared: Prepared, why: Why, found: list[Stretch]) -> Prepared:
    more = [(why, one._replace(feature=int(prepared.preprocessor.transforms.columns[one.feature]))) for one in found]
    samples = replace(prepared.samples, rows=_blanked(prepared.samples.rows, more))
    return replace(prepared, samples=samples, left_out=[*prepared.left_out, *more])


def _blanked(rows: Floats, left_out: Sequence[tuple[Why, Stretch]]) -> Floats:
    """Set what is left out to NaN: the cell for a sentinel, and otherwise the whole row."""
    rows = rows.copy() if left_out else rows
    for why, (start, stop, column) in left_out:
        rows[start:stop, column if why == "sentinel" else slice(None)] = np.nan
    return rows


def _fit_transforms(data: Normal, samples: Samples, guesses: bool) -> Transforms:
    entries, sentinels = [], []
    for j, (name, column) in enumerate(data.reading.columns.items()):
        values = samples.rows[:, j]
        if column.guessed and column.kind == "number" and guesses and not column.unit:
            kind = kinds.guess(name, [values[run][~np.isnan(values[run])] for run in samples.runs()])
            column.kind = kind if kind == "category" or not column.context else "number"
        labels = data.labels.get(name, {})
        entries += [(column.context, j, *transform) for transform in kinds.transforms_of(column, values, labels)]
        sentinels += [(j, value) for value in column.sentinels]
    _, columns, fitted, origins, periods = map(np.array, zip(*sorted(entries, key=lambda entry: entry[0]), strict=True))
    return Transforms(columns, fitted, origins, periods, np.array(sentinels, np.float64).reshape(-1, 2))


def _fit_missing_values(rows: Floats, columns: list[Column]) -> MissingValues:
    """A run of missing values is an alarm once it lasts three times as long as any in training."""
    optional = np.array([column.optional for column in columns])
    missing_values = MissingValues.untrained(len(columns))._replace(optional=optional)
    missing_values.shares[:] = 0
    for j in np.flatnonzero(np.isnan(rows).any(0)):
        lengths = np.array([stop - start for start, stop, _ in cleaning.stretches(np.isnan(rows[:, j]), 0)])
        missing_values.limits[j] = max(SHORTEST_LIMIT, 3 * lengths.max())
        # Where most rows are missing, more of that shows as longer outages and not as more of them.
        missing_values.counted[j] = FEWEST_COUNTED * (np.ceil(lengths.mean()) if lengths.sum() > len(rows) / 5 else 1)
        counted = np.minimum(lengths, missing_values.counted[j]).sum()
        missing_values.shares[j] = counted / (counted + len(rows) - lengths.sum())
    return missing_values
