"""`diffusum train`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Literal

import typer

from diffusum.cli import options, output
from diffusum.errors import InputError


def train(
    normal: Annotated[list[Path], typer.Argument(help="Files of normal behaviour, each one run in time order.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The model's folder. Its name is the model's name.")],
    changed: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]FILE", help="Samples of a known change. May be repeated.")
    ] = None,
    by: options.By = None,
    baseline: Annotated[
        Literal["auto", "shared", "own", "moving"],
        typer.Option(help="Whose normal: one for all streams, each one's own, or its own that keeps following it."),
    ] = "auto",
    skip_short: Annotated[
        bool, typer.Option("--skip-short", help="With --by: leave out sources of too few rows.")
    ] = False,
    only_known: Annotated[bool, typer.Option("--only-known", help="Watch for the known changes alone.")] = False,
    arl: Annotated[float, typer.Option(help="Mean rows between false alarms on one stream.")] = 10_000,
    min_rows: Annotated[int, typer.Option(help="Never alarm on fewer odd rows than this, so that a spike can't.")] = 1,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="COL", help="Leave a column out. May be repeated.")
    ] = None,
    network: Annotated[
        bool,
        typer.Option("--network", help="Use a network m(X) even where a constant m does as well on held-out rows."),
    ] = False,
    seed: Annotated[int, typer.Option(help="The same seed and files give the same model.")] = 0,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Learn a model from files, and calibrate its false-alarm rate."""
    _check_destination(out)
    changed_files = _by_name(changed or [])
    with output.progress() as say, ExitStack() as files:
        say("Reading")
        from diffusum.manifest import ModelCard
        from diffusum.models import bundle
        from diffusum.tables import Table, open_table
        from diffusum.training import trainer
        from diffusum.training.datasets import read_normal
        from diffusum.training.options import KnownSamples, Options

        tables: list[Table] = []

        def opened(paths: list[Path]) -> list[Table]:
            tables.extend(files.enter_context(open_table(path, decimal=decimal, encoding=encoding)) for path in paths)
            return tables[-len(paths) :]

        data = read_normal(opened(normal), ignore or [], by, skip_short)
        changes = {name: KnownSamples(data.read_alike(opened(paths))) for name, paths in changed_files.items()}
        settings = Options(
            arl=arl, baseline=baseline, only_known=only_known, min_rows=min_rows, network=network, seed=seed
        )
        model = trainer.train(data, changes, settings, say)
        bundle.save(model, out)

    for table in tables:
        output.note_reading(table)
    print(f"Wrote {out}, from {len(data.samples):,} normal rows.")
    card = ModelCard.of(out.name, model.manifest)
    print(*output.describe_columns(card), *output.describe_model(card), sep="\n")


def _check_destination(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; --out takes the folder that the model will be written to.")


def _by_name(arguments: list[str]) -> dict[str, list[Path]]:
    """Files given under one name are runs of one change."""
    files: dict[str, list[Path]] = {}
    for argument in arguments:
        name, equals, path = argument.partition("=")
        if not equals or Path(argument).exists():
            name, path = Path(argument).stem, argument
        files.setdefault(name, []).append(Path(path).expanduser())
    return files
