"""What the service is measured beside: an empty FastAPI route, and the service that one would write first.

python -m benchmarks.speed.reference_services PORT MODEL REDIS_URL
"""

import sys
from pathlib import Path

import torch
import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel
from redis.asyncio import Redis

from diffusum.bundle import storage


def by_autograd(statistic, x):
    """Z_m as the paper defines it, with one backward pass for each dimension of the divergence."""
    x = x.detach().requires_grad_(True)
    m, before, after = statistic.matrix(x), statistic.before(x), statistic.after(x)
    projected = [torch.einsum("ndw,nd->nw", m, score) for score in (before, after)]
    field = torch.einsum("ndw,nw->nd", m, projected[0] - projected[1])
    divergence = sum(torch.autograd.grad(field[:, i].sum(), x, retain_graph=True)[0][:, i] for i in range(x.shape[1]))
    return ((projected[0].square() - projected[1].square()).sum(1) / 2 + divergence + statistic.offset).detach()


def eager_member(folder):
    """The bundle's one member as plain torch modules, which autograd runs fastest."""
    return storage.rebuilt(Path(folder)).statistic.members[0]


class Row(BaseModel):
    x: list[float]


class Rows(BaseModel):
    """Apart from Row, since pydantic is slower on a union."""

    x: list[list[float]]


def make_app(folder, redis_url):
    app, store, member = FastAPI(), Redis.from_url(redis_url), eager_member(folder)
    conditioner = storage.load(Path(folder)).conditioner
    centre, scale = torch.from_numpy(conditioner.centre), torch.from_numpy(conditioner.scale)

    @app.post("/empty/v1/streams/{stream}/observations")
    async def empty(stream: str, body: Row):
        return {"stream": stream}

    @app.post("/empty-rows/v1/streams/{stream}/observations")
    async def empty_rows(stream: str, body: Rows):
        return {"stream": stream}

    @app.post("/obvious/v1/streams/{stream}/observations")
    async def obvious(stream: str, body: Row):
        x = (torch.tensor([body.x], dtype=torch.float64) - centre) / scale
        z = member.scale * float(by_autograd(member.statistic, x @ member.projection + member.shift))
        total = max(0.0, float(await store.get(f"obvious:{stream}") or 0) + z)
        await store.set(f"obvious:{stream}", total)
        return {"stream": stream, "statistic": total}

    return app


if __name__ == "__main__":
    torch.set_num_threads(1)
    uvicorn.run(
        make_app(*sys.argv[2:]), port=int(sys.argv[1]), access_log=False, server_header=False, proxy_headers=False
    )
