"""Rows for many streams in a few requests. A stream that doesn't simply take its rows is left to its own producer."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from typing import Any, NamedTuple

from diffusum.client.memory import Piece
from diffusum.client.producer import BEYOND_ANY_COUNT, Producer
from diffusum.client.rows import ROWS_A_REQUEST, VALUES_A_REQUEST, listed, requests
from diffusum.client.transport import Transport
from diffusum.errors import DiffusumError, ServiceError
from diffusum.events import Event

_ALONE_AT_ONCE = 16


class Report(NamedTuple):
    producer: Producer
    piece: Piece
    resumed: bool = False


async def send_all(transport: Transport, reports: Sequence[Report]) -> list[Event]:
    """A refused stream keeps no other from being sent. The first refusal is raised at the end."""
    events, refusals, alone = list[Event](), dict[str, ServiceError](), list[Report]()
    async with AsyncExitStack() as turns:
        for report in sorted(reports, key=lambda report: report.producer.stream):
            await turns.enter_async_context(report.producer.turn)
        numbered = await _numbered(transport, reports, refusals)
        alone += [report for report in numbered if len(requests(report.piece.rows)) > 1]
        for part in _parts([report for report in numbered if len(requests(report.piece.rows)) == 1]):
            for report in part:
                report.producer.begin(report.piece)
            results, retried = await _post(transport, part)
            for (producer, piece, resumed), result in zip(part, results, strict=True):
                if "reason" in result:
                    alone.append(Report(producer, piece, resumed or retried or result["status"] == 503))
                    continue
                try:
                    events += producer.acknowledge(piece, result, resumed or retried)
                except ServiceError as error:
                    refusals[producer.stream] = error

        async def send_alone(share: list[Report]) -> None:
            for producer, piece, resumed in share:
                try:
                    events.extend(await producer.deliver(piece, resumed))
                except ServiceError as error:
                    refusals[producer.stream] = error
                    if error.problem.get("status", 503) in (429, 503):
                        return  # it has been waited for long enough

        await asyncio.gather(
            *(send_alone(alone[first::_ALONE_AT_ONCE]) for first in range(min(len(alone), _ALONE_AT_ONCE)))
        )
    if refusals:
        raise _first_of(refusals)
    return events


async def _numbered(transport: Transport, reports: Sequence[Report], refusals: dict[str, ServiceError]) -> list[Report]:
    """A count that isn't known is learned from the refusal of a row beyond any."""
    numbered, unknown = [], []
    for producer, piece, _ in reports:
        seq, resumed = producer.number(piece.rows)
        if seq is None:
            unknown.append(Report(producer, piece))
        else:
            numbered.append(Report(producer, piece._replace(seq=seq), resumed))
    for part in _parts(unknown):
        probes = [Report(one, Piece(BEYOND_ANY_COUNT, piece.rows[:1], None, piece.model)) for one, piece, _ in part]
        for (producer, piece, _), result in zip(part, (await _post(transport, probes))[0], strict=True):
            try:
                seq = (
                    result["expected_seq"]
                    if "expected_seq" in result
                    else await producer.count(piece.rows, piece.model)
                )
                numbered.append(Report(producer, piece._replace(seq=seq)))
            except ServiceError as error:
                refusals[producer.stream] = error
    return numbered


def _parts(reports: list[Report]) -> Iterator[list[Report]]:
    start = rows = values = 0
    for at, (_, piece, _) in enumerate(reports):
        rows, values = rows + len(piece.rows), values + len(piece.rows) * len(piece.rows[0])
        if rows >= ROWS_A_REQUEST or values >= VALUES_A_REQUEST or at == len(reports) - 1:
            yield reports[start : at + 1]
            start, rows, values = at + 1, 0, 0


async def _post(transport: Transport, reports: list[Report]) -> tuple[list[Any], bool]:
    entries = [
        {
            "stream": producer.stream,
            "x": listed(piece.rows),
            "seq": piece.seq,
            "model": piece.model,
            "time": piece.times,
        }
        for producer, piece, _ in reports
    ]
    answer, retried = await transport.request("POST", "/v1/observations", {"observations": entries})
    return answer["results"], retried


def _first_of(refusals: dict[str, ServiceError]) -> DiffusumError:
    (stream, error), *others = refusals.items()
    more = f" So were those of {len(others):,} more; the rest were taken." if others else ""
    return ServiceError(
        f"The rows of {stream!r} were refused: {error}{more}", error.problem | {"streams": list(refusals)}
    )
