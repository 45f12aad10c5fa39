"""Commands in Redis's protocol. A fleet's commit has thousands of arguments, which hiredis packs three times slower."""

from collections.abc import Callable
from typing import Any

import hiredis

_MANY = 64
_MOST_REMEMBERED = 4096
_pack: Callable[[tuple[Any, ...]], bytes] = hiredis.pack_command


class _Prefixes(dict[int, bytes]):
    """What goes between two arguments, by the length of the second."""

    def __missing__(self, size: int) -> bytes:
        prefix = b"\r\n$%d\r\n" % size
        return self.setdefault(size, prefix) if size < _MOST_REMEMBERED else prefix


_prefix = _Prefixes().__getitem__


def packed(command: tuple[Any, ...]) -> bytes:
    """The first arguments may be text or numbers. It is quick if all the others are bytes."""
    first, rest = command[:_MANY], command[_MANY:]
    if rest:
        try:
            parts = [b"*%d\r\n%s" % (len(command), _pack(first).partition(b"\r\n")[2][:-2])] * (2 * len(rest) + 2)
            parts[1:-1:2], parts[2::2], parts[-1] = map(_prefix, map(len, rest)), rest, b"\r\n"
            return b"".join(parts)
        except TypeError:
            pass
    return _pack(command)
