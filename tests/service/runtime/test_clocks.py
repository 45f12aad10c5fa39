"""Rules of the whole deployment follow the store's clock, and no replica's."""

import os
import shutil
import signal
import time
from datetime import datetime

from benchmarks.support.processes import Replica, wait_until
from diffusum import Detector
from tests.support.plant import eventful, named, plant
from tests.support.web import client, metric, post


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def silence_of(http, stream):
    (event,) = wait_until(lambda: http.get("/v1/alarms", params={"stream": stream}).json()["events"])
    return seconds(event["time"])


def test_silence_and_expiry_outlast_restarts_and_a_wrong_clock(tmp_path, models, redis_server):
    settings = {"redis_url": redis_server.url, "stream_expiry_s": 9}
    old, new = (Replica(tmp_path, models, **settings).with_a_clock_of_its_own(ahead) for ahead in (-600, 600))
    with old, client(old) as before, client(new) as after:
        new.launch()
        time.sleep(0.1)
        new.child.send_signal(signal.SIGSTOP)  # so that it comes up when the test says
        before.put("/v1/streams/quiet", json={"model": "plant", "silent_after_s": 7})
        last_seen = seconds(post(before, "quiet", plant(0, 1)).json()["last_seen"])
        assert abs(last_seen - time.time()) < 30
        time.sleep(2)
        new.child.send_signal(signal.SIGCONT)
        with new:
            started = time.time()
            old.stop()
            assert last_seen + 7 <= silence_of(after, "quiet") < started + 7
            wait_until(lambda: after.get("/v1/streams/quiet").status_code == 404)
            ended = after.get("/v1/alarms").json()["events"][-1]
            assert ended["reason"] == "deleted"
            assert last_seen + 9 <= seconds(ended["time"]) < started + 9


def test_time_without_a_store_is_nobodys_silence(tmp_path, models, redis_server):
    with Replica(tmp_path, models, redis_url=redis_server.url) as replica, client(replica) as http:
        http.put("/v1/streams/quiet", json={"model": "plant", "silent_after_s": 2})
        last_seen = seconds(post(http, "quiet", plant(0, 1)).json()["last_seen"])
        redis_server.kill()
        time.sleep(3)
        redis_server.start()
        wait_until(lambda: http.get("/readyz").is_success)
        assert silence_of(http, "quiet") >= last_seen + 2 + 3 - 0.01


def test_leases_hold_while_a_thousand_models_load(tmp_path, models, redis_server):
    Detector().fit(named(plant(9, 1500))).save(tmp_path / "models" / "plant")
    old, new = (Replica(tmp_path, folder, redis_url=redis_server.url) for folder in (models, tmp_path / "models"))
    with old.launch(), new.launch(), client(old) as to_old, client(new) as to_new:
        post(to_new, "a", eventful(1)[:150])
        for number in range(1000):
            shutil.copytree(models / "plant", tmp_path / "models" / f"m{number}", copy_function=os.link)
        lease_ends = time.monotonic() + 12
        while time.monotonic() < lease_ends:
            assert post(to_old, "a", plant(0, 1)).json()["reason"] == "newer_model"
            time.sleep(0.5)
        assert metric(to_new, "diffusum_models") > 1
        refusal = post(to_new, "b", plant(0, 1), model="x" * 5000).content
        assert b"more (GET /v1/models)" in refusal
        assert len(refusal) < 500
        assert new.stop() == 0
        assert len(to_old.get("/v1/alarms").json()["events"]) == 1
