"""Format 1 of everything that users store, written here byte by byte without diffusum's own writers.

Stored data must open in every later release. So nothing here may be changed to make a test pass:
a new format gets a migration and a file of its own.
"""

import base64
import hashlib
import json
import struct
import zlib

import msgspec
import numpy as np
import pytest
import safetensors.numpy

from benchmarks.support.processes import Redis, Replica, wait_until
from diffusum import Detector
from diffusum.bundle import storage
from tests.support import needs
from tests.support.plant import as_released
from tests.support.web import client, post


def module(kind, path, weights, **arguments):
    for name, value in arguments.items():
        if isinstance(value, np.ndarray):
            weights[f"{path}.{name}"], arguments[name] = value, {"tensor": f"{path}.{name}"}
    return {"kind": kind, **arguments}


def write_bundle(folder):
    """One feature around 10 with scale 2. Member 0 has Z = x − ½ for the standardised x, and member 1 Z = −g − 1."""
    one, zero, eye = np.ones(1), np.zeros(1), np.eye(1)
    weights = {
        **{
            f"conditioner.{name}": value
            for name, value in {"centre": 10 * one, "scale": 2 * one, "intercept": zero}.items()
        },
        "conditioner.lag_weights": np.zeros((0, 1)),
        "conditioner.innovation_scale": one,
        "conditioner.level_precision": eye,
        "conditioner.innovation_precision": eye,
        "conditioner.gap_limits": np.array([30]),
        "members.change": np.array([5, 0]),
        "members.feature": np.array([-1, 0]),
        "members.partner": np.array([-1, -1]),
        "members.direction": np.array([0, 1]),
        "members.drain": np.ones(2),
        "members.normal_mean": np.array([-0.5, -1]),
        "null_table.sizes": one,
        "null_table.quantiles": np.linspace(-3.1, 3.3, 65)[None] - 0.5,
    }
    at, bank = "statistic.members.0.statistic", "statistic.members.1"
    statistic = module(
        "DiffusionStatistic", at, weights,
        before=module("Gaussian", f"{at}.before", weights, mean=zero, covariance=eye),
        after=module("Gaussian", f"{at}.after", weights, mean=one, covariance=eye),
        matrix=module("NetworkMatrix", f"{at}.matrix", weights, w1=eye, b1=zero, w2=np.zeros((1, 1, 1)), b2=eye),
        offset=np.array(0.0),
    )  # fmt: skip
    known = module(
        "KnownChange", "statistic.members.0", weights,
        statistic=statistic, plane=0, projection=eye, shift=zero, scale=1.0, linear=False,
    )  # fmt: skip
    unknown = module(
        "UnknownChanges", bank, weights,
        channels=module("Channels", f"{bank}.channels", weights, precisions=eye[None], axes=eye),
        signals=module(
            "Signals", f"{bank}.signals", weights, centre=np.zeros((5, 1)), tail=np.ones((5, 1)), gain=np.ones((5, 1)),
            mean=np.zeros((5, 1)), pairs=np.zeros((2, 0), np.int64), calm=np.ones((2, 1)),
        ),
        source=np.array([0]), needs=np.array([0, 0, 1, 1, 1] * 2 + [2, 2]), slope=-eye, intercept=-eye,
    )  # fmt: skip
    architecture = module("Statistic", "statistic", weights, members=[known, unknown], centre=10 * one, scale=2 * one)
    table = [
        {"arl": 2.0, "threshold": 5.0, "extrapolated": False},
        {"arl": 1e12, "threshold": 5.0, "extrapolated": True},
    ]
    calibration = {"arl": 1000.0, "min_rows": 1, "block_rows": 1.0, "table": table}

    names = ["shift", "spread", "stuck", "correlation", "missing", "leak"]
    digest = hashlib.sha256(msgspec.json.encode([["flow"], names, calibration, architecture], order="sorted"))
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].tobytes())
    content = safetensors.numpy.save(weights)
    signature = [{"name": "flow", "direction": "up", "share": 1.0}]
    manifest = {
        "format_version": 1, "content_hash": digest.hexdigest(), "created": "2026-01-01T00:00:00.000000+00:00",
        "features": ["flow"], "columns": ["flow"], "lags": 0, "members": 2, "watches_unknown": True,
        "changes": [{"name": "leak", "rows": 99, "signature": signature, "expected_delay": 9.0, "statistics": []}],
        "calibration": calibration, "needs_autograd": False, "architecture": architecture,
        "training": {"rows": 999, "runs": 1, "seed": 0, "step_delays": {}, "warnings": []},
        "files": {"weights.safetensors": hashlib.sha256(content).hexdigest()},
    }  # fmt: skip
    folder.mkdir(parents=True)
    (folder / "weights.safetensors").write_bytes(content)
    (folder / "manifest.json").write_text(json.dumps(manifest))
    storage.re_export(folder)
    return manifest


def test_the_bundle_opens(tmp_path):
    write_bundle(tmp_path / "old")
    detector = Detector.load(tmp_path / "old")
    np.testing.assert_allclose(detector.score_samples([[14]]), [[1.5, -np.arcsinh(2) - 1]])
    (alarm,) = detector.update_many([10, 14, 14, 14, 14])
    assert (alarm.index, alarm.onset, alarm.statistic, alarm.change) == (4, 1, 6.0, "leak")
    assert detector.test([[10 + 2 * 1.645]])[0].p_value == pytest.approx(0.05, abs=1e-3)


def test_state_events_and_cursors_open(tmp_path):
    manifest = write_bundle(tmp_path / "models" / "old")
    alarm = {
        "id": "9e-40", "cursor": None, "type": "alarm", "stream": "latched", "model": "old", "index": 40, "onset": 37,
        "time": 7, "statistic": 6.0, "threshold": 5.0, "change": "leak", "incident": "9e-40", "reason": None,
        "features": [{"name": "flow", "direction": "up", "share": 1.0}],
    }  # fmt: skip

    def record(incidents):
        fields = ["9e", 1.7e9, "old", manifest["content_hash"], manifest["created"], 0, 1000.0, False, None, incidents]
        setup = msgspec.msgpack.encode(fields)
        header = [50, 5.0, 1, len(incidents), 4.0, 3, 0, 40, 37, 5]
        words = struct.pack("<10d256x4d", *header, 2, 2.0, 4.0, 6 * 2**20)  # run, last row, and member 0 since row 44
        return b"0123456789abcdef" + struct.pack("<BdI", 1, 1.7e9, len(setup)) + setup + words

    with Redis(tmp_path / "redis", binary=needs.program("redis-server")) as redis:
        store = redis.client
        store.set("diffusum:store", '{"format":1,"shards":2}')
        for tag, name, incidents in ((2, "rising", []), (0, "latched", [alarm])):
            store.hset(f"diffusum:{{{tag}}}:states", name, record(incidents))
            store.zadd(f"diffusum:{{{tag}}}:ids", {name: 0})
        store.zadd("diffusum:{0}:alerting", {"latched": 0})
        store.xadd("diffusum:{0}:events", {"v": 1, "t": "1700000000.000000", "e": json.dumps(alarm)}, "0-1")
        cursor = base64.urlsafe_b64encode(msgspec.msgpack.encode([1, [[0, 0], [1, zlib.crc32(b"9e-40")]]])).decode()

        with Replica(tmp_path, tmp_path / "models", redis_url=redis.url) as replica, client(replica) as http:
            states = http.get("/v1/streams").json()["streams"]
            assert [(s["stream"], s["status"], s["count"], s["missing"]) for s in states] == [
                ("latched", "alarm", 50, 3),
                ("rising", "ok", 50, 3),
            ]
            assert [as_released(event) | {"cursor": None} for event in http.get("/v1/alarms").json()["events"]] == [
                alarm
            ]
            assert wait_until(lambda: http.get("/v1/incidents").json()["groups"])[0]["incidents"][0]["id"] == "9e-40"
            said = http.post("/v1/streams/latched/feedback", json={"incident": "9e-40", "verdict": "fault"}).json()
            assert (said["open"], len(http.get("/v1/faults").json()["faults"])) == (True, 1)
            (raised,) = post(http, "rising", np.array([14.0]), model="old").json()["events"]
            assert (raised["id"], raised["onset"], raised["statistic"]) == ("9e-50", 44, 5.5)
            (cleared,) = post(http, "latched", np.array([6.0]), model="old").json()["events"]
            assert (cleared["incident"], cleared["onset"], cleared["change"]) == ("9e-40", 37, "leak")
            later = http.get("/v1/alarms", params={"after": cursor}).json()
            assert ([event["id"] for event in later["events"]], later["gap"]) == (["9e-50", "9e-40-cleared"], False)
