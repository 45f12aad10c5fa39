"""YAML as a tree of texts with their lines.

YAML's own typing is not used, since it reads `no` as false, `010` as 8, `1:30` as 90 and `1e6` as text.
The key that a value belongs to decides its type instead.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass

import yaml

MOST_BYTES = 1_000_000
MOST_DEPTH = 16
_LEAST_BYTES_A_VALUE = 2
_PLAIN_TAGS = (None, "!", *(f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "map", "seq")))
_QUOTE = "put a value in quotes if it starts with * or has ${…}, brackets, or a colon before a space"


class Mistake(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


@dataclass
class Node:
    line: int
    value: "str | list[Node] | dict[str, Entry]"
    is_bare: bool = False
    """Whether it is a text without quotes."""
    size: int = _LEAST_BYTES_A_VALUE
    """With its aliases written out."""


@dataclass
class Entry:
    line: int
    """That of its key."""
    node: Node


def parse(content: bytes) -> Node:
    text = _decoded(content)
    try:
        events, root = yaml.parse(text, yaml.BaseLoader), None
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                node = _node(event, events, {}, 1)
                if root and node.value:
                    raise Mistake(node.line, "a second document starts here; remove the --- before it")
                root = root or (node if node.value else None)
    except yaml.MarkedYAMLError as error:
        raise _syntax_mistake(error, text) from None
    except yaml.reader.ReaderError as error:
        raise Mistake(text.count("\n", 0, error.position) + 1, "it has a control character") from None
    return root or Node(1, {})


def _decoded(content: bytes) -> str:
    """Windows PowerShell writes UTF-16."""
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        raise Mistake(content.count(b"\n", 0, error.start) + 1, "this is not UTF-8; save the file as that") from None


def _syntax_mistake(error: yaml.MarkedYAMLError, text: str) -> Mistake:
    """PyYAML's own message quotes the line, which may hold a secret."""
    problem, context = error.problem or "", error.context or ""
    line, start = (mark.line + 1 if mark else 1 for mark in (error.problem_mark, error.context_mark))
    for near, content in enumerate(text.split("\n")[:line], 1):
        if near >= line - 1 and re.search("(^ *-?|:)\xa0", content):  # as pasted from a web page
            return Mistake(near, "it has a no-break space, where YAML needs a plain one")
    if "'\\t'" in problem:
        return Mistake(line, "it has a tab, where YAML allows only spaces")
    if "quoted scalar" in context and "escape" in problem:
        return Mistake(line, "a backslash between double quotes starts an escape; use single quotes")
    if "quoted scalar" in context:
        return Mistake(start, "a quote is never closed")
    if "an alias" in context:
        return Mistake(start, "* starts an alias; put a glob in quotes")
    if "simple key" in context:
        return Mistake(start, "a key needs a colon and a space after it")
    if "flow" in context and start != line:
        return Mistake(start, f"a bracket here is not closed, or line {line} is not YAML ({problem})")
    return Mistake(line, f"this is not YAML ({problem}); check the indentation, and {_QUOTE}")


def _node(event: yaml.Event, events: Iterator[yaml.Event], anchors: dict[str, Node], depth: int) -> Node:
    assert isinstance(event, yaml.NodeEvent)
    line = event.start_mark.line + 1 if event.start_mark else 1
    if isinstance(event, yaml.AliasEvent):
        if event.anchor not in anchors:
            raise Mistake(line, "* starts an alias, and there is no such anchor before it; put a glob in quotes")
        return anchors[event.anchor]
    if getattr(event, "tag", None) not in _PLAIN_TAGS:
        raise Mistake(line, "! starts a tag, and none is supported; put the value in quotes")
    if isinstance(event, yaml.ScalarEvent):
        node = Node(line, event.value, not event.style, len(event.value) + _LEAST_BYTES_A_VALUE)
    elif depth > MOST_DEPTH:
        raise Mistake(line, f"it is nested more than {MOST_DEPTH} deep")
    else:
        children, size = [], _LEAST_BYTES_A_VALUE
        while not isinstance(inner := next(events), yaml.CollectionEndEvent):
            children.append(_node(inner, events, anchors, depth + 1))
            if (size := size + children[-1].size) > 2 * MOST_BYTES:
                raise Mistake(line, f"with its aliases written out, this is over {2 * MOST_BYTES:,} bytes")
        node = Node(line, _entries(children) if isinstance(event, yaml.MappingStartEvent) else children, size=size)
    if event.anchor:
        anchors[event.anchor] = node
    return node


def _entries(children: list[Node]) -> dict[str, Entry]:
    """A mapping's own keys come first, and win over those that `<<` merges in."""
    own, merged = dict[str, Entry](), list[Node]()
    for key, node in zip(children[::2], children[1::2], strict=True):
        if not isinstance(key.value, str):
            raise Mistake(key.line, f"a key must be text; {_QUOTE}")
        if key.value in own:
            raise Mistake(key.line, f"{shown(key.value)} is given twice, first on line {own[key.value].line}")
        if key.value == "<<" and key.is_bare:
            merged += node.value if isinstance(node.value, list) else [node]
        else:
            own[key.value] = Entry(key.line, node)
    for node in merged:
        if not isinstance(node.value, dict):
            raise Mistake(node.line, "<< merges only keys with their values")
        own |= {key: entry for key, entry in node.value.items() if key not in own}
    return own


def shown(text: str) -> str:
    return repr(text if len(text) <= 60 else f"{text[:60]}…")
