"""Runs every compiled loop once, so that numba's cache has them all: python -m diffusum.warmup"""

import numpy as np

from diffusum.core.packing import pack, unpack
from diffusum.core.schema import Schema
from diffusum.core.state import HEADER, count_row, header_of
from diffusum.detector import Detector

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
            table, {"change": changed} if baseline == "shared" else None, context="load"
        )
        detector.update({name: values[0] for name, values in table.items()})
        detector.update_many(changed)
    state = (schema := Schema(HEADER)).blank()
    header_of(state).checksum, header_of(state).threshold = schema.checksum, 1
    count_row(header_of(unpack(pack(state[None], schema), schema)[0]), 0.0)


if __name__ == "__main__":
    compile_all()
