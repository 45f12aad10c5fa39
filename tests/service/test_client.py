import asyncio
import json
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.processes import Replica, clean_environment, free_port
from diffusum import InputError
from diffusum.client import AsyncClient, Client, ServiceError
from tests.support.plant import FEATURES, decisions, eventful, named, offline, plant


@pytest.fixture
def sender(service):
    with Client(service.url) as client:
        yield client


def test_rows_in_any_form_and_number(sender, models, stream):
    x = eventful(1, 12_000)
    events = sender.send(stream, x[0], model="plant")
    events += sender.send(stream, dict(zip(FEATURES, x[1], strict=True)), time=np.datetime64("2026-01-01"))
    events += sender.send(stream, named(x[2:50])[list(FEATURES[::-1])], time=np.arange(48))
    events += sender.send(stream, x[50:60].tolist()) + sender.send(stream, x[:0]) + sender.send(stream, x[60:])
    assert decisions(events) == offline(models / "plant", x) == decisions(sender.history(stream=stream))
    assert sender.state(stream)["count"] == len(x)


def test_refusals_name_the_cause_and_cost_no_number(sender, stream):
    sender.configure(stream, "plant", arl=500)
    with pytest.raises(ServiceError, match="takes 3") as refused:
        sender.send(stream, [1, 2])
    assert refused.value.problem["status"] == 422
    with pytest.raises(InputError, match="finite"):
        sender.send(stream, [1, 2, np.inf])
    sender.send(stream, [1, 2, 3])
    assert sender.reset(stream)["count"] == 1


def test_a_second_producer_is_an_error_and_not_a_silent_loss(service, sender, stream):
    sender.send(stream, plant(0, 5), model="plant")
    with Client(service.url) as other:
        other.send(stream, plant(1, 5))
    with pytest.raises(ServiceError, match="Another producer"):
        sender.send(stream, plant(2, 5))


def test_rows_that_the_store_lost_are_sent_again_if_they_are_kept(service, http, models, stream):
    x = eventful(1)
    with Client(service.url, keep_rows=150) as client:
        for start in range(0, 150, 30):
            client.send(stream, x[start : start + 30], model="plant")
        http.delete(f"/v1/streams/{stream}")
        client.send(stream, x[150:])
        assert decisions(client.history(stream=stream)[-2:]) == offline(models / "plant", x)
        http.delete(f"/v1/streams/{stream}")
        with pytest.raises(ServiceError, match="doesn't hold rows 0 to 399"):
            client.send(stream, x[0])


async def test_sending_and_listening_outlast_a_restart(tmp_path, models):
    x = eventful(1)
    with Replica(tmp_path, models) as replica:
        async with AsyncClient(replica.url) as client:
            events = client.events(after=await client.cursor())
            await client.send("a", x[:150], model="plant")
            heard = [await anext(events)]
            replica.kill()
            await asyncio.gather(asyncio.to_thread(replica.start), client.send("a", x[150:]))
            heard.append(await anext(events))
            await events.aclose()
    assert decisions(heard) == offline(models / "plant", x)


def test_an_absent_service_is_an_error_in_the_end():
    with Client(f"http://127.0.0.1:{free_port()}", retry_for_s=0.2) as client:
        for call in (client.models, lambda: next(client.events())):
            with pytest.raises(ServiceError, match="can't be reached"):
                call()


def test_send_and_watch(service, models, command, stream, tmp_path):
    x, env = eventful(1), {"url": service.url}
    named(x[:150]).to_csv(tmp_path / "first.csv")
    for _ in range(2):  # with --seq, sending again adds nothing
        sent = command("send", tmp_path / "first.csv", "--stream", stream, "--model", "plant", "--seq", 0, env=env)
        assert (sent.returncode, "Sent 150 rows" in sent.stderr) == (0, True)

    def start(*words, **pipes):
        program = [sys.executable, "-m", "diffusum", *words, "--stream", stream]
        return subprocess.Popen(program, stdout=subprocess.PIPE, text=True, env=clean_environment(**env), **pipes)

    with start("watch", "--json", "--after", "oldest") as watcher, start("send", "-", stdin=subprocess.PIPE) as piped:
        print(named(x[150:]).to_csv(index=False), file=piped.stdin, flush=True)
        heard = [json.loads(watcher.stdout.readline()) for _ in range(2)]  # while the pipe is still open
        watcher.terminate()
        assert "cleared at row" in piped.communicate()[0]
    assert decisions(heard) == offline(models / "plant", x)
