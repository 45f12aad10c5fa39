import numpy as np
import pytest

from diffusum.training.named_faults import _while_it_lasted
from tests.support.plant import FEATURES, plant

ONSET, END, ROWS = 100, 400, 500


def fetched(fault):
    """The samples taken from an incident whose statistic stayed at its cap long after the fault had gone."""
    x = plant(3, ROWS) - [10, 20, 30]
    x[ONSET:END] = fault(x[ONSET:END])
    x[::37, 2] = np.nan
    statistic = np.where(np.arange(ROWS) < ONSET, 2, 16)
    rows = {"features": FEATURES, "first": 0, "x": x, "expected": 0 * x, "spread": 1 + 0 * x, "statistic": statistic}
    return _while_it_lasted({"alarm": {"onset": ONSET, "index": ONSET + 5}, "cleared": None}, rows, FEATURES)


@pytest.mark.parametrize("fault", [lambda x: np.add(x, [0, -4, 0]), lambda x: x * [0, 1, 1] + [1.5, 0, 0]])
def test_the_normal_rows_after_a_fault_are_not_its_samples(fault):
    assert len(fetched(fault)) == pytest.approx(END - ONSET, abs=3)


@pytest.mark.parametrize("fault", [lambda x: x + 0.3, lambda x: x * [1, -1, 1], lambda x: x * 1.2])
def test_a_faint_fault_keeps_all_its_rows(fault):
    assert len(fetched(fault)) >= END - ONSET
