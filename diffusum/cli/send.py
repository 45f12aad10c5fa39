"""`diffusum send` and `watch`, built on the client."""

import queue
import stat
import sys
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from os import fstat
from typing import TYPE_CHECKING, Annotated, Literal

import msgspec
from msgspec.structs import replace
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from typer import Option

from diffusum.cli import options, output
from diffusum.cli.options import RetryFor, Url
from diffusum.errors import InputError, ServiceError

if TYPE_CHECKING:
    from diffusum.bundle.manifest import ModelCard
    from diffusum.client import Client
    from diffusum.core.clock import Clock
    from diffusum.events import Time
    from diffusum.tables import Chunk

_MOST_WAITING_CHUNKS = 2000


def send(
    file: options.DataFile,
    stream: options.Stream = None,
    by: options.By = None,
    model: Annotated[
        str | None, Option(help="For a new stream, if several models are served; `auto` needs no training.")
    ] = None,
    ignore: options.IgnoreForAuto = None,
    seq: Annotated[
        int | None, Option(min=0, help="The first row's position; with it, sending again skips what is counted.")
    ] = None,
    dedupe: Annotated[Literal["time"] | None, Option(help="Skip the rows at or before the stream's last time.")] = None,
    url: Url = None,
    retry_for: RetryFor = 30,
    as_json: options.AsJson = False,
    time: options.TimeColumn = None,
    dates: options.Dates = None,
    missing: options.Missing = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
) -> None:
    """Send a file or a pipe to a stream, and print the events that it raises. The key is DIFFUSUM_API_KEY."""
    options.check_naming(by, stream)
    from diffusum.bundle.manifest import AUTO_HASH
    from diffusum.client import Client
    from diffusum.client.producer import stream_path
    from diffusum.core.clock import Clock
    from diffusum.engine.columns import Columns, with_trained
    from diffusum.tables import open_table

    piped = str(file) == "-"
    if piped and stream is None and by is None:
        raise InputError("Rows from standard input need --stream ID or --by COL.")
    sent: Counter[str] = Counter()
    live = piped and not stat.S_ISREG(fstat(sys.stdin.fileno()).st_mode)
    with Client(url, retry_for_s=retry_for) as client, ExitStack() as files, _progress_bar() as bar:
        hints, only = options.hints(decimal, encoding, time, dates, missing), stream or file.stem
        card = _card(client, only, model) if by is None else _named_card(client, model) if model else None
        table = files.enter_context(open_table(file, with_trained(hints, card), live))
        columns = Columns.of(table, card, by, ignore or [], named=bool(stream))
        if by is not None and card is None:
            # Which model the streams have can be asked only now that one of their names is known.
            card = _card(client, columns.table.first_source(columns.by or 0), model)
            columns = Columns.of(columns.table, card, by, ignore or []) if card else columns
        is_auto = card is None or card.content_hash == AUTO_HASH
        if card and is_auto and table.header and columns.other_numbers:
            features = [*card.features, *columns.other_numbers]
            card = replace(card, features=features, columns=features)
            table.notes[:] = [note for note in table.notes if not note.startswith("not among")]
            columns = Columns.of(columns.table, card, by, ignore or [], named=bool(stream))
        # By name, since a stream of the built-in model may gain or lose a feature meanwhile.
        names = (card.features if card else columns.names) if table.header and is_auto else None
        if names or not card:
            table.notes.append(f"sent the columns {', '.join(names or columns.names)}")
        elif live and not table.header:
            order = ", ".join(card.features)
            output.note(f"There is no header, so columns are read as {order}; `tail -n +1 -f` keeps it.")
        clock = Clock(card.reading.timezone, card.reading.day_first) if card else Clock()
        task, said = bar.add_task("", total=None, rows=0), 0
        for chunk in _coalesced(columns.chunks()) if live else columns.chunks():
            if live:  # it may never end, so its notes can't wait
                said = output.note_reading(table, said)
            parts = {name or only: part for name, _, part in chunk.by_source()}
            for name in parts:
                stream_path(name)  # refuses a bad id before any of these rows are sent
            data = {
                name: [dict(zip(names, row, strict=True)) for row in part.rows.tolist()] if names else part.rows
                for name, part in parts.items()
            }
            times = {name: _times(part, clock) for name, part in parts.items()}
            if columns.by is not None and seq is None and dedupe is None:
                events = client.send_many(data, model=model, time=times)
            else:
                events = []
                for name in parts:
                    first = None if seq is None else seq + sent[name]
                    events += client.send(name, data[name], model=model, time=times[name], seq=first, dedupe=dedupe)
            for event in events:
                output.print_event(event, as_json, "" if columns.by is None else f"{event.stream}  ")
            sent.update({name: len(part.rows) for name, part in parts.items()})
            done = table.share_read()
            bar.update(task, rows=sent.total(), total=None if done is None else 1, completed=done)
    output.note_reading(table, said)
    output.note(f"Sent {sent.total():,} rows to {next(iter(sent)) if len(sent) == 1 else f'{len(sent):,} streams'}.")


def _progress_bar() -> Progress:
    console, is_tty = Console(stderr=True), sys.stdout.isatty()
    columns = BarColumn(), TextColumn("{task.fields[rows]:,} rows"), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=is_tty)


def _times(part: "Chunk", clock: "Clock") -> "Sequence[Time] | None":
    """The file's own labels, unless the service's `clock` would read them otherwise than the whole file shows."""
    if part.times is None or part.seconds is None:
        return part.times
    pairs = zip(part.times, part.seconds.tolist(), strict=True)
    return [label if second != second or second == clock.second(label) else second for label, second in pairs]


def _named_card(client: "Client", model: str | None) -> "ModelCard | None":
    """None for the built-in model, and if this key may only ingest."""
    from diffusum.bundle.manifest import ModelCard

    try:
        cards = client.models()
    except ServiceError as error:
        if error.problem.get("reason") != "forbidden":
            raise
        return None
    card = next(iter(cards.values())) if model is None and len(cards) == 1 else cards.get(model or "")
    return msgspec.convert(card, ModelCard) if card else None


def _card(client: "Client", stream: str, model: str | None) -> "ModelCard | None":
    """What the stream's model reads. None if its first row will say."""
    from diffusum.bundle.manifest import AUTO_HASH, AUTO_MANIFEST, ModelCard

    try:
        state = client.state(stream)
        model = model or state["model"]
        if model == state["model"] and state["model_hash"] == AUTO_HASH and (features := client.features(stream)):
            reading = replace(AUTO_MANIFEST.reading, timezone=state.get("timezone"))
            return ModelCard.of(model, replace(AUTO_MANIFEST, features=features, columns=features, reading=reading))
    except ServiceError as error:
        if error.problem.get("reason") not in ("forbidden", "unknown_stream"):
            raise
    return _named_card(client, model)


def _coalesced(chunks: "Iterator[Chunk]") -> "Iterator[Chunk]":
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
    stream: Annotated[str | None, Option(help="Only this stream's events.")] = None,
    last: Annotated[int, Option(min=0, max=9999, metavar="N", help="Begin with the last N events of all streams.")] = 0,
    after: Annotated[str | None, Option(metavar="CURSOR", help="Begin after this cursor, or at `oldest`.")] = None,
    url: Url = None,
    retry_for: RetryFor = 30,
    as_json: options.AsJson = False,
) -> None:
    """Print events as they happen, until Ctrl-C. The key is DIFFUSUM_API_KEY."""
    from diffusum.client import Client

    with Client(url, retry_for_s=retry_for) as client:
        after = after or client.cursor(last)
        output.note("Watching for events; stop with Ctrl-C.")
        on_gap = partial(output.note, "Some events are no longer kept.")
        for event in client.events(after=after, stream=stream, on_gap=on_gap):
            labels = f"  [{output.describe_labels(event.labels)}]" if event.labels else ""
            output.print_event(event, as_json, f"{event.stream}  ", labels)
