"""The sources that the service runs itself, with a real Prometheus, node exporter, broker and Redis."""

import json
import signal
import time
from contextlib import ExitStack

import pytest

from benchmarks.support.processes import Process, Prometheus, Replica, free_port, wait_until
from diffusum.config.file import read_config
from diffusum.connectors.prometheus.pages import Pages, Plan
from diffusum.connectors.prometheus.source import Series
from tests.support import needs
from tests.support.broker import Mosquitto
from tests.support.web import client, metric

KEY = {"Authorization": "Bearer hush-hush", "Host": "diffusum.example"}


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """It scrapes one exporter under two names."""
    folder, port = tmp_path_factory.mktemp("prometheus"), free_port()
    needs.program("prometheus")
    collectors = [f"--collector.{name}" for name in ("cpu", "meminfo", "loadavg", "filesystem", "diskstats", "stat")]
    command = [needs.program("prometheus-node-exporter"), f"--web.listen-address=127.0.0.1:{port}"]
    hosts = [f"127.0.0.1:{port}", f"localhost:{port}"]
    with (
        Process([*command, "--collector.disable-defaults", *collectors], folder / "node.log"),
        Prometheus(folder, targets=hosts) as server,
    ):
        server.hosts = hosts
        yield server


def write(path, *sources, watches=()):
    path.with_suffix(".new").write_text(json.dumps({"sources": sources, "watches": watches}))
    return path.with_suffix(".new").replace(path)


def followed(prometheus, **keys):
    timing = {"step": "0.25s", "lag": "0.5s", "silent_after": "2s", "down_after": "2s"}
    queries = {"free": "node_memory_MemFree_bytes * 0", "up": "up"}
    return {"prometheus": {"url": prometheus.url, "by": ["instance"], "queries": queries, **timing, **keys}}


def replica(tmp_path, config, **settings):
    (tmp_path / "models").mkdir(exist_ok=True)
    access = {"api_keys": "hush-hush", "allowed_hosts": "diffusum.example"}
    return Replica(tmp_path, tmp_path / "models", config=config, **access, **settings)


def sources(http):
    return {one["name"]: one for one in http.get("/v1/sources").json()["sources"]}


def wait_for(http, name, status):
    return wait_until(lambda: (one := sources(http).get(name, {})).get("status") == status and one, what=status)


def streams(http):
    return {one["stream"]: one for one in http.get("/v1/streams").json()["streams"]}


def count(http, stream):
    return streams(http).get(stream, {}).get("count", 0)


def silences(http):
    events = http.get("/v1/alarms", params={"limit": 1000}).json()["events"]
    return [event for event in events if event["change"] == "silent"]


def test_a_dead_prometheus_is_one_critical_event_and_edits_are_followed(prometheus, tmp_path):
    config, hosts = write(tmp_path / "d.yaml", followed(prometheus)), prometheus.hosts
    with replica(tmp_path, config) as service, client(service, headers=KEY) as http:
        wait_until(lambda: all(count(http, host) > 3 for host in hosts))
        assert streams(http).keys() == set(hosts)
        assert streams(http)[hosts[0]]["labels"] == {"instance": hosts[0], "job": "node"}
        assert metric(http, "diffusum_source_up", source="prometheus") == 1
        assert metric(http, "diffusum_source_rows_total") > 0

        prometheus.stop()
        assert "can't be reached" in wait_for(http, "prometheus", "down")["cause"]
        wait_until(lambda: len(silences(http)) == 3)
        severities = {event["stream"]: event["severity"] for event in silences(http)}
        assert severities == {"source:prometheus": "critical"} | dict.fromkeys(hosts, "warning")
        write(config, followed(prometheus), watches=[{"name": "own", "match": {"source": "*"}, "silent_after": "1s"}])
        wait_until(lambda: streams(http)["source:prometheus"]["watch"] == "own")
        prometheus.start()
        wait_until(lambda: len(silences(http)) == 6)
        assert [event["reason"] for event in silences(http)[3:]] == ["recovered"] * 3
        assert streams(http).keys() == set(hosts)

        # One host goes while the source works, and a second source has a query that Prometheus refuses.
        one = followed(prometheus, queries=dict.fromkeys(("free", "up"), f'up{{instance="{hosts[0]}"}}'))
        write(config, one, followed(prometheus, name="bad", queries={"a": "up{"}))
        wait_until(lambda: len(silences(http)) == 8 and metric(http, "diffusum_source_starts_total", source="bad") > 1)
        severities = {event["stream"]: event["severity"] for event in silences(http)[6:]}
        assert severities == {hosts[1]: "critical", "source:bad": "critical"}
        assert "refused 'up{'" in sources(http)["bad"]["cause"]

        write(config)
        wait_until(lambda: len(silences(http)) == 10)
        ends = {event["stream"]: event["reason"] or event["severity"] for event in silences(http)[8:]}
        assert ends == {hosts[0]: "warning", "source:bad": "deleted"}
        assert sources(http) == {}


def test_sources_are_taken_over_and_one_that_nobody_runs_is_reported(prometheus, redis_server, tmp_path):
    with Mosquitto(tmp_path) as broker, ExitStack() as stack:
        secure = {"url": f"mqtts://127.0.0.1:{broker.tls_port}", "ca_file": broker.certificate.name, "username": "ada"}
        keys = {"password": "${DIFFUSUM_WORD}", "topics": ["plant/#"], "events_topic": "events", "down_after": "1s"}
        shared = followed(prometheus), {"mqtt": secure | keys}
        files = write(tmp_path / "a.yaml", *shared, followed(prometheus, name="lone", prefix="lone-"))
        first = replica(tmp_path, files, redis_url=redis_server.url, word="s3cret")
        second = replica(tmp_path, write(tmp_path / "b.yaml", *shared), redis_url=redis_server.url, word="s3cret")
        stack.enter_context(first)
        http, host = stack.enter_context(client(stack.enter_context(second), headers=KEY)), prometheus.hosts[0]

        def publish(numbers):
            broker.publish([("plant/pump", json.dumps({"time": 1.7e9 + at, "flow": 1})) for at in numbers])

        before = wait_for(http, "mqtt", "up")["replica"]
        publish(range(5))
        wait_until(lambda: count(http, "plant.pump") == 5 and count(http, host) and count(http, f"lone-{host}"))
        assert metric(http, "diffusum_source_running") == 0
        start, published = streams(http)[host], []
        listener = stack.enter_context(broker.session())
        listener.on_message = lambda _, __, message: published.append(json.loads(message.payload)["stream"])
        listener.subscribe("events")

        # A replica whose file is newer than a source's last run takes that source to have been removed.
        wait_until(lambda: count(http, host) > start["count"] + 8)
        first.stop(signal.SIGKILL)
        publish(range(5, 10))
        wait_until(lambda: count(http, "plant.pump") == 10)
        wait_until(lambda: sources(http)["mqtt"]["replica"] not in (None, before))
        assert wait_for(http, "lone", "down")["cause"] == "No replica runs it."
        wait_until(lambda: len(silences(http)) == 3 and "source:lone" in published)
        assert [event["stream"] for event in silences(http) if event["severity"] == "critical"] == ["source:lone"]
        end = streams(http)[host]
        assert end["count"] - start["count"] == (end["last_time"] - start["last_time"]) / 0.25 > 0

        broker.stop()
        wait_until(lambda: "source:mqtt" in streams(http))
        broker.start()
        wait_until(lambda: "source:mqtt" not in streams(http))
        assert [event["type"] for event in silences(http) if event["stream"] == "source:mqtt"] == ["silent", "cleared"]
        assert "s3cret" not in first.log.read_text() + second.log.read_text() + http.get("/v1/sources").text
        assert second.stop() == 0


def test_the_queries_that_init_writes_give_a_value_for_each_host(prometheus, cli, tmp_path):
    cli("init", "node-exporter", "--out", tmp_path / "d.yaml")
    with client(prometheus) as http:
        for query in read_config(tmp_path / "d.yaml").sources[0].prometheus.queries.values():

            def series(query=query):
                found = http.get("/api/v1/query", params={"query": query, "time": time.time()}).json()["data"]["result"]
                return len(found) >= 2 and found

            found = wait_until(series, what=query)
            assert sorted(one["metric"]["instance"] for one in found) == prometheus.hosts
            assert {one["metric"]["job"] for one in found} == {"node"}


async def test_labels_stay_while_a_series_is_absent_and_are_bounded():
    many = {f"a{number:02}": "x" * 300 for number in range(40)}

    class Source:
        async def between(self, query, first, last, step_s):
            own = {"__name__": query, "host": "h", "only": query} | many | ({"extra": "1"} if query == "up" else {})
            return [Series(own, [(first, "1")])] if query == "up" or first == 0 else []

    pages = Pages(Source(), Plan({"up": "up", "load": "load"}, ["host"], 1, ""))
    both, alone = [(await pages.next(range(step, step + 1))).labels["h"] for step in (0, 1)]
    assert both == alone == {"host": "h"} | {f"a{number:02}": "x" * 200 for number in range(31)}
