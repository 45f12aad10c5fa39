"""State by name. A stream's state is one row of 8-byte words, so that many streams make one contiguous array.

Each stage declares its records with `struct`, and says in `Section`s how many it needs. A `Schema` lays the sections
end to end, and a kernel sees its own through `record` and `records`. A stage's tuning values are fields with defaults.
They are stored with the state, so a stream's rows replay alike after a default has changed.

States are stored. Any change to a struct or a section needs a new VERSION, and a reader of the old one in `compat`.
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from diffusum.core.arrays import Floats, compiled

VERSION = 3
NEW = -1  # in an order of features, for one that wasn't there before
Span = tuple[int, int]
Spans = Mapping[str, Span]
_Struct = TypeVar("_Struct")


def struct(declared: type[_Struct]) -> type[_Struct]:
    """Make a NumPy structured dtype of a class's fields. An array field is `Annotated[Floats, dtype, shape]`.

    The class stands for one record in type annotations, and is the dtype at run time.
    """
    fields = [(name, *getattr(kind, "__metadata__", [kind])) for name, kind in declared.__annotations__.items()]
    assert not any(hasattr(np.record, name) for name, *_ in fields), "a method of np.record would hide a field"
    defaults = {name: getattr(declared, name) for name, *_ in fields if hasattr(declared, name)}
    aligned = np.dtype(fields, align=True)
    formats, offsets = zip(*(aligned.fields or {}).values(), strict=True)
    padded: Any = {
        "names": aligned.names,
        "formats": formats,
        "offsets": offsets,
        "itemsize": -(-aligned.itemsize // 8) * 8,
    }
    return cast(type[_Struct], np.dtype((np.record, np.dtype(padded, align=True)), metadata=defaults))


class Section(NamedTuple):
    kind: Any
    length: int = 1
    per_feature: bool = False
    """Its items are equal shares, one for each feature in turn."""
    trained: bool = False
    """It belongs to one version of a model, and doesn't carry over to the next."""
    while_latched: bool = False
    """It is neither stored nor touched while no incident is open. Such sections come last."""


class Schema:
    def __init__(self, sections: Mapping[str, Section]) -> None:
        self.sections, self.at, self.size = sections, dict[str, Span](), 0
        for name, section in sections.items():
            words = np.dtype(section.kind).itemsize * section.length // 8
            self.at[name] = self.size, self.size + words
            self.size += words
        latched = [self.at[name][0] for name, section in sections.items() if section.while_latched]
        self.calm_size = min(latched, default=self.size)
        described = [(name, np.dtype(section.kind).descr, int(section.length)) for name, section in sections.items()]
        self.checksum = zlib.crc32(repr(described).encode())
        self._blank = np.zeros(self.size)
        for name in sections:
            _set_defaults(self.view(self._blank, name))

    def blank(self) -> Floats:
        """A row with every field at its default."""
        return self._blank.copy()

    def view(self, row: Floats, name: str) -> NDArray[Any]:
        """A section's items, for Python. Writing to them changes the row."""
        section = self.sections[name]
        return np.frombuffer(row.data, section.kind, section.length, 8 * self.at[name][0])

    def carry(self, row: Floats, old: Floats, before: "Schema", order: Sequence[int], trained: bool) -> None:
        """Copy into `row` what still holds of `old`. Feature j was `order[j]` there."""
        places, sources = np.array([(j, at) for j, at in enumerate(order) if at != NEW], np.int64).reshape(-1, 2).T
        for name in self.sections.keys() & before.sections.keys():
            section, items, earlier = self.sections[name], self.view(row, name), before.view(old, name)
            if section.per_feature and len(items):
                share = len(items) // len(order)
                items.reshape(-1, share)[places] = earlier.reshape(-1, share)[sources]
            elif len(items) == len(earlier) and (trained or not section.trained):
                items[:] = earlier


def _set_defaults(items: NDArray[Any]) -> None:
    for name in items.dtype.names or ():
        items[name] = dict[str, Any](items.dtype.metadata or {}).get(name, 0)
        _set_defaults(items[name])


@compiled
def floats(row: Floats, at: Span) -> Floats:
    return row[at[0] : at[1]]


@compiled
def records(row: Floats, at: Span, kind: type[_Struct]) -> Sequence[_Struct]:
    return row[at[0] : at[1]].view(kind)  # type: ignore[return-value]


@compiled
def record(row: Floats, at: Span, kind: type[_Struct]) -> _Struct:
    return records(row, at, kind)[0]
