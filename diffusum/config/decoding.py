"""Turns a tree of texts into structs, by the structs' own annotations."""

import difflib
import math
import re
from typing import Any

from msgspec import inspect

from diffusum.config.nodes import Entry, Mistake, Node, shown
from diffusum.core.urls import without_password

Path = tuple[str | int, ...]
"""The keys and positions that lead to a value."""

_NUMBER = re.compile(r"[+-]?([0-9]+(_[0-9]+)*\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NULLS = ("~", "null", "Null", "NULL")
_CURLY_QUOTES = ("“", "”", "‘", "’", "„")


class Decoder:
    def __init__(self, root: type) -> None:
        self._root = inspect.type_info(root)
        self.lines: dict[Path, int] = {}

    def decode(self, node: Node) -> Any:
        return self._value(Entry(node.line, node), self._root, ())

    def _value(self, entry: Entry, kind: inspect.Type, path: Path) -> Any:
        self.lines[path], node, kinds = entry.line, entry.node, _alternatives(kind)
        is_null = node.is_bare and node.value in _NULLS
        is_empty = is_null or (node.is_bare and not node.value)
        match kinds[0]:
            case inspect.StructType() as struct:
                return self._struct(self._entries(entry, is_empty, path), struct, path)
            case inspect.DictType(value_type=inner):
                entries = self._entries(entry, is_empty, path)
                return {key: self._value(one, inner, (*path, key)) for key, one in entries.items()}
            case inspect.ListType(item_type=inner):
                if isinstance(items := [] if is_empty else node.value, list):
                    return [self._value(Entry(one.line, one), inner, (*path, at)) for at, one in enumerate(items)]
                raise Mistake(entry.line, f"{_name(path)} must be a list: in [brackets], or with - before each item")
        if is_null and any(isinstance(one, inspect.NoneType) for one in kinds):
            return None
        return _scalar(entry, kinds, _name(path))

    @staticmethod
    def _entries(entry: Entry, is_empty: bool, path: Path) -> dict[str, Entry]:
        if isinstance(entry.node.value, dict):
            return entry.node.value
        if is_empty:
            return {}
        found = "a list" if isinstance(entry.node.value, list) else "one value"
        raise Mistake(entry.line, f"{_name(path)} must be keys with values, as in `key: value`, and not {found}")

    def _struct(self, entries: dict[str, Entry], struct: inspect.StructType, path: Path) -> Any:
        fields = {field.encode_name: field for field in struct.fields}
        for key, entry in entries.items():
            if key not in fields:
                raise Mistake(entry.line, self._unknown(key, list(fields), path))
        values = {fields[key].name: self._value(one, fields[key].type, (*path, key)) for key, one in entries.items()}
        for key, field in fields.items():
            if field.required and key not in entries:
                raise Mistake(self.lines[path], f"{_name(path)} needs `{key}`")
        return struct.cls(**values)

    def _unknown(self, key: str, known: list[str], path: Path) -> str:
        # Without a space after its colon a key runs on into its value, which may be a secret.
        word, colon, _ = key.partition(":")
        start = f"{shown(word)} is not a key of {_name(path)}"
        if colon and word in known:
            return f"`{word}:` needs a space after its colon"
        if (home := _home_of(word, self._root, "the file")) and not difflib.get_close_matches(word, known, 1, 0.8):
            return f"{start}; it belongs in {home}, so check its place and its indentation"
        if near := difflib.get_close_matches(word.lower(), known, 1):
            return f"{start}; did you mean `{near[0]}`?"
        return f"{start}, whose keys are {', '.join(known)}"


def _scalar(entry: Entry, kinds: list[inspect.Type], name: str) -> object:
    text, kind = entry.node.value, kinds[0]
    if not isinstance(text, str):
        raise Mistake(entry.line, f"{name} must be one value; put it in quotes if it starts with a bracket")
    if entry.node.is_bare and not text:
        raise Mistake(entry.line, f"{name} has no value; put it in quotes if it starts with #")
    if entry.node.is_bare and text.startswith(_CURLY_QUOTES):
        raise Mistake(entry.line, f'{name} is in curly quotes; use straight ones (")')
    if text != text.encode(errors="replace").decode():
        raise Mistake(entry.line, f"{name} has an escape that is no character")
    if any(isinstance(one, inspect.FloatType) for one in kinds) and _NUMBER.fullmatch(text.strip()):
        if math.isinf(number := float(text)):
            raise Mistake(entry.line, f"{name} is too large")
        return number
    if any(isinstance(one, inspect.StrType) for one in kinds):
        return text
    if isinstance(kind, inspect.BoolType) and text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    if isinstance(kind, inspect.LiteralType):
        if text in kind.values:
            return text
        wanted = "one of " + ", ".join(map(str, kind.values))
    else:
        wanted = "true or false" if isinstance(kind, inspect.BoolType) else "a number such as 0.95 or 10000"
    raise Mistake(entry.line, f"{name} must be {wanted}, not {shown(without_password(text))}")


def _alternatives(kind: inspect.Type) -> list[inspect.Type]:
    if isinstance(kind, inspect.Metadata):
        return _alternatives(kind.type)
    return (
        [one for part in kind.types for one in _alternatives(part)] if isinstance(kind, inspect.UnionType) else [kind]
    )


def _home_of(key: str, kind: inspect.Type, name: str) -> str | None:
    """Where in the file such a key may be."""
    match _alternatives(kind)[0]:
        case inspect.StructType(fields=fields):
            if any(field.encode_name == key for field in fields):
                return name
            return next(filter(None, (_home_of(key, one.type, f"`{one.encode_name}`") for one in fields)), None)
        case inspect.ListType(item_type=inner) | inspect.DictType(value_type=inner):
            return _home_of(key, inner, f"an item of {name}")
    return None


def _name(path: Path) -> str:
    if not path:
        return "the file"
    return f"an item of {_name(path[:-1])}" if isinstance(path[-1], int) else f"`{shown(path[-1])[1:-1]}`"
