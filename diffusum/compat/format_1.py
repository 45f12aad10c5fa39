"""Format 1, which release 0ed8c60 wrote: a bundle with a shared normal only, and a stream's record in one piece."""

import struct
from typing import Any, NamedTuple

import numpy as np

from diffusum.baselines.self_starting import Typical
from diffusum.compat.format_2 import header_from
from diffusum.core.state import Header

_HEAD = struct.Struct("<16sBdI")  # version, format, last_seen, and the length of the setup


class StoredRecord(NamedTuple):
    version: bytes
    last_seen: float
    setup: bytes
    header: Header
    state: bytes


def read_record(stored: bytes) -> StoredRecord:
    version, _, last_seen, length = _HEAD.unpack_from(stored)
    state = stored[_HEAD.size + length :]
    return StoredRecord(version, last_seen, stored[_HEAD.size : _HEAD.size + length], header_from(state), state)


def missing_weights(weights: dict[str, Any]) -> dict[str, Any]:
    """What a bundle lacks, such that it gives the events that it gave.

    It reads no times, knows of outages but not of intermittent values, and has one incident at a time.
    `accept` needs a typical unit, which is taken to be AR(1).
    """
    centre, scale, unforeseen, precision, limits = (
        weights[f"conditioner.{name}"]
        for name in ("centre", "scale", "innovation_scale", "level_precision", "gap_limits")
    )
    typical = Typical.gaussian(centre, scale, np.sqrt((1 - unforeseen**2).clip(0, 1 - 1e-9)))
    typical = typical._replace(precision=precision / np.sqrt(precision.diagonal())[:, None])
    return {f"typical.{name}": array for name, array in typical._asdict().items()} | {
        "gaps.ignored": np.ones(1),
        "absence.limits": limits,
        "absence.counted": 0 * limits,
        "baseline.starts": np.empty((0, 0)),
        "members.normal_spread": np.empty(0),
    }
