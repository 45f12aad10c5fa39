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
from diffusum.bundle.baseline import Baseline
from diffusum.bundle.manifest import MANIFEST, Manifest, read_manifest
from diffusum.bundle.model import Model
from diffusum.core.clock import Clock
from diffusum.detectors.batch_test import NullTable
from diffusum.detectors.members import Members
from diffusum.errors import BundleError
from diffusum.models import architecture, torchscript
from diffusum.models.architecture import Weights
from diffusum.models.conditioner import Conditioner
from diffusum.preprocess.preprocessor import PARTS, Preprocessor

STATISTIC = "statistic.pt"
WEIGHTS = "weights.safetensors"

_Part = TypeVar("_Part", Conditioner, Members, NullTable)


def sealed(model: Model) -> Model:
    """The model with its architecture and content hash in its manifest."""
    weights: Weights = {}
    manifest = msgspec.structs.replace(
        model.manifest,
        architecture=architecture.describe(model.statistic, weights),
        needs_autograd=architecture.needs_autograd(model.statistic),
    )
    manifest.content_hash = _content_hash(manifest, weights | _array_weights(model))
    return dataclasses.replace(model, manifest=manifest)


def save(model: Model, folder: Path) -> None:
    """Write a sealed model. The manifest goes last and names the others' checksums, so half a bundle never loads."""
    weights = _array_weights(model)
    for path in architecture.tensor_paths(model.manifest.architecture):
        weights[path] = _at(model.statistic, path).detach().numpy().copy()
    contents = {STATISTIC: torchscript.to_bytes(model.statistic), WEIGHTS: safetensors.numpy.save(weights)}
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
    weights: Weights = safetensors.numpy.load(_verified(folder, manifest, WEIGHTS))
    if _content_hash(manifest, weights) != manifest.content_hash:
        raise BundleError(f"{folder / MANIFEST} was edited and no longer fits its weights; train the model again.")
    if manifest.format_version == 1:
        weights |= _added_since_format_1(weights)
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
    )


def _preprocessor(manifest: Manifest, weights: Weights) -> Preprocessor:
    if manifest.format_version == 1:
        plain, limits = Preprocessor.plain(len(manifest.features)), np.array(weights["conditioner.gap_limits"])
        return dataclasses.replace(plain, missing_values=plain.missing_values._replace(limits=limits), in_format_1=True)
    parts: Any = (
        kind(*(np.array(weights[f"{name.replace('missing_values', 'absence')}.{field}"]) for field in kind._fields))
        for name, kind in PARTS.items()
    )
    reading = manifest.reading
    return Preprocessor(
        **dict(zip(PARTS, parts, strict=True)),
        clock=Clock(reading.timezone, reading.day_first),
        spacing_s=reading.spacing_s or 0.0,
    )


def _added_since_format_1(weights: Weights) -> Weights:
    """Format 1 knows only a shared normal. `accept` needs a typical unit, which is taken to be AR(1)."""
    centre, scale, unforeseen, precision = (
        weights[f"conditioner.{name}"] for name in ("centre", "scale", "innovation_scale", "level_precision")
    )
    rho = np.sqrt((1 - unforeseen**2).clip(0, 1 - 1e-9))
    typical = Typical.gaussian(centre, scale, rho)
    typical = typical._replace(precision=precision / np.sqrt(precision.diagonal())[:, None])
    added = {f"typical.{name}": array for name, array in typical._asdict().items()}
    return added | {"baseline.starts": np.empty((0, 0)), "members.normal_spread": np.empty(0)}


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
    parts = {part: dataclasses.asdict(getattr(model, part)) for part in ("conditioner", "members", "null_table")}
    if model.manifest.format_version == 1:
        del parts["members"]["normal_spread"]
        parts["conditioner"]["gap_limits"] = model.preprocessor.missing_values.limits
    else:
        parts |= {
            name.replace("missing_values", "absence"): getattr(model.preprocessor, name)._asdict() for name in PARTS
        }
        parts |= {"typical": model.baseline.typical._asdict(), "baseline": {"starts": model.baseline.starts}}
    return {
        f"{part}.{name}": np.ascontiguousarray(array)
        for part, arrays in parts.items()
        for name, array in arrays.items()
    }


def _part(kind: type[_Part], prefix: str, weights: Weights) -> _Part:
    return kind(**{field.name: np.array(weights[f"{prefix}.{field.name}"]) for field in dataclasses.fields(kind)})


def _at(statistic: nn.Module, path: str) -> Any:
    return reduce(getattr, path.split(".")[1:], statistic)


def _content_hash(manifest: Manifest, weights: Weights) -> str:
    decisive = [manifest.features, manifest.change_names, manifest.calibration, manifest.architecture]
    if manifest.format_version > 1:
        decisive += [manifest.baseline.kind, manifest.sources, manifest.reading]
    digest = hashlib.sha256(msgspec.json.encode(decisive, order="sorted"))
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].tobytes())
    return digest.hexdigest()
