"""How a source that the service runs itself reaches it: by calls, which need no socket and no key."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from typing import Any

import httpx
import msgspec

from diffusum.client.transport import Transport
from diffusum.events import Event

_POLL_S = 0.2


class InProcess(Transport):
    def __init__(self, app: Any) -> None:
        """`app` is the service's ASGI application, inside its access checks."""
        super().__init__("http://localhost", None, timeout_s=60, retry_for_s=0)
        self._http = httpx.AsyncClient(
            base_url=self._url, transport=httpx.ASGITransport(app, raise_app_exceptions=False)
        )

    async def follow(self, after: str | None, stream: str | None, on_gap: Callable[[], None]) -> AsyncGenerator[Event]:
        while True:
            page, _ = await self.request("GET", "/v1/alarms", after=after, stream=stream)
            if page["gap"]:
                on_gap()
            for event in msgspec.convert(page["events"], list[Event]):
                yield event
            after = page["cursor"]
            await asyncio.sleep(0 if page["events"] else _POLL_S)
