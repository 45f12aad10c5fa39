"""`diffusum init` and `diffusum check`."""

from importlib import resources
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from diffusum.cli.output import note
from diffusum.errors import InputError

_SCHEMA = "diffusum.schema.json"


def init(
    template: Annotated[
        Literal["node-exporter", "telegraf", "mqtt"] | None, Argument(help="Default: a general starter.")
    ] = None,
    out: Annotated[Path, Option(metavar="FILE", help="It must not exist yet.")] = Path("diffusum.yaml"),
    schema: Annotated[bool, Option("--schema", help="Write only the schema, as after an upgrade.")] = False,
) -> None:
    """Write a commented diffusum.yaml, and beside it the JSON Schema for editors."""
    folder, beside = resources.files("diffusum.config"), out.parent / _SCHEMA
    text = folder.joinpath("templates", f"{template or 'starter'}.yaml").read_text(encoding="utf-8")
    try:
        if not schema:
            with out.open("x", encoding="utf-8") as file:
                file.write(f"# yaml-language-server: $schema=./{_SCHEMA}\n{text}")
        beside.write_bytes(folder.joinpath(_SCHEMA).read_bytes())
    except FileExistsError:
        raise InputError(f"{out} exists already; move it away, or pass --out.") from None
    except OSError as error:
        raise InputError(f"{error.filename or out} can't be written: {error.strerror}.") from None
    print(
        f"Wrote {beside}." if schema else f"Wrote {out}, and {beside} for editors. Next: diffusum serve --config {out}"
    )


def check(file: Annotated[Path, Argument(metavar="FILE", help="Such as diffusum.yaml.")]) -> None:
    """Check a configuration file. A mistake ends it with status 2, and names the line and the cause.

    It connects to nothing, so it can't tell whether a query or a model exists.
    """
    from diffusum.config.file import read_config
    from diffusum.config.sources import unset_variables
    from diffusum.config.watches import Watch

    config = read_config(file)
    sources, watches = config.sources_by_name, config.watches
    print(
        f"{file} is valid: {_listed(list(sources), 'source', 'sources')}, "
        f"{_listed([watch.name for watch in watches], 'watch', 'watches')}, "
        f"rules for {_counted(sum(len(watch.features) for watch in watches), 'feature', 'features')}."
    )
    for name, source in sources.items():
        if unset := unset_variables(source.connector):
            note(f"The source {name} needs {', '.join(unset)} in the service's environment; here that is not set.")

    def covers(earlier: Watch, later: Watch) -> bool:
        return earlier.streams in (None, "*", later.streams) and earlier.match.items() <= later.match.items()

    for at, watch in enumerate(watches):
        if first := next((earlier for earlier in watches[:at] if covers(earlier, watch)), None):
            note(f"The watch {watch.name} will have no streams, since {first.name} comes first and takes them all.")


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _listed(names: list[str], one: str, many: str) -> str:
    return _counted(len(names), one, many) + f" ({', '.join(names[:5])}{', …' * (len(names) > 5)})" * bool(names)
