"""Whether one Prometheus connector keeps up with 10,000 series at a 15 s step."""

import tempfile
import time
from pathlib import Path

import httpx
import numpy as np

from benchmarks.speed.serving import metric
from benchmarks.support.arguments import take_no_arguments
from benchmarks.support.processes import Connector, Prometheus, Replica, wait_until

SERIES, STEP_S, PAST_STEPS, LIVE_STEPS = 10_000, 15, 40, 4


def main():
    """Its samples are backfilled some way into the future, so that no scraping takes the machine's time."""
    take_no_arguments(__doc__)
    for features in (5, 1):
        rng, streams, now = np.random.default_rng(0), SERIES // features, int(time.time())
        seconds = range(now - STEP_S * (PAST_STEPS + 2), now + 600, STEP_S)
        samples = [
            (f'm{j}{{host="h{i}"}}', at, rng.normal())
            for j in range(features)
            for i in range(streams)
            for at in seconds
        ]
        options = [word for j in range(features) for word in ("--query", f"m{j}=m{j}")]
        options += ["--by", "host", "--step", f"{STEP_S}s", "--since", f"{STEP_S * PAST_STEPS}s", "--lag", "0"]
        with (
            tempfile.TemporaryDirectory() as scratch,
            Prometheus(scratch, samples) as source,
            Replica(scratch, "") as service,
        ):
            started = time.time()
            with Connector(scratch, "prometheus", source.url, *options, url=service.url) as connector:

                def sent(rows, connector=connector):
                    wait_until(
                        lambda: time.sleep(0.2) or metric(connector, "diffusum_connector_rows_total") >= rows, 600
                    )
                    return time.time()

                replay_s = sent(streams * (PAST_STEPS + 1)) - started
                first = int(time.time() // STEP_S - started // STEP_S) + PAST_STEPS + 2
                behind = [round(sent(streams * (first + step)) % STEP_S, 1) for step in range(LIVE_STEPS)]
                status = Path(f"/proc/{connector.child.pid}/status").read_text()
                peak = next(line.split()[1] for line in status.splitlines() if line.startswith("VmHWM"))
            total = httpx.get(f"{service.url}/v1/streams", trust_env=False).json()["total"]
        print(
            f"{total:,} streams of {features}: history at {STEP_S * PAST_STEPS / replay_s:.0f}× real time; "
            f"a step is committed {behind} s after it is due; at most {int(peak) // 1024} MiB",
            flush=True,
        )
