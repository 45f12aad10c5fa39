"""What a stream's id may be, and how one is made from another system's name for a source."""

import hashlib
import re

LONGEST = 200
FORBIDDEN = re.compile(r"[/\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffd]")


def stream_id(name: str) -> str:
    """
    >>> stream_id("disk,path=/var/log")
    'disk,path=|var|log'
    """
    if not (name.isascii() and name.isprintable()) or "/" in name:
        name = FORBIDDEN.sub("|", name)
    if len(name) > LONGEST:
        return f"{name[: LONGEST - 13]}~{hashlib.sha256(name.encode()).hexdigest()[:12]}"
    return name or "-"
