"""Answers each line of input with a peer's rows a second on 8 features: python -m benchmarks.peers.speed alibi|river"""

import sys
import time

import numpy as np

from benchmarks.peers.methods import fit_mmd

RNG = np.random.default_rng(0)


def alibi():
    detector, rows = fit_mmd(RNG.normal(size=(2000, 8)), 100, 1000), RNG.normal(size=(3000, 8)).astype(np.float32)

    def work():
        for row in rows:
            detector.predict(row)
        return len(rows)

    return work


def river():
    from river.drift import ADWIN

    rows = RNG.normal(size=(200_000, 8)).tolist()

    def work():
        updates = [ADWIN().update for _ in range(8)]
        for row in rows:
            for update, value in zip(updates, row):  # noqa: B905 (strict would slow the peer)
                update(value)
        return len(rows)

    return work


def main(peer):
    work = {"alibi": alibi, "river": river}[peer]()
    print("ready", flush=True)
    for _ in sys.stdin:
        started = time.perf_counter()
        print(work() / (time.perf_counter() - started), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
