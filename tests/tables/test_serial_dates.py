"""Excel's serial dates are read as dates, and seconds or row numbers of their size are not."""

import numpy as np
import pandas
import pytest
from msgspec.structs import replace

from diffusum import InputError
from diffusum.bundle.manifest import AUTO_MANIFEST, Reading
from diffusum.engine.columns import Columns
from diffusum.tables import Hints, from_memory, open_table
from diffusum.training.datasets import Roles, read_normal

ROWS = 60
START, START_S = 46083.5, pandas.Timestamp("2026-03-02 12:00").timestamp()
COUNT = np.arange(ROWS)
READINGS = np.random.default_rng(0).normal(20, 3, (ROWS, 2)).round(2)


def frame(**clock):
    return pandas.DataFrame({**clock, "a": READINGS[:, 0], "b": READINGS[:, 1]})


def read(tmp_path, table, dates=None, write="to_csv", time=None, **options):
    path = tmp_path / "rows.xlsx"
    getattr(table, write)(path, index=False, **options)
    with open_table(path, Hints(time=time).with_dates(dates)) as opened:
        return read_normal([opened], Roles()), " ".join(opened.notes)


@pytest.mark.parametrize("step_s", [1, 10, 60, 900, 3600])
@pytest.mark.parametrize("name", ["time", "Zeit"])
@pytest.mark.parametrize(
    "saved",
    [{}, {"float_format": "%.5f"}, {"sep": ";", "decimal": ","}, {"header": False}, {"write": "to_excel"}],
    ids=str,
)
def test_they_are_read_as_dates_and_the_guess_is_said(tmp_path, step_s, name, saved):
    data, notes = read(tmp_path, frame(**{name: START + COUNT * step_s / 86_400}), **saved)
    np.testing.assert_array_equal(data.samples.times, START_S + COUNT * step_s)
    np.testing.assert_array_equal(data.samples.rows, READINGS)
    assert "serial dates, from 2026-03-02 12:00:00; else pass --dates numbers" in notes


HOURS = 12 + COUNT
UNEVEN_S = np.random.default_rng(1).integers(1, 900, ROWS).cumsum()
FORMS = {
    "whole days": (frame(Date=46083 + COUNT), START_S - 43_200 + 86_400 * COUNT),
    "uneven": (frame(time=START + UNEVEN_S / 86_400), START_S + UNEVEN_S),
    "shuffled": (frame(time=START + COUNT / 24).sample(frac=1, random_state=0), START_S + 3600 * COUNT),
    "long": (frame(time=START + COUNT / 24).melt("time", var_name="tag"), START_S + 3600 * COUNT),
    "and a fraction": (frame(Date=46083 + HOURS // 24, Time=HOURS % 24 / 24), START_S + 3600 * COUNT),
    "and a time": (frame(Date=46083 + HOURS // 24, Time=[f"{h % 24}:00" for h in HOURS]), START_S + 3600 * COUNT),
}


@pytest.mark.parametrize("form", FORMS)
def test_their_other_forms(tmp_path, form):
    data, _ = read(tmp_path, FORMS[form][0])
    assert data.features == ["a", "b"]
    np.testing.assert_array_equal(data.samples.times, FORMS[form][1])


@pytest.mark.parametrize(
    "step", [1, 60, 0.5, 0.1, 0.04, 0.02, 0.01, 0.007, 0.001, 1 / 30, UNEVEN_S / 1000 / (COUNT + 1)]
)
def test_plain_seconds_of_that_size_stay_numbers(tmp_path, step):
    data, notes = read(tmp_path, frame(time=START + (COUNT + 1) * step))
    assert np.isnan(data.samples.times).all()
    assert "pass --dates excel" in notes


@pytest.mark.parametrize(
    "table",
    [frame(row=46083 + COUNT), frame(time_s=START + COUNT / 24), frame().assign(hours=START + COUNT / 6)],
    ids=["row numbers", "seconds by name", "running hours"],
)
def test_other_columns_of_that_size_are_no_dates(tmp_path, table):
    data, notes = read(tmp_path, table)
    assert np.isnan(data.samples.times).all()
    assert notes == ""


def test_the_option_overrides_the_guess(tmp_path):
    data, _ = read(tmp_path, frame(time=START + COUNT / 2), "excel")
    np.testing.assert_array_equal(data.samples.times, START_S + 43_200 * COUNT)
    assert np.isnan(read(tmp_path, frame(time=START + COUNT / 24), "numbers")[0].samples.times).all()


def test_the_option_is_refused_where_it_cannot_hold(tmp_path):
    with pytest.raises(InputError, match="name it with --time"):
        read(tmp_path, frame(), "excel")
    with pytest.raises(InputError, match=r"line 2.*is not one of Excel's serial dates"):
        read(tmp_path, frame(time=START_S + COUNT), "excel")


def test_a_single_row_is_dated_if_the_models_training_rows_were():
    trained = replace(AUTO_MANIFEST, features=["a"], columns=["time", "a"], reading=Reading(spacing_s=3600))
    columns = Columns.of(from_memory([{"time": START, "a": 1.0}], "the row"), trained, None)
    assert next(columns.chunks()).times == ["2026-03-02 12:00:00"]
