"""Events that a sink has rejected."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from diffusum.service.api import wire
from diffusum.service.api.responses import json_response
from diffusum.service.api.routes.openapi import bodies
from diffusum.service.delivery.dispatcher import Dispatcher

Ids = Annotated[list[str] | None, Query(alias="id", max_length=1000, description="Events' ids. Default: all.")]


def delivery_routes(dispatcher: Dispatcher) -> APIRouter:
    router = APIRouter(prefix="/v1/deliveries/rejected", tags=["deliveries"])

    @router.get("", **bodies(wire.Rejections))
    async def list_rejected(limit: Annotated[int, Query(ge=1, le=10_000)] = 1000) -> Response:
        """Events that a webhook or Alertmanager would not take. Each is tried five times, and then waits here."""
        found = [one for rejected in dispatcher.rejected for one in await rejected.all()]
        found.sort(key=lambda one: (one.sink, one.event.stream, one.event.index))
        return json_response(wire.Rejections(found[:limit], len(found)))

    @router.post("/resend", **bodies(wire.Count))
    async def resend_rejected(ids: Ids = None) -> Response:
        """Try them again now."""
        return json_response(wire.Count(sum([await rejected.resend(ids or ()) for rejected in dispatcher.rejected])))

    @router.delete("", **bodies(wire.Count))
    async def discard_rejected(ids: Ids = None) -> Response:
        """Give them up. They stay in the event log."""
        return json_response(wire.Count(sum([await rejected.remove(ids or ()) for rejected in dispatcher.rejected])))

    return router
