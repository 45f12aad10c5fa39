"""Speed in one process: Z against autograd, the offline pass against ADWIN, and cost against the number of features."""

import time

import torch

from benchmarks.speed import subjects
from benchmarks.speed.load import alternating, show
from benchmarks.speed.rivals import by_autograd, eager_member
from diffusum import Detector
from diffusum.models import torchscript
from diffusum.models.fused import fastest_form


def _rate(work, rows, seconds=0.4):
    def measure():
        calls, started = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - started) < seconds:
            work()
            calls += 1
        return calls * rows / elapsed

    work()
    return measure


def statistic(bench):
    folder = subjects.ensure(bench.models, "paper")
    eager = eager_member(folder).statistic
    eager.matrix.w2.normal_(0, 0.05)  # training may have left the network at its constant start
    exported = torchscript.from_bytes(torchscript.to_bytes(fastest_form(eager)))

    def closed_form(x):
        with torch.inference_mode(), torchscript.without_recompiling():
            return exported(x)

    for size, target in ((64, "≥ 20×"), (1024, "≥ 10×")):
        x = torch.randn(size, 8, dtype=torch.float64)
        torch.testing.assert_close(closed_form(x), by_autograd(eager, x))
        measures = {
            "ours": _rate(lambda x=x: closed_form(x), size),
            "theirs": _rate(lambda x=x: by_autograd(eager, x), size),
        }
        rates = alternating(measures, 2 * bench.repeats + 1)
        show(f"Z_m, batch {size}", rates["ours"], "autograd", rates["theirs"], target)


def offline(bench):
    for name in ("paper", "bank8", "bank64", "bank512"):
        detector = Detector.load(subjects.ensure(bench.models, name), device=bench.device)
        x = subjects.rows(name, 800_000 // len(detector.features))
        measures = {"ours": _rate(lambda detector=detector, x=x: detector.update_many(x), len(x))}
        if name == "bank8" and (adwin := bench.peer("river")):
            measures["theirs"] = adwin
        rates = alternating(measures, bench.repeats)
        beside = ("ADWIN", rates["theirs"], "≥ 1×") if "theirs" in rates else ()
        show(f"offline, {name} (K = {detector.card.members})", rates["ours"], *beside)
