import itertools

import httpx
import pytest

from benchmarks.support.processes import Replica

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
