"""The kernels of `core/` equal their twins."""

import numpy as np
import pytest

from diffusum.core.packing import pack, unpack
from diffusum.core.schema import Schema, Section, floats, record, records, struct
from diffusum.core.state import HEADER, count_row, header_in, header_of, recent_statistic
from tests.naive import core as naive


@struct
class Item:
    level: float
    rows: int


def test_a_kernel_sees_its_own_section(rng):
    schema = Schema(HEADER | {"numbers": Section(float, 5), "items": Section(Item, 3), "after": Section(float, 2)})
    row, at = rng.normal(size=schema.size), schema.at
    assert floats(row, at["numbers"]).tolist() == naive.section(row, at["numbers"], float).tolist()
    items = naive.section(row, at["items"], Item)
    assert records(row, at["items"], Item).tolist() == items.tolist()
    assert record(row, at["items"], Item)["rows"] == items[0]["rows"]
    assert header_in(row)["threshold"] == header_of(row).threshold


@pytest.mark.parametrize(("calm", "latched"), [(0, 1), (63, 1), (64, 64), (65, 30), (200, 100)])
def test_packing(rng, calm, latched):
    schema = Schema(HEADER | {"calm": Section(float, calm), "more": Section(float, latched, while_latched=True)})
    states = np.stack([schema.blank()] * 6)
    for state, share, slots in zip(states, [0, 0.3, 1] * 2, [0, 0, 0, 1, 5, 128], strict=True):
        header_of(state).checksum, header_of(state).open_slots = schema.checksum, slots
        values = rng.choice([-0.0, np.nan, np.inf, 1.5, -2e-310], calm + latched)
        state[-len(values) :] = np.where(rng.random(len(values)) < share, values, 0.0)
    packed = pack(states, schema)
    assert packed == [naive.pack(state, schema.calm_size) for state in states]

    rows, table = rng.permutation(8)[:6], np.full((8, schema.size), 7.0)
    expected = table.copy()
    for row, one in zip(rows, packed, strict=True):
        stored = naive.unpack(one, schema.calm_size, schema.size)
        expected[row, : len(stored)] = stored
    assert unpack(packed, schema, table, rows).tobytes() == expected.tobytes()


@pytest.mark.parametrize("rows", [1, 33, 128, 4500])
def test_the_trace_of_the_statistic(rng, rows):
    header, statistics = header_of(Schema(HEADER).blank()), rng.exponential(7, rows).tolist()
    header.threshold, statistics[rows // 2] = 8.0, 1e6
    for statistic in statistics:
        count_row(header, statistic)
    assert header.count == rows
    assert header.statistic == statistics[-1]
    assert recent_statistic(header, coarse=False) == naive.trace(statistics, 8.0, span=1)
    assert recent_statistic(header, coarse=True) == naive.trace(statistics, 8.0, span=32)
