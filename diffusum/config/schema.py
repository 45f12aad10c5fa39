"""The file's JSON Schema, for editors. `python -m diffusum.config.schema` writes the published copy anew."""

import json
from pathlib import Path
from typing import Any

import msgspec

from diffusum.config.checks import ARL_RANGE
from diffusum.config.file import Config

PUBLISHED = Path(__file__).with_name("diffusum.schema.json")


def generate() -> str:
    (root,), definitions = msgspec.json.schema_components([Config], ref_template="#/definitions/{name}")
    definitions["Source"] |= {"minProperties": 1, "maxProperties": 1}
    definitions["Watch"]["properties"]["arl"] |= {"minimum": ARL_RANGE[0], "maximum": ARL_RANGE[1]}
    definitions["Watch"]["properties"]["pages_per_week"] |= {"exclusiveMinimum": 0}
    top = {"$schema": "http://json-schema.org/draft-07/schema#"} | definitions.pop(root["$ref"].rpartition("/")[2])
    return json.dumps(_as_read(top | {"title": "diffusum.yaml", "definitions": definitions}), indent=2) + "\n"


def _as_read(schema: Any) -> Any:
    """The reader takes a number or a boolean for text, and a key with nothing after it for an empty list or mapping."""
    if isinstance(schema, list):
        return list(map(_as_read, schema))
    if not isinstance(schema, dict):
        return schema
    wider = {"string": ["string", "number", "boolean"], "array": ["array", "null"], "object": ["object", "null"]}
    return {key: wider.get(value, value) if key == "type" else _as_read(value) for key, value in schema.items()}


if __name__ == "__main__":
    PUBLISHED.write_text(generate(), encoding="utf-8")
