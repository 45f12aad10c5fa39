import json
import re

import pytest
from websockets import ConnectionClosed, InvalidStatus

from benchmarks.support.processes import Replica
from diffusum import InputError
from diffusum.client import Client
from diffusum.service.api.access import Keyring
from diffusum.service.settings import Settings
from tests.support.plant import eventful, plant
from tests.support.web import client, post, receive, socket

KEYS = {"ingest": "k-ingest-7f3", "read": "k-read-9a1", "admin": "k-admin-2c8"}
OPEN = {"/healthz", "/readyz", "/metrics"}


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory, models):
    keys = f"{KEYS['ingest']}:ingest, {KEYS['read']}:read,{KEYS['admin']}"
    with Replica(tmp_path_factory.mktemp("guarded"), models, api_keys=keys) as replica:
        yield replica
    assert not [key for key in KEYS.values() if key in replica.log.read_text()]


def test_every_documented_route_needs_its_scope(guarded):
    with client(guarded) as http:
        paths = http.get("/openapi.json").json()["paths"]
        assert len(paths) >= 13
        for template, operations in paths.items():
            for method in operations:
                needed = (
                    "ingest"
                    if "observations" in template or template.endswith("/write")
                    else "read"
                    if method == "get" or "test" in template
                    else "admin"
                )
                url = re.sub(r"\{\w+\}", "observations", template)  # a name that looks like another route
                statuses = {
                    scope: http.request(method, url, headers=bearer(key) if key else {}).status_code
                    for scope, key in (KEYS | {"none": None, "wrong": "k-admin-2c"}).items()
                }
                refused = {scope: status for scope, status in statuses.items() if status in (401, 403)}
                expected = {"none": 401, "wrong": 401} | dict.fromkeys(KEYS.keys() - {needed, "admin"}, 403)
                assert refused == ({} if template in OPEN else expected), (method, template)


@pytest.mark.parametrize(
    ("path", "scope"), [("/v1/alarms/ws", "read"), ("/v1/streams/a/ws", "ingest"), ("/v1/observations/ws", "ingest")]
)
def test_sockets_need_their_scope(guarded, path, scope):
    other = KEYS["ingest" if scope == "read" else "read"]
    for headers, status in (({}, 401), (bearer(other), 403)):
        with (
            pytest.raises(InvalidStatus, match=str(status)),
            socket(guarded, f"{path}?key={KEYS[scope]}", additional_headers=headers),
        ):
            pass
    with socket(guarded, path, additional_headers=bearer(KEYS[scope])) as connection:
        assert connection.ping().wait(10)


def test_a_browser_gives_its_key_in_the_first_message(guarded):
    row = json.dumps({"x": [1, 2, 3], "model": "plant"})
    with socket(guarded, "/v1/streams/browser/ws", origin=guarded.url) as connection:
        connection.send(row)
        assert receive(connection)["status"] == 401
        with pytest.raises(ConnectionClosed, match="4401"):
            receive(connection)
    with socket(guarded, "/v1/streams/browser/ws", origin=guarded.url) as connection:
        connection.send(json.dumps({"authorization": f"Bearer {KEYS['ingest']}"}))
        connection.send(row)
        assert receive(connection)["count"] == 1


def test_the_client_numbers_rows_with_a_key_that_cannot_read(guarded):
    for part in (eventful(1)[:50], eventful(1)[50:]):
        with Client(guarded.url, KEYS["ingest"]) as sender:
            events = sender.send("blind", part, model="plant")
    assert events[0].index in range(100, 105)


def test_a_web_page_cannot_drive_an_open_local_server(service, http, stream):
    for headers in ({"Origin": "http://elsewhere.example"}, {"Origin": "null"}, {"Host": "rebound.example:8000"}):
        assert (
            http.post(
                f"/v1/streams/{stream}/observations?model=plant", headers=headers, content='{"x":[1,2,3]}'
            ).status_code
            == 403
        )
    with pytest.raises(InvalidStatus, match="403"), socket(service, "/v1/alarms/ws", origin="http://elsewhere.example"):
        pass
    http.headers["Origin"] = service.url
    assert post(http, stream, plant(0, 1)).json()["count"] == 1


def test_a_malformed_key_is_refused_without_showing_it():
    with pytest.raises(InputError, match="Entry 2") as refused:
        Keyring(Settings(models="m", api_keys="good,secret:writer"))
    assert "secret" not in str(refused.value)
