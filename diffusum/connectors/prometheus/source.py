"""Prometheus's HTTP API, which Thanos, Mimir and VictoriaMetrics also speak."""

import ssl
from pathlib import Path
from typing import Any

import httpx
import msgspec

from diffusum.connectors.runtime import secret
from diffusum.core.urls import is_local, web_url, without_password
from diffusum.errors import DiffusumError, InputError


class Unavailable(DiffusumError):
    """No whole answer now; the same or a smaller query may get one later."""


class Series(msgspec.Struct):
    metric: dict[str, str]
    values: list[tuple[float, str]] = []


class _Answer(msgspec.Struct):
    status: str
    data: msgspec.Raw = msgspec.Raw()
    error: str = ""
    warnings: list[str] = []
    is_partial: bool = msgspec.field(default=False, name="isPartial")


class _Matrix(msgspec.Struct):
    result: list[Series]


class Source:
    def __init__(self, url: str, ca_file: Path | None) -> None:
        self._shown = without_password(url)
        if (parsed := web_url(url)) is None:
            raise InputError(f"Prometheus's URL must be like http://127.0.0.1:9090, not {self._shown!r}.")
        try:
            verify = ssl.create_default_context(cafile=ca_file) if ca_file else True
        except OSError as error:
            raise InputError(f"--ca-file {ca_file} can't be used: {error}.") from None
        self._http = httpx.AsyncClient(base_url=parsed, verify=verify, timeout=150, trust_env=not is_local(parsed))

    async def close(self) -> None:
        await self._http.aclose()

    async def now(self) -> float:
        """By its own clock, which is the one that its samples have."""
        return float(msgspec.json.decode(await self._ask("query", query="time()"))["result"][0])

    async def between(self, query: str, first: float, last: float, step_s: float) -> list[Series]:
        data = await self._ask("query_range", query=query, start=f"{first:.3f}", end=f"{last:.3f}", step=step_s)
        return msgspec.json.decode(data, type=_Matrix).result

    async def _ask(self, route: str, **form: Any) -> msgspec.Raw:
        """Secrets are read each time, since a token in a file may be rotated."""
        token, user = secret("PROMETHEUS_TOKEN"), secret("PROMETHEUS_USERNAME")
        if token and not (token.isascii() and token.isprintable()):
            raise InputError("DIFFUSUM_PROMETHEUS_TOKEN must be one line of ASCII.")
        try:
            response = await self._http.post(
                f"api/v1/{route}",
                data=form,
                headers={"authorization": f"Bearer {token.strip()}"} if token else {},
                auth=(user, secret("PROMETHEUS_PASSWORD") or "") if user else httpx.USE_CLIENT_DEFAULT,
            )
        except httpx.HTTPError as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise InputError(f"The certificate of {self._shown} isn't trusted; pass --ca-file.") from None
            raise Unavailable(f"{self._shown} can't be reached ({type(error).__name__}).") from None
        if response.status_code in (401, 403):
            raise InputError(
                f"{self._shown} answered {response.status_code}; set DIFFUSUM_PROMETHEUS_TOKEN, "
                "or DIFFUSUM_PROMETHEUS_USERNAME and DIFFUSUM_PROMETHEUS_PASSWORD."
            )
        try:
            answer = msgspec.json.decode(response.content, type=_Answer)
        except msgspec.DecodeError:
            kind = Unavailable if response.status_code >= 500 or response.status_code == 429 else InputError
            raise kind(f"{self._shown} answered {response.status_code}, and not as Prometheus does.") from None
        if response.status_code == 400:
            raise InputError(f"Prometheus refused {form['query']!r}: {answer.error}.")
        # Prometheus 2 also puts its remarks on a query's style among the warnings.
        gaps = [warning for warning in answer.warnings if not warning.startswith("PromQL ")]
        if answer.status != "success" or gaps or answer.is_partial:
            raise Unavailable(f"{form['query']!r} got no whole answer: {answer.error or '; '.join(gaps) or 'partial'}.")
        return answer.data
