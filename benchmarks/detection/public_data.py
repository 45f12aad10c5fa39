"""Training on normal rows alone, with default options, on Tennessee Eastman (tep), wine quality and SKAB."""

from benchmarks.detection import protocols
from benchmarks.detection.alarms import diffusum
from benchmarks.support.arguments import chosen_sections


def main():
    for name in chosen_sections(("tep", "wine", "skab"), __doc__):
        print(name, getattr(protocols, name)(diffusum), flush=True)
