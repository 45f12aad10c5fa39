"""A model on disk: `manifest.json`, `statistic.pt` (TorchScript) and `weights.safetensors`."""

import dataclasses
import hashlib
import os
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
import safetensors.numpy
import torch
from torch import nn

from diffusum.baselines.self_starting import Typical
from diffusum.bundle.manifest import MANIFEST, Manifest, read_manifest
from diffusum.bundle.model import Model
from diffusum.compat import upgrade
from diffusum.core.clock import Clock
from diffusum.detectors.batch_test import NullTable
from diffusum.detectors.discounts import Sensitivities
from diffusum.detectors.learned import Baseline
from diffusum.detectors.members import Members
from diffusum.errors import BundleError
from diffusum.models import architecture, torchscript
from diffusum.models.architecture import Weights
from diffusum.preprocess.conditioner import Conditioner
from diffusum.preprocess.preprocessor import Preprocessor

STATISTIC = "statistic.pt"
WEIGHTS = "weights.safetensors"

_STAGES = ("missing_values", "transforms", "context", "calendar", "expectation", "sampling", "rounding", "jobs")
# Tensors keep the names under which they were first stored.
_STORED_AS = {
    "missing_values.": "absence.",
    "transforms.kinds": "forms.forms",
    "transforms.": "forms.",
    ".seasons": ".habits",
}

_Part = TypeVar("_Part", Conditioner, Members, NullTable, Sensitivities)


def sealed(model: Model) -> Model:
    """The model with its architecture and content hash in its manifest."""
    assert model.statistic is not None
    weights: Weights = {}
    manifest = msgspec.structs.replace(
        model.manifest,
        architecture=architecture.describe(model.statistic, weights),
        needs_autograd=architecture.needs_autograd(model.statistic),
    )
    weights |= _array_weights(model)
    manifest.content_hash = _content_hash(manifest, weights)
    return dataclasses.replace(model, manifest=manifest, weights=weights)


def save(model: Model, folder: Path) -> None:
    """Write a sealed model. The manifest goes last and names the others' checksums, so half a bundle never loads."""
    assert model.statistic is not None
    contents = {STATISTIC: torchscript.to_bytes(model.statistic), WEIGHTS: safetensors.numpy.save(model.weights)}
    manifest = msgspec.structs.replace(
        model.manifest, files={name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}
    )
    contents[MANIFEST] = msgspec.json.format(msgspec.json.encode(manifest)) + b"\n"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # All are written before any is replaced: a full disk leaves the old model whole.
        for name, content in contents.items():
            (folder / f".{name}.part").write_bytes(content)
        for name in contents:
            os.replace(folder / f".{name}.part", folder / name)
    except OSError as error:
        raise BundleError(f"The model can't be written to {folder}: {error.strerror}.") from error


def load(folder: Path, device: torch.device | None = None) -> Model:
    """Open a bundle. TorchScript can run code, so open only bundles that you trust."""
    manifest = read_manifest(folder)
    return _assemble(folder, manifest, lambda _: _scripted(folder, manifest), device)


def rebuilt(folder: Path) -> Model:
    """The model as plain torch modules, from its weights. Only a user's own module is taken from `statistic.pt`."""
    manifest = read_manifest(folder)

    def statistic(weights: Weights) -> Any:
        return architecture.rebuild(manifest.architecture, weights, lambda path: _at(_scripted(folder, manifest), path))

    return _assemble(folder, manifest, statistic, None)


def re_export(folder: Path) -> None:
    """Write `statistic.pt` anew with this torch. The content hash stays."""
    save(rebuilt(folder), folder)


def _assemble(
    folder: Path, manifest: Manifest, statistic: Callable[[Weights], nn.Module], device: torch.device | None
) -> Model:
    stored: Weights = safetensors.numpy.load(_verified(folder, manifest, WEIGHTS))
    if _content_hash(manifest, stored) != manifest.content_hash:
        raise BundleError(f"{folder / MANIFEST} was edited and no longer fits its weights; train the model again.")
    weights = upgrade.weights(stored, manifest.format_version)
    typical = Typical(*(np.array(weights[f"typical.{name}"]) for name in Typical._fields))
    sources = {source: position for position, source in enumerate(manifest.sources)}
    return Model(
        manifest,
        _preprocessor(manifest, weights),
        Baseline(manifest.baseline.kind, typical, sources, np.array(weights["baseline.starts"])),
        _part(Conditioner, "conditioner", weights),
        statistic(weights),
        _part(Members, "members", weights),
        _part(NullTable, "null_table", weights),
        device,
        stored,
        sensitivities=_part(Sensitivities, "sensitivities", weights),
    )


def _preprocessor(manifest: Manifest, weights: Weights) -> Preprocessor:
    plain, reading = Preprocessor.plain(len(manifest.features)), manifest.reading

    def stage(name: str) -> Any:
        arrays = getattr(plain, name)._asdict().items()
        return type(getattr(plain, name))(*(np.array(weights.get(_stored(name, field), own)) for field, own in arrays))

    clock, reads_times = Clock(reading.timezone, reading.day_first), "gaps.ignored" not in weights
    return Preprocessor(
        **{name: stage(name) for name in _STAGES},
        clock=clock,
        spacing_s=reading.spacing_s or 0.0,
        reads_times=reads_times,
    )


def _stored(part: str, field: str) -> str:
    return reduce(lambda name, old: name.replace(old, _STORED_AS[old]), _STORED_AS, f"{part}.{field}")


def _scripted(folder: Path, manifest: Manifest) -> nn.Module:
    try:
        return torchscript.from_bytes(_verified(folder, manifest, STATISTIC))
    except RuntimeError as error:
        raise BundleError(
            f"torch {torch.__version__} can't open {folder / STATISTIC}; `diffusum export {folder}` writes it anew."
        ) from error


def _verified(folder: Path, manifest: Manifest, name: str) -> bytes:
    mend = f"`diffusum export {folder}` writes it anew" if name == STATISTIC else "copy or train the model again"
    try:
        content = (folder / name).read_bytes()
    except OSError as error:
        raise BundleError(f"{folder / name} can't be read ({error.strerror}); {mend}.") from error
    if hashlib.sha256(content).hexdigest() != manifest.files.get(name):
        raise BundleError(f"{folder / name} is damaged or half-written, since its checksum differs; {mend}.")
    return content


def _array_weights(model: Model) -> Weights:
    parts = {
        part: dataclasses.asdict(getattr(model, part))
        for part in ("conditioner", "members", "null_table", "sensitivities")
    }
    parts |= {name: getattr(model.preprocessor, name)._asdict() for name in _STAGES}
    parts |= {"typical": model.baseline.typical._asdict(), "baseline": {"starts": model.baseline.starts}}
    return {_stored(part, name): np.ascontiguousarray(array) for part in parts for name, array in parts[part].items()}


def _part(kind: type[_Part], prefix: str, weights: Weights) -> _Part:
    return kind(**{field.name: np.array(weights[f"{prefix}.{field.name}"]) for field in dataclasses.fields(kind)})


def _at(statistic: nn.Module, path: str) -> Any:
    return reduce(getattr, path.split(".")[1:], statistic)


def _content_hash(manifest: Manifest, weights: Weights) -> str:
    decisive = [manifest.features, manifest.change_names, manifest.calibration, manifest.architecture]
    decisive = upgrade.hashed(
        [*decisive, manifest.baseline.kind, manifest.sources, manifest.reading, manifest.rule_version],
        manifest.format_version,
    )
    digest = hashlib.sha256(msgspec.json.encode(decisive, order="sorted"))
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].tobytes())
    return digest.hexdigest()
