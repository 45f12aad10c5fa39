"""The kernels of the CUSUM rule and of its calibration equal their twins."""

from dataclasses import replace

import numpy as np
import pytest

from diffusum.core.schema import Schema
from diffusum.core.state import HEADER, Streams, header_of
from diffusum.detectors import batch_test, thresholds
from diffusum.detectors.cusum import Cusum, drain_for
from diffusum.detectors.dependence import SHORT_BLOCK
from diffusum.detectors.incidents import ALARM, CLEARED
from diffusum.detectors.members import CORRELATION, FIRST_KNOWN, NO_FEATURE, SHIFT, SPREAD, Members
from diffusum.detectors.rule import Scored
from tests.naive import calibration
from tests.naive import cusum as naive
from tests.naive.batches import Interleaved

FEATURES, ROWS = 10, 1500
PAIR, WHOLE_ROW, KNOWN = range(FEATURES, FEATURES + 3)  # the channels after the features' own
# Each member looks for a shift of some size in one channel: (channel, shift, change, feature, partner).
BANK = [
    *[(j, shift, SHIFT, j, NO_FEATURE) for j in range(FEATURES) for shift in (1.5, -1.5)],
    (0, 0.5, SHIFT, 0, NO_FEATURE),  # slow to drain
    (PAIR, 1.5, CORRELATION, 0, 1),
    (WHOLE_ROW, 2.0, SPREAD, NO_FEATURE, NO_FEATURE),
    (KNOWN, 1.0, FIRST_KNOWN, NO_FEATURE, NO_FEATURE),
]
CHANNELS, SHIFTS, *_ABOUT = map(np.array, zip(*BANK, strict=True))
MEMBERS = Members(*_ABOUT, np.zeros(len(BANK), int), drain_for(SHIFTS**2 / 2), -(SHIFTS**2) / 2, abs(SHIFTS))


def eventful_z(rng):
    """Z = a·g − a²/2, on channels g with overlapping shifts, spikes and holes."""
    g = rng.normal(size=(ROWS, KNOWN + 1))
    for channel, start, stop, shift in [
        (0, 0, 180, 2),  # there from the start, as an accepted change is
        (1, 70, 120, -3),
        *[(j, 330 + 40 * j, 780 + 10 * j, 6) for j in range(FEATURES)],  # more than there are slots
        (WHOLE_ROW, 950, 1000, 3),
        (WHOLE_ROW, 1057, 1200, 4),  # too soon after the next to alarm, and it outlasts the next two
        (2, 1050, 1150, 6),
        (3, 1100, 1150, 6),
        (4, 1250, 1400, 2),
        (4, 1300, 1400, 12),  # the same change, far larger
        (PAIR, 1340, 1380, 3),
        (KNOWN, 1450, ROWS, 3),
        (WHOLE_ROW, 1450, ROWS, 3),  # louder than the known change, but less specific
    ]:
        g[start:stop, channel] += shift
    g[300, 5] = g[920:922, 6] = 20
    g[rng.random(g.shape) < 0.02] = np.nan
    z = SHIFTS * g[:, CHANNELS] - SHIFTS**2 / 2
    z[1420, :2] = np.inf, -np.inf
    return z


@pytest.mark.parametrize(("min_rows", "lags", "further"), [(1, 0, True), (2, 1, True), (1, 2, True), (3, 0, False)])
def test_the_cusum_rule(rng, min_rows, lags, further):
    members = MEMBERS if further else replace(MEMBERS, normal_spread=np.empty(0))
    rule = Cusum(members, (), (), FEATURES, lags, min_rows)
    schema = Schema(HEADER | rule.sections)
    streams = [(9.0, True, False), (24.0, True, False), (9.0, False, False), (10.0, True, True)]
    states, runs = np.stack([schema.blank()] * len(streams)), [eventful_z(rng) for _ in streams]
    for header, (threshold, latches, accepted) in zip(map(header_of, states), streams, strict=True):
        header.threshold, header.latches = threshold, latches
        header.open_slots = header.accepted_slots = accepted
    batch, cases = Interleaved(rng, len(streams), ROWS), set()
    scan = rule.scan(Scored(batch.mix(runs), None, None), Streams(states), schema.at, batch.segments)

    for stream, (threshold, latches, accepted) in enumerate(streams):
        twin, rows = naive.Cusum(members, threshold, latches, min_rows, lags, accepted, cases), batch.rows_of[stream]
        for z in runs[stream]:
            twin.take(z)
        np.testing.assert_allclose(scan.path[rows], twin.path, atol=1e-9)
        assert np.flatnonzero(scan.marks[rows] == ALARM).tolist() == list(twin.alarms)
        assert np.flatnonzero(scan.marks[rows] == CLEARED).tolist() == list(twin.cleared)
        for t, (slot, onset, sums) in twin.alarms.items():
            assert scan.slots[rows[t]] == slot
            assert scan.onsets[rows[t]] == onset
            np.testing.assert_allclose(scan.evidence[rows[t]], sums, atol=1e-9)
        for t, slots in twin.cleared.items():
            assert scan.slots[rows[t]] == sum(2**slot for slot in slots)
        assert header_of(states[stream]).open_slots == sum(2**slot for slot in twin.open)
        assert scan.counts[batch.last_segment(stream)] == ROWS
        assert twin.alarms
        assert bool(twin.cleared) == latches

    assert "accepted incident ended" in cases
    if min_rows > 1:
        assert cases >= {"capped", "held back"}
    if further:
        assert cases >= {"further change", "further change beside an accepted one", "no room"}
        assert cases >= {"specific lead", "whole-row lead", "one of several ended", "the last one waits"}


@pytest.mark.parametrize(("size", "length"), [(1, 1), (20, 5), (23, 5), (25, 25)])
def test_the_bootstrap_of_a_batch(rng, size, length):
    z, mean = rng.normal(-1, 2, (50, 4)).astype(np.float32), rng.normal(-1, 0.1, 4)
    starts = rng.integers(50, size=(200, -(-size // length)))
    assert (starts + length >= 50).any()  # a block wraps round
    prefix = batch_test._centred_prefix_sums(z, z.mean(0, dtype=np.float64))
    expected = [calibration.batch_statistic(z.astype(float), mean, draw, size, length, 1.2) for draw in starts]
    np.testing.assert_allclose(batch_test._resample(prefix, mean, starts, size, length, 1.2), expected, atol=1e-4)


@pytest.mark.parametrize("evidence_rows", [1, 3])
@pytest.mark.parametrize("alarms", [10, 5000])
def test_simulated_run_lengths(rng, evidence_rows, alarms):
    z = (np.round(rng.normal(-0.4, 1.3, (300, 4)) * 64) / 64).astype(np.float32)  # so that float32 sums are exact
    z[100:105, 1] = z[200, 0] = 6
    block = np.array([1, 4 * SHORT_BLOCK, 2, 2 * SHORT_BLOCK], float)
    lengths = thresholds.run_lengths(z, 5.0, block, evidence_rows, 7, alarms=alarms, most_rows=4000)
    expected = calibration.run_lengths(z, 5.0, evidence_rows, block > 2, [1 / 2, 1 / block.max()], 7, most_rows=4000)
    assert 10 < len(expected) < 5000  # so the alarms run out in one case, and the rows in the other
    np.testing.assert_array_equal(lengths, expected[:alarms])
