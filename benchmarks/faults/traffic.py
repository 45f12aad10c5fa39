"""The load during the faults: the project's own client sends and listens, and a few streams keep falling silent."""

import asyncio
import contextlib
import re
import time
from collections import Counter, defaultdict
from datetime import datetime
from typing import NamedTuple

from benchmarks.faults.deployment import ROLLED
from diffusum.client import AsyncClient, ServiceError

ARL = 1000
_PATIENCE_S = 180
_SLOW_S = 0.5
_A_LOSS = re.compile(rb"seq is \d{1,9} but")  # and not a client's way of asking for the count
_SENT_MEANWHILE = 0.9  # the rest goes when all is calm: only a next request can tell a client of a loss


class Silence(NamedTuple):
    last_row: float
    reported: float


class Traffic:
    """`sources` has each stream's model and rows. They are sent as far as `share`, which the faults move on."""

    def __init__(self, url, sources, rng, silent_after_s):
        self.url, self.sources, self.rng, self.silent_after_s = url, sources, rng, silent_after_s
        self.share, self.calm, self.to_double = 0.0, False, 0
        self.sent, self.tally = dict.fromkeys(sources, 0), Counter()
        self.moves = defaultdict(dict)
        """For each stream of the rolled model, the row from which it used each version."""
        self._rolled, self._hurried = [name for name, (model, _) in sources.items() if model == ROLLED], set()
        self.heard, self.silences, self.unanswered = [], [], []

    def _client(self):
        client = AsyncClient(self.url, retry_for_s=_PATIENCE_S)
        client._transport._http.event_hooks["response"].append(self._note)
        return client

    async def _note(self, response):
        self.tally["losses mended"] += len(_A_LOSS.findall(await response.aread()))
        if b'"model":"%s"' % ROLLED.encode() in response.content and "observations" in response.url.path:
            body = response.json()
            for state in (state for state in body.get("results", [body]) if state.get("model") == ROLLED):
                self.moves[state["stream"]][state["model_hash"]] = state["model_since"]

    async def await_version(self, version):
        """Each stream of the rolled model gets rows until it has taken that version up."""
        while behind := {name for name in self._rolled if version not in self.moves[name]}:
            self._hurried |= behind
            await asyncio.sleep(0.5)

    async def prepare(self):
        async with self._client() as client:
            for name, (model, _) in self.sources.items():
                await client.configure(name, model, arl=ARL)

    def _next_rows(self, name):
        x, start = self.sources[name][1], self.sent[name]
        allowed = len(x) if self.calm else int(self.share * _SENT_MEANWHILE * len(x))
        if name in self._hurried:
            self._hurried.discard(name)
            allowed = max(allowed, start + 1)
        self.sent[name] = stop = max(min(allowed, start + self.rng.randint(1, 40)), start)
        return start, x[start:stop]

    def _is_done(self, names):
        return all(self.sent[name] == len(self.sources[name][1]) for name in names)

    async def send_as_a_fleet(self, names):
        async with self._client() as client:
            while not self._is_done(names):
                await client.send_many({name: self._next_rows(name)[1] for name in names})
                await asyncio.sleep(0.05)

    async def send_one_by_one(self, names):
        async with self._client() as client, self._client() as double:
            while not self._is_done(names):
                name = self.rng.choice(names)
                seq, rows = self._next_rows(name)
                sends = [client.send(name, rows, seq=seq)]
                if self.to_double and len(rows):
                    self.to_double -= 1
                    self.tally["requests doubled"] += 1
                    sends.append(_unless_refused(double.send(name, rows, seq=seq)))
                await asyncio.gather(*sends)
                await asyncio.sleep(0.02 * (not self.calm))

    async def listen(self):
        async with self._client() as client:
            async for event in client.events(after="oldest", on_gap=lambda: self.heard.append(None)):
                self.heard.append(event)

    async def fall_silent(self, name, model, row):
        """Sending the last row again shows the stream's state, and puts that row back if the store has lost it."""
        async with self._client() as client:
            await client.configure(name, model, silent_after_s=self.silent_after_s)
            path, seq = f"/v1/streams/{name}/observations", 0
            while not self.calm:
                asked = time.time()
                try:
                    state, _ = await client._transport.request("POST", path, {"x": row, "seq": seq})
                except ServiceError as error:
                    seq = error.problem["expected_seq"]
                    continue
                if time.time() - asked > _SLOW_S:
                    self.unanswered.append((asked, time.time()))
                if state["status"] == "silent":
                    self.silences.append(Silence(datetime.fromisoformat(state["last_seen"]).timestamp(), time.time()))
                    seq += 1
                await asyncio.sleep(0.2)


async def _unless_refused(sending):
    with contextlib.suppress(ServiceError):
        await sending
