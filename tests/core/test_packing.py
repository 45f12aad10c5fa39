import numpy as np
import pytest

from diffusum.core.packing import pack, unpack
from diffusum.core.segments import Segments
from diffusum.core.state import Layout
from diffusum.detectors.cusum import scan

LAYOUT = Layout(members=200, features=3, depth=2)


@pytest.mark.parametrize("evidence_rows", [1, 3])
def test_packing_loses_nothing_and_drops_idle_members(rng, evidence_rows):
    states = np.stack([LAYOUT.fresh(9.0, latches, count=2**40) for latches in (True, False, True)])
    states[:, -9:] = rng.normal(size=(3, 9))
    segments = Segments(np.array([0, 5, 10, 10]), np.arange(3))
    for _ in range(40):
        scan(rng.normal(-2, 2, (10, 200)), states, segments, np.ones(200), evidence_rows)
        packed = pack(states, LAYOUT)
        assert unpack(packed, LAYOUT).tobytes() == states.tobytes()
    assert sum(map(len, packed)) < states.nbytes / 2


def test_words_of_another_layout_are_refused():
    state = LAYOUT.fresh(9.0, True)
    state[LAYOUT.onsets.start - 1] = 1
    for other in (Layout(100, 3, 2), Layout(200, 30, 2), Layout(200, 3, 1)):
        with pytest.raises(ValueError, match="fit"):
            unpack(pack(state[None], LAYOUT), other)
