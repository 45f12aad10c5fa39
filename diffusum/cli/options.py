"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from diffusum.core import durations
from diffusum.errors import InputError
from diffusum.events import OnAlarm

if TYPE_CHECKING:
    from diffusum.config.watches import Watch
    from diffusum.tables import Hints

ModelFolder = Annotated[Path, Argument(metavar="MODEL", help="A folder written by `diffusum train`.")]
ModelOrAuto = Annotated[
    Path, Argument(metavar="MODEL", help="A folder written by `diffusum train`, or `auto` to use no training.")
]
DataFile = Annotated[
    Path, Argument(metavar="FILE", help="CSV, TSV, JSON Lines, Parquet, npy or xlsx; - for standard input.")
]
By = Annotated[str | None, Option(metavar="COL", help="The column that names each row's unit, host or device.")]
Stream = Annotated[str | None, Option(help="The stream's id. Default: the file's name.")]
IgnoreForAuto = Annotated[
    list[str] | None,
    Option(metavar="COL", help="A column that the model `auto` must not watch. May be repeated."),
]
Arl = Annotated[float | None, Option(help="Mean rows between false alarms. Default: the model's own.")]
Policy = Annotated[
    OnAlarm, Option(help="latch: one alarm an incident, then `cleared`. restart: start afresh after each alarm.")
]
Url = Annotated[str | None, Option(help="The service. Default: DIFFUSUM_URL, or http://127.0.0.1:8000.")]
RetryFor = Annotated[float, Option(metavar="SECONDS", help="How long to wait for a service that is away.")]
AsJson = Annotated[bool, Option("--json", help="One JSON object a line, and nothing else.")]
Decimal = Annotated[str | None, Option(help="The file's decimal mark, '.' or ','. Default: detected.")]
Encoding = Annotated[str | None, Option(help="The file's text encoding. Default: detected.")]
TimeColumn = Annotated[
    str | None, Option(metavar="COL", help="The column of times, or DATE,TIME for two. Default: detected.")
]
Dates = Annotated[
    Literal["dmy", "mdy", "excel", "numbers"] | None,
    Option(
        help="How to read a date such as 01/02/2026 (dmy or mdy), or a time such as 46083.5 "
        "(excel for a serial date, or numbers). Default: detected."
    ),
]
Missing = Annotated[
    list[str] | None,
    Option(metavar="TEXT", help="A cell that stands for a missing value, such as Bad. May be repeated."),
]

Timezone = Annotated[
    str | None,
    Option(
        metavar="ZONE",
        help="The zone whose clocks the calendar follows, and of times that name none. Default: the model's, or UTC.",
    ),
]
AdaptAfter = Annotated[
    str | None,
    Option(
        metavar="TIME",
        help="For auto and moving: how long a gross change stays in alarm before it becomes normal, "
        "or never. Default: 1d, but never for a feature that has stopped.",
    ),
]


def hints(
    decimal: str | None,
    encoding: str | None,
    time: str | None,
    dates: str | None,
    missing: list[str] | None,
    timezone: str | None = None,
) -> "Hints":
    from diffusum.tables import Hints

    return Hints(decimal=decimal, encoding=encoding, time=time, missing=missing or (), timezone=timezone).with_dates(
        dates
    )


def seconds(text: str) -> float:
    return 0 if text == "0" else durations.parse(text)


def check_naming(by: str | None, stream: str | None) -> None:
    if by is not None and stream is not None:
        raise InputError("Give --by or --stream, not both: under --by, that column's values are the streams' ids.")


Config = Annotated[
    Path | None,
    Option(metavar="FILE", help="Follow this diffusum.yaml's watches, as `serve` would. Other options win."),
]


def watches(config: Path | None) -> "list[Watch]":
    from diffusum.config.file import read_config

    return read_config(config).watches if config else []
