"""Reading diffusum.yaml: what YAML would misread, and what each mistake says."""

import subprocess
import sys

import pytest

from diffusum.config import checks
from diffusum.config.file import Config, read_config
from diffusum.config.sources import Prometheus
from diffusum.config.watches import Rule, Watch
from diffusum.connectors.secrets import Endpoint
from diffusum.detectors.thresholds import LARGEST_ARL, SMALLEST_ARL
from diffusum.errors import InputError

WATCH = "watches:\n  - name: web\n    "
RULE = WATCH + "features:\n      x:\n        "
PROMETHEUS = "sources:\n  - prometheus:\n      url: http://localhost:9090\n      queries: {a: up}\n      "
MQTT = "sources:\n  - mqtt:\n      url: mqtt://localhost\n      "


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "d.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_config(tmp_path / "d.yaml")

    return read


@pytest.mark.parametrize("text", ["", "# nothing\n", "---\n", "\ufeff", "sources:\nwatches:\n", "{}", "null"])
def test_an_empty_file_is_valid(read, text):
    assert read(text) == Config()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_decides_the_type_of_its_value(read, encoding):
    text = """watches:
      - name: no
        streams: 010
        arl: 1e6
        export: yes
        silent_after: 90
        labels: {on: off, 1: 1.10, at: 1:30, day: 2026-01-01, nothing: null, ort: Köln}
        features: {2: {min: -010, min_change: 10%, for: 1h30m}, bare: }
    """
    labels = {"on": "off", "1": "1.10", "at": "1:30", "day": "2026-01-01", "nothing": "null", "ort": "Köln"}
    rules = {"2": Rule(min=-10, min_change="10%", lasting="1h30m"), "bare": Rule()}
    watch = Watch("no", "010", arl=1e6, export=True, silent_after=90, labels=labels, features=rules)
    assert read(text.replace("\n", "\r\n").encode(encoding)).watches == [watch]


def test_anchors_and_merges(read):
    config = read("watches:\n- &web {name: a, arl: 50, streams: x}\n- {name: b, <<: *web, arl: 60}")
    assert config.watches[1] == Watch("b", "x", arl=60)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("watchs: []", 1, "did you mean `watches`"),
        (WATCH + "silent_afer: 5m", 3, "did you mean `silent_after`"),
        (WATCH + "direction: up", 3, "belongs in an item of `features`"),
        (RULE + "fro: 5m", 5, "did you mean `for`"),
        (WATCH + "arl: 5\n    arl: 6", 4, "twice, first on line 3"),
        ("watches:\n- name: a\n- name: a", 3, "also named 'a'"),
        ("watches:\n- arl: 5", 2, "needs `name`"),
        ("watches:\n  name: a", 1, "must be a list"),
        ("- name: a", 1, "not a list"),
        (WATCH + "timezone: Berlin", 3, "not a time zone"),
        (WATCH + "timezone: Europe", 3, "not a time zone"),
        (WATCH + "arl: 1", 3, "from 2 to"),
        (WATCH + "arl: 10,000", 3, "must be a number"),
        (WATCH + "arl: .inf", 3, "must be a number"),
        (WATCH + "arl: 1e999", 3, "too large"),
        (WATCH + "arl:", 3, "has no value"),
        (WATCH + "arl: 50\n    false_alarm_every: 7d", 4, "not both"),
        (WATCH + "false_alarm_every: never", 3, "length of time"),
        (WATCH + "pages_per_week: 0", 3, "above 0"),
        (WATCH + "adapt_after: soon", 3, "length of time"),
        (WATCH + "silent_after: 1:30", 3, "length of time"),
        (WATCH + "silent_after: -5", 3, "at least 0.1s"),
        (WATCH + "export: maybe", 3, "true or false"),
        (WATCH + "streams: *-web", 3, "put a glob in quotes"),
        (WATCH + "arl:\xa05\n    export: true", 3, "no-break space"),
        (WATCH + "streams: *", 3, "put a glob in quotes"),
        (WATCH + "streams: [a, b]", 3, "one value"),
        (WATCH + "streams: “web-*”", 3, "curly quotes"),
        (WATCH + 'streams: "web-*\n\n', 3, "never closed"),
        (WATCH + "labels: {a: b\n    arl: 5", 3, "not closed"),
        (WATCH + f"labels:\n      a: {'x' * 201}", 4, "over 200"),
        (WATCH + f"labels: {dict.fromkeys(range(33), 1)}", 3, "at most 32"),
        (WATCH + 'labels: {a: "\\ud800"}', 3, "no character"),
        (WATCH + "model: !!python/name:os.system", 3, "tag"),
        (RULE + "direction: higher", 5, "one of"),
        (RULE + "min_change: ten%", 5, "percentage"),
        (RULE + "min_change: -1", 5, "not negative"),
        (RULE + "min_change: nan", 5, "percentage"),
        (RULE + "for: 0.05", 5, "at least 0.1s"),
        (RULE + "max: 95%", 5, "must be a number"),
        (RULE + "max: 1\n        min: 2", 6, "above `max`"),
        ("watches:\n\t- name: a", 2, "tab"),
        ("watches: []\n---\nsources: []", 3, "second document"),
        ("watches: []\n\x01", 2, "control character"),
        (b"watches: []\n# K\xf6ln", 2, "not UTF-8"),
        ("watches: &a [*a]", 1, "no such anchor"),
        ("watches: " + "[" * 10_000, 1, "nested more than 16"),
        ("a: &a0 x\n" + "".join(f"k{n}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(30)), 8, "aliases written out"),
        ("sources:\n- influx: {}", 2, "whose keys are prometheus, mqtt"),
        ("sources:\n- {}", 2, "either"),
        ("sources:\n- prometheus: {url: localhost:9090, queries: {a: up}}", 2, "must be like http://"),
        ("sources:\n- prometheus: {url: 'http://a', queries: {time: up}}", 2, "is taken"),
        (PROMETHEUS + "step: 0", 5, "at least 0.01s"),
        (PROMETHEUS + "by: instance", 5, "must be a list"),
        (PROMETHEUS + "name: a/b", 5, "letters, digits"),
        (PROMETHEUS + "name: mqtt\n  - mqtt: {url: 'mqtt://a', topics: [a]}", 6, "also named"),
        (MQTT + "topics:\n        - a/#\n        - a/#/b", 6, "no topic filter"),
        (MQTT + "gather: true", 2, "needs `topics`"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_mistake_has_its_line_and_its_cause(read, text, line, cause):
    with pytest.raises(InputError) as refusal:
        read(text)
    assert f"d.yaml, line {line}: " in str(refusal.value)
    assert cause in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_a_file_that_is_too_large_or_is_none(read, tmp_path):
    with pytest.raises(InputError, match="over 1,000,000 bytes"):
        read("#" * 1_000_001)
    with pytest.raises(InputError, match="can't be read"):
        read_config(tmp_path)
    with pytest.raises(InputError, match="doesn't exist"):
        read_config(tmp_path / "absent")


@pytest.mark.parametrize(
    "text",
    [
        PROMETHEUS + "token: hush",
        PROMETHEUS + "token: 'hush",
        PROMETHEUS + "token:hush",
        "sources:\n- mqtt: {password:hush}",
        "sources:\n- mqtt: {url: 'http://ada:hush@host', topics: [a]}",
    ],
)
def test_no_mistake_repeats_a_secret(read, text):
    with pytest.raises(InputError) as refusal:
        read(text)
    assert "hush" not in str(refusal.value)


def test_secrets_are_read_only_when_they_are_used(monkeypatch, tmp_path):
    own = Endpoint(Prometheus(url="http://ada:${WORD}@host/", queries={}, token="${TOKEN}"), "prometheus")
    with pytest.raises(InputError, match="WORD is not set"):
        _ = own.url
    (tmp_path / "token").write_text("rotated\n")
    for name, value in {
        "WORD": "p@ss/#",
        "TOKEN_FILE": tmp_path / "token",
        "DIFFUSUM_PROMETHEUS_USERNAME": "bo",
    }.items():
        monkeypatch.setenv(name, str(value))
    assert own.url == "http://ada:p%40ss%2F%23@host/"
    assert own.shown == "http://host/"
    assert own.credential("token") == "rotated"
    assert own.credential("username") is None
    assert Endpoint(Prometheus(url="http://host", queries={}), "prometheus").credential("username") == "bo"


def test_the_range_of_arl_is_the_detectors():
    assert checks.ARL_RANGE == (SMALLEST_ARL, LARGEST_ARL)


def test_reading_needs_neither_torch_nor_numba():
    code = "import sys, diffusum.cli, diffusum.config.file; assert not {'torch', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
