"""Model cards, and the batch hypothesis test."""

import asyncio

from fastapi import APIRouter, Request, Response

from diffusum import engine
from diffusum.manifest import ModelCard
from diffusum.models.model import Model
from diffusum.service import wire
from diffusum.service.decoding import decode
from diffusum.service.draft import unknown_model
from diffusum.service.ingest import check_brackets, check_rows
from diffusum.service.registry import Registry
from diffusum.service.responses import json_response, read_body
from diffusum.service.routes.openapi import bodies
from diffusum.service.rows import as_array, as_rows, fitted
from diffusum.service.settings import Settings


def model_routes(registry: Registry, settings: Settings) -> APIRouter:
    router = APIRouter(prefix="/v1/models", tags=["models"])
    one_test_at_a_time = asyncio.Lock()

    def named(name: str) -> Model:
        if name not in registry.models:
            raise unknown_model(name, registry.models)
        return registry.models[name]

    @router.get("", **bodies(wire.ModelList))
    async def list_models() -> Response:
        cards = [ModelCard.of(name, model.manifest) for name, model in registry.models.items()]
        return json_response(wire.ModelList(cards, registry.refused))

    @router.get("/{name}", **bodies(ModelCard))
    async def get_model(name: str) -> Response:
        return json_response(ModelCard.of(name, named(name).manifest))

    @router.post("/{name}/test", **bodies(wire.TestAnswer, wire.TestRequest))
    async def test_rows(name: str, request: Request) -> Response:
        """Whether these rows, taken in order, are normal. No stream is touched."""
        model = named(name)
        body = await read_body(request.scope, request.receive, settings.max_body_bytes)
        async with one_test_at_a_time:  # so that tests can't take every thread from the streams
            return json_response(await asyncio.to_thread(_test, model, body, settings.max_rows))

    return router


def _test(model: Model, body: bytes, max_rows: int) -> wire.TestAnswer:
    check_brackets(body, max_rows)
    request = decode(body, wire.TestRequest)
    given, count = as_rows(request.x)
    check_rows(count, max_rows)
    features = model.manifest.features
    rows = as_array([fitted(given, count, features)], len(features))
    (whole,) = engine.run_tests(model, [rows], request.alpha, None)
    batches = (
        list(engine.run_tests(model, [rows], request.alpha, request.batch_size)) if request.batch_size else [whole]
    )
    return wire.TestAnswer(whole.reject, whole.p_value, whole.statistic, batches)
