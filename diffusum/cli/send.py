"""`diffusum send`, `watch` and `accept`, built on the client."""

import queue
import stat
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from os import fstat
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from diffusum.cli import options, output
from diffusum.errors import InputError, ServiceError

if TYPE_CHECKING:
    from diffusum.client import Client
    from diffusum.tables import Chunk

Url = Annotated[str | None, typer.Option(help="Default: DIFFUSUM_URL, or http://127.0.0.1:8000.")]
RetryFor = Annotated[float, typer.Option(metavar="SECONDS", help="How long to wait for a service that is away.")]
_MOST_WAITING_CHUNKS = 2000


def send(
    file: options.DataFile,
    stream: options.Stream = None,
    by: options.By = None,
    model: Annotated[
        str | None, typer.Option(help="For a new stream, if several models are served; `auto` needs no training.")
    ] = None,
    ignore: options.IgnoreForAuto = None,
    seq: Annotated[
        int | None, typer.Option(min=0, help="The first row's position; with it, sending again skips what is counted.")
    ] = None,
    url: Url = None,
    retry_for: RetryFor = 30,
    as_json: options.AsJson = False,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Send a file or a pipe to a stream, and print the events that it raises. The key is DIFFUSUM_API_KEY."""
    options.check_naming(by, stream)
    from diffusum.client import Client
    from diffusum.client.producer import stream_path
    from diffusum.tables import open_table

    piped = str(file) == "-"
    if piped and stream is None and by is None:
        raise InputError("Rows from standard input need --stream ID or --by COL.")
    sent: Counter[str] = Counter()
    live = piped and not stat.S_ISREG(fstat(sys.stdin.fileno()).st_mode)
    console = Console(stderr=True)
    columns = (BarColumn(), TextColumn("{task.fields[rows]:,} rows"), TimeElapsedColumn())
    with (
        Client(url, retry_for_s=retry_for) as client,
        open_table(file, decimal=decimal, encoding=encoding, live=live) as table,
        Progress(
            *columns,
            console=console,
            transient=True,
            disable=not console.is_terminal,
            redirect_stdout=sys.stdout.isatty(),
        ) as bar,
    ):
        source, only = table.source_column(by), stream or file.stem
        card = _card(client, only if source is None else table.first_source(source), model)
        if card and stream is None and source is None:
            source = table.source_column(None, card.by)
        chosen = (
            table.locate(card.features, card.columns, source)
            if card
            else table.choose_features(ignore or [], source)[0]
        )
        names = [table.names[j] for j in chosen] if table.header and not card else None
        if not card:
            table.notes.append(f"sent the columns {', '.join(table.names[j] for j in chosen)}")
        task = bar.add_task("", total=None, rows=0)
        for chunk in _gathered(table.chunks(chosen, source)) if live else table.chunks(chosen, source):
            parts = {name or only: part for name, _, part in chunk.by_source()}
            for name in parts:
                stream_path(name)  # refuses a bad id before any of these rows are sent
            for name, (rows, times, _) in parts.items():
                data = [dict(zip(names, row, strict=True)) for row in rows.tolist()] if names else rows
                first = None if seq is None else seq + sent[name]
                for event in client.send(name, data, model=model, time=times, seq=first):
                    output.print_event(event, as_json, "" if source is None else f"{name}  ")
                sent[name] += len(rows)
            done = table.share_read()
            bar.update(task, rows=sent.total(), total=None if done is None else 1, completed=done)
    output.note_reading(table)
    output.note(f"Sent {sent.total():,} rows to {next(iter(sent)) if len(sent) == 1 else f'{len(sent):,} streams'}.")


class _Card(NamedTuple):
    features: list[str]
    columns: list[str]
    by: str | None


def _card(client: "Client", stream: str, model: str | None) -> _Card | None:
    """What the stream's model reads. None if its first row will say, or if this key may only ingest."""
    cards: dict[str, dict[str, Any]] = {}
    try:
        cards = client.models()
        own = client.state(stream)["model"]
        model = model or own
        if model == own and own not in cards and (features := client.features(stream)):
            return _Card(features, features, None)
    except ServiceError as error:
        if error.problem.get("reason") not in ("forbidden", "unknown_stream"):
            raise
    card = next(iter(cards.values())) if model is None and len(cards) == 1 else cards.get(model or "")
    return _Card(card["features"], card["columns"], card.get("baseline", {}).get("by")) if card else None


def _gathered(chunks: "Iterator[Chunk]") -> "Iterator[Chunk]":
    """Whatever came during the last request: a slow pipe waits for nothing, and a fast one gets batches."""
    from diffusum.tables import Chunk

    waiting: queue.Queue[Chunk | Exception | None] = queue.Queue(_MOST_WAITING_CHUNKS)

    def read() -> None:
        try:
            for chunk in chunks:
                waiting.put(chunk)
            waiting.put(None)
        except Exception as error:
            waiting.put(error)

    threading.Thread(target=read, daemon=True).start()
    while True:
        taken = [waiting.get(), *(waiting.get() for _ in range(waiting.qsize()))]
        if parts := [item for item in taken if isinstance(item, Chunk)]:
            yield Chunk.joined(parts)
        if isinstance(taken[-1], Exception):
            raise taken[-1]
        if taken[-1] is None:
            return


def watch(
    stream: Annotated[str | None, typer.Option(help="Only this stream's events.")] = None,
    last: Annotated[
        int, typer.Option(min=0, max=9999, metavar="N", help="Begin with the last N events of all streams.")
    ] = 0,
    after: Annotated[
        str | None, typer.Option(metavar="CURSOR", help="Begin after this cursor, or at `oldest`.")
    ] = None,
    url: Url = None,
    retry_for: RetryFor = 30,
    as_json: options.AsJson = False,
) -> None:
    """Print events as they happen, until Ctrl-C. The key is DIFFUSUM_API_KEY."""
    from diffusum.client import Client

    with Client(url, retry_for_s=retry_for) as client:
        after = after or client.cursor(last)
        output.note("Watching for events; stop with Ctrl-C.")
        for event in client.events(
            after=after, stream=stream, on_gap=lambda: output.note("Some events are no longer kept.")
        ):
            output.print_event(event, as_json, f"{event.stream}  ")


def accept(
    streams: Annotated[list[str], typer.Argument(metavar="STREAM...", help="The streams' ids.")],
    url: Url = None,
    retry_for: RetryFor = 30,
) -> None:
    """Make what a stream does now its normal, as after a repair or a deployment. The key is DIFFUSUM_API_KEY."""
    from diffusum.client import Client

    with Client(url, retry_for_s=retry_for) as client:
        for stream in streams:
            client.state(stream)  # so that a mistyped id changes none of them
        for stream in streams:
            state = client.accept(stream)
            then = " It learns that from its next rows, and catches only gross changes meanwhile." * state["learning"]
            print(f"What {stream} does now is its normal, and it has no alarm open.{then}")
