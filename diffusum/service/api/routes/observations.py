"""The four ingest routes: plain ASGI, ahead of FastAPI's router, which would cost more than the detection."""

import asyncio
import re
import time
from contextlib import suppress

from starlette.types import ASGIApp, Receive, Scope, Send

from diffusum.service.api.decoding import check_stream_id
from diffusum.service.api.ingest import Defaults, Ingest, Refusals
from diffusum.service.api.responses import encode, problem_response, read_body, send_json, send_problem
from diffusum.service.problems import Problem, ProblemDocument
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.streams.jobs import Observe, Result

_PATHS = {
    "http": re.compile(r"/v1/(?:streams/([^/]*)/)?observations").fullmatch,
    "websocket": re.compile(r"/v1/(?:streams/([^/]*)|observations)/ws").fullmatch,
}
_MOST_UNANSWERED = 512
_Submitted = tuple[list[Observe], Refusals | None, asyncio.Future[list[Result]]]


class Observations:
    def __init__(self, others: ASGIApp, ingest: Ingest, metrics: Metrics, max_body_bytes: int) -> None:
        self._others, self._ingest, self._metrics, self._max_body_bytes = others, ingest, metrics, max_body_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        match = scope["type"] in _PATHS and _PATHS[scope["type"]](scope["path"])
        if not match:
            return await self._others(scope, receive, send)
        started = time.perf_counter()
        try:
            if scope.get("method", "POST") != "POST":
                refusal = problem_response(Problem("method_not_allowed", "Observations are sent with POST."))
                refusal.headers["allow"] = "POST"
                return await refusal(scope, receive, send)
            stream = None if match[1] is None else check_stream_id(match[1])
            defaults = Defaults.parse(scope["query_string"])
            if scope["type"] == "websocket":
                return await self._serve_socket(stream, Defaults(defaults.model), receive, send)
            body = await read_body(scope, receive, self._max_body_bytes)
            jobs, refusals, future = await self._ingest.submit(stream, body, defaults)
            await send_json(send, self._answer(stream, jobs, refusals, await future))
        except Problem as problem:
            self._metrics.refusals.labels(problem.reason).inc()
            await send_problem(scope, send, problem)
        return self._metrics.request_seconds.observe(time.perf_counter() - started)

    def _answer(
        self, stream: str | None, jobs: list[Observe], refusals: Refusals | None, results: list[Result]
    ) -> object:
        if stream is not None:
            if isinstance(results[0], Problem):
                raise results[0].with_traceback(None)
            return results[0]
        answers = [
            self._refusal(job.stream, result) if isinstance(result, Problem) else result
            for job, result in zip(jobs, results, strict=True)
        ]
        if refusals:
            taken = iter(answers)
            answers = [self._refusal(*refusal) if refusal else next(taken) for refusal in refusals]
        return {"results": answers}

    def _refusal(self, stream: str | None, problem: Problem) -> ProblemDocument:
        self._metrics.refusals.labels(problem.reason).inc()
        return problem.document(stream)

    async def _serve_socket(self, stream: str | None, defaults: Defaults, receive: Receive, send: Send) -> None:
        """Messages are queued as they come and answered in order. A sender that gets far ahead is no longer read."""
        await receive()
        await send({"type": "websocket.accept"})
        unanswered: asyncio.Queue[tuple[float, int, _Submitted | Problem]] = asyncio.Queue(_MOST_UNANSWERED)
        unanswered_bytes = 0
        answered = asyncio.Event()

        async def answer_in_order() -> None:
            nonlocal unanswered_bytes
            while True:
                started, size, submitted = await unanswered.get()
                try:
                    if isinstance(submitted, Problem):
                        raise submitted
                    answer = self._answer(stream, submitted[0], submitted[1], await submitted[2])
                except Problem as problem:
                    answer = self._refusal(stream, problem)
                with suppress(OSError, RuntimeError):  # the sender has gone; its disconnect ends the reading below
                    await send({"type": "websocket.send", "text": encode(answer).decode()})
                self._metrics.request_seconds.observe(time.perf_counter() - started)
                unanswered_bytes -= size
                answered.set()

        answering = asyncio.create_task(answer_in_order())
        try:
            while (message := await receive())["type"] == "websocket.receive":
                started = time.perf_counter()
                body = message.get("bytes") or (message.get("text") or "").encode()
                submitted: _Submitted | Problem
                try:
                    submitted = await self._ingest.submit(stream, body, defaults)
                except Problem as problem:
                    submitted = problem
                unanswered_bytes += len(body)
                await unanswered.put((started, len(body), submitted))
                while unanswered_bytes > self._max_body_bytes:
                    answered.clear()
                    await answered.wait()
        finally:
            answering.cancel()
