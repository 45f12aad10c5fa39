"""From a POST to the subscriber's receipt of its alarm, beside the empty route's round trip."""

import asyncio
import multiprocessing
import socket
import time
from contextlib import contextmanager
from functools import partial

import httpx
import numpy as np
import uvloop
from websockets.client import ClientProtocol
from websockets.uri import parse_uri

from benchmarks.speed.load import CONNECTIONS, as_json, requests_a_second
from benchmarks.speed.report import compare
from benchmarks.speed.serving import STREAMS, one_row_bodies, path
from diffusum.training.paper.pairs import MEAN_BEFORE

_PROBES = 500
_PROBING_S = 10  # the bare socket answers no ping, and the first comes after 20 s
_ALARMING = as_json({"x": (-500 * MEAN_BEFORE).tolist()})


def _request(route, body):
    head = f"POST {route} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
    return f"{head}\r\n\r\n".encode() + body


def _dial(port):
    connection = socket.create_connection(("127.0.0.1", port), timeout=10)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def _read_until_brace(connection):
    """A bare socket, so that no client library's time is in the figure."""
    received = b""
    while not received.endswith(b"}"):
        received += (more := connection.recv(2**16))
        if not more:
            raise ConnectionError(f"closed after {received[-80:]!r}")
    return received


def _probe(port, route, subscribed, percentile):
    with _dial(port) as sender, _dial(port) as subscriber:
        if subscribed:
            protocol = ClientProtocol(parse_uri(f"ws://127.0.0.1:{port}/v1/alarms/ws?stream=probe"))
            protocol.send_request(protocol.connect())
            subscriber.sendall(b"".join(protocol.data_to_send()))
            assert b" 101 " in subscriber.recv(2**16)
        times, deadline = [], time.perf_counter() + _PROBING_S
        while len(times) < _PROBES and time.perf_counter() < deadline:
            started = time.perf_counter()
            sender.sendall(_request(route, _ALARMING))
            received = _read_until_brace(subscriber if subscribed else sender)
            times.append(time.perf_counter() - started)
            assert b'"alarm"' in received if subscribed else b" 200 " in received
            if subscribed:
                _read_until_brace(sender)
            time.sleep(0.003)
    return 1000 * float(np.percentile(times, percentile))


async def _send_steadily(port, route, bodies, rate):
    """At a fixed rate whatever the answers do, which wrk can't; for a minute at most."""
    loop = asyncio.get_running_loop()
    lines = [(await loop.create_connection(asyncio.Protocol, "127.0.0.1", port))[0] for _ in range(CONNECTIONS)]
    requests = [_request(route % i, bodies[i % len(bodies)]) for i in range(STREAMS)]
    sent, started = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - started) < 60:
        while sent < elapsed * rate:
            lines[sent % CONNECTIONS].write(requests[sent % STREAMS])
            sent += 1
        await asyncio.sleep(0.001)


@contextmanager
def _background(*arguments):
    process = multiprocessing.get_context("fork").Process(target=lambda: uvloop.run(_send_steadily(*arguments)))
    process.start()
    try:
        time.sleep(0.5)
        yield
    finally:
        process.kill()
        process.join()


def alarm_latency(bench):
    ours, reference, bodies = bench.replica.port, bench.reference.port, one_row_bodies("paper")
    options = {"model": "paper", "on_alarm": "restart"}
    httpx.put(f"{bench.replica.url}/v1/streams/probe", json=options, trust_env=False).raise_for_status()
    route = "/v1/streams/probe/observations"
    sides = [(ours, "", True), (reference, "/empty", False)]

    def report(what, measure):
        own, other = (partial(measure, *side) for side in sides)
        compare(what, own, "empty route", other, bench.repeats, "≤ 4×", "ms")

    def idle(port, prefix, subscribed):
        bench.settle()
        return _probe(port, prefix + route, subscribed, 50)

    def loaded(rates, port, prefix, subscribed):
        bench.settle()
        with _background(port, path("paper", prefix), bodies, next(rates)):
            return _probe(port, prefix + route, subscribed, 99)

    def half_peaks(port, prefix, _):
        """One for each round, given to both sides."""
        while True:
            yield from 2 * [requests_a_second(port, path("paper", prefix), bodies, bench.seconds) / 2]

    report("POST to the subscriber, idle, median", idle)
    # Half of our peak may be all of the empty route's, which would flatter us, so half of its peak is run too.
    for side, name in zip(sides, ("our", "its"), strict=True):
        report(f"the same, p99 at half {name} peak", partial(loaded, half_peaks(*side)))
