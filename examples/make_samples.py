"""Writes simulated pump readings to try the commands on: normal.csv, fault.csv and today.csv."""

import csv

from diffusum.cli.fleet import FEATURES, Episode, Pump

FILES = {
    "normal.csv": Pump(0, seed=0).read(5000),
    "fault.csv": Pump(0, 1, Episode("bearing_wear", 0, 600)).read(600),
    "today.csv": Pump(0, 2, Episode("pressure_offset", 300, 600)).read(600),
}
for name, rows in FILES.items():
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows([FEATURES, *rows.tolist()])
