"""A command's arguments, many at once. Packing them one by one would cost a fleet more than its detection."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import hiredis
import numpy as np
from numpy.typing import NDArray

_pack: Callable[[tuple[Any, ...]], bytes] = hiredis.pack_command


class Packed(NamedTuple):
    """So many arguments, in Redis's protocol."""

    size: int
    content: bytes

    @classmethod
    def of(cls, arguments: Sequence[Any]) -> "Packed":
        # hiredis splits its first argument at blanks, as for a command of two words.
        head = len(b"*%d\r\n$1\r\n-\r\n" % (len(arguments) + 1))
        return cls(len(arguments), _pack((b"-", *arguments))[head:])

    @classmethod
    def of_columns(cls, *columns: NDArray[Any]) -> "Packed":
        """The first item of each array, then the second of each, and so on. All of one array have one size."""
        parts = [
            (b"$%d\r\n" % column.itemsize, column.view(np.uint8).reshape(len(column), column.itemsize))
            for column in columns
        ]
        row = b"".join(prefix + bytes(cells.shape[1]) + b"\r\n" for prefix, cells in parts)
        table, at = np.frombuffer(bytearray(row * len(columns[0])), np.uint8).reshape(-1, len(row)), 0
        for prefix, cells in parts:
            table[:, at + len(prefix) : (at := at + len(prefix) + cells.shape[1])] = cells
            at += 2
        return cls(len(table) * len(columns), table.tobytes())

    def each(self) -> list[bytes]:
        reader = hiredis.Reader()
        reader.feed(b"*%d\r\n%s" % self)
        arguments: list[bytes] = reader.gets()
        return arguments


def as_command(arguments: Sequence[Any]) -> bytes:
    """The last arguments may be Packed."""
    packed = 0
    while type(arguments[-1 - packed]) is Packed:
        packed += 1
    if not packed:
        return _pack(tuple(arguments))
    parts = [Packed.of(arguments[:-packed]), *arguments[-packed:]]
    return b"".join([b"*%d\r\n" % sum(part.size for part in parts), *[part.content for part in parts]])


def unpacked(arguments: Sequence[Any]) -> list[Any]:
    return [one for argument in arguments for one in (argument.each() if type(argument) is Packed else [argument])]
