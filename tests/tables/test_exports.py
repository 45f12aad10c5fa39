"""One table, as databases and historians export it, and with its times as people write them."""

import json

import numpy as np
import pandas
import pytest

from diffusum import InputError
from diffusum.core.clock import Clock
from diffusum.tables import Hints, open_table
from diffusum.training.datasets import Roles, read_normal

WHEN = pandas.date_range("2026-03-01 22:00", periods=60, freq="10min")
SECONDS = np.array([moment.timestamp() for moment in WHEN])
VALUES = np.round(np.random.default_rng(0).uniform([900, 10], [1200, 90], (60, 2)))
WIDE = pandas.DataFrame(VALUES, columns=["latency", "cpu"])
TIMED = WIDE.assign(time=WHEN)[["time", "latency", "cpu"]]
LONG = TIMED.melt("time", var_name="metric")


def csv(frame):
    return frame.to_csv(index=False)


def influx():
    text = ""
    for number, field in enumerate(WIDE):
        text += "#group,false,false,true,true,false,false,true,true,true\n#default,_result,,,,,,,,\n"
        text += ",result,table,_start,_stop,_time,_value,_field,_measurement,host\n"
        for moment, value in zip(WHEN, WIDE[field], strict=True):
            text += (
                f",,{number},2026-03-01T00:00:00Z,2026-03-03T00:00:00Z,{moment.isoformat()}Z,{value},{field},web,a\n"
            )
        text += "\n"
    return text


def prometheus(instances="a", **dump):
    result = [
        {"metric": {"__name__": name, "instance": at}, "values": list(zip(SECONDS, map(str, WIDE[name]), strict=True))}
        for name in WIDE
        for at in instances
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}}, **dump)


def read(tmp_path, text, by=None, **hints):
    (tmp_path / "rows").write_text(text)
    with open_table(tmp_path / "rows", Hints(**hints)) as table:
        return read_normal([table], Roles(by=by)), " ".join(table.notes)


EXPORTS = {
    "newest first": (csv(TIMED[::-1]), "newest first"),
    "shuffled": (csv(TIMED.sample(frac=1, random_state=0)), "out of order"),
    "twice": (csv(TIMED.loc[TIMED.index.repeat(2)]), "dropped 60 repeated"),
    "overlapping exports": (csv(pandas.concat([TIMED[:40], TIMED[30:]])), "dropped 10 repeated"),
    "date and time": (csv(WIDE.assign(Date=WHEN.date, Time=WHEN.time)), ""),
    "a start beside it": (csv(WIDE.assign(_start=WHEN[0], _time=WHEN)), "'_time'"),
    "epoch under any name": (csv(WIDE.assign(logged=SECONDS)), "'logged' for epoch"),
    "milliseconds, newest first": (csv(WIDE.assign(at=(1000 * SECONDS).astype(int))[::-1]), "newest first"),
    "day first": (csv(WIDE.assign(time=WHEN.strftime("%d/%m/%Y %H:%M"))), "--dates mdy"),
    "month first": (csv(WIDE.assign(time=WHEN.strftime("%m/%d/%y %I:%M:%S %p"))), "--dates dmy"),
    "month by name": (csv(WIDE.assign(time=WHEN.strftime("%d-%b-%Y %H:%M:%S"))), ""),
    "long, by metric": (csv(LONG), "60 rows of 2 columns"),
    "long, by time": (csv(LONG.assign(unit=LONG.metric.str[0], quality="Good").sort_values("time", kind="stable")), ""),
    "long, moments apart": (csv(LONG.assign(time=LONG.time + pandas.to_timedelta(LONG.index // 60, "s"))), ""),
    "InfluxDB": (influx(), ""),
    "Prometheus": (prometheus(), ""),
    "Prometheus, indented": (prometheus(indent=2), ""),
    "Grafana": (
        csv(
            TIMED.assign(
                latency=[f"{v:g} ms" if v < 1100 else f"{v / 1000} s" for v in WIDE.latency],
                cpu=WIDE.cpu.map("{:g}%".format),
            )
        ),
        "latency in ms, cpu in %",
    ),
}


@pytest.mark.parametrize("form", EXPORTS)
def test_it_gives_the_clean_rows_and_times_and_says_how(tmp_path, form):
    data, notes = read(tmp_path, EXPORTS[form][0])
    assert data.features == ["latency", "cpu"]
    assert EXPORTS[form][1] in notes
    np.testing.assert_allclose(data.samples.rows, VALUES)
    np.testing.assert_array_equal(data.samples.times, SECONDS)


@pytest.mark.parametrize("text", [prometheus("ab"), csv(pandas.concat([LONG.assign(instance=at) for at in "ab"]))])
def test_a_long_table_of_several_devices(tmp_path, text):
    data, _ = read(tmp_path, text, by="instance")
    assert data.samples.sources == ["a", "b"]
    assert data.samples.rows.tolist() == 2 * VALUES.tolist()
    data, notes = read(tmp_path, text)
    assert sorted(data.features)[:2] == ["cpu a", "cpu b"]
    assert "--by 'instance'" in notes


def test_a_historians_words(tmp_path):
    frame = TIMED.astype(str)
    frame.loc[0, ["latency", "cpu"]], frame.loc[7, "cpu"] = "Bad", "I/O Timeout"
    with pytest.raises(InputError, match="pass --missing 'I/O Timeout'"):
        read(tmp_path, csv(frame), missing=["bad"])
    rows = read(tmp_path, csv(frame), missing=["Bad", "I/O Timeout"])[0].samples.rows
    assert np.argwhere(np.isnan(rows)).tolist() == [[0, 0], [0, 1], [7, 1]]


def test_options_override_the_guesses(tmp_path):
    text = csv(TIMED.assign(sampled=WHEN.strftime("%d/%m/%Y %H:%M")))
    assert read(tmp_path, text, time="sampled", day_first=False)[0].samples.times[0] == SECONDS[0] - 57 * 86_400
    assert read(tmp_path, text, timezone="Asia/Tokyo")[0].samples.times[0] == SECONDS[0] - 9 * 3600


def test_the_hour_that_local_clocks_repeat_is_left_in_its_order(tmp_path):
    wall = pandas.date_range("2026-10-25", periods=60, freq="10min", tz="Europe/Berlin").tz_localize(None)
    data, notes = read(tmp_path, csv(WIDE.assign(time=wall)))
    assert data.samples.rows.tolist() == VALUES.tolist()
    assert notes == ""


def test_a_gauge_of_an_epochs_size_is_no_time(tmp_path):
    memory = 1.7e9 + 4096 * np.random.default_rng(0).integers(1e4, size=60)
    assert read(tmp_path, csv(WIDE.assign(memory=memory)))[0].features[-1] == "memory"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"status": "success", "data": {"resultType": "vector", "result": []}}', "query_range"),
        ('{"status": "error", "errorType": "bad_data", "error": "parse error"}', "parse error"),
        (prometheus()[:-40], "not a whole answer"),
    ],
)
def test_what_is_no_export_gets_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "label", ["10:00", "May", "batch 7", "01/02/2026", "2026-13-45", "1 Mar 2026 25:00", 17, "9" * 400]
)
def test_a_label_that_is_no_time(label):
    assert np.isnan(Clock().second(label))
