"""Answers each line of input, `mmd` or `adwin`, with that peer's rows a second on 8 features."""

import sys
import time

import numpy as np
from river.drift import ADWIN

from benchmarks.peers.methods import fit_mmd


def main():
    rng = np.random.default_rng(0)
    detector = fit_mmd(rng.normal(size=(2000, 8)), 1000, 1000)
    print("ready", flush=True)
    for line in sys.stdin:
        if line.strip() == "mmd":
            rows, started = rng.normal(size=(3000, 8)).astype(np.float32), time.perf_counter()
            for row in rows:
                detector.predict(row)
        else:
            rows, updates = rng.normal(size=(200_000, 8)).tolist(), [ADWIN().update for _ in range(8)]
            started = time.perf_counter()
            for row in rows:
                for update, value in zip(updates, row):  # noqa: B905 (strict would slow the peer)
                    update(value)
        print(len(rows) / (time.perf_counter() - started), flush=True)


if __name__ == "__main__":
    main()
