"""Sizes beyond which work is refused at once. docs/limits.md gives the reasons."""

from numbers import Integral

from phfit._errors import ModelError

MAX_CAUSES = 50
MAX_FITTED_PHASES = 100
MAX_FITTED_STATES = 20
MAX_MODEL_STATES = 1000
MAX_PERMUTED_PHASES = 8
MAX_GRID = 2**20
MAX_DISCRETE_FIT = 2000
MAX_COEFFICIENTS = 200
MAX_GROUPS = 12


def whole_number(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    """Return a count as an int, or refuse it by name."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise ModelError(f"{name} is {value}, above the limit of {most}.")
    return int(value)
