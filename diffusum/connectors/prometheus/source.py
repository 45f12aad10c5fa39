"""Prometheus's HTTP API, which Thanos, Mimir and VictoriaMetrics also speak."""

import ssl
from typing import Any

import httpx
import msgspec

from diffusum.connectors.secrets import Endpoint
from diffusum.core.urls import is_local, web_url
from diffusum.errors import DiffusumError, InputError

_QUERY_TIMEOUT_S = 150
_CLOCK_TIMEOUT_S = 15  # so that a server that hangs is soon known to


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
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint, self._shown, ca_file = endpoint, endpoint.shown, endpoint.ca_file
        if (parsed := web_url(endpoint.url)) is None:
            raise InputError(f"Prometheus's URL must be like http://127.0.0.1:9090, not {self._shown!r}.")
        try:
            verify = ssl.create_default_context(cafile=ca_file) if ca_file else True
        except OSError as error:
            raise InputError(f"--ca-file {ca_file} can't be used: {error}.") from None
        self._http = httpx.AsyncClient(base_url=parsed, verify=verify, trust_env=not is_local(parsed))

    async def aclose(self) -> None:
        await self._http.aclose()

    async def now(self) -> float:
        """By its own clock, which is the one that its samples have."""
        return float(msgspec.json.decode(await self._ask("query", _CLOCK_TIMEOUT_S, query="time()"))["result"][0])

    async def between(self, query: str, first: float, last: float, step_s: float) -> list[Series]:
        data = await self._ask(
            "query_range", _QUERY_TIMEOUT_S, query=query, start=f"{first:.3f}", end=f"{last:.3f}", step=step_s
        )
        return msgspec.json.decode(data, type=_Matrix).result

    async def _ask(self, route: str, timeout_s: float, **form: Any) -> msgspec.Raw:
        """Secrets are read each time, since a token in a file may be rotated."""
        token, user = self._endpoint.credential("token"), self._endpoint.credential("username")
        if token and not (token.isascii() and token.isprintable()):
            raise InputError("The token, as in DIFFUSUM_PROMETHEUS_TOKEN, must be one line of ASCII.")
        try:
            response = await self._http.post(
                f"api/v1/{route}",
                data=form,
                timeout=timeout_s,
                headers={"authorization": f"Bearer {token.strip()}"} if token else {},
                auth=(user, self._endpoint.credential("password") or "") if user else httpx.USE_CLIENT_DEFAULT,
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
