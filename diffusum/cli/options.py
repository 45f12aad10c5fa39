"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

ModelFolder = Annotated[Path, typer.Argument(metavar="MODEL", help="A folder written by `diffusum train`.")]
DataFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="CSV, TSV, JSON Lines, Parquet, npy or xlsx; - for standard input.")
]
Arl = Annotated[float | None, typer.Option(help="Mean rows between false alarms. Default: the model's own.")]
Policy = Literal["latch", "restart"]
POLICY_HELP = "latch: one alarm an incident, then `cleared`. restart: start afresh after each alarm."
AsJson = Annotated[bool, typer.Option("--json", help="One JSON object a line, and nothing else.")]
Decimal = Annotated[str | None, typer.Option(help="The file's decimal mark, '.' or ','. Default: detected.")]
Encoding = Annotated[str | None, typer.Option(help="The file's text encoding. Default: detected.")]
