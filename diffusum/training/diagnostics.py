"""Warnings for when the rows can't back the false-alarm rate that was asked for."""

from diffusum.arrays import Floats32
from diffusum.manifest import Manifest
from diffusum.training.conditioning import Conditioning


def diagnose(manifest: Manifest, conditioning: Conditioning, z: Floats32) -> list[str]:
    return []
