"""`diffusum send` and `diffusum watch`, built on the client."""

import queue
import stat
import sys
import threading
from collections.abc import Iterator
from os import fstat
from typing import TYPE_CHECKING, Annotated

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
    stream: Annotated[str | None, typer.Option(help="The stream's id. Default: the file's name.")] = None,
    model: Annotated[str | None, typer.Option(help="For a new stream, if several models are served.")] = None,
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
    from diffusum.client import Client
    from diffusum.tables import open_table

    piped = str(file) == "-"
    if piped and stream is None:
        raise InputError("Rows from standard input need --stream ID.")
    stream, sent = stream or file.stem, 0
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
        card = _card(client, stream, model)
        chosen = table.locate(*card) if card else table.choose_features([])[0]
        names = [table.names[j] for j in chosen] if table.header and not card else None
        task = bar.add_task("", total=None, rows=0)
        for rows, times in _gathered(table.chunks(chosen)) if live else table.chunks(chosen):
            data = [dict(zip(names, row, strict=True)) for row in rows.tolist()] if names else rows
            for event in client.send(stream, data, model=model, time=times, seq=None if seq is None else seq + sent):
                output.print_event(event, as_json)
            sent += len(rows)
            done = table.share_read()
            bar.update(task, rows=sent, total=None if done is None else 1, completed=done)
    output.note_reading(table)
    output.note(f"Sent {sent:,} rows to {stream}.")


def _card(client: "Client", stream: str, model: str | None) -> tuple[list[str], list[str]] | None:
    """The model's features and columns. Without them (a key that may only ingest) the service matches names."""
    try:
        cards = client.models()
        name = model or (next(iter(cards)) if len(cards) == 1 else client.state(stream)["model"])
    except ServiceError as error:
        if error.problem.get("reason") not in ("forbidden", "unknown_stream"):
            raise
        return None
    return (cards[name]["features"], cards[name]["columns"]) if name in cards else None


def _gathered(chunks: "Iterator[Chunk]") -> "Iterator[Chunk]":
    """Whatever came during the last request: a slow pipe waits for nothing, and a fast one gets batches."""
    import numpy as np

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
            times = [time for part in parts for time in part.times or ()]
            yield Chunk(np.concatenate([part.rows for part in parts]), times or None)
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
