"""Release d518528's own code writes bundles and a store, and this version carries on from them."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.support.processes import Replica
from diffusum import Detector
from tests.compat import release_2
from tests.compat.release_2 import BUNDLES, MODELS, POLICIES, SERVED, SITUATIONS, carry_on, offline_events
from tests.support import needs
from tests.support.web import client

pytestmark = pytest.mark.timeout(600)  # the release compiles its kernels first


@pytest.fixture(scope="module")
def folder(request):
    """Kept in pytest's cache, since the release never changes."""
    script = Path(release_2.__file__)
    folder = request.config.cache.mkdir(f"release-2-{hashlib.sha256(script.read_bytes()).hexdigest()[:8]}")
    if not (folder / "recorded.json").exists():
        shutil.rmtree(folder)
        paths = [needs.release(folder / "source", release_2.COMMIT), request.config.rootpath]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
        subprocess.run([sys.executable, "-P", script, folder], env=environment, check=True)
    return folder


@pytest.fixture(scope="module")
def recorded(folder):
    return json.loads((folder / "recorded.json").read_text())


@pytest.fixture(scope="module")
def upgraded(folder, tmp_path_factory):
    copy = tmp_path_factory.mktemp("upgraded")
    shutil.copytree(folder / "data", copy / "data")
    with Replica(copy, folder / "models") as replica, client(replica) as http:
        yield http


def without(document, *keys):
    return {key: value for key, value in document.items() if key not in keys}


def of_any_stream(event):
    return without(event, "id", "incident", "cursor", "stream", "summary") | {
        "sentence": event["summary"].partition(": ")[2]
    }


def defined(name, events):
    """The release read past a stuck sensor's ranges to say how its incident ended."""
    ranged = name in ("auto", "moving")
    return [without(one, "reason", "summary") if ranged and one["change"] == "stuck" else one for one in events]


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("name", MODELS)
def test_a_bundle_gives_the_events_that_it_gave(folder, recorded, name, policy):
    expected = recorded["offline"][f"{name}-{policy}"]
    assert len(expected) >= 5
    assert defined(name, offline_events(folder, name, policy)) == defined(name, expected)


@pytest.mark.parametrize("name", BUNDLES)
def test_a_bundle_that_is_saved_again_keeps_its_content_hash(folder, tmp_path, name):
    """Its streams are pinned to that."""
    manifest = json.loads((folder / "models" / name / "manifest.json").read_text())
    Detector.load(folder / "models" / name).save(tmp_path / name)
    assert Detector.load(tmp_path / name).card.content_hash == manifest["content_hash"]


@pytest.mark.parametrize("situation", SITUATIONS)
@pytest.mark.parametrize("model", SERVED)
def test_a_stored_stream_carries_on_as_its_twin_did(upgraded, recorded, model, situation):
    stream = f"{model}-{situation}"
    found, expected = carry_on(upgraded, stream, situation), recorded["served"][stream]
    events = "incidents", "excused"
    own = "state", "event_prefix", *events
    assert without(found["history"], *own) == without(expected["history"], *own)
    for key in events:
        assert list(map(of_any_stream, found["history"][key])) == list(map(of_any_stream, expected["history"][key]))
    for moment in ("state", "end"):
        own = "stream", "last_seen", "paused_until"
        assert without(found[moment], *own) == without(expected[moment], *own)
    assert list(map(of_any_stream, found["events"])) == list(map(of_any_stream, expected["events"]))
