"""Which of a table's columns are features, and which are times or nothing at all."""

import numpy as np
import pandas
import pytest
from msgspec.structs import replace

from diffusum.bundle.manifest import AUTO_MANIFEST
from diffusum.engine.columns import Columns
from diffusum.tables import Hints, open_table
from diffusum.training.preprocess import kinds

ROWS = 60
WHEN = pandas.date_range("2026-03-02", periods=ROWS, freq="h")
READINGS = pandas.DataFrame(np.random.default_rng(0).normal(20, 3, (ROWS, 3)).round(2), columns=["a", "b", "c"])
EVEN = 96.5 + 0.25 * np.arange(ROWS)
UNEVEN = 96.5 + np.random.default_rng(1).exponential(0.3, ROWS).cumsum().round(3)


def read(tmp_path, content, trained=None, **hints):
    """The columns as `detect` takes them, and their one chunk."""
    text = content if isinstance(content, str) else content.to_csv(index=False)
    (tmp_path / "rows").write_text(text)
    with open_table(tmp_path / "rows", Hints(**hints)) as table:
        columns = Columns.of(table, trained, None)
        return columns, next(iter(list(columns.chunks())))


def leading(name, values):
    return pandas.concat([pandas.DataFrame({name: values}), READINGS], axis=1)


@pytest.mark.parametrize("name", ["T-TPT", "T_in", "inlet T", "T (°C)", "TS-101", "T_H", "weight (t)", "flow t/h"])
@pytest.mark.parametrize("values", [EVEN, UNEVEN, UNEVEN[::-1]], ids=["interpolated", "rising", "falling"])
@pytest.mark.parametrize("clock", [{}, {"time": WHEN}], ids=["alone", "beside times"])
def test_a_sensor_that_goes_one_way_is_a_feature(tmp_path, name, values, clock):
    assert name in read(tmp_path, leading(name, values).assign(**clock))[0].names


@pytest.mark.parametrize(("name", "values"), [("T", EVEN), ("T", UNEVEN), ("t", UNEVEN), ("cpu_time", UNEVEN)])
def test_a_doubtful_name_beside_real_times_is_a_feature(tmp_path, name, values):
    assert name in read(tmp_path, leading(name, values).assign(time=WHEN))[0].names


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, UNEVEN) for name in ("time", "Time (s)", "elapsed_time", "t_ms", "T [s]", "t", "flight time")),
        ("T", EVEN),
        ("event_ts", 1.7e9 + UNEVEN),
        ("timestamp", np.where(np.arange(ROWS) == 7, np.nan, 1.7e9 + EVEN)),
    ],
)
def test_numbers_under_a_times_name_are_the_times(tmp_path, name, values):
    columns, chunk = read(tmp_path, leading(name, values))
    assert columns.names == ("a", "b", "c")
    assert float(chunk.times[0]) == values[0]


def test_times_under_a_doubtful_name_are_reported(tmp_path):
    assert read(tmp_path, leading("T", EVEN))[0].table.notes == ["took 'T' for times; else pass --time or --kind"]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("T-TPT", "number"),
        ("oil_temp", "number"),
        ("Pressure (bar)", "number"),
        ("temp_bytes", "counter"),
        ("attempts", "counter"),
    ],
)
def test_a_rising_temperature_or_pressure_is_no_counter(name, kind):
    assert kinds.guess(name, [UNEVEN]) == kind


def ended(header, data):
    """The readings with so many separators after the header (None for no header), and after each line in turn."""
    first, *lines = READINGS.to_csv(index=False).splitlines()
    lines = [line + "," * data[at % len(data)] for at, line in enumerate(lines)]
    return "\n".join(lines if header is None else [first + "," * header, *lines]) + "\n"


@pytest.mark.parametrize("header", [None, 0, 1, 4])
@pytest.mark.parametrize("data", [[0], [1], [4], [1, 1, 0], [0, 0, 1]], ids=str)
@pytest.mark.parametrize("separator", ",;\t")
def test_a_separator_at_the_end_of_a_line_makes_no_feature(tmp_path, header, data, separator):
    columns, chunk = read(tmp_path, ended(header, data).replace(",", separator))
    assert columns.names == (("x1", "x2", "x3") if header is None else ("a", "b", "c"))
    np.testing.assert_array_equal(chunk.rows, READINGS)


def trained_on(columns):
    return replace(AUTO_MANIFEST, content_hash="trained", features=["a", "b", "c"], columns=columns)


def test_a_stray_separator_does_not_shift_columns_that_are_matched_by_position(tmp_path):
    _, chunk = read(tmp_path, ended(None, [1]), trained_on(["time", "a", "b", "c"]))
    np.testing.assert_array_equal(chunk.rows, READINGS)


def test_a_blank_last_column_is_missing_values_if_the_model_needs_it(tmp_path):
    text = leading("time", WHEN).assign(c=np.nan).to_csv(index=False, header=False)
    _, chunk = read(tmp_path, text, trained_on(["time", "a", "b", "c"]))
    np.testing.assert_array_equal(chunk.rows, READINGS.assign(c=np.nan))


def test_values_that_turn_up_late_behind_the_last_separator_are_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("diffusum.tables.batches._CELLS_A_BATCH", 1)
    columns, _ = read(tmp_path, 10 * ended(None, [1]) + "1,2,3,4\n")
    assert "did not read column 4" in columns.table.notes[-1]
