"""Model cards, and the batch hypothesis test."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from fastapi import APIRouter, Request, Response

from diffusum.bundle.manifest import InService, ModelCard
from diffusum.bundle.model import Model
from diffusum.detectors.batch_test import TestResult
from diffusum.engine.fleet import run_tests
from diffusum.service.api import wire
from diffusum.service.api.decoding import decode
from diffusum.service.api.ingest import check_brackets, check_rows, check_times
from diffusum.service.api.responses import json_response, read_body
from diffusum.service.api.routes.openapi import bodies
from diffusum.service.problems import Problem
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.runtime.model_counts import records_in_service
from diffusum.service.runtime.registry import Registry
from diffusum.service.settings import Settings
from diffusum.service.store.opening import Store
from diffusum.service.streams.catalogue import Catalogue
from diffusum.service.streams.rows import as_array, as_rows, fitted
from diffusum.tables import Chunk


def model_routes(registry: Registry, store: Store, metrics: Metrics, settings: Settings) -> APIRouter:
    router = APIRouter(prefix="/v1/models", tags=["models"])
    one_test_at_a_time = asyncio.Lock()

    async def cards(models: Mapping[str, Model]) -> list[ModelCard]:
        """They are served even while the store is away, without their record."""
        found = [ModelCard.of(name, model.manifest) for name, model in models.items()]
        with suppress(Problem):
            records = await records_in_service(store.counters, metrics)
            for card in found:
                card.in_service = records.get(card.name, InService())
        return found

    @router.get("", **bodies(wire.ModelList))
    async def list_models() -> Response:
        return json_response(wire.ModelList(await cards(registry.models), registry.refused))

    @router.get("/{name}", **bodies(ModelCard))
    async def get_model(name: str) -> Response:
        return json_response((await cards({name: registry.catalogue.named(name, ())[1]}))[0])

    @router.post("/{name}/test", **bodies(wire.TestAnswer, wire.TestRequest))
    async def test_rows(name: str, request: Request) -> Response:
        """Whether these rows, taken in order, are normal. No stream is touched."""
        registry.catalogue.named(name, ())
        body = await read_body(request.scope, request.receive, settings.max_body_bytes)
        async with one_test_at_a_time:  # so that tests can't take every thread from the streams
            return json_response(await asyncio.to_thread(_test, registry.catalogue, name, body, settings.max_rows))

    return router


def _test(models: Catalogue, name: str, body: bytes, max_rows: int) -> wire.TestAnswer:
    check_brackets(body, max_rows)
    request = decode(body, wire.TestRequest)
    given, count = as_rows(request.x)
    check_rows(count, max_rows)
    check_times(request.time, count)
    model = models.for_rows(name, (), given, count)[1]
    features = model.manifest.features
    chunk = Chunk(as_array([fitted(given, count, model.manifest)], len(features)), request.time)

    def tested(batch_size: int | None) -> list[TestResult]:
        return list(run_tests(model, [chunk], request.alpha, batch_size, request.stream))

    (whole,) = tested(None)
    batches = tested(request.batch_size) if request.batch_size else [whole]
    return wire.TestAnswer(whole.reject, whole.p_value, whole.statistic, batches)
