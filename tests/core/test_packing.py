import numpy as np
import pytest

from diffusum.core.packing import pack, unpack
from diffusum.core.segments import Segments
from diffusum.core.state import header_of
from tests.support.rules import Bank


@pytest.mark.parametrize("min_rows", [1, 3])
def test_packing_loses_nothing_and_drops_idle_members(rng, min_rows):
    bank = Bank(200, min_rows, normal=(-2, 2))
    states = np.stack([bank.fresh(9.0, latches, count=2**40) for latches in (True, False, True)])
    segments, latched = Segments(np.array([0, 5, 10, 10]), np.arange(3)), set()
    for step in range(40):
        bank.scan(rng.normal(-2, 2, (10, 200)) + (step == 20) * np.eye(200)[0] * 9, states, segments)
        packed = pack(states, bank.schema)
        for state, unpacked in zip(states, unpack(packed, bank.schema), strict=True):
            used = None if header_of(state).open_slots else bank.schema.calm_size
            assert unpacked[:used].tobytes() == state[:used].tobytes()
            latched.add(used)
    assert len(latched) == 2
    assert len(packed[1]) < 8 * bank.schema.calm_size / 2


def test_a_state_of_another_schema_or_cut_short_is_refused():
    bank = Bank(200)
    (packed,) = pack(bank.fresh(9.0, True)[None], bank.schema)
    for stored, other in ((packed, Bank(199)), (packed, Bank(400)), (packed[:-8], bank), (packed[:16], bank)):
        with pytest.raises(ValueError, match="fit"):
            unpack([stored], other.schema)
