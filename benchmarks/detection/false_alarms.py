"""The realised ARL of a trained model on AR(1) noise, when 500 is asked for."""

from benchmarks.detection import protocols
from benchmarks.detection.alarms import diffusum
from benchmarks.support.arguments import take_no_arguments


def main():
    take_no_arguments(__doc__)
    for noise in ("gaussian", "t"):
        for rho in protocols.AR_RHOS:
            arls = sorted(round(protocols.realised_arl(diffusum, rho, noise, seed)) for seed in range(10))
            print(f"AR(1) {noise:8} rho {rho:5}: {sum(333 <= arl <= 1000 for arl in arls)} of 10 in range", arls)
