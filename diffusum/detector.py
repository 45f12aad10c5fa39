"""The Python API: fit on arrays or data frames, update row by row or in batches, save and load."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from diffusum.bundle.builtin import auto_model, still_reporting
from diffusum.bundle.manifest import AUTO_MANIFEST, ModelCard, means_auto
from diffusum.bundle.model import Model
from diffusum.core import durations
from diffusum.core.arrays import Floats
from diffusum.core.clock import Clock
from diffusum.detectors.batch_test import TestResult
from diffusum.detectors.thresholds import DEFAULT_ARL, threshold_for
from diffusum.engine.columns import Columns, with_trained
from diffusum.engine.fleet import Fleet, run_tests
from diffusum.engine.offline import OfflineStream
from diffusum.engine.single_rows import RowReader
from diffusum.errors import InputError
from diffusum.events import Event, OnAlarm, Time, plain_time
from diffusum.tables import Chunk, Hints, Table, from_memory

if TYPE_CHECKING:  # torch takes seconds to import, and the built-in model needs none of it
    from torch import nn

_LOCAL = "local"


class Detector:
    """Watches a stream, or a fleet of them, with the same code that the service runs.

    >>> rng = np.random.default_rng(0)
    >>> detector = Detector(arl=10_000).fit(rng.normal(size=(2000, 3)))
    >>> alarm, *_ = detector.update_many(rng.normal(size=(100, 3)) + [0, 3, 0])
    >>> alarm.features[0].name, alarm.features[0].direction
    ('x2', 'up')

    `arl` is the mean number of rows between false alarms. `on_alarm` and `adapt_after` are the options of
    `diffusum detect`, and the others those of `diffusum train`, with the same names.
    `Detector.load("auto")` needs no training.
    """

    def __init__(
        self,
        *,
        arl: float = DEFAULT_ARL,
        on_alarm: OnAlarm = "latch",
        baseline: Literal["auto", "shared", "own", "moving"] = "auto",
        only_known: bool = False,
        min_rows: int = 1,
        network: bool = False,
        seed: int = 0,
        false_alarm_every: str | None = None,
        keep_outliers: bool = False,
        adapt_after: str | None = None,
    ) -> None:
        durations.adapt_after(adapt_after)
        self.arl, self.on_alarm, self.baseline, self.seed = arl, on_alarm, baseline, seed
        self.only_known, self.min_rows, self.network = only_known, min_rows, network
        self.false_alarm_every, self.keep_outliers = false_alarm_every, keep_outliers
        self._fleet: Fleet | None = None
        self._reader: RowReader | None = None
        self._name, self._stream_name = "model", _LOCAL
        self._is_auto, self.adapt_after = False, adapt_after
        self._timezone: str | None = None

    def fit(
        self,
        normal: Any,
        changed: Any = None,
        *,
        statistic: "nn.Module | Mapping[str, nn.Module] | None" = None,
        changed_from: str | None = None,
        ignore: Sequence[str] = (),
        by: str | None = None,
        skip_short: bool = False,
        context: str | Sequence[str] = (),
        kind: Mapping[str, str] | None = None,
        time: str | None = None,
        timezone: str | None = None,
        dates: Literal["dmy", "mdy", "excel", "numbers"] | None = None,
        missing: str | Sequence[str | float] = (),
    ) -> Self:
        """Learn from rows in time order: an array, a data frame, or a list of either for separate runs.

        `changed` holds samples of a known change, or is a dict of them by name. A `statistic` from
        `diffusum.models` (or a dict of them by name) is calibrated as it is, in place of a learned one.
        The rest are the options of `diffusum train` with the same names; `kind` is a dict by column.
        """
        from diffusum.training.datasets import Roles, read_normal
        from diffusum.training.options import KnownSamples, Options
        from diffusum.training.trainer import train

        samples, statistics = _by_name(changed), _by_name(statistic)
        hints = Hints(time=time, timezone=timezone, missing=_several(missing)).with_dates(dates)
        tables = _tables(normal, "the normal data", hints)
        roles = Roles(ignore, by, skip_short, _several(context), kind or {}, numbers_only=bool(statistics))
        data = read_normal(tables, roles)
        read = {name: data.read_alike(_tables(rows, f"the data of {name!r}", hints)) for name, rows in samples.items()}
        changes = {name: KnownSamples(read.get(name), statistics.get(name)) for name in samples | statistics}
        # Every other option is an attribute of the same name.
        settings = {field.name: getattr(self, field.name) for field in fields(Options) if field.name != "as_given"}
        options = Options(as_given=bool(statistics), **settings)
        model = train(data, changes, options, changed_from)
        model.manifest.training.warnings += [f"In {table.name}, {note}." for table in tables for note in table.notes]
        self._name, self._is_auto, self.arl = "model", False, model.manifest.calibration.arl
        return self._start(model)

    @classmethod
    def load(
        cls,
        folder: str | os.PathLike[str],
        *,
        arl: float | None = None,
        on_alarm: OnAlarm = "latch",
        device: str = "cpu",
        stream: str = _LOCAL,
        adapt_after: str | None = None,
        timezone: str | None = None,
    ) -> Self:
        """Open a bundle, or the built-in model "auto", as a fresh stream.

        If training knew a source called `stream`, this one starts from its baseline. `timezone` is that of the
        calendar, and of times that name none. TorchScript can run code, so open only bundles that you trust.
        """
        path, model = Path(folder), None
        if device != "cpu" or not means_auto(path):
            from diffusum.bundle import storage
            from diffusum.models.devices import resolve_device

            resolved = resolve_device(device)
            model = None if means_auto(path) else storage.load(path, resolved)
        manifest = model.manifest if model else AUTO_MANIFEST
        detector = cls(
            arl=manifest.calibration.arl if arl is None else arl,
            on_alarm=on_alarm,
            baseline=manifest.baseline.kind,
            only_known=not manifest.watches_unknown,
            min_rows=manifest.calibration.min_rows,
            seed=manifest.training.seed,
            adapt_after=adapt_after,
        )
        detector._timezone = Clock(timezone).zone
        detector._name, detector._stream_name, detector._is_auto = path.resolve().name, stream, model is None
        return detector._start(model)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the model, without this stream's state, as a bundle that `diffusum serve` loads."""
        if self._is_auto:
            raise InputError("The model auto is built in, so there is nothing to save; `fit` makes one that can be.")
        from diffusum.bundle import storage

        storage.save(self._stream.model, Path(folder))

    def update(self, row: Any, *, time: Any = None) -> list[Event]:
        """Take one row, a sequence or a mapping by feature name. None and NaN are missing values."""
        row = dict(row) if type(row) is not dict and hasattr(row, "keys") else row
        if self._reader and self._fleet and (single := self._reader.read(row)):
            values, own_time, source = single
            return self._fleet.stream(source).feed_one(values, own_time if time is None else plain_time(time))
        rows = [row] if isinstance(row, dict) else np.atleast_1d(np.asarray(row))[None]
        return self.update_many(rows, time=None if time is None else [time])

    def update_many(self, rows: Any, *, time: Sequence[Any] | None = None, by: str | None = None) -> list[Event]:
        """Take rows in order, all or none of them. How they are cut into calls changes no result.

        Their times are a column of theirs, or `time`. The column `by`, or the one that the model was trained
        by, gives each row to the stream that it names.
        """
        if _is_empty(rows) and self._fleet is None and self._is_auto:
            return []
        model, chunk, columns = self._read(rows, time, by)
        # A first row has settled the built-in model's features, which is not how the later ones are read.
        is_one_mapping = self._fleet is not None and type(rows) is list and len(rows) == 1 and type(rows[0]) is dict
        if self._fleet is None:
            self._start(model)
        assert self._fleet is not None
        if model.shape.width > self._stream.model.shape.width:
            self._change_features(model)
        elif self._reader and columns and by is None and is_one_mapping:
            self._reader.learn(rows[0], columns)
        return self._fleet.feed(chunk)

    def accept(self, stream: str | None = None) -> list[Event]:
        """Make what the stream does now its normal. Gives a `cleared` for each alarm that this ends.

        Under "auto", a named feature in alarm for an outage is dropped, unless several streams share the features.
        """
        if stream is None and self._fleet and len(self._fleet.named) > 1 and not self._stream.header.count:
            raise InputError(f"Say which stream, as in accept({next(iter(self._fleet.named))!r}).")
        if stream is None or stream == self._stream.stream:
            chosen = self._stream
        elif self._fleet is None or stream not in self._fleet.named:
            raise InputError(f"No row so far was from {stream!r}.")
        else:
            chosen = self._fleet.named[stream]
        features, endings = still_reporting(tuple(self.features), chosen.open_alarms), chosen.accept()
        if self._is_auto and self._fleet and len(self._fleet.streams) == 1 and list(features) != self.features:
            self._change_features(auto_model(features))
        return endings

    def reset(self, stream: str | None = None) -> None:
        """Start a new stream, with the present `arl`, `on_alarm` and `adapt_after`, and named `stream` if given."""
        model = None if self._is_auto else self._stream.model
        self._stream_name = self._stream_name if stream is None else stream
        self._start(model)

    def score_samples(self, rows: Any) -> Floats:
        """Z [n, K] for one run of rows. This stream's state is neither used nor changed."""
        model, chunk, _ = self._read(rows)
        scores = OfflineStream(model, "", self._stream_name, None, "latch").scores(chunk)
        return np.concatenate([np.empty((0, len(model.members))), *scores])

    def test(self, rows: Any, *, alpha: float = 0.05, batch_size: int | None = None) -> list[TestResult]:
        """The hypothesis test on each batch of `batch_size` rows, or on all the rows as one."""
        model, chunk, _ = self._read(rows)
        return list(run_tests(model, [chunk], alpha, batch_size, self._stream_name))

    @property
    def features(self) -> list[str]:
        return list(self.card.features)

    @property
    def card(self) -> ModelCard:
        """What `diffusum inspect` shows, warnings included."""
        return ModelCard.of(self._name, AUTO_MANIFEST if self._is_unstarted else self._stream.model.manifest)

    @property
    def statistic(self) -> float:
        """The largest of the stream's sums, or under `moving` the logarithm of how rare its last row was."""
        return 0.0 if self._is_unstarted else float(self._stream.header.statistic)

    @property
    def threshold(self) -> float:
        if self._is_unstarted:
            return threshold_for(AUTO_MANIFEST.calibration.table, self.arl)
        return float(self._stream.header.threshold)

    @property
    def learning(self) -> bool:
        """Whether the stream has yet to see enough of its own normal. Only gross changes alarm until it has."""
        return self._is_unstarted or self._stream.learning

    @property
    def _is_unstarted(self) -> bool:
        """The built-in model waits for a first row to tell its features."""
        return self._is_auto and self._fleet is None

    @property
    def _stream(self) -> OfflineStream:
        if self._is_unstarted:
            raise InputError("This stream has had no row yet.")
        if self._fleet is None:
            raise InputError('This Detector has no model yet; call fit, or use Detector.load with a folder or "auto".')
        return self._fleet.streams[0] if len(self._fleet.named) == 1 else self._fleet.only

    def _start(self, model: Model | None) -> Self:
        model = model and model.with_settings(self._timezone, self.adapt_after)
        self._fleet = Fleet(model, self._name, self._stream_name, self.arl, self.on_alarm) if model else None
        self._reader = RowReader(model.manifest) if model else None
        return self

    def _change_features(self, model: Model) -> None:
        assert self._fleet is not None
        self._fleet.change_features(model.with_settings(self._timezone, self.adapt_after))
        self._reader = RowReader(model.manifest)

    def _read(
        self, data: Any, time: Sequence[Any] | None = None, by: str | None = None
    ) -> tuple[Model, Chunk, Columns | None]:
        model, columns = None if self._is_unstarted else self._stream.model, None
        if model and _is_empty(data):
            return model, Chunk(np.empty((0, len(model.manifest.features)))), None
        if model and by is None and _is_plain(data, len(model.manifest.features)):
            chunk = Chunk(np.ascontiguousarray(data, dtype=np.float64))
        else:
            manifest = model.manifest if model else None
            table = from_memory(data, "the data").follow(with_trained(Hints(timezone=self._timezone), manifest))
            columns = Columns.of(table, manifest, by, named=self._stream_name != _LOCAL)
            if self._is_auto and columns.other_numbers:
                model = auto_model((*self.features, *columns.other_numbers))
                columns = Columns.of(table, model.manifest, by, named=self._stream_name != _LOCAL)
            # Not put in order, since a call's rows are only some of the stream's.
            chunk = Chunk.joined(list(columns.table.chunks(columns.features, columns.by)))
            model = model or auto_model(columns.names)
        if time is None:
            return model, chunk, columns
        times: list[Time] = [plain_time(moment) for moment in time]
        if len(times) != len(chunk.rows):
            raise InputError(f"There are {len(times)} times for {len(chunk.rows)} rows.")
        return model, chunk._replace(times=times), columns


def _is_empty(data: Any) -> bool:
    return isinstance(data, np.ndarray | list) and not len(data)


def _is_plain(data: Any, width: int) -> bool:
    is_table = isinstance(data, np.ndarray) and data.dtype.kind in "fiu" and data.shape[1:] == (width,)
    return is_table and not np.isinf(data).any()


def _by_name(given: Any) -> dict[str, Any]:
    return {} if given is None else dict(given) if isinstance(given, Mapping) else {"changed": given}


def _several(given: str | Sequence[str | float]) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given))


def _tables(data: Any, name: str, hints: Hints) -> list[Table]:
    several = isinstance(data, list | tuple) and len(data) > 0 and getattr(data[0], "ndim", 0) == 2
    return [from_memory(run, name).follow(hints) for run in (data if several else [data])]
