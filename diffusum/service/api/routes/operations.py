"""Liveness, readiness and metrics."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from diffusum.service.api import wire
from diffusum.service.api.responses import json_response
from diffusum.service.api.routes.openapi import bodies
from diffusum.service.runtime.maintenance import Maintenance
from diffusum.service.runtime.metrics import Metrics


def operation_routes(maintenance: Maintenance, metrics: Metrics) -> APIRouter:
    router = APIRouter(tags=["operations"])

    @router.get("/healthz", **bodies(wire.Health))
    async def liveness() -> Response:
        """The process is alive. This holds while Redis is down."""
        return json_response(wire.Health())

    @router.get("/readyz", **bodies(wire.Health))
    async def readiness() -> Response:
        """Redis takes writes now."""
        await maintenance.check_store()
        return json_response(wire.Health())

    @router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def prometheus() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router
