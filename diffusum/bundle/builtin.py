"""The built-in model: a `moving` baseline with nothing trained, for whatever features a stream has."""

import dataclasses
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from diffusum.baselines.self_starting import Typical
from diffusum.bundle.manifest import AUTO_HASH, AUTO_MANIFEST
from diffusum.bundle.model import Model
from diffusum.detectors.batch_test import NullTable
from diffusum.detectors.learned import Baseline, Shape
from diffusum.detectors.members import Members
from diffusum.errors import InputError
from diffusum.events import Event
from diffusum.preprocess.conditioner import Conditioner
from diffusum.preprocess.missing_values import MissingValues
from diffusum.preprocess.preprocessor import Preprocessor

MOST_FEATURES = 256


def is_auto(model: Model) -> bool:
    return model.manifest.content_hash == AUTO_HASH


def by_position(width: int) -> tuple[str, ...]:
    """The features of rows that have no names."""
    return tuple(f"x{j + 1}" for j in range(width))


def still_reporting(features: tuple[str, ...], open_alarms: Iterable[Event]) -> tuple[str, ...]:
    """The features that aren't in alarm for an outage. Rows without names need all their places, and a stream one."""
    gone = {one.features[0].name for one in open_alarms if one.change == "missing" and "-missing-" in one.id}
    left = tuple(name for name in features if name not in gone)
    return left if left and features != by_position(len(features)) else features


@lru_cache(maxsize=1024)
def auto_model(features: tuple[str, ...], timezone: str | None = None) -> Model:
    """Without features it takes no rows, and stands for a stream that has yet to send one."""
    if len(features) > MOST_FEATURES:
        raise InputError(
            f"The model auto watches up to {MOST_FEATURES} features, not {len(features)}; "
            "split them among streams, or train a model."
        )
    if timezone:
        return auto_model(features).with_settings(timezone)
    return Model(
        replace(AUTO_MANIFEST, features=list(features), columns=list(features)), *_parts(max(len(features), 1))
    )


@lru_cache(maxsize=MOST_FEATURES)
def _parts(width: int) -> tuple[Preprocessor, Baseline, Conditioner, None, Members, NullTable]:
    zero, one, eye, nothing = np.zeros(width), np.ones(width), np.eye(width), np.empty(0)
    return (
        dataclasses.replace(Preprocessor.plain(width), missing_values=MissingValues.learned(width)),
        Baseline("moving", Typical.gaussian(zero, one, zero), {}, Shape("moving", width).blank()[None]),
        Conditioner(zero, one, zero, np.empty((0, width)), one, eye, eye),
        None,
        Members.for_known([], nothing, nothing, nothing),
        NullTable.empty(),
    )
