"""Structured logs on standard error: JSON lines, or key=value text on a terminal. There is no line a row."""

import json
import logging
import sys
import time
from datetime import UTC, datetime

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        now = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {key: value for key, value in vars(record).items() if key not in _STANDARD}
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            head = {"time": now, "level": record.levelname.lower(), "message": record.getMessage()}
            return json.dumps(head | fields | ({"exception": trace} if trace else {}), default=str)
        pairs = "".join(f" {key}={value}" for key, value in fields.items())
        return f"{now[11:19]} {record.levelname.lower():7} {record.getMessage()}{pairs}" + (
            f"\n{trace}" if trace else ""
        )


def configure_logging(style: str, level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(style == "json" or (style == "auto" and not sys.stderr.isatty())))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("diffusum").setLevel(level.upper())
    logging.captureWarnings(True)


class Throttled:
    """A warning for what may happen at every message: a few lines in a while, and then how many were left out."""

    def __init__(self, log: logging.Logger, lines: int = 5, every_s: float = 30) -> None:
        self._log, self._lines, self._every_s = log, lines, every_s
        self._left, self._until, self._unlogged = 0, 0.0, 0

    def __call__(self, message: str, **fields: object) -> None:
        if time.monotonic() >= self._until:
            self._left, self._until = self._lines, time.monotonic() + self._every_s
        if not self._left:
            self._unlogged += 1
            return
        self._log.warning(message, extra=fields | ({"not_logged": self._unlogged} if self._unlogged else {}))
        self._left, self._unlogged = self._left - 1, 0
