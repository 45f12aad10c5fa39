"""The speed suite: its sections, its options, and the servers that they share."""

import argparse
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from benchmarks.speed import compute, latency, serving, workloads
from benchmarks.speed.report import reporting_cpu_steal
from benchmarks.support.processes import Process, Redis, Replica, free_port, wait_until
from diffusum import InputError
from diffusum.models.devices import resolve_device

SERVED = ("paper", "bank8", "bank52")
SECTIONS = {
    "statistic": compute.statistic,
    "offline": compute.offline,
    **{model: partial(serving.one_stream_a_request, model=model) for model in SERVED},
    **{f"{model}-fleet": partial(serving.fleets, model=model) for model in SERVED},
    "latency": latency.alarm_latency,
    "streams": serving.many_streams,
    "soak": serving.soak,
}


class ReferenceService(Process):
    def __init__(self, folder, model, redis_url):
        self.port = free_port()
        super().__init__(
            [sys.executable, "-m", "benchmarks.speed.reference_services", self.port, model, redis_url],
            folder / "reference.log",
        )

    def is_ready(self):
        return "Uvicorn running" in self.log.read_text()


class Bench:
    """The options, and the servers, each started when a section first needs it."""

    def __init__(self, options, stack):
        self._stack = stack
        self._scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.models = options.models or self._scratch / "models"
        self.device, self.seconds, self.repeats = options.device, options.seconds, options.repeats

    @cached_property
    def redis(self):
        return self._stack.enter_context(Redis(self._scratch / "redis"))

    @cached_property
    def replica(self):
        for model in SERVED:
            workloads.ensure(self.models, model)
        return self._stack.enter_context(
            Replica(self._scratch, self.models, redis_url=self.redis.url, device=self.device)
        )

    @cached_property
    def reference(self):
        return self._stack.enter_context(
            ReferenceService(self._scratch, workloads.ensure(self.models, "paper"), self.redis.url)
        )

    def peer(self, library):
        """A measure of the peer's rows a second, or None if its environment hasn't been made."""
        python = Path(f".venv-{library}/bin/python")
        if not python.exists():
            print(f"There is no {python}, so that peer is left out; `make peers` makes it.")
            return None
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        child = self._stack.enter_context(subprocess.Popen([python, "-m", "benchmarks.peers.speed", library], **pipes))
        next(line for line in child.stdout if line == "ready\n")

        def rate():
            print(file=child.stdin, flush=True)
            return float(child.stdout.readline())

        return rate

    def settle(self):
        """So that no measure pays for the work that the one before left behind."""
        wait_until(lambda: not self.redis.client.info("persistence")["aof_rewrite_in_progress"], 300)


def main():
    parser = argparse.ArgumentParser(
        description="Needs redis-server and wrk. Each figure is a median of alternating repeats."
    )
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all but the ten-minute soak")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seconds", type=int, default=1, help="of load for each measure")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--models", type=Path, help="keep the trained models here between runs")
    options = parser.parse_args()
    try:
        options.device = str(resolve_device(options.device))
    except InputError as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    threadpool_limits(1)
    with ExitStack() as stack:
        bench = Bench(options, stack)
        for section in options.sections or list(SECTIONS)[:-1]:
            with reporting_cpu_steal(section):
                SECTIONS[section](bench)
