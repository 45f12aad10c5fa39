"""The delays that a model's card reports, measured with the engine's own statistic and rule."""

import numpy as np

from diffusum import engine
from diffusum.arrays import Floats
from diffusum.detectors.dependence import block_lengths
from diffusum.detectors.thresholds import run_lengths
from diffusum.models.model import Model
from diffusum.training.samples import Samples

_STEP_SIZES = (1, 3)
_TRIALS = 21
_HORIZON_ROWS = 400


def known_delay(z: Floats, threshold: float, evidence_rows: int) -> float | None:
    """From held-out changed z [n, members]; None if alarms hardly ever come."""
    if not len(z):
        return None
    z32 = np.ascontiguousarray(z, dtype=np.float32)
    lengths = run_lengths(z32, threshold, block_lengths(z32), evidence_rows, alarms=2000, most_rows=1e7)
    return round(float(lengths.mean()), 1) if len(lengths) >= 20 else None


def step_delays(model: Model, normal: Samples, moving: list[int], seed: int) -> dict[str, float | None]:
    """The median delay after a step is added to one feature of the normal rows; None if most are missed."""
    rng = np.random.default_rng(seed)
    run = normal.rows[max(normal.runs(), key=lambda run: run.stop - run.start)]
    past = model.conditioner.depth
    horizon = min(_HORIZON_ROWS, len(run) // 2)
    if not moving or horizon <= past:
        return {}
    delays: dict[str, float | None] = {}
    for size in _STEP_SIZES:
        found = []
        for trial, j in enumerate(rng.choice(moving, _TRIALS)):
            start = int(rng.integers(len(run) - horizon - past))
            rows = run[start : start + past + horizon].copy()
            rows[past:, j] += (-1) ** trial * size * model.conditioner.scale[j]
            events, _ = engine.Replay(model, "", "", None, "latch").feed(rows)
            found.append(events[0].index - past + 1 if events else np.inf)
        median = float(np.median(found))
        delays[f"{size}σ"] = max(median, 1.0) if np.isfinite(median) else None
    return delays
