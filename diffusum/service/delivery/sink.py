"""What a destination for events is."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

import httpx

from diffusum.core.urls import web_url
from diffusum.errors import InputError
from diffusum.events import Event, Severity


class Sink(ABC):
    def __init__(self, kind: str, url: str, http: httpx.AsyncClient, min_severity: Severity) -> None:
        if (parsed := web_url(url)) is None:
            raise InputError(f"Each entry of DIFFUSUM_{kind.upper()}_URLS must be an http or https URL.")
        self._url, self._http, self._min_severity = url, http, min_severity
        # A URL often holds a secret, so logs, metrics and Redis see only a digest. Its password may change freely.
        self.name = f"{kind}-{hashlib.sha256(str(parsed.copy_with(userinfo=b'')).encode()).hexdigest()[:8]}"

    def takes(self, event: Event) -> bool:
        """A `cleared` has its incident's highest severity, so it goes wherever an alarm of that incident went."""
        return self._min_severity == "warning" or event.severity == "critical"

    async def prepare(self) -> None:  # noqa: B027
        """Before its first event."""

    def timers(self) -> list[tuple[float, Callable[[], Awaitable[None]]]]:
        """Its periodic tasks, each with its interval. They raise as `deliver` does."""
        return []

    @abstractmethod
    async def deliver(self, event: Event) -> None:
        """Raises httpx.HTTPError unless the destination has taken the event."""

    async def _post(self, url: str, body: bytes, headers: dict[str, str]) -> httpx.Headers:
        headers = headers | {"content-type": "application/json"}
        async with self._http.stream("POST", url, content=body, headers=headers) as response:
            response.raise_for_status()
            if int(response.headers.get("content-length", 2**20)) < 2**16:
                await response.aread()  # which lets the connection be used again
            return response.headers
