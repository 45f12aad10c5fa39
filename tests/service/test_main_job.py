"""Train from a file, serve, post, get the alarm: on public data, as a new user would."""

import json
import subprocess

import numpy as np
import pytest

from benchmarks.support.processes import Replica
from tests.support import needs
from tests.support.plant import decisions
from tests.support.web import client, metric, post, receive, socket


def tep(tmp_path):
    normal, changed, replayed = (needs.data("tep", name) for name in ("d00_te.dat", "d04.dat", "d04_te.dat"))
    return [normal, "--changed", changed], replayed, np.loadtxt(replayed), 160


def wine(tmp_path):
    header = needs.data("wine", "winequality-red.csv").read_text().splitlines()[0]
    white, red = (
        np.random.default_rng(0).permutation(
            np.loadtxt(needs.data("wine", f"winequality-{colour}.csv"), delimiter=";", skiprows=1)
        )
        for colour in ("white", "red")
    )
    parts = {"white": white[:3673], "red": red[:800], "later": np.r_[white[3673:3873], red[800:1000]]}
    for name, rows in parts.items():
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=";", header=header, comments="")
    arguments = [tmp_path / "white.csv", "--changed", tmp_path / "red.csv", "--ignore", "quality"]
    return arguments, tmp_path / "later.csv", parts["later"][:, :-1], 200


@pytest.mark.parametrize("case", [tep, wine])
def test_the_main_job(case, tmp_path, cli):
    arguments, replayed, x, onset = case(tmp_path)
    status, summary, _ = cli("train", *arguments, "--out", tmp_path / "models" / "plant")
    assert status == 0
    assert "False alarms: one in 10,000" in summary
    assert "Expected delay" in summary
    printed = cli("detect", tmp_path / "models" / "plant", replayed, "--json")[1]
    expected = decisions([json.loads(line) for line in printed.splitlines()])

    with Replica(tmp_path / "a folder", tmp_path / "models") as replica, client(replica) as http:
        with socket(replica, "/v1/alarms/ws") as subscriber:
            url = f"{replica.url}/v1/streams/whole/observations"
            curl = [needs.program("curl"), "-sf", "--noproxy", "*", "-d", "@-", url]
            subprocess.run(curl, input=json.dumps({"x": x.tolist()}), text=True, check=True, capture_output=True)
            alarm = receive(subscriber)
        assert alarm["type"] == "alarm"
        assert alarm["stream"] == "whole"
        assert onset <= alarm["index"] < onset + 5

        for name, size in (("singly", 1), ("sevens", 7)):
            for start in range(0, len(x), size):
                post(http, name, x[start] if size == 1 else x[start : start + size]).raise_for_status()
        with socket(replica, "/v1/streams/socket/ws", max_queue=None) as sender:
            for row in x:
                sender.send(json.dumps({"x": row.tolist()}))
            assert [receive(sender)["count"] for _ in x] == list(range(1, len(x) + 1))
        assert metric(http, "diffusum_observations_total") == 4 * len(x)
        assert metric(http, "diffusum_alarms_total") == 4 * sum(event["type"] == "alarm" for event in expected)

        states = http.get("/v1/streams").json()["streams"]
        assert len({state["statistic"] for state in states}) == 1
        assert replica.stop() == 0
        replica.start()
        assert http.get("/v1/streams").json()["streams"] == states
        for name in ("whole", "singly", "sevens", "socket"):
            assert decisions(http.get("/v1/alarms", params={"stream": name}).json()["events"]) == expected
