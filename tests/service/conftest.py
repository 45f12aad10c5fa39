import itertools

import httpx
import pytest

from benchmarks.processes import Redis, Replica
from tests.support import needs

_numbers = itertools.count()


@pytest.fixture(scope="session")
def service(tmp_path_factory, models):
    """One replica on its embedded store, shared by tests that keep to their own streams."""
    with Replica(tmp_path_factory.mktemp("service"), models) as replica:
        yield replica
    assert [line for line in replica.logged() if line["level"] == "error"] == []


@pytest.fixture
def http(service):
    with httpx.Client(base_url=service.url, trust_env=False, timeout=30) as client:
        yield client


@pytest.fixture
def stream():
    return f"stream-{next(_numbers)}"


@pytest.fixture
def redis_server(tmp_path):
    with Redis(tmp_path / "redis", binary=needs.program("redis-server")) as server:
        yield server
