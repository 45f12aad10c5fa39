"""The service takes what the training file had: text, units, a historian's words, and times."""

import json

import numpy as np
import pandas
import pytest

from benchmarks.support.processes import wait_until
from benchmarks.support.synthetic import noise
from diffusum.client import Client
from tests.support.plant import decisions, plant
from tests.support.web import post


def export(seed, rows):
    rng = np.random.default_rng(seed)
    x, moments = noise(rng, rows), pandas.date_range("2026-03-13", periods=rows, freq="min")
    return pandas.DataFrame(
        {
            "time": moments.strftime("%d/%m/%Y %H:%M"),
            "latency": [f"{v:.0f} ms" if v < 1000 else f"{v / 1000:.3f} s" for v in 950 + 40 * x[:, 0]],
            "status": rng.choice(["ok", "slow"], rows),
            "temp": np.where(rng.random(rows) < 0.01, "Bad", x[:, 1].round(3).astype(str)),
            "sent": rng.poisson(100, rows).cumsum(),
        }
    )


def test_raw_rows_give_what_detect_gives(http, service, models, cli, tmp_path):
    today = export(1, 700).drop(range(100, 300))
    today.loc[500:, "status"], today.loc[600:, "latency"] = "failed", "1.5 s"
    export(0, 3000).to_csv(tmp_path / "normal.csv", index=False)
    today.to_csv(tmp_path / "today.csv", index=False)
    words = ["--missing", "Bad", "--false-alarm-every", "30d", "--out", tmp_path / "raw"]
    status, out, _ = cli("train", tmp_path / "normal.csv", *words)
    assert status == 0
    assert "43,200 rows (30 days)" in out
    assert "sent as a counter" in out
    assert "V^" not in out
    expected = [
        json.loads(line) for line in cli("detect", tmp_path / "raw", tmp_path / "today.csv", "--json")[1].splitlines()
    ]
    assert [(event["change"], event["time"]) for event in expected] == [
        ("new_value", "13/03/2026 08:20"),
        ("shift", expected[1]["time"]),
    ]

    (models / "raw").symlink_to(tmp_path / "raw")
    try:
        wait_until(lambda: http.get("/v1/models/raw").is_success)
        named = [
            row | {"temp": row["temp"] if row["temp"] == "Bad" else float(row["temp"])}
            for row in today.to_dict("records")
        ]
        with Client(service.url) as client:
            for stream, rows in (("raw-named", named), ("raw-listed", [list(row.values())[1:] for row in named])):
                assert decisions(client.send(stream, rows, model="raw", time=today.time)) == decisions(expected)
        sent = cli("send", tmp_path / "today.csv", "--model", "raw", "--url", service.url, "--json")[1]
        assert decisions(list(map(json.loads, sent.splitlines()))) == decisions(expected)
        refused = http.post("/v1/streams/raw-named/observations", json={"x": named[0] | {"latency": "3 kB"}})
        assert refused.status_code == 422
        assert refused.json()["field"] == "latency"
    finally:
        (models / "raw").unlink()
        wait_until(lambda: not http.get("/v1/models/raw").is_success)


@pytest.mark.parametrize("model", ["plant", "auto"])
def test_dedupe_by_time_makes_a_retry_safe(http, stream, model):
    x, times = plant(0, 6), [f"2026-01-01T00:0{minute}:00Z" for minute in range(6)]

    def sent(rows, **fields):
        answer = post(http, stream, x[rows], model, dedupe="time", **{"time": [times[row] for row in rows]} | fields)
        return (
            answer.status_code
            if answer.is_error
            else [answer.json()[key] for key in ("accepted", "duplicates", "count")]
        )

    assert sent([0, 1, 2]) == [3, 0, 3]
    assert sent([0, 1, 2]) == [0, 3, 3]
    assert sent([2, 4, 3, 4]) == [1, 3, 4]
    http.post(f"/v1/streams/{stream}/reset")
    assert sent([5], time=None) == 422
    assert sent([5], time="noon") == 422
    assert sent([5], time=1_767_225_840_000) == [0, 1, 4]
    entry = {"stream": stream, "x": x[5].tolist(), "time": times[5]}
    results = http.post("/v1/observations", json={"observations": [entry, entry], "dedupe": "time"}).json()["results"]
    assert [result["accepted"] for result in results] == [1, 0]


def test_the_client_dedupes_by_time(service, stream):
    with Client(service.url) as client:
        for _ in range(2):
            client.send(stream, plant(0, 3), model="plant", time=[0, 1, 2], dedupe="time")
        assert client.state(stream)["count"] == 3
