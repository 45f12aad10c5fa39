"""The dashboard: static files that read the same API as any client."""

from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

_FOLDER = Path(__file__).parent.parent / "dashboard"
_HEADERS = {"content-security-policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'"}


def add_dashboard(api: FastAPI) -> None:
    api.mount("/static/dashboard", StaticFiles(directory=_FOLDER))

    @api.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_FOLDER / "index.html", headers=_HEADERS)
