"""From InfluxDB's line protocol to jobs. A series is a stream, and its fields at one time are a row."""

import gzip
import io
import zlib
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from line_protocol_parser import LineFormatError, parse_line

from diffusum.core.clock import MOST_AHEAD_S
from diffusum.core.stream_ids import stream_id
from diffusum.events import Time
from diffusum.service.problems import Problem
from diffusum.service.streams.jobs import IngestOptions, Observe

TICKS_A_SECOND = {"ns": 10**9, "n": 10**9, "us": 10**6, "u": 10**6, "ms": 1000, "s": 1, "m": 1 / 60, "h": 1 / 3600}
_MOST_LINES_A_STRING = 20
_Row = dict[str, Any]


def inflated(body: bytes, limit_bytes: int) -> bytes:
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit_bytes + 1)
    except (OSError, EOFError, zlib.error):
        raise Problem("malformed", "The body is not gzip, which its Content-Encoding says it is.") from None
    if len(content) > limit_bytes:
        raise Problem("too_large", f"The body unpacks to over {limit_bytes:,} bytes; send fewer lines at once.")
    return content


def jobs_of(body: bytes, precision: str, now: float) -> tuple[list[Observe], list[str]]:
    """And what is wrong with each line that was passed over."""
    ticks, faults = TICKS_A_SECOND[precision], list[str]()
    latest, timed, untimed = (now + MOST_AHEAD_S) * ticks, dict[str, Observe](), dict[str, Observe]()
    later: dict[str, list[tuple[Time, _Row]]] = defaultdict(list)
    for number, point in _points(body, faults):
        name, tags, tick = point["measurement"], point["tags"], point["time"]
        stream = stream_id(",".join([name, *map("=".join, sorted(tags.items()))]))
        row = dict(reversed(point["fields"].items()))  # the parser gives the last field first
        if tick is None:
            job = untimed.setdefault(stream, Observe(stream, [], 0, options=_options(name), labels=tags))
            job.rows.append(row)  # type: ignore[union-attr]
            job.count += 1
        elif tick > latest:
            faults.append(f"line {number}: its time is over a year ahead; is the precision {precision}?")
        elif stream in timed:
            later[stream].append((_seconds(tick, ticks), row))
        else:
            timed[stream] = Observe(
                stream, [row], 1, None, None, _seconds(tick, ticks), True, options=_options(name), labels=tags
            )
    for stream, rows in later.items():
        _add_rows(timed[stream], rows)
    return [*timed.values(), *untimed.values()], faults


def _add_rows(job: Observe, rows: list[tuple[Time, _Row]]) -> None:
    """Lines of one time make one row, and rows go in the order of their times."""
    by_time: dict[Any, Any] = {job.time: job.rows[0]}
    for time, row in rows:
        by_time.setdefault(time, row).update(row)
    times = sorted(by_time)
    job.rows, job.count, job.time = [by_time[time] for time in times], len(times), times


@lru_cache(maxsize=16)  # a request's lines share a few
def _seconds(tick: int, ticks: float) -> Time:
    return round(tick / ticks) if ticks < 1 or not tick % ticks else tick / ticks


@lru_cache(maxsize=1024)
def _options(measurement: str) -> IngestOptions:
    return IngestOptions(partial=True, model_if_new=measurement)


def _points(body: bytes, faults: list[str]) -> Iterator[tuple[int, dict[str, Any]]]:
    lines, taken = body.removeprefix(b"\xef\xbb\xbf").split(b"\n"), 0
    for number, line in enumerate(lines, 1):
        if number <= taken or line.lstrip()[:1] in (b"", b"#"):
            continue
        try:
            yield number, parse_line(line.decode())
        except (LineFormatError, ValueError) as error:
            point, more = _with_line_breaks(lines, number - 1) if b'="' in line else (None, 0)
            taken = number + more
            if point:
                yield number, point
            else:
                faults.append(f"line {number}: {'it is not UTF-8' if isinstance(error, UnicodeError) else error}")


def _with_line_breaks(lines: list[bytes], first: int) -> tuple[dict[str, Any] | None, int]:
    """A string field may hold some. Gives the point, and how many further lines it takes."""
    for more in range(1, min(_MOST_LINES_A_STRING, len(lines) - first)):
        if b'"' in lines[first + more]:
            try:
                return parse_line(b"\n".join(lines[first : first + more + 1]).decode()), more
            except (LineFormatError, ValueError):
                pass
    return None, 0
