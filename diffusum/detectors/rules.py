"""The stopping rule for each kind of baseline."""

from typing import Literal

from diffusum.detectors.cusum import Cusum
from diffusum.detectors.ranges.rule import Ranges
from diffusum.detectors.rule import StoppingRule

Kind = Literal["shared", "own", "moving"]
# A stream stores its kind's position here, so add at the end.
RULES: dict[Kind, type[StoppingRule]] = {"shared": Cusum, "own": Cusum, "moving": Ranges}
