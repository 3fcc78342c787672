"""Parameters as they are reported and saved."""

from typing import NamedTuple

FREE, FIXED, UNDETERMINED = "", "fixed", "not determined"
AT_ZERO, AT_ONE, TIED, AT_BOUND = (
    f"boundary: {x}" for x in ("zero", "one", "tied", "at its bound")
)
POSITIVE, PROBABILITY, REAL, EFFECT = "positive", "probability", "real", "effect"


class Parameter(NamedTuple):
    """A reported parameter. ``unit`` is the spread of an effect's covariate."""

    name: str
    value: float
    scale: str
    status: str = FREE
    unit: float = 1.0
