"""The stopping rule for each kind of baseline."""

from typing import Literal

from diffusum.detectors.cusum import Cusum
from diffusum.detectors.rule import StoppingRule
from diffusum.detectors.self_scaling.rule import SelfScaling

Kind = Literal["shared", "own", "moving"]
# A stream stores its kind's position here, so add at the end.
RULES: dict[Kind, type[StoppingRule]] = {"shared": Cusum, "own": Cusum, "moving": SelfScaling}
