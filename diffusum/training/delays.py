"""The delays that a model's card reports, measured with the engine's own statistic and rule."""

from collections.abc import Callable
from functools import partial

import numpy as np

from diffusum.baselines import self_starting
from diffusum.bundle.model import Model
from diffusum.core.arrays import Floats
from diffusum.detectors.cusum import evidence_rows
from diffusum.detectors.dependence import block_lengths
from diffusum.detectors.thresholds import run_lengths
from diffusum.engine.offline import OfflineStream
from diffusum.preprocess import transforms
from diffusum.preprocess.calendar import COUNTS_ROWS, ROWS_A_DAY
from diffusum.tables import Chunk
from diffusum.training.samples import Run, Samples

_STEP_SIZES = (1, 3)
_TRIALS = 21
_HORIZON_ROWS = 400
_RECENT_ROWS = 1000


def known_delay(model: Model, z: Floats) -> float | None:
    """From held-out changed z [n, members]; None if alarms hardly ever come."""
    if not len(z):
        return None
    z32 = np.ascontiguousarray(z, dtype=np.float32)
    evidence = evidence_rows(model.manifest.calibration.min_rows, model.conditioner.lags)
    lengths = run_lengths(z32, model.threshold(None), block_lengths(z32), evidence, alarms=2000, most_rows=1e7)
    return round(float(lengths.mean()), 1) if len(lengths) >= 20 else None


def step_delays(model: Model, normal: Samples, varying: list[int], seed: int) -> dict[str, float | None]:
    """The median delay after a step is added to one plain number of the normal rows; None if most are missed."""
    rng, run, preprocessor = np.random.default_rng(seed), _longest(normal), model.preprocessor
    scale = model.conditioner.scale if model.baseline.kind == "shared" else _own_scale(model, run)
    varying = [j for j in varying if preprocessor.transforms.kinds[j] in (transforms.PLAIN, transforms.DESPIKED)]
    if not varying or not _horizon(model, run):
        return {}

    def stepped(j: int, step: float, rows: Floats) -> Floats:
        column = rows[:, preprocessor.transforms.columns[j]]
        column += column * np.expm1(step) if preprocessor.expectation.floors[j] else step
        return rows

    delays: dict[str, float | None] = {}
    for size in _STEP_SIZES:
        features = rng.choice(varying, _TRIALS)
        steps = [partial(stepped, j, (-1) ** trial * size * scale[j]) for trial, j in enumerate(features)]
        delays[f"{size}σ"] = _median([_delay(model, run, rng, step) for step in steps])
    return delays


def spliced_delay(model: Model, normal: Samples, changed: Floats, seed: int) -> float | None:
    """The median delay when a stream's normal rows give way to `changed`, which are rows of the typical unit.

    With kinds or a context, such rows can't be turned back into raw ones, and the delay is not measured.
    """
    rng, run, typical = np.random.default_rng(seed), _longest(normal), model.baseline.typical
    if not _horizon(model, run) or model.preprocessor.transforms.kinds.any() or len(model.preprocessor.context.terms):
        return None
    learned = model.shape.features(_start(model, run))
    own_rows: Floats = learned["centre"] + (changed - typical.centre) * self_starting.sizes(learned, typical, True)

    def spliced(rows: Floats) -> Floats:
        return own_rows[(rng.integers(len(own_rows)) + np.arange(len(rows))) % len(own_rows)]

    return _median([_delay(model, run, rng, spliced) for _ in range(_TRIALS)])


def _longest(normal: Samples) -> Run:
    return max(normal.each_run(), key=lambda run: len(run.rows))


def _start(model: Model, run: Run) -> Floats:
    learned = model.start(run.source or "")
    assert learned is not None
    return learned


def _own_scale(model: Model, run: Run) -> Floats:
    sizes = self_starting.sizes(model.shape.features(_start(model, run)), model.baseline.typical, model.baseline.moves)
    return sizes * model.conditioner.scale


def _horizon(model: Model, run: Run) -> int:
    horizon = min(_HORIZON_ROWS, len(run.rows) // 2)
    return horizon if horizon > model.conditioner.depth else 0


def _delay(model: Model, run: Run, rng: np.random.Generator, change: Callable[[Floats], Floats]) -> float:
    past, horizon = model.conditioner.depth, _horizon(model, run)
    if model.preprocessor.calendar.cycle[COUNTS_ROWS]:  # it must find its place in the cycle first
        past = max(past, min(int(model.preprocessor.calendar.cycle[ROWS_A_DAY]), len(run.rows) // 4))
    spare = len(run.rows) - horizon - past
    # A moving stream starts where its training rows ended, so only their last are still its normal.
    start = int(spare - 1 - rng.integers(min(spare, _RECENT_ROWS)) if model.baseline.moves else rng.integers(spare))
    rows = run.rows[start : start + past + horizon].copy()
    rows[past:] = change(rows[past:])
    chunk = Chunk(rows, seconds=run.times[start : start + len(rows)])
    found = OfflineStream(model, "", run.source or "", None, "restart").advance(chunk).findings
    return next((one.position - past + 1 for one in found if one.position >= past and one.change != "missing"), np.inf)


def _median(delays: list[float]) -> float | None:
    median = float(np.median(delays))
    return max(median, 1.0) if np.isfinite(median) else None
