"""Webhooks signed as the Standard Webhooks specification says. The body is the event."""

import base64
import hmac
import time

import httpx
import msgspec

from diffusum.errors import InputError
from diffusum.events import Event, Severity
from diffusum.service.delivery.sink import Sink

_SHORTEST_SECRET_BYTES = 24


class Webhook(Sink):
    def __init__(self, url: str, secret: str, http: httpx.AsyncClient, min_severity: Severity) -> None:
        super().__init__("webhook", url, http, min_severity)
        try:
            self._key = base64.b64decode(secret.removeprefix("whsec_"), validate=True)
        except ValueError:
            self._key = b""
        if len(self._key) < _SHORTEST_SECRET_BYTES:
            raise InputError(
                "Webhooks need DIFFUSUM_WEBHOOK_SECRET, at least 24 bytes in base64; "
                "`echo whsec_$(openssl rand -base64 32)` makes one."
            )

    async def deliver(self, event: Event) -> None:
        body, now = msgspec.json.encode(event), str(int(time.time()))
        signature = base64.b64encode(hmac.digest(self._key, f"{event.id}.{now}.".encode() + body, "sha256")).decode()
        headers = {"webhook-id": event.id, "webhook-timestamp": now, "webhook-signature": f"v1,{signature}"}
        await self._post(self._url, body, headers)
