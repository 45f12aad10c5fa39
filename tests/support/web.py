"""Short ways to talk to a replica."""

import io
import json

import httpx
import numpy as np
from prometheus_client.parser import text_string_to_metric_families
from websockets.sync.client import connect

from tests.support.plant import listed


def client(replica, **options):
    return httpx.Client(base_url=replica.url, trust_env=False, timeout=30, **options)


def socket(replica, path, **options):
    return connect(replica.url.replace("http", "ws") + path, proxy=None, **options)


def receive(connection, timeout=20):
    return json.loads(connection.recv(timeout))


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def post(http, stream, x, model="plant", **fields):
    return http.post(f"/v1/streams/{stream}/observations", json={"x": listed(x), "model": model, **fields})


def metric(http, name, **labels):
    samples = [
        sample for family in text_string_to_metric_families(http.get("/metrics").text) for sample in family.samples
    ]
    return sum(sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items())
