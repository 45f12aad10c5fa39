"""The Python API: fit on arrays or data frames, update row by row or in batches, save and load."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import nn

from diffusum import engine
from diffusum.arrays import Floats
from diffusum.detectors import state as word
from diffusum.detectors.batch_test import TestResult
from diffusum.errors import InputError
from diffusum.events import Event, OnAlarm
from diffusum.manifest import ModelCard
from diffusum.models import bundle
from diffusum.models.devices import resolve_device
from diffusum.models.model import Model
from diffusum.tables import Table, from_memory


class Detector:
    """Watches one stream with the same code that the service runs.

    >>> rng = np.random.default_rng(0)
    >>> detector = Detector(arl=10_000).fit(rng.normal(size=(2000, 3)))
    >>> alarm, *_ = detector.update_many(rng.normal(size=(100, 3)) + [0, 3, 0])
    >>> alarm.features[0].name, alarm.features[0].direction
    ('x2', 'up')

    `arl` is the mean number of rows between false alarms. `only_known`, `min_rows`, `network` and
    `seed` are the options of `diffusum train` with the same names.
    """

    def __init__(
        self,
        *,
        arl: float = 10_000,
        on_alarm: OnAlarm = "latch",
        only_known: bool = False,
        min_rows: int = 1,
        network: bool = False,
        seed: int = 0,
    ) -> None:
        self.arl, self.on_alarm, self.seed = arl, on_alarm, seed
        self.only_known, self.min_rows, self.network = only_known, min_rows, network
        self._replay: engine.Replay | None = None

    def fit(
        self,
        normal: Any,
        changed: Any = None,
        *,
        statistic: nn.Module | Mapping[str, nn.Module] | None = None,
        ignore: Sequence[str] = (),
    ) -> Self:
        """Learn from rows in time order: an array, a data frame, or a list of either for separate runs.

        `changed` holds samples of a known change, or is a dict of them by name. A `statistic` from
        `diffusum.models` (or a dict of them by name) is calibrated as it is, in place of a learned one.
        """
        from diffusum.training.datasets import read_normal
        from diffusum.training.trainer import KnownSamples, Options, train

        data = read_normal(_tables(normal, "the normal data"), ignore)
        samples, statistics = _by_name(changed), _by_name(statistic)
        changes = {
            name: KnownSamples(
                data.read_alike(_tables(samples[name], f"the data of {name!r}")) if name in samples else None,
                statistics.get(name),
            )
            for name in samples | statistics
        }
        options = Options(
            arl=self.arl, only_known=self.only_known, min_rows=self.min_rows, network=self.network, seed=self.seed
        )
        return self._start(train(data, changes, options), "model")

    @classmethod
    def load(
        cls,
        folder: str | os.PathLike[str],
        *,
        arl: float | None = None,
        on_alarm: OnAlarm = "latch",
        device: str = "cpu",
    ) -> Self:
        """Open a bundle as a fresh stream. TorchScript can run code, so open only bundles that you trust."""
        path = Path(folder)
        model = bundle.load(path, resolve_device(device))
        manifest = model.manifest
        return cls(
            arl=manifest.calibration.arl if arl is None else arl,
            on_alarm=on_alarm,
            only_known=not manifest.watches_unknown,
            min_rows=manifest.calibration.min_rows,
            seed=manifest.training.seed,
        )._start(model, path.resolve().name)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the model, without this stream's state, as a bundle that `diffusum serve` loads."""
        bundle.save(self._stream.model, Path(folder))

    def update(self, row: Any) -> list[Event]:
        """Take one row, a sequence or a mapping by feature name. None and NaN are missing values."""
        if hasattr(row, "keys"):
            return self.update_many([dict(row)])
        return self.update_many(np.atleast_1d(np.asarray(row))[None])

    def update_many(self, rows: Any) -> list[Event]:
        """Take rows in order, all or none of them. How they are cut into calls changes no result."""
        return self._stream.feed(self._rows(rows))[0]

    def reset(self) -> None:
        """Start a new stream, with the present `arl` and `on_alarm`."""
        self._start(self._stream.model, self._stream.model_name)

    def score_samples(self, rows: Any) -> Floats:
        """Z [n, K] for one run of rows. This stream's state is neither used nor changed."""
        return np.concatenate(
            [np.empty((0, self.card.members)), *engine.scores(self._stream.model, [self._rows(rows)])]
        )

    def test(self, rows: Any, *, alpha: float = 0.05, batch_size: int | None = None) -> list[TestResult]:
        """The hypothesis test on each batch of `batch_size` rows, or on all the rows as one."""
        return list(engine.run_tests(self._stream.model, [self._rows(rows)], alpha, batch_size))

    @property
    def features(self) -> list[str]:
        return list(self._stream.model.manifest.features)

    @property
    def card(self) -> ModelCard:
        """What `diffusum inspect` shows, warnings included."""
        return ModelCard.of(self._stream.model_name, self._stream.model.manifest)

    @property
    def statistic(self) -> float:
        """The largest of the stream's sums."""
        return float(self._stream.state[word.STATISTIC])

    @property
    def threshold(self) -> float:
        return float(self._stream.state[word.THRESHOLD])

    @property
    def _stream(self) -> engine.Replay:
        if self._replay is None:
            raise InputError("This Detector has no model yet; call fit, or make it with Detector.load.")
        return self._replay

    def _start(self, model: Model, name: str) -> Self:
        self._replay = engine.Replay(model, name, "local", self.arl, self.on_alarm)
        return self

    def _rows(self, data: Any) -> Floats:
        manifest = self._stream.model.manifest
        width = len(manifest.features)
        if isinstance(data, np.ndarray | list) and not len(data):
            return np.empty((0, width))
        if (
            isinstance(data, np.ndarray)
            and data.dtype.kind in "fiu"
            and data.shape[1:] == (width,)
            and not np.isinf(data).any()
        ):
            return np.ascontiguousarray(data, dtype=np.float64)
        table = from_memory(data, "the data")
        return table.read(table.locate(manifest.features, manifest.columns))


def _by_name(given: Any) -> dict[str, Any]:
    return {} if given is None else dict(given) if isinstance(given, Mapping) else {"changed": given}


def _tables(data: Any, name: str) -> list[Table]:
    several = isinstance(data, list | tuple) and len(data) > 0 and getattr(data[0], "ndim", 0) == 2
    return [from_memory(run, name) for run in (data if several else [data])]
