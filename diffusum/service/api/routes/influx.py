"""InfluxDB's write routes, with the status codes by which its senders decide what to send again."""

import asyncio
import logging
from typing import Annotated

import msgspec
from fastapi import APIRouter, Query, Request, Response

from diffusum.core.logs import Throttled
from diffusum.service.api import lines
from diffusum.service.api.ingest import check_rows
from diffusum.service.api.responses import encode, read_body
from diffusum.service.api.routes.openapi import bodies
from diffusum.service.problems import MEDIA_TYPE, Problem
from diffusum.service.runtime.batcher import Batcher
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.settings import Settings
from diffusum.service.store.clock import SharedClock
from diffusum.service.streams.answers import Answer, PartialAnswer
from diffusum.service.streams.jobs import Observe, Result

_IN_A_THREAD_BYTES = 2**20
_TEXT = {"requestBody": {"content": {"text/plain": {"schema": {"type": "string"}}}}}
Precision = Annotated[str, Query(description="The unit of the lines' times: ns, us, ms, s, m or h.")]


def influx_routes(batcher: Batcher, clock: SharedClock, metrics: Metrics, settings: Settings) -> APIRouter:
    router, warn = APIRouter(tags=["observations"]), Throttled(logging.getLogger(__name__))

    def decoded(body: bytes, zipped: bool, precision: str) -> tuple[list[Observe], list[str], int]:
        body = lines.inflated(body, settings.max_body_bytes) if zipped else body
        check_rows(body.count(b"\n"), settings.max_rows)
        jobs, faults = lines.jobs_of(body, precision, clock.now())
        if len(jobs) > settings.max_entries:
            raise Problem("too_large", f"The request has over {settings.max_entries:,} series; send fewer at once.")
        return jobs, faults, len(body)

    def passed_over(jobs: list[Observe], results: list[Result]) -> list[tuple[int, str]]:
        """How many rows, and why. What a retry would fix is raised."""
        faults = []
        for job, result in zip(jobs, results, strict=True):
            if type(result) is Answer and not result.duplicates:
                continue
            if isinstance(result, Problem):
                if result.status == 429 or (result.status >= 500 and result.field is None):
                    raise result.with_traceback(None)
                if _has_a_number(job):
                    faults.append((job.count, f"{job.stream}: {result}"))
                continue
            assert isinstance(result, Answer)
            if result.duplicates:
                warn("lines were no later than their stream's last", stream=job.stream, lines=result.duplicates)
            if isinstance(result, PartialAnswer) and result.skipped and _has_a_number(job):
                faults.append((result.skipped, f"{job.stream}: no value of any feature, or a time far ahead"))
            if isinstance(result, PartialAnswer) and result.ignored:
                warn("fields are not watched: too many, or a bad name", stream=job.stream, fields=result.ignored)
        return faults

    async def write(request: Request, precision: Precision = "ns") -> Response:
        """Line protocol. 400 means that the lines that it names were passed over, and that all others were taken."""
        try:
            if (precision := precision or "ns") not in lines.TICKS_A_SECOND:
                raise Problem("malformed", "The precision must be ns, us, ms, s, m or h.", field="precision")
            body = await read_body(request.scope, request.receive, settings.max_body_bytes)
            zipped = request.headers.get("content-encoding", "").lower() == "gzip"
            is_large = len(body) > _IN_A_THREAD_BYTES // (20 if zipped else 1)
            given = body, zipped, precision
            jobs, bad_lines, size = await asyncio.to_thread(decoded, *given) if is_large else decoded(*given)
            results = await batcher.submit(jobs, size) if jobs else []
            faults = [(1, why) for why in bad_lines] + passed_over(jobs, results)
            if count := sum(rows for rows, _ in faults):
                metrics.lines_passed_over.inc(count)
                warn("lines were passed over", lines=count, cause=faults[0][1])
                some = "; ".join(why for _, why in faults[:3])
                raise Problem("malformed", f"partial write: {count:,} passed over, and the rest taken: {some}")
        except Problem as problem:
            metrics.refusals.labels(problem.reason).inc()
            # Version 2's senders read `message`, and version 1's `error`.
            theirs = {"code": problem.reason, "message": str(problem), "error": str(problem)}
            document = msgspec.to_builtins(problem.document()) | theirs
            return Response(encode(document), problem.status, problem.headers, MEDIA_TYPE)
        return Response(status_code=204)

    for path in ("/api/v2/write", "/write"):
        router.post(path, status_code=204, responses=bodies(None)["responses"], openapi_extra=_TEXT)(write)

    @router.api_route("/ping", methods=["GET", "HEAD"], status_code=204, include_in_schema=False)
    async def ping() -> Response:
        return Response(status_code=204)

    return router


def _has_a_number(job: Observe) -> bool:
    """Telegraf sends series of nothing but text, which are no fault."""
    return isinstance(job.rows, list) and any(not isinstance(value, str) for row in job.rows for value in row.values())
