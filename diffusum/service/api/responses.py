"""Bodies in and out at the ASGI level, where the hot path runs."""

from contextlib import suppress

import msgspec
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from diffusum.service.problems import MEDIA_TYPE, Problem

encode = msgspec.json.Encoder().encode
_JSON = (b"content-type", b"application/json")


def json_response(body: object) -> Response:
    return Response(encode(body), media_type="application/json")


def problem_response(problem: Problem) -> Response:
    return Response(encode(problem.document()), problem.status, problem.headers, MEDIA_TYPE)


async def send_json(send: Send, body: object) -> None:
    content = encode(body)
    headers = [_JSON, (b"content-length", b"%d" % len(content))]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": content})


async def send_problem(scope: Scope, send: Send, problem: Problem) -> None:
    """As an HTTP answer, which also refuses a WebSocket's handshake unless that is already done."""
    if scope.get("accepted"):
        return await close_with(send, problem)
    response = problem_response(problem)
    prefix = "websocket." if scope["type"] == "websocket" else ""
    await send({"type": f"{prefix}http.response.start", "status": problem.status, "headers": response.raw_headers})
    return await send({"type": f"{prefix}http.response.body", "body": response.body})


async def close_with(send: Send, problem: Problem) -> None:
    """The problem as a last message, then close code 4000 plus its status."""
    with suppress(OSError, RuntimeError):  # the other side has gone
        await send({"type": "websocket.send", "text": encode(problem.document()).decode()})
        await send({"type": "websocket.close", "code": 4000 + problem.status, "reason": problem.reason})


async def read_body(scope: Scope, receive: Receive, limit_bytes: int) -> bytes:
    message = await receive()
    body: bytes = message.get("body", b"")
    size = len(body)
    if message.get("more_body"):
        parts, declared = [body], int(dict(scope["headers"]).get(b"content-length", 0))
        while message.get("more_body") and max(size, declared) <= limit_bytes:
            message = await receive()
            parts.append(message.get("body", b""))
            size += len(parts[-1])
        body, size = b"".join(parts), max(size, declared)
    if size > limit_bytes:
        detail = f"The body is over {limit_bytes:,} bytes; send fewer rows at once, or raise DIFFUSUM_MAX_BODY_BYTES."
        raise Problem("too_large", detail)
    if message["type"] == "http.disconnect":
        raise Problem("malformed", "The connection closed before the body ended.")
    return body
