import gzip
import time
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st
from influxdb_client import InfluxDBClient, Point
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

from benchmarks.support.processes import Replica
from diffusum.core.stream_ids import stream_id
from diffusum.service.api.lines import jobs_of
from tests.support.plant import FEATURES, decisions, eventful, listed, offline
from tests.support.web import client, metric

START = 1_780_000_000
NAMES = st.text(' ,="ab/é#', min_size=1, max_size=6)
VALUES = (
    st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False)
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.text(' ,="\\\nab')
)


@given(NAMES.map("m{}".format), st.dictionaries(NAMES, NAMES, max_size=3), st.dictionaries(NAMES, VALUES, min_size=1))
def test_what_influxdbs_client_writes_is_read_back(measurement, tags, fields):
    line = Point.from_dict({"measurement": measurement, "tags": tags, "fields": fields, "time": START * 10**9})
    (job,), faults = jobs_of(f"{line.to_line_protocol()}\r\n".encode(), "ns", START)
    expected = stream_id(",".join([measurement, *map("=".join, sorted(tags.items()))]))
    assert job.stream == expected
    assert job.rows == [fields]
    assert list(job.rows[0]) == sorted(fields)
    assert job.time == START
    assert faults == []


@given(
    st.lists(
        st.sampled_from([b"m", b",", b" ", b"=", b'"', b"\\", b"1", b"i", b"\0", b"\xff", b"e9", b"-"]), max_size=12
    )
)
def test_no_line_costs_the_next(parts):
    jobs, _ = jobs_of(b"".join(parts) + b"\ngood a=1 5", "s", START)
    assert [job.rows for job in jobs if job.stream == "good"] == [[{"a": 1}]]


def test_the_client_with_gzip_a_token_and_a_store_that_fails(tmp_path, models, redis_server):
    x = eventful(1)
    points = [
        {
            "measurement": "plant",
            "tags": {"site": "a b", "line": "1"},
            "fields": dict(zip(FEATURES, row, strict=True)),
            "time": 1000 * (START + at),
        }
        for at, row in enumerate(listed(x))
    ]
    with (
        Replica(tmp_path, models, redis_url=redis_server.url, api_keys="in:ingest,look:read") as replica,
        InfluxDBClient(replica.url, "in", org="any", enable_gzip=True) as influx,
        client(replica, headers={"Authorization": "Bearer look"}) as http,
    ):

        def write(part):
            influx.write_api(SYNCHRONOUS).write("any", record=part, write_precision="ms")

        assert influx.ping()
        write(points[:150][::-1])
        redis_server.kill()
        with pytest.raises(ApiException, match="Redis is unavailable") as refused:
            write(points[100:300])
        assert refused.value.status == 503
        assert refused.value.retry_after == "1"
        redis_server.start()
        for part in (points[100:300], points[100:300], *points[300:]):
            write(part)
        events = http.get("/v1/alarms", params={"stream": "plant,line=1,site=a b"}).json()["events"]
        assert decisions(events) == offline(models / "plant", x)
        assert events[0]["time"] == START + events[0]["index"]

        anonymous = {"content": "m a=1", "headers": {"Authorization": ""}}
        answers = [http.post("/write", content="m a=1"), http.post("/write?p=no", **anonymous)]
        answers += [http.post("/write?u=me&p=in", **anonymous), http.post("/write", content="m a=1", auth=("me", "in"))]
        assert [answer.status_code for answer in answers] == [403, 401, 204, 204]


def test_bad_lines_are_named_and_the_rest_are_taken(http, stream):
    def write(text, precision="s", **options):
        return http.post(f"/write?precision={precision}", content=text, **options)

    series, before = f"{stream},path=/var", metric(http, "diffusum_lines_passed_over_total")
    lines = [f"{series} used=1i {START}", "# a remark", f'{series} ok=t,note="x" {START}', "nonsense", ""]
    answer = write("\n".join([*lines, f"{series} used=2u {START + 60}", f"{series} used=3 {START}000"]))
    assert answer.status_code == 400
    assert "line 4" in answer.json()["error"]
    assert "line 7" in answer.json()["message"]
    assert write(f'{series} used="full" {START + 70}\n{series} used=4,late=1 {START + 80}').status_code == 400
    assert write(f"{series} used=9 {time.time() + 30 * 86_400:.0f}").status_code == 400
    assert write(f'{series} note="x" {START + 90}\n{stream}-text name="x"').status_code == 204
    assert write(f"{series} used=5 {START // 60 + 3}", "m").status_code == 204
    shown = http.get(f"/v1/streams/{quote(stream)},path=|var/rows").json()
    assert shown["features"] == ["used", "ok", "late"]
    assert shown["x"] == [[1, 1, None], [2, None, None], [4, None, 1], [5, None, None]]
    assert metric(http, "diffusum_lines_passed_over_total") - before == 4

    zipped = {"headers": {"content-encoding": "gzip"}}
    answers = write(b"\x1f\x8b", **zipped), write(gzip.compress(b"#" * 2**25), **zipped), write("", "days"), write("")
    assert [answer.status_code for answer in answers] == [400, 413, 400, 204]
