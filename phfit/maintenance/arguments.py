"""Checking what users give by cause: costs, and laws over phases."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import ModelError
from phfit._text import listed
from phfit._types import Array
from phfit.models.base import Model, checked_array, checked_law
from phfit.numerics.chains import stationary_law


def as_model(model: Any) -> Model:
    """A model, also from a fitter that has one plain model."""
    if getattr(getattr(model, "_result", None), "covariates", None) is not None:
        raise ModelError("This fit has covariates. Pass one unit's model: fit.model_for(x).")
    model = getattr(model, "model_", model)
    if not isinstance(model, Model):
        raise ModelError(f"Expected a model or a fitted fitter, got {type(model).__name__}.")
    return model


def _in_cause_order(given: Any, model: Model, name: str, default: Any = None) -> Any:
    if isinstance(given, pd.DataFrame) and not given.index.equals(pd.RangeIndex(len(given))):
        given = dict(zip(given.index, given.to_numpy(), strict=True))
    if not isinstance(given, Mapping | pd.Series):
        return given
    values = dict(given.items())
    if strange := [label for label in values if label not in model.causes]:
        raise ModelError(
            f"{name} names {listed(strange)}, but the causes are {listed(model.causes)}."
        )
    if default is None and (absent := [cause for cause in model.causes if cause not in values]):
        raise ModelError(f"{name} has no value for {listed(absent)}.")
    return [values.get(cause, default) for cause in model.causes]


def by_cause(given: Any, model: Model, name: str) -> Array:
    """A number for each cause, from one number, a sequence, or a dict by label."""
    values = checked_array(_in_cause_order(given, model, name), name)
    if values.shape not in ((), (len(model.causes),)):
        raise ModelError(f"{name} must be one number, or one for each of {listed(model.causes)}.")
    return values * np.ones(len(model.causes))


def law_matrix(given: Any, shape: tuple[int, int], name: str) -> Array:
    """A matrix of one shape whose rows are probabilities."""
    if (matrix := checked_array(given, name)).shape != shape:
        raise ModelError(f"{name} must have the shape {shape}; its shape is {matrix.shape}.")
    return checked_law(matrix, name)


def phase_laws(given: Any, model: Any, name: str) -> Array:
    """A law over the phases for each cause. Causes that are not named get the initial law."""
    rows = _in_cause_order({} if given is None else given, model, name, model.initial)
    return law_matrix(rows, (len(model.causes), model.n_phases), name)


def positive(value: Any, name: str) -> float:
    """A finite positive number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ModelError(f"{name} must be a finite positive number; got {value!r}.")
    return float(value)


def phase_set(given: Any, count: int) -> Array:
    """A mask, from a number of first phases or a list of row numbers."""
    rows = range(given) if isinstance(given, Integral) and int(given) >= 0 else given
    try:
        valid = all(
            isinstance(row, Integral) and not isinstance(row, bool) and 0 <= int(row) < count
            for row in rows
        )
    except TypeError:
        valid = False
    if not valid:
        raise ModelError(
            f"Give a number of first phases, up to {count}, or a list of rows from 0 to "
            f"{count - 1}; got {given!r}."
        )
    return np.isin(np.arange(count), list(rows))


def unique_stationary_law(transitions: Array, what: str) -> Array:
    """The stationary law, or an error if there are several."""
    if (law := stationary_law(transitions)) is None:
        raise ModelError(
            f"{what} has no unique stationary law: it can be trapped in more than one set of "
            "states, so the long run depends on chance or on the start. Let those sets communicate."
        )
    return law
