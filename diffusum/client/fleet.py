"""Rows for many streams in a few requests. A stream that needs a retry or a resend is left to its own producer."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from diffusum.client.memory import Piece
from diffusum.client.producer import BEYOND_ANY_COUNT, Producer
from diffusum.client.rows import ROWS_A_REQUEST, VALUES_A_REQUEST, requests
from diffusum.client.transport import Transport
from diffusum.errors import ServiceError
from diffusum.events import Event

_ALONE_AT_ONCE = 16


class Report(NamedTuple):
    producer: Producer
    piece: Piece
    resumed: bool = False


@dataclass
class _Outcome:
    events: list[Event] = field(default_factory=list)
    taken: set[str] = field(default_factory=set)
    refusals: dict[str, ServiceError] = field(default_factory=dict)


async def send_all(transport: Transport, reports: Sequence[Report]) -> list[Event]:
    """One refused stream doesn't stop the others. The first refusal is raised at the end."""
    outcome, failure = _Outcome(), None
    async with AsyncExitStack() as locks:
        for report in sorted(reports, key=lambda report: report.producer.stream):
            await locks.enter_async_context(report.producer.lock)
        try:
            alone = await _send_together(transport, await _numbered(transport, reports, outcome.refusals), outcome)
            shares = (alone[first::_ALONE_AT_ONCE] for first in range(min(len(alone), _ALONE_AT_ONCE)))
            await asyncio.gather(*(_send_alone(share, outcome) for share in shares))
        except ServiceError as error:
            failure = error
    untaken = [report.producer.stream for report in reports if report.producer.stream not in outcome.taken]
    if untaken:
        stream, cause = (untaken[0], failure) if failure else next(iter(outcome.refusals.items()))
        more = f" Nor were those of {len(untaken) - 1:,} more." if untaken[1:] else ""
        rest = " The rest were." if outcome.taken else ""
        detail = f"The rows of {stream!r} were not taken: {cause}{more}{rest}"
        raise ServiceError(detail, cause.problem | {"streams": untaken})
    return outcome.events


async def _send_together(transport: Transport, reports: list[Report], outcome: _Outcome) -> list[Report]:
    """Returns the reports that their own producers must send one by one."""
    alone = [report for report in reports if len(requests(report.piece.rows)) > 1]
    for part in _parts([report for report in reports if len(requests(report.piece.rows)) == 1]):
        for report in part:
            report.producer.begin(report.piece)
        results, retried = await _post(transport, part)
        for (producer, piece, resumed), result in zip(part, results, strict=True):
            if "reason" in result:
                alone.append(Report(producer, piece, resumed or retried or result["status"] == 503))
                continue
            try:
                outcome.events += producer.acknowledge(piece, result, resumed or retried)
                outcome.taken.add(producer.stream)
            except ServiceError as error:
                outcome.refusals[producer.stream] = error
    return alone


async def _send_alone(share: list[Report], outcome: _Outcome) -> None:
    for producer, piece, resumed in share:
        try:
            outcome.events.extend(await producer.deliver(piece, resumed))
            outcome.taken.add(producer.stream)
        except ServiceError as error:
            outcome.refusals[producer.stream] = error
            if error.problem.get("status", 503) in (429, 503):
                return  # it has been waited for long enough


async def _numbered(transport: Transport, reports: Sequence[Report], refusals: dict[str, ServiceError]) -> list[Report]:
    """An unknown count is learned by sending an impossibly high `seq`, whose refusal gives it."""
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
                is_known = "expected_seq" in result
                seq = result["expected_seq"] if is_known else await producer.count(piece.rows, piece.model)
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
    entries = [{"stream": producer.stream, **piece.body()} for producer, piece, _ in reports]
    answer, retried = await transport.request("POST", "/v1/observations", {"observations": entries})
    return answer["results"], retried
