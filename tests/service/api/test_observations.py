import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import httpx
import numpy as np
import pytest

from tests.support.plant import FEATURES, decisions, eventful, listed, offline, plant
from tests.support.web import metric, npy, post, receive, socket

ROW = [10.0, 20.0, 30.0]


BODIES = {
    "lists": lambda x: json.dumps({"x": listed(x)}),
    "NaN": lambda x: json.dumps({"x": x.tolist()}),
    "blank": lambda x: json.dumps({"x": x.tolist()}).replace("NaN", '""'),
    "named": lambda x: json.dumps(
        {"x": [dict(zip(FEATURES[::-1], row[::-1], strict=True), site="a") for row in listed(x)]}
    ),
    "upper case": lambda x: json.dumps(
        {"x": [dict(zip(map(str.upper, FEATURES), row, strict=True)) for row in listed(x)]}
    ),
    "npy": npy,
    "npy, big-endian by column": lambda x: npy(np.asfortranarray(x.astype(">f8"))),
}


@pytest.mark.parametrize("form", BODIES)
def test_every_form_of_rows_gives_the_offline_result(http, models, stream, form):
    x = eventful(1)
    answer = http.post(f"/v1/streams/{stream}/observations?model=plant", content=BODIES[form](x)).json()
    assert decisions(answer["events"]) == offline(models / "plant", x) != []
    assert answer["count"] == 400
    assert answer["accepted"] == 400
    assert answer["missing"] == np.isnan(x).sum()
    assert answer["events"] == http.get("/v1/alarms", params={"stream": stream}).json()["events"]


@pytest.mark.parametrize(
    ("body", "status", "particulars"),
    [
        ({"x": [1, 2]}, 422, {"row": 0, "field": "x"}),
        ({"x": [ROW, [1, 2]]}, 422, {"row": 1}),
        ({"x": [ROW, [1, "high", 3]]}, 422, {"row": 1, "field": "x[1]"}),
        ({"x": [ROW, 5]}, 422, {"row": 1}),
        ({"x": [1, [2], 3]}, 422, {"row": 0, "field": "x[1]"}),
        ({"x": [[ROW]]}, 422, {"row": 0}),
        ({"x": {"flow": 1, "temp": 2}}, 422, {"field": "pressure"}),
        ({"x": {"flow": "high", "pressure": 1, "temp": 2}}, 422, {"field": "flow"}),
        ({"x": []}, 422, {"field": "x"}),
        ({}, 422, {"field": "x"}),
        ({"x": ROW, "sequence": 1}, 422, {"field": "sequence"}),
        ({"x": ROW, "seq": -1}, 422, {"field": "seq"}),
        ({"x": ROW, "seq": 5}, 409, {"expected_seq": 1}),
        ({"x": ROW, "time": [1, 2]}, 422, {"field": "time"}),
        ({"x": ROW, "model": "nothing"}, 404, {"reason": "unknown_model"}),
        ({"x": ROW, "model": "leak"}, 409, {"reason": "model_mismatch"}),
        (b'{"x": [1, 2, 1e999]}', 422, {"field": "x[2]"}),
        (b'{"x": [1, 2, -Infinity]}', 422, {"field": "x[2]"}),
        (b'{"x": [1, 2, 1' + b"0" * 400 + b"]}", 422, {"field": "x[2]"}),
        (b'{"x": [1, 2, 3], "time": NaN}', 422, {}),
        (b'{"x": [1, 2, 3], "time": "\\ud800"}', 422, {}),
        (b'{"x": [1, 2', 400, {}),
        (b"\xff\xfe\xfd", 400, {}),
        (b'{"x": ' + b"[" * 100_000, 400, {}),
        (npy(np.array([ROW, [1, np.inf, 3]])), 422, {"row": 1}),
        (npy(np.ones((2, 5))), 422, {"field": "x"}),
        (npy(np.ones((9, 3)))[:-5], 400, {}),
        (npy(np.array([{}])), 400, {}),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_bad_input_is_named_and_changes_nothing(http, stream, body, status, particulars):
    post(http, stream, np.array(ROW))
    before = http.get(f"/v1/streams/{stream}").json()
    refused = metric(http, "diffusum_refusals_total")
    answer = http.post(
        f"/v1/streams/{stream}/observations", content=body if isinstance(body, bytes) else json.dumps(body)
    )
    assert answer.status_code == status
    assert answer.headers["content-type"] == "application/problem+json"
    assert particulars.items() <= answer.json().items()
    assert http.get(f"/v1/streams/{stream}").json() == before
    assert metric(http, "diffusum_refusals_total") == refused + 1


def test_a_refused_first_request_creates_no_stream(http, stream):
    assert "leak, plant" in post(http, stream, np.array(ROW), model=None).json()["detail"]
    assert post(http, stream, np.ones(2)).status_code == 422
    assert post(http, stream, np.array(ROW), seq=3).json()["expected_seq"] == 0
    assert http.get(f"/v1/streams/{stream}").status_code == 404


def test_enormous_values_give_finite_answers(http, stream):
    answer = post(http, stream, np.array([[1.7e308, -1.7e308, 1.7e308], ROW, ROW])).json()
    assert np.isfinite([answer["statistic"], answer["events"][0]["statistic"]]).all()


def test_seq_makes_overlapping_retries_safe(http, models, stream):
    x, events = eventful(2), []
    for start, stop, duplicates in [(0, 90, 0), (0, 90, 90), (50, 150, 40), (10, 20, 10), (149, 400, 1)]:
        answer = post(http, stream, x[start:stop], seq=start, time=list(range(start, stop))).json()
        assert answer["duplicates"] == duplicates
        assert answer["accepted"] == stop - start - duplicates
        events += answer["events"]
    assert decisions(events) == offline(models / "plant", x)
    assert [event["time"] for event in events] == [event["index"] for event in events]


def test_a_socket_answers_in_order_and_outlives_bad_messages(service, stream):
    one_record = np.array((2, [ROW, ROW]), [("seq", "<i4"), ("x", "<f4", (2, 3))])
    messages = [
        json.dumps({"x": ROW, "model": "plant"}),
        "{",
        json.dumps({"x": ROW, "seq": 9}),
        npy(np.array(ROW)),
        npy(one_record),
    ]
    with socket(service, f"/v1/streams/{stream}/ws") as sender:
        for message in messages:
            sender.send(message)
        answers = [receive(sender) for _ in messages]
    assert [answer.get("count", answer["status"]) for answer in answers] == [1, 400, 409, 2, 4]


async def test_concurrent_requests_share_a_batch(service, http, stream):
    batches = metric(http, "diffusum_batch_rows_count")
    body = json.dumps({"x": ROW, "model": "plant"})
    connections = [await asyncio.open_connection("127.0.0.1", service.port) for _ in range(100)]
    for i, (_, writer) in enumerate(connections):
        head = f"POST /v1/streams/{stream}-{i}/observations HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}"
        writer.write(f"{head}\r\n\r\n{body}".encode())
    for _, writer in connections[::2]:
        writer.close()  # callers that go away strand no others
    for reader, writer in connections[1::2]:
        assert b" 200 " in await reader.readline()
        writer.close()
    assert metric(http, "diffusum_batch_rows_count") - batches < 50


@pytest.mark.parametrize("name", ["насос 7", "泵#1?", "{tag}", "observations", "ws", "x" * 200])
def test_stream_ids_are_any_text(http, name):
    assert post(http, quote(name, safe=""), plant(0, 2)).json()["stream"] == name
    assert name in [state["stream"] for state in http.get("/v1/streams", params={"search": name}).json()["streams"]]


@pytest.mark.parametrize("name", ["x" * 201, "a%00b", "a%0A", "%FF"])
def test_bad_stream_ids_are_refused(http, name):
    assert post(http, name, plant(0, 2)).status_code == http.get(f"/v1/streams/{name}").status_code == 422


def test_a_large_batch_does_not_block_the_event_loop(service, http, stream):
    """Others are answered while it is being scored, which a blocked loop would only do before or after."""
    body = npy(plant(0, 100_000))
    with ThreadPoolExecutor() as pool, httpx.Client(trust_env=False, timeout=60) as other:
        large = pool.submit(other.post, f"{service.url}/v1/streams/{stream}/observations?model=plant", content=body)
        answered = 0
        while not large.done():
            answered += http.get("/healthz").is_success
    assert large.result().json()["count"] == 100_000
    assert answered > 15
