import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from diffusum import BundleError, Detector, InputError
from diffusum.bundle import storage
from diffusum.models import DiffusionStatistic, Gaussian, ModuleScore, NetworkMatrix
from diffusum.models.devices import Scorer, by_batch_size, resolve_device
from diffusum.models.torchscript import from_bytes, to_bytes
from tests.support.plant import eventful, offline, plant


@pytest.fixture
def copied(models, tmp_path):
    return shutil.copytree(models / "plant", tmp_path / "plant")


def test_torch_alone_opens_the_statistic(models):
    program = f"""
import sys, torch
bank = torch.jit.load({str(models / "leak" / "statistic.pt")!r})
z = getattr(bank.members, "0").statistic
x = torch.tensor({plant(5, 4).tolist()}, dtype=torch.float64)
assert z.before(x).shape == z.after(x).shape == (4, 3) and z.matrix(x).shape == (4, 3, 3)
assert "diffusum" not in sys.modules
print(bank(x).tolist())
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose(json.loads(printed), Detector.load(models / "leak").score_samples(plant(5, 4)))


def test_export_rebuilds_a_lost_statistic_from_the_weights(models, copied, cli):
    (copied / "statistic.pt").unlink()
    with pytest.raises(BundleError, match="diffusum export"):
        Detector.load(copied)
    assert cli("export", copied)[0] == 0
    assert Detector.load(copied).card.content_hash == Detector.load(models / "plant").card.content_hash
    assert offline(copied, eventful(1)) == offline(models / "plant", eventful(1)) != []


def test_a_loaded_model_saves_again(models, tmp_path):
    Detector.load(models / "plant").save(tmp_path / "again")
    assert offline(tmp_path / "again", eventful(1)) == offline(models / "plant", eventful(1))


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("statistic.pt", lambda content: content[:1000], "checksum"),
        ("weights.safetensors", lambda content: content[:-1] + b"\x01", "checksum"),
        ("manifest.json", lambda content: content[:200], "damaged"),
        ("manifest.json", lambda content: content.replace(b'"flow"', b'"flux"'), "edited"),
        ("manifest.json", lambda content: b'{"format_version": 99}', "format 99.*upgrade"),
    ],
)
def test_a_broken_bundle_is_refused_by_name(copied, name, change, cause):
    (copied / name).write_bytes(change((copied / name).read_bytes()))
    with pytest.raises(BundleError, match=cause):
        Detector.load(copied)


@pytest.fixture(scope="module")
def with_network(tmp_path_factory):
    sides = Gaussian([0, 0], np.eye(2)), Gaussian([1, 0], np.eye(2))
    statistic = DiffusionStatistic(*sides, NetworkMatrix.random(2, gain=1))
    folder = tmp_path_factory.mktemp("network")
    Detector().fit(sides[0].sample(2000).numpy(), statistic=statistic).save(folder)
    return folder


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_no_device_dtype_or_batch_size_is_frozen_in(models, with_network, dtype):
    """The meta device holds no values, so this also fails on anything that would wait for a GPU."""
    for folder in (models / "plant", with_network):
        model = storage.load(folder)
        statistic = model.statistic.to("meta", dtype)
        for rows in (1, 7, 1000):
            z = statistic.conditioned(torch.empty(rows, 4, len(model.manifest.features), device="meta", dtype=dtype))
            assert z.shape == (rows, len(model.members))
            assert z.device.type == "meta"
            assert z.dtype == dtype


def test_a_batch_makes_one_transfer_each_way(models):
    crossings = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            source = args[0].device.type if args and isinstance(args[0], torch.Tensor) else None
            if source == "meta" and (kwargs or {}).get("device") == torch.device("cpu"):
                result = torch.zeros(args[0].shape, dtype=args[0].dtype)
            else:
                result = operation(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and source not in (None, result.device.type):
                crossings.append((source, result.device.type))
            return result

    # With autograd allowed, `to` reaches the dispatcher as the copy that it is.
    scorer = Scorer(storage.load(models / "plant").statistic, True, torch.device("meta"))
    with Watch():
        scorer(np.zeros((50, 4, 3)))
    assert crossings == [("cpu", "meta"), ("meta", "cpu")]


def test_batches_too_small_to_gain_from_the_device_stay_on_the_host():
    elapsed = [0.0]

    def costing(name, start_up, each_row):
        return lambda planes: elapsed.append(elapsed[-1] + start_up + each_row * len(planes)) or name

    score = by_batch_size(costing("host", 10, 1), costing("device", 100, 0.01), 3, clock=lambda: elapsed[-1])
    assert [score(np.zeros((rows, 4, 3))) for rows in (1, 64, 256, 10_000)] == ["host", "host", "device", "device"]
    score = by_batch_size(costing("host", 10, 1), costing("device", 100, 2), 3, clock=lambda: elapsed[-1])
    assert score(np.zeros((10_000, 4, 3))) == "host"


class Offset(torch.nn.Module):
    def __init__(self, centre):
        super().__init__()
        self.centre = torch.tensor(centre, dtype=torch.float64)  # neither a parameter nor a buffer

    def forward(self, x):
        return self.centre - x


def test_a_users_plain_tensors_go_to_the_device(tmp_path, rng):
    sides = (ModuleScore(Offset(centre), 2, gives="score") for centre in ([0, 0], [1, 0]))
    Detector(only_known=True).fit(rng.normal(size=(2000, 2)), statistic=DiffusionStatistic(*sides)).save(tmp_path)
    moved = from_bytes(to_bytes(storage.load(tmp_path).statistic), torch.device("meta"))
    assert {module.centre.device.type for module in moved.modules() if module.original_name == "Offset"} == {"meta"}


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_an_absent_device_is_a_clear_error():
    assert resolve_device("auto").type == "cpu"
    with pytest.raises(InputError, match=r"no cuda device.*--device cpu"):
        resolve_device("cuda")
    with pytest.raises(InputError, match="must be auto"):
        resolve_device("tpu")
