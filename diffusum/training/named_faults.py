"""Fetches from a running service the rows of incidents that operators have named, as samples of known changes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from diffusum.client import Client, ServiceError
from diffusum.core.arrays import Floats
from diffusum.training.options import KnownSamples

_NEAR_ITS_PEAK = 0.95
_PLAINLY_NORMAL_NATS = 10.0
_RIDGE = 0.01  # of a normal variance, since a stuck value has none


def with_named_faults(
    changes: Mapping[str, KnownSamples], url: str, features: Sequence[str]
) -> tuple[dict[str, KnownSamples], list[str]]:
    """`changes`, with the service's faults of streams that have these features; and notes on what was left out."""
    runs: dict[str, list[Floats]] = {}
    unnamed = rowless = others = 0
    with Client(url, retry_for_s=10) as client:
        for fault in client.faults():
            alarm, name = fault["alarm"], fault["feedback"]["name"]
            rows = _rows(client, alarm) if name else None
            if rows and set(features) <= set(rows["features"]):
                runs.setdefault(name, []).append(_while_it_lasted(fault, rows, features))
            else:
                unnamed, rowless, others = unnamed + (not name), rowless + bool(name and not rows), others + bool(rows)
    reasons = {"have no name": unnamed, "have no rows kept": rowless, "are of streams with other features": others}
    notes = [f"{count:,} of the service's faults {why}, and were left out." for why, count in reasons.items() if count]
    notes += [] if runs else ["The service has no named fault to learn; name one on its incident's page."]
    fetched = {name: replace(changes.get(name, KnownSamples(None)), residuals=own) for name, own in runs.items()}
    return {**changes, **fetched}, notes


def _rows(client: Client, alarm: Mapping[str, Any]) -> dict[str, Any] | None:
    try:
        return client.rows(alarm["stream"], incident=alarm["id"])
    except ServiceError as error:
        if error.problem.get("reason") != "unknown_incident":
            raise
        return None


def _while_it_lasted(fault: Mapping[str, Any], rows: Mapping[str, Any], features: Sequence[str]) -> Floats:
    """By how many standard deviations each value missed its own stream's expectation, from the onset on.

    An alarm clears well after its cause has gone, so the rows end where the statistic last stood near its peak.
    """
    columns = [rows["features"].index(name) for name in features]
    x, expected, spread = (np.array(rows[part], float)[:, columns] for part in ("x", "expected", "spread"))
    onset, alarm = (max(fault["alarm"][key] - rows["first"], 0) for key in ("onset", "index"))
    stop = fault["cleared"]["index"] - rows["first"] + 1 if fault["cleared"] else len(x)
    if len(after := np.array(rows["statistic"][alarm:stop], float)):
        stop = alarm + 1 + int(np.flatnonzero(after >= _NEAR_ITS_PEAK * np.quantile(after, 0.75))[-1])
    with np.errstate(all="ignore"):
        residuals = ((x - expected) / spread)[onset:stop]
    residuals = np.where(np.isfinite(residuals), residuals, np.nan)
    return residuals[: max(_end(np.nan_to_num(residuals)), alarm + 1 - onset)]


def _end(residuals: Floats) -> int:
    """Where the rows stop being like one another and are plainly normal again: a capped statistic can't show that."""
    if len(residuals) <= residuals.shape[1]:
        return len(residuals)
    spread = np.cov(residuals.T, bias=True) + _RIDGE * np.eye(residuals.shape[1])
    centred = residuals - residuals.mean(0)
    distances = (centred * np.linalg.solve(spread, centred.T).T).sum(1)
    evidence = np.cumsum((residuals**2).sum(1) - distances - np.linalg.slogdet(spread)[1]) / 2
    if evidence.max() - evidence[-1] <= _PLAINLY_NORMAL_NATS:
        return len(residuals)
    return _end(residuals[: evidence.argmax() + 1])  # the normal rows had blurred the fit
