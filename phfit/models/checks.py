"""Checking a model's arguments, and keeping it unchanged."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._limits import MAX_GRID
from phfit._text import listed
from phfit._types import Array
from phfit.io.columns import is_duration, numbers


def as_times(times: ArrayLike, time_unit: str | None = None) -> Array:
    """Times at which to evaluate a curve, as a float vector."""
    given = np.atleast_1d(np.asarray(times))
    if given.ndim == 1 and given.dtype.kind in "mO" and is_duration(series := pd.Series(given)):
        if time_unit is None:
            raise DataError("The model's unit of time is not known, so give the times as numbers.")
        given = numbers(series, time_unit)
    if given.ndim != 1 or given.dtype.kind in "Mc":
        raise DataError("Give the times first, as one number or a flat sequence of numbers.")
    try:
        values = given.astype(float)
    except (TypeError, ValueError):
        raise DataError(f"The times must be numbers; got {listed(given, 3)}.") from None
    if (bad := ~(values >= 0)).any():
        raise DataError(f"The times must not be negative or missing; got {listed(values[bad], 3)}.")
    return values


def checked_array(values: ArrayLike, name: str) -> Array:
    """A finite float copy of a model's argument."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a rectangular array of numbers.") from None
    if not np.isfinite(array).all():
        raise ModelError(f"{name} must hold finite numbers only.")
    return array


def checked_law(values: ArrayLike, name: str) -> Array:
    """Probabilities that sum to 1 along the last axis, rid of rounding error."""
    array = np.atleast_1d(checked_array(values, name))
    if (array < -1e-12).any():
        raise ModelError(f"{name} must not be negative; the smallest entry is {array.min():g}.")
    array = np.maximum(array, 0)
    sums = array.sum(axis=-1, keepdims=True)
    if (wrong := np.flatnonzero(np.abs(sums - 1) > 1e-4)).size:
        which = f"Each row of {name}" if array.ndim > 1 else name
        row = f"row {wrong[0]}" if array.ndim > 1 else "it"
        raise ModelError(f"{which} must sum to 1, but {row} sums to {sums.flat[wrong[0]]:.10g}.")
    return array / np.where(np.abs(sums - 1) > 1e-14, sums, 1.0)


def at_most_one(incidence: Array) -> Array:
    """Incidences whose sum over the last axis is not carried past 1 by rounding."""
    total = incidence.sum(axis=-1, keepdims=True)
    return incidence / np.where(total > 1, total * (1 + 1e-15), 1.0)


class Frozen:
    """Attributes are set once, by ``_freeze``."""

    def _freeze(self, **attributes: object) -> None:
        for value in attributes.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(attributes)

    def __setstate__(self, state: dict[str, object]) -> None:
        self._freeze(**state)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable; build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


def grid_size(longest: float) -> int:
    """The number of whole times from 0 to the longest, within the limit."""
    if longest >= MAX_GRID:
        raise ModelError(
            f"A time of {longest:g} steps is above the limit of {MAX_GRID:,} for a discrete model. "
            "Use a coarser unit of time, or a continuous model."
        )
    return int(longest) + 1
