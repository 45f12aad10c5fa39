"""A fault run on each kind of store. It exits with 1 if any guarantee was violated."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.faults import trial
from benchmarks.faults.stores import STORES
from benchmarks.support.synthetic import columns, correlated
from diffusum import Detector

_ROWS = 2000


def main():
    parser = argparse.ArgumentParser(description="Needs redis-server, haproxy and prometheus-alertmanager.")
    parser.add_argument("stores", nargs="*", help=f"of {', '.join(STORES)}; by default all")
    parser.add_argument("--faults", type=int, default=334, help="on each store")
    parser.add_argument("--streams", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="keep the logs here")
    options = parser.parse_args()
    draw, failed = correlated(np.random.default_rng(0), 8, 0.5), False

    def source(number):
        x = draw(_ROWS)
        for start in (200 + number * 7 % 700, 1000 + number * 13 % 700):
            x[start : start + 150, number % 8] += 5
        return x

    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        table = columns(draw(8000), None, unit=np.repeat(list("abcd"), 2000))
        for kind in ("own", "moving"):
            Detector(baseline=kind).fit(table, by="unit").save(folder / "models" / kind)
        for store in options.stores or STORES:
            report = trial.run(
                folder / store,
                store,
                folder / "models",
                lambda _: Detector(baseline="shared").fit(draw(1500)),
                source,
                options.faults,
                options.streams,
                seed=3 * options.seed + list(STORES).index(store),
            )
            print(store, report, flush=True)
            failed |= bool(report.violations)
    raise SystemExit(failed)
