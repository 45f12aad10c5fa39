"""Exports of time-series databases, as long tables: InfluxDB's annotated CSV, and a Prometheus query's JSON."""

import csv
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from diffusum.errors import InputError
from diffusum.tables.batches import Batch, rows_a_batch
from diffusum.tables.table import Table

_INFLUX = re.compile(r"#(group|datatype|default),|,result,table,")
_PROMETHEUS = re.compile(r'\s*\{.{0,300}?"(resultType|errorType)"\s*:', re.DOTALL)
_BOOKKEEPING = ("", "result", "table", "_start", "_stop")
_NO_VALUE = ("+Inf", "-Inf")  # as from a division by zero

_Record = tuple[int, dict[str, str]]


def read_series(name: str, head: Sequence[str], lines: Iterable[str]) -> Table | None:
    """None if the first lines are of neither."""
    start = "".join(head[:40])[:1000]
    if _INFLUX.match(start.lstrip()):
        return _as_table(name, list(_influx(name, lines)), "line")
    if _PROMETHEUS.match(start):
        return _as_table(name, list(_prometheus(name, "".join(lines))), "sample")
    return None


def _as_table(name: str, records: list[_Record], place: str) -> Table:
    header = list(dict.fromkeys(key for keys in dict.fromkeys(tuple(row) for _, row in records) for key in keys))

    def batches() -> Iterator[Batch]:
        size = rows_a_batch(len(header))
        for part in (records[start : start + size] for start in range(0, len(records), size)):
            yield Batch([[row.get(key, "") for _, row in part] for key in header], [number for number, _ in part])

    table = Table(name, header, batches(), [], place)
    table.is_series = "_field" in header or "metric" in header
    return table


def _influx(name: str, lines: Iterable[str]) -> Iterator[_Record]:
    """Each table has annotations and a header of its own."""
    header: list[str] = []
    reader = csv.reader(lines)
    for row in reader:
        if not "".join(row).strip() or row[0].startswith("#"):
            continue
        if row[1:3] in (["result", "table"], ["error", "reference"]) or not header:
            header = row
        elif header[1] == "error":
            raise InputError(f"{name} holds InfluxDB's error in place of rows: {row[1]}.")
        elif len(row) != len(header):
            raise InputError(f"{name}, line {reader.line_num}, has {len(row)} cells under {len(header)} names.")
        else:
            named = dict(zip(header, row, strict=True))
            kept = {key: cell for key, cell in named.items() if key not in _BOOKKEEPING}
            yield reader.line_num, ({"_field": kept["_field"]} if "_field" in kept else {}) | kept


def _prometheus(name: str, text: str) -> Iterator[_Record]:
    try:
        answer: Any = json.loads(text)
        if answer.get("status") == "error":
            raise InputError(f"{name} holds Prometheus's error in place of rows: {answer.get('error')}.")
        data = answer.get("data", answer)
        if data["resultType"] != "matrix":
            raise InputError(f"{name} answers an instant query, which has one time; ask /api/v1/query_range.")
        for series in data["result"]:
            labels = {
                key if key not in ("time", "value", "metric") else f"{key} label": str(text)
                for key, text in series["metric"].items()
            }
            labels = {"metric": labels.pop("__name__", "value")} | labels
            for number, (time, value) in enumerate(series["values"]):
                yield number, labels | {"time": str(time), "value": "" if value in _NO_VALUE else str(value)}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{name} is not a whole answer of Prometheus's: {error!r}.") from None
