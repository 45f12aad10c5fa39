"""A row may still have the columns that were too sparse to train on."""

import numpy as np
import pytest
from msgspec.structs import replace

from diffusum.bundle.manifest import AUTO_MANIFEST, Training
from diffusum.service.streams.rows import as_array, as_rows, fitted

MANIFEST = replace(
    AUTO_MANIFEST,
    content_hash="trained",
    features=["flow", "temp"],
    columns=["time", "flow", "lab", "spare", "temp"],
    training=Training(300, 1, 0, {}, [], {"time": "time", "lab": "too few values", "spare": "empty"}),
)


@pytest.mark.parametrize(
    "row",
    [[1, 2], [1, 7, 8, 2], [1, None, None, 2], {"flow": 1, "lab": None, "spare": "", "temp": 2}],
    ids=str,
)
def test_only_its_features_are_taken(row):
    np.testing.assert_array_equal(as_array([fitted(*as_rows([row] * 3), MANIFEST)], 2), [[1, 2]] * 3)
