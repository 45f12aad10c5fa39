"""The options that choose many streams, and the report of what was done to them."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from diffusum.cli.output import describe_labels, printable
from diffusum.errors import InputError, ServiceError

if TYPE_CHECKING:
    from diffusum.client import Client
    from diffusum.client.bulk import Selection

Ids = Annotated[list[str] | None, Argument(metavar="[STREAM]...", help="The streams' ids.")]
Watch = Annotated[str | None, Option(metavar="NAME", help="The streams of this watch.")]
Glob = Annotated[str | None, Option("--streams", metavar="GLOB", help="The streams whose ids are like 'web-*'.")]
Match = Annotated[list[str] | None, Option(metavar="LABEL=GLOB", help="The streams with this label. May be repeated.")]
DryRun = Annotated[bool, Option("--dry-run", help="Count the streams and name some, but change nothing.")]


def selection(
    ids: list[str] | None, watch: str | None, glob: str | None, match: list[str] | None, dry_run: bool
) -> "Selection | None":
    """None if the streams are given by their ids."""
    if bool(ids) == (watch is not None or glob is not None or bool(match)):
        raise InputError("Give either streams' ids, or some of --watch, --streams and --match.")
    labels: dict[str, str] = {}
    for pair in match or ():
        name, equals, value = pair.partition("=")
        if not (name and equals) or name in labels:
            raise InputError(f"--match takes LABEL=GLOB, as in team=web, and each label once; not {pair!r}.")
        labels[name] = value
    return None if ids else {"watch": watch, "streams": glob, "match": labels, "dry_run": dry_run}


def existing(client: "Client", ids: list[str] | None, verb: str, dry_run: bool) -> list[str]:
    """The ids to act on. All are looked up first, so that a mistyped one changes none of them."""
    unique = list(dict.fromkeys(ids or ()))
    for stream in unique:
        client.state(stream)
    if dry_run and unique:
        report({"count": len(unique), "examples": unique, "failed": 0}, verb, dry_run)
    return [] if dry_run else unique


def report(result: dict[str, Any], verb: str, dry_run: bool, then: str = "") -> None:
    count, examples = result["count"], result["examples"]
    done = f"Would {verb}" if dry_run else f"{verb.removesuffix('e').capitalize()}ed"
    print(f"{done} {_streams(count)}.{'' if dry_run else then}")
    if dry_run and examples:
        more = [f"and {count - len(examples):,} more"] * (count > len(examples))
        print("\n".join(f"  {printable(line)}" for line in (*examples, *more)))
    if result["failed"]:
        causes = [f"{one['count']:,} like {one['stream']!r}: {one['detail']}" for one in result["failures"].values()]
        raise ServiceError(printable(f"It failed for {_streams(result['failed'])}. {' '.join(causes)}"))


def describe_pauses(pauses: list[dict[str, Any]]) -> str:
    lines = []
    for pause in pauses:
        conditions = (
            pause["watch"] and f"in {pause['watch']}",
            pause["streams"] and f"named {pause['streams']}",
            pause["match"] and f"with {describe_labels(pause['match'])}",
        )
        lines.append(f"New streams {' '.join(filter(None, conditions))} are paused until {pause['until']}.")
    return "\n".join(map(printable, lines))


def _streams(count: int) -> str:
    return f"{count:,} stream{'s' * (count != 1)}"
