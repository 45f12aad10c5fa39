"""Fit on an array, watch row by row, test a batch, save and load."""

import tempfile

import numpy as np

from diffusum import Detector

rng = np.random.default_rng(0)
mixing = np.array([[1.0, 0.8, 0.0], [0.0, 0.6, 0.3], [0.0, 0.0, 1.0]])


def readings(rows):
    return rng.normal(size=(rows, 3)) @ mixing


detector = Detector(arl=10_000).fit(readings(5000))

stream = readings(400)
stream[200:, 1] += 1.5
for row in stream:
    for event in detector.update(row):
        print(f"{event.type} at row {event.index}: {event.change} since row {event.onset}, in {event.features[0].name}")

for result in detector.test(stream, batch_size=200):
    print(f"rows from {result.start}: p = {result.p_value:.3f}")

with tempfile.TemporaryDirectory() as folder:
    detector.save(folder)  # what `diffusum serve` loads
    print(len(Detector.load(folder).update_many(stream)), "event after loading")
