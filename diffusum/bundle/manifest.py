"""A bundle's `manifest.json`, and the model card drawn from it. Reading one needs no torch."""

from pathlib import Path
from typing import Any, Literal

import msgspec

from diffusum.detectors.members import UNKNOWN_CHANGES
from diffusum.detectors.thresholds import DEFAULT_ARL, SELF_CALIBRATED, Point, reach, threshold_for
from diffusum.errors import BundleError
from diffusum.events import Feature

FORMAT_VERSION = 3
RULE_VERSION = 2
AUTO, AUTO_HASH = "auto", "built-in"  # the built-in model's name, and what stands for its content hash
MANIFEST = "manifest.json"


class Learned(msgspec.Struct):
    """One statistic for a known change, and how it was chosen."""

    reads: str
    """'level' or 'innovation'."""
    chosen: str
    held_out_losses: dict[str, float]
    """Each candidate's logistic loss; log 2 = 0.693 is chance."""
    mean_exp_z: float
    """E∞[exp Z] on held-out normal rows. The paper's ARL bound needs at most 1."""


class Change(msgspec.Struct):
    """A known change."""

    name: str
    rows: int
    signature: list[Feature]
    expected_delay: float | None
    """Mean rows to the alarm at the default ARL, on held-out rows; null if it hardly ever came."""
    statistics: list[Learned]


class Calibration(msgspec.Struct):
    arl: float
    """The default for streams that choose none."""
    min_rows: int
    block_rows: float
    table: list[Point]


class LeftOut(msgspec.Struct):
    """Training rows `first` to `last` of a file, counted from 0, that were not learned as normal."""

    first: int
    last: int
    columns: list[str]
    why: Literal["sentinel", "glitch", "incident", "stuck"]
    value: float
    """The furthest from normal, in the first of the columns."""
    file: str = ""


class Column(msgspec.Struct, omit_defaults=True):
    """How one of a model's `features` is read."""

    kind: Literal["number", "counter", "angle", "category"] = "number"
    guessed: bool = False
    context: bool = False
    """It explains the others, and is not itself watched."""
    optional: bool = False
    """Text that a row may leave out."""
    unit: str | None = None
    values: list[str] = []
    """A category's, the commonest first."""
    sentinels: list[float] = []
    spikes: bool = False
    """Whether a lone spike like those in training is passed over."""
    pattern: Literal["", "daily", "weekly"] = ""
    switch: bool = False
    """A number that was only ever 0 or 1, which alarms describe as off and on."""


class Reading(msgspec.Struct, omit_defaults=True):
    """How a model reads rows."""

    columns: dict[str, Column] = {}
    """Those that are more than a plain number."""
    missing: list[str] = []
    time: str | None = None
    timezone: str | None = None
    day_first: bool | None = None
    spacing_s: float | None = None
    cycle_rows: float | None = None
    """Where training had no times, the rows after which the pattern repeats."""


class Check(msgspec.Struct):
    """The finished model on normal rows, under `latch`."""

    rows: int
    alarms: int
    due: float
    rows_in_alarm: int


class Job(msgspec.Struct):
    """Something that came on a schedule in training, and is expected."""

    columns: list[str]
    when: str


class Training(msgspec.Struct):
    rows: int
    runs: int
    seed: int
    step_delays: dict[str, float | None]
    """For the bank of unknown changes: median rows to the alarm after a step in one feature; null if over 400."""
    warnings: list[str]
    unused_columns: dict[str, str] = {}
    """Why each column that is not a feature was left out."""
    rows_left_out: int = 0
    left_out: list[LeftOut] = []
    """The first thousand stretches."""
    on_own_rows: Check | None = None
    on_held_out_rows: Check | None = None
    jobs: list[Job] = []


class BaselineChoice(msgspec.Struct):
    """Whose normal a stream is judged by."""

    kind: Literal["shared", "own", "moving"] = "shared"
    reason: str = ""
    """Why training took it, as a clause."""
    by: str | None = None
    """The column that named the sources in training."""
    known_sources: int = 0


class Manifest(msgspec.Struct, kw_only=True):
    format_version: int = FORMAT_VERSION
    content_hash: str = ""
    """Covers all that decides an alarm. Streams are pinned to it."""
    created: str
    features: list[str]
    columns: list[str]
    """All columns of the training file, for matching a file without a header by position."""
    lags: int
    members: int
    watches_unknown: bool
    changes: list[Change]
    calibration: Calibration
    training: Training
    baseline: BaselineChoice = msgspec.field(default_factory=BaselineChoice)
    reading: Reading = msgspec.field(default_factory=Reading)
    modes: int = 1
    """The components of the score model that the bank reads."""
    curved: list[str] = []
    """The features whose score is a learned function of the others."""
    rule_version: int = 1
    """Of how its incidents end; see `detectors.cusum`. A model keeps the one that it was checked under."""
    sources: list[str] = []
    """The streams that start from what training learned of them."""
    needs_autograd: bool = False
    architecture: Any = None
    files: dict[str, str] = {}
    """The SHA-256 of each other file in the bundle."""

    @property
    def change_names(self) -> list[str]:
        return [*UNKNOWN_CHANGES, *(change.name for change in self.changes)]


AUTO_MANIFEST = Manifest(
    content_hash=AUTO_HASH,
    created="",
    features=[],
    columns=[],
    lags=0,
    members=0,
    watches_unknown=True,
    changes=[],
    calibration=Calibration(DEFAULT_ARL, 1, 1.0, SELF_CALIBRATED),
    training=Training(0, 0, 0, {}, []),
    baseline=BaselineChoice("moving", "it has no training rows"),
    architecture={"members": []},
)


def means_auto(path: Path) -> bool:
    """Whether a path given for a model stands for the built-in one. A folder of that name wins."""
    return str(path) == AUTO and not path.is_dir()


class InService(msgspec.Struct):
    """What the streams of a model have done, on all replicas and through all its versions."""

    rows: int = 0
    alarms: int = 0
    marked_false: int = 0
    marked_fault: int = 0
    false_alarms_due: float = 0.0


class ModelCard(msgspec.Struct):
    """What a model watches for, and how well."""

    name: str
    content_hash: str
    created: str
    features: list[str]
    columns: list[str]
    lags: int
    members: int
    watches_unknown: bool
    changes: list[Change]
    arl: float
    threshold: float
    measured_up_to_arl: float
    calibration: Calibration
    training: Training
    baseline: BaselineChoice = msgspec.field(default_factory=BaselineChoice)
    reading: Reading = msgspec.field(default_factory=Reading)
    modes: int = 1
    curved: list[str] = []
    in_service: InService | None = None

    @classmethod
    def of(cls, name: str, manifest: Manifest) -> "ModelCard":
        table, arl = manifest.calibration.table, manifest.calibration.arl
        shared = {field: getattr(manifest, field) for field in cls.__struct_fields__ if hasattr(manifest, field)}
        return cls(name=name, arl=arl, threshold=threshold_for(table, arl), measured_up_to_arl=reach(table), **shared)


class _Version(msgspec.Struct):
    format_version: int


def read_manifest(folder: Path) -> Manifest:
    try:
        content = (folder / MANIFEST).read_bytes()
    except OSError as error:
        cause = f"it has no readable {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise BundleError(f"{folder} is not a model: {cause}; `diffusum train --out` makes one.") from error
    try:
        version = msgspec.json.decode(content, type=_Version).format_version
        if version > FORMAT_VERSION:
            raise BundleError(
                f"{folder} has bundle format {version} and this diffusum reads up to {FORMAT_VERSION}; upgrade it."
            )
        return msgspec.json.decode(content, type=Manifest)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise BundleError(f"{folder / MANIFEST} is damaged ({error}); copy or train the model again.") from error
