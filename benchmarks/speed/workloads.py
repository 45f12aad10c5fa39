"""The models under test, and rows for them."""

import numpy as np

from benchmarks.support.synthetic import correlated
from diffusum import Detector
from diffusum.training import paper_pair

# So rare that false alarms are no part of any figure.
ARL = 1e9


def width(name):
    return 8 if name == "paper" else int(name.removeprefix("bank"))


def rows(name, count, seed=1):
    """`paper` is its Gaussian pair's normal side; `bankD` has D correlated features that are AR(1) in time."""
    if name == "paper":
        return paper_pair("gaussian").before.sample(count, seed).numpy()
    return correlated(np.random.default_rng(0), width(name), 0.5)(count + 5000 * seed)[5000 * seed :]


def ensure(folder, name):
    """Train into `folder` unless it is there: `paper` has learned scores and the network m, a bank normal rows only."""
    if not (folder / name).exists():
        if name == "paper":
            normal, changed = (x.numpy() for x in paper_pair("gaussian").sample(5000, 0))
            detector = Detector(arl=ARL, only_known=True, network=True).fit(normal, changed)
        else:
            detector = Detector(arl=ARL).fit(rows(name, 5000, 0))
        detector.save(folder / name)
    return folder / name
