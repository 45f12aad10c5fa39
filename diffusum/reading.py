"""A table as a model reads it: which columns are its features, and which names the source of each row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from diffusum.errors import InputError
from diffusum.models.auto import auto_model, is_auto
from diffusum.models.model import Model
from diffusum.tables import Chunk, Table


@dataclass(frozen=True)
class Reading:
    table: Table
    model: Model
    features: list[int]
    by: int | None

    @classmethod
    def of(
        cls, table: Table, model: Model | None, by: str | None, ignore: Sequence[str] = (), named: bool = False
    ) -> "Reading":
        """Without a model, the built-in one takes every column of numbers.

        Unless the rows are `named` as one stream, a model's own `by` column splits them.
        """
        source = table.source_column(by, model.manifest.baseline.by if model and not named else None)
        if model is None:
            features, unused = table.choose_features(ignore, source)
            if unused := {name: why for name, why in unused.items() if why != "source"}:
                table.notes.append(f"not watched: {', '.join(f'{name} ({why})' for name, why in unused.items())}")
            return cls(table, auto_model(tuple(table.names[j] for j in features)), features, source)
        features = table.locate(model.manifest.features, model.manifest.columns, source)
        others = [j for j in range(len(table.names)) if j not in features and j != source]
        if is_auto(model) and (extra := [table.names[j] for j in others if table.why_unused(j, source) is None]):
            raise InputError(
                f"{table.name} has the column {extra[0]!r}, which this stream's first row did not; "
                f"its features are {', '.join(model.manifest.features)}."
            )
        if others:
            table.notes.append(f"not among the model's features: {', '.join(table.names[j] for j in others)}")
        return cls(table, model, features, source)

    def chunks(self, also: Sequence[int] = ()) -> Iterator[Chunk]:
        return self.table.chunks([*self.features, *also], self.by)
