"""Models trained on only the first 200 or 400 rows of each of SKAB's 16 runs in which a valve closes.

The ARL is 1,000, and the detector starts over after each alarm. A fault is caught by an alarm within 120 rows of its
labelled onset, and an earlier alarm is false. The files with odd numbers are the held-out half.
"""

from benchmarks.detection import protocols
from benchmarks.detection.alarms import diffusum
from benchmarks.support.arguments import take_no_arguments


def main():
    take_no_arguments(__doc__)
    for rows in (200, 400):
        runs = protocols.skab_runs(diffusum, rows)
        print(f"{rows} rows, all:", protocols.skab_summary(runs))
        print(f"{rows} rows, held-out half:", protocols.skab_summary(runs[1::2]), flush=True)
