"""One command for many streams, as a series of requests that each end well within a timeout."""

from collections.abc import Mapping
from typing import Any, TypedDict

from diffusum.client.transport import Transport

_STREAMS_A_REQUEST = 1000
_EXAMPLES = 20


class Selection(TypedDict, total=False):
    """The streams that meet all the conditions: in a `watch`, with an id like `streams`, with labels like `match`."""

    watch: str | None
    streams: str | None
    match: Mapping[str, str] | None
    dry_run: bool


async def apply(transport: Transport, action: str, selection: Selection, **more: float) -> dict[str, Any]:
    body = {**selection, **more, "match": dict(selection.get("match") or {}), "limit": _STREAMS_A_REQUEST}
    total: dict[str, Any] = {"count": 0, "examples": [], "failed": 0, "failures": {}}
    after = ""
    while after is not None:
        page, _ = await transport.request("POST", f"/v1/bulk/{action}", body | {"after": after})
        total["count"] += page["count"]
        total["failed"] += page["failed"]
        total["examples"] = (total["examples"] + page["examples"])[:_EXAMPLES]
        for reason, failure in page["failures"].items():
            total["failures"].setdefault(reason, failure | {"count": 0})["count"] += failure["count"]
        after = page["cursor"]
    return total
