"""Speed in one process: Z against autograd, the offline pass against ADWIN, and cost against the number of features."""

import time
from functools import partial

import torch

from benchmarks.speed import workloads
from benchmarks.speed.reference_services import by_autograd, eager_member
from benchmarks.speed.report import alone, compare
from diffusum import Detector
from diffusum.models import DiffusionStatistic, Gaussian, NetworkMatrix, torchscript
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
    folder = workloads.ensure(bench.models, "paper")
    eager = eager_member(folder).statistic
    eager.matrix.w2.normal_(0, 0.05)  # training may have left the network at its constant start
    x = torch.randn(1024, 8, dtype=torch.float64)
    torch.testing.assert_close(_exported(eager, {})(x), by_autograd(eager, x))

    place = {"device": bench.device, "dtype": torch.float32 if bench.device == "mps" else torch.float64}
    closed_form = _exported(eager, place)
    eager.to(**place)
    for size, target in ((64, "≥ 20×"), (1024, "≥ 10×")):
        rows = x[:size].to(**place)
        ours = _rate(partial(closed_form, rows), size)
        theirs = _rate(lambda rows=rows: by_autograd(eager, rows).cpu(), size)
        compare(f"Z_m, batch {size:,}", ours, "autograd", theirs, bench.repeats, target)
    for d in (8, 64, 512):
        sides = (Gaussian(torch.randn(d), torch.randn(d, 4 * d, dtype=torch.float64).cov()) for _ in range(2))
        wide = _exported(DiffusionStatistic(*sides, NetworkMatrix.random(d, width=8)), place)
        measure = _rate(partial(wide, torch.randn(256, d, **place)), 256)
        alone(f"Z_m, batch 256, d = {d}, m with 8 columns", measure, bench.repeats)


def _exported(statistic, place):
    scripted = torchscript.from_bytes(torchscript.to_bytes(fastest_form(statistic))).to(**place)

    def closed_form(x):
        with torch.inference_mode(), torchscript.without_recompiling():
            return scripted(x).cpu()  # which waits for a GPU to finish

    return closed_form


def offline(bench):
    for name in ("paper", "bank8", "bank64", "bank512"):
        detector = Detector.load(workloads.ensure(bench.models, name), device=bench.device)
        x = workloads.rows(name, 800_000 // len(detector.features))
        what = f"offline, {name} (K = {detector.card.members:,}, {detector.card.baseline.kind})"
        ours = _rate(partial(detector.update_many, x), len(x))
        if name == "bank8" and (adwin := bench.peer("river")):
            compare(what, ours, "ADWIN", adwin, bench.repeats, "≥ 1×")
        else:
            alone(what, ours, bench.repeats)
        if name in ("paper", "bank8"):
            alone(f"offline, {name}, one row a call", _rate(_row_by_row(detector, x[:200]), 200), bench.repeats)


def _row_by_row(detector, rows):
    return lambda: [detector.update(row) for row in rows]
