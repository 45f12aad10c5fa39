"""The Python client. It numbers rows, so that retries and failovers neither lose nor double any.

with Client("http://127.0.0.1:8000") as client:
    for event in client.send("pump-1", rows, model="pump"):
        print(event.change, event.onset, event.features)
"""

from diffusum.client.asynchronous import AsyncClient
from diffusum.client.synchronous import Client
from diffusum.errors import ServiceError

__all__ = ["AsyncClient", "Client", "ServiceError"]
