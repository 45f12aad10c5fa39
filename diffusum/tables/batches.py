"""The pieces in which a table is read: its cells as they stand, and then its rows as numbers."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffusum.core.arrays import Floats, Ints
from diffusum.events import Time
from diffusum.tables import sources

Column = Sequence[str] | Floats

_CELLS_A_BATCH = 200_000


def rows_a_batch(width: int) -> int:
    return max(_CELLS_A_BATCH // max(width, 1), 500)


class Batch(NamedTuple):
    columns: Sequence[Column]
    places: Sequence[int]
    """Each row's line or position, for messages."""


class Chunk(NamedTuple):
    rows: Floats
    times: Sequence[Time] | None = None
    sources: Sequence[str] | None = None
    """The stream that each row belongs to, if a column says so."""
    seconds: Floats | None = None
    """What the times mean, where the table had more to tell it by than a model's clock has."""
    numbers: Ints | None = None
    """Each row's position in the table, if they were put in order."""

    @classmethod
    def joined(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        def join(parts: Sequence[Any]) -> Any:
            if isinstance(parts[0], np.ndarray):
                return np.concatenate(parts)
            return None if parts[0] is None else [item for part in parts for item in part]

        return chunks[0] if len(chunks) == 1 else cls(*map(join, zip(*chunks, strict=True)))

    def taken(self, positions: Sequence[int]) -> "Chunk":
        def take(part: Any) -> Any:
            return part[positions] if isinstance(part, np.ndarray) else part and [part[at] for at in positions]

        return Chunk(*map(take, self))

    def by_source(self) -> Iterator[tuple[str | None, Sequence[int], "Chunk"]]:
        """Each source, the positions of its rows, and those rows; or None and all the rows."""
        if self.sources is None:
            yield None, range(len(self.rows)), self
            return
        unnamed = self._replace(sources=None)
        for source, positions in sources.positions(self.sources).items():
            yield source, positions, unnamed.taken(positions)
