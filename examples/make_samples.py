"""Writes simulated pump readings to try the commands on: normal.csv, fault.csv, today.csv and history.csv."""

import csv

from diffusum.cli.fleet import FEATURES, Episode, Pump

ONE_PUMP = {
    "normal.csv": Pump(0, seed=0).read(5000),
    "fault.csv": Pump(0, 1, Episode("bearing_wear", 0, 600)).read(600),
    "today.csv": Pump(0, 2, Episode("pressure_offset", 300, 600)).read(600),
}
for name, rows in ONE_PUMP.items():
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows([FEATURES, *rows.tolist()])

pumps = {f"pump-{unit + 1}": Pump(unit, seed=3) for unit in range(6)}
pumps["pump-4"].episode = Episode("stuck_flow", 2500, 2700)
with open("history.csv", "w", newline="") as file:
    rows = [[name, *pump.read(1)[0].tolist()] for _ in range(3000) for name, pump in pumps.items()]
    csv.writer(file).writerows([["pump", *FEATURES], *rows])
