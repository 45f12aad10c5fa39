"""A real Prometheus, with backfilled history and a live node-exporter."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import numpy as np
import pandas
import pytest

from benchmarks.support.processes import Connector, Process, Prometheus, free_port, wait_until
from tests.support import needs
from tests.support.fleet import stepped
from tests.support.plant import FEATURES, offline, plant
from tests.support.web import client, metric

ROWS = 12_500  # more than one query may ask for
QUERIES = [word for name in FEATURES for word in ("--query", f"{name}={name}")]
# bcrypt of "password"
USERS = {"ada": "$2b$04$BCyiwG3/OqFwnJSbTvZLFemhxJuOLMoZJeMr52gGwNZXhfvIcERdi"}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A row a second, up to ten minutes from now. `a` had an incident, and has one now; `gone` ended long ago."""
    for program in ("prometheus", "promtool"):
        needs.program(program)
    folder, first = tmp_path_factory.mktemp("prometheus"), int(time.time()) + 600 - ROWS
    rows = {"a": plant(3, ROWS) + stepped(ROWS, (0, 5, 3000, 3100), (2, 5, ROWS - 700, ROWS)), "gone": plant(4, 500)}
    rows["a"][5000:5005, 1] = np.nan, np.inf, -np.inf, np.nan, np.nan
    samples = [
        (f'{name}{{pump="{pump}",line="1"}}', first + at, value)
        for j, name in enumerate(FEATURES)
        for pump, x in rows.items()
        for at, value in enumerate(x[:, j].tolist())
    ]
    with Prometheus(folder, samples) as server:
        server.first, server.rows = first, rows
        yield server


@pytest.fixture
def live(tmp_path):
    exporter, collectors = (
        f"127.0.0.1:{free_port()}",
        ["--collector.disable-defaults", "--collector.time", "--collector.meminfo"],
    )
    command = [needs.program("prometheus-node-exporter"), f"--web.listen-address={exporter}", *collectors]
    with Process(command, tmp_path / "node.log"), Prometheus(tmp_path, targets=[exporter]) as server:
        server.exporter = exporter
        yield server


def test_history_is_written_whole_for_training(source, cli, tmp_path):
    out = tmp_path / "history.csv"
    status, said, _ = cli(
        "connect", "prometheus", source.url, *QUERIES, "--by", "pump", "--step", "1s", "--since", "4h", "--out", out
    )
    table = pandas.read_csv(out).query("pump == 'a'")
    x = source.rows["a"][: len(table)]
    assert status == 0
    assert "--by pump" in said
    assert len(table) > ROWS - 610
    np.testing.assert_allclose(table[list(FEATURES)], np.where(np.isinf(x), np.nan, x), 1e-14)
    assert pandas.Timestamp(table.time.iloc[0]).timestamp() == source.first
    assert "Columns used (3)" in cli("train", out, "--by", "pump", "--baseline", "own", "--out", tmp_path / "m")[1]


def test_history_warms_a_stream_and_only_what_is_still_wrong_pages(source, service, models, tmp_path):
    options = [*QUERIES, "--by", "pump", "--step", "1s", "--since", "4h", "--lag", "0", "--model", "plant"]
    with Connector(tmp_path, "prometheus", source.url, *options, url=service.url, api_key="hush-hush"):
        (alarm,) = wait_until(lambda: service.events("a"))
    x = source.rows["a"]
    expected = offline(models / "plant", np.where(np.isinf(x), np.nan, x))
    assert alarm["onset"] == expected[-1]["onset"]
    assert alarm["features"][0]["name"] == "temp"
    assert len(expected) > 2
    states = [service.http.get(f"/v1/streams/{name}").json() for name in ("a", "gone")]
    assert [state["silent_after_s"] for state in states] == [120, None]
    assert states[0]["missing"] == 5
    assert states[0]["count"] == states[0]["last_time"] - source.first + 1


def test_a_series_that_has_since_ended_is_still_caught_up(source, service, tmp_path):
    known = {"x": {"flow": 1.0}, "time": source.first + 9, "model": "auto"}
    service.http.post("/v1/streams/late-gone/observations", json=known)
    options = ["--query", 'flow=flow{pump="gone"}', "--by", "pump", "--prefix", "late-", "--step", "1s"]
    with Connector(tmp_path, "prometheus", source.url, *options, url=service.url, api_key="hush-hush"):
        wait_until(lambda: service.count("late-gone") > 490)


def test_no_row_is_lost_or_doubled_when_each_part_is_killed(live, service, cli, tmp_path):
    source = live
    queries = ["--query", "clock=node_time_seconds % 1", "--query", "free=node_memory_MemFree_bytes"]
    options = ["prometheus", source.url, *queries, "--by", "instance", "--step", "0.25s", "--lag", "1s"]
    connector = Connector(tmp_path, *options, "--silent-after", "1s", url=service.url, api_key="hush-hush")

    def moves_on():
        count = service.count(source.exporter)
        wait_until(lambda: service.count(source.exporter) > count + 3)

    with connector, client(connector) as own:
        moves_on()
        connector.kill()
        wait_until(lambda: [event for event in service.events(source.exporter) if event["type"] == "silent"])
        connector.start()
        for part in (source, service):
            moves_on()
            part.kill()
            wait_until(lambda: own.get("/readyz").status_code == 503)
            part.start()
        moves_on()
        assert metric(own, "diffusum_connector_rows_total") > 10
        assert connector.stop() == 0
    served = service.http.get(f"/v1/streams/{source.exporter}/rows").json()
    assert set(np.diff(served["time"])) == {0.25}
    cli("connect", *options, "--since", "5m", "--out", tmp_path / "all.csv")
    table = pandas.read_csv(tmp_path / "all.csv")
    table.index = [pandas.Timestamp(text).timestamp() for text in table.time]
    np.testing.assert_allclose(table.loc[served["time"], served["features"]], served["x"], 1e-12)
    assert "hush" not in connector.log.read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--query", "f=flow", "--by", "line", "--since", "4h"], "2 series for the stream '1', which differ in pump"),
        (["--query", "f=flow", "--by", "pmup", "--since", "1h"], "without the label 'pmup'; it has line, pump"),
        (["--query", "f=flow{", "--since", "1h"], "Prometheus refused 'flow{'"),
        (["--query", "f=nothing", "--since", "1h"], "no series"),
        (["--query", 'flow{pump="a"}', "--since", "1h"], "NAME=PROMQL"),
        (["--query", "f=flow"], "needs --since"),
    ],
)
def test_a_wrong_query_is_explained_and_writes_nothing(source, cli, tmp_path, options, cause):
    status, _, said = cli("connect", "prometheus", source.url, *options, "--out", tmp_path / "out.csv")
    assert status == 2
    assert cause in said
    assert list(tmp_path.iterdir()) == []


def test_a_private_authority_and_a_password(tmp_path, cli, monkeypatch):
    certificate, key = needs.certificate(tmp_path)
    web = {"tls_server_config": {"cert_file": str(certificate), "key_file": str(key)}, "basic_auth_users": USERS}
    with Prometheus(tmp_path, web=web) as server:
        options = [
            f"https://{server.address}",
            "--query",
            "one=vector(1)",
            "--since",
            "1h",
            "--out",
            tmp_path / "o.csv",
        ]
        assert "--ca-file" in cli("connect", "prometheus", *options)[2]
        assert "DIFFUSUM_PROMETHEUS_USERNAME" in cli("connect", "prometheus", *options, "--ca-file", certificate)[2]
        (tmp_path / "secret").write_text("password\n")
        monkeypatch.setenv("DIFFUSUM_PROMETHEUS_USERNAME", "ada")
        monkeypatch.setenv("DIFFUSUM_PROMETHEUS_PASSWORD_FILE", str(tmp_path / "secret"))
        assert "Wrote 61 rows" in cli("connect", "prometheus", *options, "--ca-file", certificate)[1]


def test_a_token_is_sent_and_a_partial_answer_is_asked_for_again(source, tmp_path, cli, monkeypatch):
    """Prometheus has neither, so a gateway in front of it does."""
    asked = []

    class Gateway(BaseHTTPRequestHandler):
        def do_POST(self):
            form, headers = (
                self.rfile.read(int(self.headers["content-length"])),
                {"content-type": self.headers["content-type"]},
            )
            answer = httpx.post(source.url + self.path, content=form, headers=headers, trust_env=False).json()
            asked.append(self.headers["authorization"])
            if len(asked) in (3, 4):
                answer = {"status": "success", "data": {"result": []}, "warnings": ["a store did not answer"]}
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        def log_message(self, *_):
            pass

    monkeypatch.setenv("DIFFUSUM_PROMETHEUS_TOKEN", "t0ken")
    with ThreadingHTTPServer(("127.0.0.1", 0), Gateway) as gateway:
        threading.Thread(target=gateway.serve_forever, args=(0.02,)).start()
        options = ["--query", "one=vector(1)", "--since", "3h", "--out", tmp_path / "o.csv"]
        said = cli("connect", "prometheus", f"http://127.0.0.1:{gateway.server_port}", *options)[1]
        gateway.shutdown()
    assert "Wrote 181 rows" in said
    assert set(asked) == {"Bearer t0ken"}
