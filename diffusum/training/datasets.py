"""From tables to the samples that the trainer takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from diffusum.errors import InputError
from diffusum.tables import Table
from diffusum.training.samples import Samples


@dataclass(frozen=True)
class Normal:
    samples: Samples
    features: list[str]
    columns: list[str]
    unused: dict[str, str]
    """Why each column that is not a feature was left out."""

    def read_alike(self, tables: Sequence[Table]) -> Samples:
        return Samples.of([table.read(table.locate(self.features, self.columns)) for table in tables])


def read_normal(tables: Sequence[Table], ignore: Sequence[str]) -> Normal:
    """The first table decides the features; each table is one run."""
    first = tables[0]
    chosen, unused = first.choose_features(ignore)
    rows = first.read(chosen)
    filled = np.asarray(~np.isnan(rows).all(0))
    if not filled.any():
        raise InputError(f"{first.name} has no values.")
    unused |= {first.names[j]: "empty" for j, used in zip(chosen, filled, strict=True) if not used}
    features = [first.names[j] for j, used in zip(chosen, filled, strict=True) if used]
    runs = [rows if filled.all() else rows[:, filled]]
    for table in tables[1:]:
        located = table.locate(features, first.names)
        extra = [name for j, name in enumerate(table.names) if j not in located and name not in unused]
        unused |= dict.fromkeys(extra, f"not in {first.name}")
        runs.append(table.read(located))
    return Normal(Samples.of(runs), features, first.names, unused)
