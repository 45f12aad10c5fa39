import numpy as np

from diffusum.core.packing import pack, unpack
from diffusum.core.schema import Schema, Section, struct
from diffusum.detectors.incidents import CLEARED
from tests.support.rules import Bank


@struct
class Tuning:
    rate: float = 0.25


@struct
class State:
    tuning: Tuning
    last: float = np.nan
    seen: bool


def test_sections_lie_end_to_end_with_their_defaults():
    schema = Schema({"sums": Section(float, 2), "stage": Section(State, 2)})
    row = schema.blank()
    assert schema.at == {"sums": (0, 2), "stage": (2, 8)}
    np.testing.assert_equal(row, [0, 0, 0.25, np.nan, 0, 0.25, np.nan, 0])
    schema.view(row, "stage")[1].last = 7
    assert row[6] == 7


def test_a_stored_state_runs_on_with_the_tuning_that_it_had():
    bank, cleared_at = Bank(1), []
    for drain_nats in (10, 30):
        state = bank.fresh(8.0, latches=True)
        bank.schema.view(state, "cusum")["drain_nats"] = drain_nats
        stored = unpack(pack(state[None], bank.schema), bank.schema)
        marks = bank.scan(np.r_[np.ones(50), -np.ones(50)][:, None], stored).marks
        cleared_at.append(marks.tolist().index(CLEARED))
    assert cleared_at == [59, 79]
