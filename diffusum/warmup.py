"""Runs every compiled loop once, so that numba's cache has them all: python -m diffusum.warmup"""

import numpy as np

from diffusum.bundle.builtin import auto_model
from diffusum.core.arrays import Floats, Ints
from diffusum.core.packing import pack, unpack
from diffusum.core.schema import Schema
from diffusum.core.state import HEADER, Streams, count_row, header_of
from diffusum.detector import Detector
from diffusum.engine import pipeline
from diffusum.engine.offline import OfflineStream
from diffusum.service.ingest.trial import run_trial
from diffusum.tables import Chunk

_ROWS = 1200


def compile_all() -> None:
    rng, hours = np.random.default_rng(0), np.arange(_ROWS)
    load = rng.uniform(size=_ROWS)
    table = {
        "time": 1.7e9 + 3600 * hours,
        "load": load,
        "level": load + np.sin(hours * np.pi / 12) + 0.1 * rng.normal(size=_ROWS),
        "other": np.where(rng.random(_ROWS) < 0.01, np.nan, rng.normal(size=_ROWS)),
    }
    changed = {name: values[:200] + 3 * (name == "other") for name, values in table.items()}
    for baseline in ("shared", "own", "moving"):
        detector = Detector(arl=100, baseline=baseline).fit(
            table, {"change": changed} if baseline != "own" else None, context="load"
        )
        detector.update({name: values[0] for name, values in table.items()})
        detector.update_many(changed)
    _watch_a_daily_fleet(rng, hours)
    Detector(baseline="moving").fit({"unit": np.where(hours % 2, "a", "b"), "x": rng.normal(size=_ROWS)}, by="unit")
    _answer_an_alarm(rng.normal(size=(_ROWS, 2)))
    run_trial()
    state = (schema := Schema(HEADER)).blank()
    header_of(state).checksum, header_of(state).threshold = schema.checksum, 1
    count_row(header_of(unpack(pack(state[None], schema), schema)[0]), 0.0)


def _watch_a_daily_fleet(rng: np.random.Generator, hours: Ints) -> None:
    """Streams that learn their own daily pattern, of a logarithm and of a counter's rate."""
    hours = np.tile(hours, 2)
    requests = np.exp(3 * np.sin(hours * np.pi / 12) + 0.1 * rng.normal(size=len(hours)))
    table = {"time": 1.7e9 + 3600 * hours, "requests": requests, "total": rng.uniform(1, 2, len(hours)).cumsum()}
    named = table | {"unit": np.repeat(["a", "b"], _ROWS)}
    detector = Detector(arl=100, baseline="own").fit(named, by="unit", kind={"total": "counter"})
    detector.update_many({name: values[:200] for name, values in table.items()})


def _answer_an_alarm(rows: Floats) -> None:
    """An operator's answers call kernels of their own, and only for a feature that is in an incident."""
    rows[-20:, 0] += 100
    stream = OfflineStream(auto_model(("changed", "other")), "auto", "", None, "latch")
    stream.feed(Chunk(rows))
    pipeline.mark_fault(stream.model, Streams(stream.state, stream.learned), stream.open_alarms[-1].index)
    stream.accept()


if __name__ == "__main__":
    compile_all()
