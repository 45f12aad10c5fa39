import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from diffusum.core.state import TRACE_POINTS, TRACE_SPAN_ROWS, header_of, recent_statistic
from diffusum.detectors.incidents import ALARM, CLEARED
from tests.support.rules import Bank


def run(z, threshold, latches, evidence_rows=1):
    bank = Bank(z.shape[1], evidence_rows)
    state = bank.fresh(threshold, latches)
    return bank.scan(z, state[None]), state


@given(arrays(np.int64, st.tuples(st.integers(1, 60), st.integers(1, 5)), elements=st.integers(-8, 8)))
def test_restart_is_the_papers_rule(quarters):
    z = quarters / 4
    result, _ = run(z, 3.0, latches=False)
    sums, onsets = np.zeros(z.shape[1]), np.zeros(z.shape[1])
    for t, row in enumerate(z):
        sums = np.maximum(0, sums + row)
        onsets[sums == 0] = t + 1
        assert result.path[t] == sums.max()
        assert (result.marks[t] == ALARM) == (sums.max() >= 3)
        if sums.max() >= 3:
            assert result.onsets[t] in onsets[sums == sums.max()]
            sums[:], onsets[:] = 0, t + 1


def test_latch_clears_as_soon_after_a_long_incident_as_after_a_short_one():
    waits = []
    for length in (50, 5000):
        marks = run(np.r_[np.ones(length), -np.ones(100)][:, None], 8.0, latches=True)[0].marks
        assert marks[marks > 0].tolist() == [ALARM, CLEARED]
        waits.append(np.flatnonzero(marks == CLEARED)[0] - length)
    assert waits[0] == waits[1] < 12


def test_evidence_rows_is_the_fewest_that_can_alarm():
    for rows in range(1, 6):
        result, _ = run(np.full((10, 1), 1e9), 7.0, False, rows)
        assert result.marks.argmax() == rows - 1
        assert result.onsets[rows - 1] == 0
        assert run(np.full((10, 1), 3.4), 7.0, False, rows)[0].marks.argmax() == max(rows - 1, 2)


def test_a_spike_does_not_complete_a_sum_that_noise_has_built():
    assert not run(np.array([[3.0], [3.0], [0.9], [1e9], [-1.0]]), 7.0, False, 2)[0].marks.any()


def test_no_value_poisons_the_state():
    result, state = run(np.array([[np.nan], [np.inf], [-np.inf], [1e308], [np.nan]]), 5.0, latches=True)
    assert np.isfinite(result.path).all()
    assert np.isfinite(np.r_[header_of(state).statistic, Bank(1).schema.view(state, "cusum.sums")]).all()


def test_the_trace_follows_the_statistic(rng):
    result, state = run(rng.normal(-0.1, 1, (5000, 2)), 20.0, latches=False)
    rows, values = np.array(recent_statistic(header_of(state), coarse=False)).T
    assert rows.tolist() == list(range(5000 - TRACE_POINTS, 5000))
    np.testing.assert_allclose(values, result.path[-TRACE_POINTS:], atol=20 / 64)
    for row, peak in recent_statistic(header_of(state), coarse=True):
        assert 0 <= result.path[row : row + TRACE_SPAN_ROWS].max() - peak < 20 / 64
