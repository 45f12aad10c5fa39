import pytest

from benchmarks.support.processes import Replica
from tests.support.web import client


@pytest.fixture(scope="module")
def service(tmp_path_factory, models):
    """Its key is `hush-hush`."""
    replica = Replica(tmp_path_factory.mktemp("service"), models, api_keys="hush-hush")
    with replica, client(replica, headers={"Authorization": "Bearer hush-hush"}) as replica.http:
        replica.count = lambda stream: replica.http.get(f"/v1/streams/{stream}").json().get("count", 0)
        replica.events = lambda stream: replica.http.get("/v1/alarms", params={"stream": stream}).json()["events"]
        yield replica
