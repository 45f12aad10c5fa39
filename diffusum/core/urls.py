"""URLs that users give."""

import re

import httpx


def web_url(text: str) -> httpx.URL | None:
    """None unless it is an http or https URL with a host."""
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        return None
    return url if url.scheme in ("http", "https") and url.host else None


def is_local(url: httpx.URL) -> bool:
    """No proxy should see such a one."""
    return url.host in ("localhost", "127.0.0.1", "::1")


def without_password(text: str) -> str:
    return re.sub(r"(^|//)[^\s]*@", r"\1", text)
