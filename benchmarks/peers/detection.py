"""The peers as asked for, and tuned on the test rows to diffusum's count of false alarms.

.venv-river/bin/python -m benchmarks peers river tep=1 wine=236 skab=5 services=52 water=3 wells=2 ar
"""

import argparse
from collections import Counter
from functools import partial

import numpy as np

from benchmarks.detection import incidents, plants, protocols
from benchmarks.peers.methods import METHODS

_LOOSEST, _STRICTEST, _HALVINGS = -5.0, 6.0, 6
_DEFAULT_ARL = 10_000  # diffusum's, which can't be imported here


def as_pager(method):
    """A peer never says that an incident is over, so each of its alarms is a page."""

    def pager(train, train_times, arl):
        detect = method([train], arl)
        return lambda rows, times: [(row, row + 1) for row in detect(rows)]

    return pager


def water(normal, attacks, method):
    alarms = as_pager(method)(normal.readings, normal.times, _DEFAULT_ARL)(attacks.readings, attacks.times)
    return incidents.summary([incidents.count(alarms, attacks.labels != 0)], _DEFAULT_ARL)


def wells(exports, method):
    """On the rows that a trained model gets. The peers take no blanks, so the blank columns are left out."""
    total = Counter()
    for well in exports:
        normal, watched = plants.split(well.only(well.reporting))
        alarms = as_pager(method)(normal.readings, normal.times, _DEFAULT_ARL)(watched.readings, watched.times)
        total += plants.count_well(alarms, watched)
    return {
        "caught": total["caught"],
        "of": total["wells"],
        "false_alarms": total["false_alarms"],
        "due": round(total["lead_in_rows"] / _DEFAULT_ARL, 2),
    }


def protocol_named(name):
    if name == "water":
        return partial(water, *plants.water())
    if name == "wells":
        return partial(wells, plants.wells())
    if name not in incidents.SETS:
        return getattr(protocols, name)
    chosen = list(incidents.recordings(name))
    return lambda method: incidents.summary(incidents.counts(as_pager(method), chosen))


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


def main():
    parser = argparse.ArgumentParser(description="Run it with the Python of the peer's environment: see `make peers`.")
    parser.add_argument("library", choices=METHODS)
    parser.add_argument("protocols", nargs="+", help="`ar`, or a protocol and diffusum's false alarms on it, as tep=1")
    options = parser.parse_args()
    for name, _, ours in (argument.partition("=") for argument in options.protocols):
        for peer, family in METHODS[options.library].items():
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
