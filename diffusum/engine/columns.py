"""A table as a model reads it: which columns are its features, and which names the source of each row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from diffusum.bundle.manifest import AUTO_HASH, Manifest, ModelCard, Reading
from diffusum.tables import Chunk, Hints, Table
from diffusum.tables.long import widened
from diffusum.tables.ordering import in_order
from diffusum.tables.table import ABSENT

EMPTY, TOO_FEW = "empty", "too few values"  # why training left out a column of numbers


def with_sparse_columns(trained: Manifest | ModelCard) -> list[str]:
    """The features, and among them the columns that were too sparse to train on, which a row may still have."""
    unused = trained.training.unused_columns
    return [name for name in trained.columns if name in trained.features or unused.get(name) in (EMPTY, TOO_FEW)]


def with_trained(hints: Hints, trained: Manifest | ModelCard | None) -> Hints:
    """What the user says now, and else what was said in training."""
    if trained is None:
        return hints
    reading = trained.reading
    return replace(hints, timezone=hints.timezone or reading.timezone, missing=[*reading.missing, *hints.missing])


def located(
    table: Table,
    features: Sequence[str],
    layouts: Sequence[Sequence[str]],
    reading: Reading,
    by: int | None,
    any_of: bool = False,
) -> list[int]:
    """Where a model's features are. The table is told to read them as they were read in training.

    A table without a header has one of the `layouts`, or the features alone.
    With `any_of`, a table that names some of them may lack the rest.
    """
    optional = [name for name, column in reading.columns.items() if column.optional]
    optional = (
        list(features)
        if any_of and table.header and any(table.find(name) is not None for name in features)
        else optional
    )
    found = table.locate(features, layouts[0], by, optional, layouts[1:])
    for name, j in zip(features, found, strict=True):
        if j != ABSENT and (column := reading.columns.get(name)):
            if column.kind == "category":
                table.numbers.labels[j] = {}
            if column.unit is not None:
                table.numbers.units[j] = column.unit
    if table.hints.day_first is None:
        table.clock = replace(table.clock, day_first=reading.day_first)
    if table.hints.time is None and reading.time and table.find(reading.time) is not None:
        table.take_times_from(reading.time)
    return found


@dataclass(frozen=True)
class Columns:
    table: Table
    features: list[int]
    by: int | None
    other_numbers: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        table: Table,
        trained: Manifest | ModelCard | None,
        by: str | None,
        ignore: Sequence[str] = (),
        named: bool = False,
    ) -> "Columns":
        """With nothing `trained`, every column of numbers is a feature.

        Unless the rows are `named` as one stream, a model's own `by` column splits them.
        """
        trained_by = trained.baseline.by if trained and not named else None
        table.trained_spacing_s = trained.reading.spacing_s if trained else None
        table = widened(table, by or trained_by, trained.features if trained else ())
        source = table.source_column(by, trained_by)
        table.numbers.prefers_base_units = trained is None or trained.content_hash == AUTO_HASH
        if trained is None:
            features, unused = table.choose_features(ignore, source)
            if unwatched := [f"{name} ({why})" for name, why in unused.items() if why not in ("source", "time")]:
                table.notes.append(f"not watched: {', '.join(unwatched)}")
            return cls(table, features, source)
        layouts = trained.columns, with_sparse_columns(trained)
        features = located(table, trained.features, layouts, trained.reading, source, trained.content_hash == AUTO_HASH)
        taken = {*features, source, *table.padding, *table.time_columns(source, features), *map(table.find, ignore)}
        others = [j for j in range(len(table.names)) if j not in taken]
        if others:
            table.notes.append(f"not among the model's features: {', '.join(table.names[j] for j in others)}")
        return cls(table, features, source, [table.names[j] for j in others if table.why_unused(j, source) is None])

    @property
    def by_name(self) -> str | None:
        return None if self.by is None else self.table.names[self.by]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.table.names[j] for j in self.features)

    def chunks(self, also: Sequence[int] = ()) -> Iterator[Chunk]:
        """In the order of their times, but from a live pipe as they come."""
        chunks = self.table.chunks([*self.features, *also], self.by)
        return chunks if self.table.live else in_order(self.table, chunks)
