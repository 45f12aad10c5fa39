"""The peers as asked for, and tuned on the test rows to diffusum's count of false alarms.

.venv-river/bin/python -m benchmarks.peers.detection river tep=1 wine=236 skab=5 services=52 ar
"""

import sys

import numpy as np

from benchmarks import pages, protocols
from benchmarks.peers.methods import METHODS

_LOOSEST, _STRICTEST, _HALVINGS = -5.0, 6.0, 6


def as_pager(method):
    """A peer never says that an incident is over, so each of its alarms is a page."""

    def pager(train, train_times, arl):
        detect = method([train], arl)
        return lambda rows, times: [(row, row + 1) for row in detect(rows)]

    return pager


def protocol_named(name):
    if name not in pages.SETS:
        return getattr(protocols, name)
    chosen = list(pages.recordings(name))
    return lambda method: pages.summary(pages.counts(as_pager(method), chosen))


def tuned(family, protocol, most_false_alarms):
    """The loosest setting found with no more false alarms than ours."""
    loose, strict, best = _LOOSEST, _STRICTEST, None
    for _ in range(_HALVINGS):
        middle = (loose + strict) / 2
        result = protocol(family(middle))
        if result["false_alarms"] <= most_false_alarms:
            strict, best = middle, result
        else:
            loose = middle
    return best or protocol(family(_STRICTEST))


def main(library, *arguments):
    for name, _, ours in (argument.partition("=") for argument in arguments):
        for peer, family in METHODS[library].items():
            if name == "ar":
                arls = {
                    rho: round(
                        np.median([protocols.realised_arl(family(0), rho, "gaussian", s, 5000) for s in range(3)])
                    )
                    for rho in (0, 0.9)
                }
                print(f"AR(1), {peer}, realised ARL by rho:", arls, flush=True)
            else:
                protocol = protocol_named(name)
                print(f"{name}, {peer}, as asked:", protocol(family(0)), flush=True)
                print(f"{name}, {peer}, tuned:", tuned(family, protocol, int(ours)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
