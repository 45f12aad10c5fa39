"""`diffusum train`."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from diffusum.cli import card, options, output
from diffusum.errors import InputError


def train(
    normal: Annotated[list[Path], Argument(help="Files of normal behaviour, each one run in time order.")],
    out: Annotated[Path, Option(metavar="DIR", help="The model's folder. Its name is the model's name.")],
    changed: Annotated[
        list[str] | None, Option(metavar="[NAME=]FILE", help="Samples of a known change. May be repeated.")
    ] = None,
    changed_from: Annotated[
        str | None, Option(metavar="URL", help="Learn the faults that were named on this running service.")
    ] = None,
    by: options.By = None,
    baseline: Annotated[
        Literal["auto", "shared", "own", "moving"],
        Option(help="Whose normal: one for all streams, each one's own, or its own that keeps following it."),
    ] = "auto",
    skip_short: Annotated[bool, Option("--skip-short", help="With --by: leave out sources of too few rows.")] = False,
    only_known: Annotated[bool, Option("--only-known", help="Watch for the known changes alone.")] = False,
    arl: Annotated[float | None, Option(help="Mean rows between false alarms on one stream. Default: 10,000.")] = None,
    false_alarm_every: Annotated[
        str | None, Option(metavar="30d", help="The same as a length of time, where the rows have times.")
    ] = None,
    context: Annotated[
        list[str] | None,
        Option(metavar="COL", help="A load, set point or mode that explains the others. May be repeated."),
    ] = None,
    kind: Annotated[
        list[str] | None,
        Option(metavar="COL=KIND", help="number, counter, angle or category. Default: detected. May be repeated."),
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="Whose clock the daily pattern follows, such as Europe/Berlin.")
    ] = None,
    keep_outliers: Annotated[
        bool, Option("--keep-outliers", help="Learn glitches and past incidents as normal, too.")
    ] = False,
    min_rows: Annotated[int, Option(help="Never alarm on fewer odd rows than this, so that a spike can't.")] = 1,
    ignore: Annotated[list[str] | None, Option(metavar="COL", help="Leave a column out. May be repeated.")] = None,
    network: Annotated[
        bool, Option("--network", help="Use a network m(X) even where a constant m does as well on held-out rows.")
    ] = False,
    seed: Annotated[int, Option(help="The same seed and files give the same model.")] = 0,
    time: options.TimeColumn = None,
    dates: options.Dates = None,
    missing: options.Missing = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Learn a model from files, and calibrate its false-alarm rate."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; --out takes the folder that the model will be written to.")
    if arl is not None and false_alarm_every is not None:
        raise InputError("Give --arl or --false-alarm-every, not both.")
    changed_files = _by_name(changed or [])
    with output.progress() as say, ExitStack() as files:
        say("Reading")
        from diffusum.bundle import storage
        from diffusum.bundle.manifest import ModelCard
        from diffusum.detectors.thresholds import DEFAULT_ARL
        from diffusum.tables import Table, open_table
        from diffusum.training import trainer
        from diffusum.training.datasets import Roles, read_normal
        from diffusum.training.options import KnownSamples, Options

        tables: list[Table] = []
        hints = replace(options.hints(decimal, encoding, time, dates, missing), timezone=timezone)

        def opened(paths: list[Path]) -> list[Table]:
            tables.extend(files.enter_context(open_table(path, hints)) for path in paths)
            return tables[-len(paths) :]

        roles = Roles(ignore or [], by, skip_short, context or [], _kinds(kind or []))
        data = read_normal(opened(normal), roles)
        changes = {name: KnownSamples(data.read_alike(opened(paths))) for name, paths in changed_files.items()}
        settings = Options(
            arl=DEFAULT_ARL if arl is None else arl,
            false_alarm_every=false_alarm_every,
            keep_outliers=keep_outliers,
            baseline=baseline,
            only_known=only_known,
            min_rows=min_rows,
            network=network,
            seed=seed,
        )
        model = trainer.train(data, changes, settings, changed_from, say)
        storage.save(model, out)

    for table in tables:
        output.note_reading(table)
    print(f"Wrote {out}, from {len(data.samples):,} normal rows.")
    print(*card.summary(ModelCard.of(out.name, model.manifest)), sep="\n")


def _kinds(arguments: list[str]) -> dict[str, str]:
    for argument in arguments:
        if "=" not in argument:
            raise InputError(f"--kind takes COL=number, counter, angle or category, not {argument!r}.")
    return dict(argument.rpartition("=")[::2] for argument in arguments)


def _by_name(arguments: list[str]) -> dict[str, list[Path]]:
    """Files given under one name are runs of one change."""
    files: dict[str, list[Path]] = {}
    for argument in arguments:
        name, equals, path = argument.partition("=")
        if not equals or Path(argument).exists():
            name, path = Path(argument).stem, argument
        files.setdefault(name, []).append(Path(path).expanduser())
    return files
