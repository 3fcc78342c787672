"""Checking what users give: models, costs by cause, and laws over phases."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._text import listed
from phfit._types import Array, Label
from phfit.models.base import Model
from phfit.models.checks import checked_array, checked_law
from phfit.numerics.chains import stationary_law
from phfit.phase_type.model import PhaseType

ByCause = ArrayLike | Mapping[Label, ArrayLike]
"""Values in the order of the causes, or by their labels."""

Unit: TypeAlias = Mapping[str, object] | pd.Series | pd.DataFrame
"""One unit's covariates."""


@runtime_checkable
class Fit(Protocol):
    """A fitter, which can give the model of one unit."""

    def model_for(self, x: Unit | None, /) -> Model:
        """The plain model for None; a fit with covariates then raises a DataError."""


def as_model(model: Model | Fit) -> Model:
    """A model, also from a fitter that has one plain model."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type) or not isinstance(model, Fit):
        raise ModelError(f"Expected a model or a fitted fitter, got {type(model).__name__}.")
    try:
        return model.model_for(None)
    except DataError:
        raise ModelError(
            "This fit has covariates. Pass one unit's model: fit.model_for(x)."
        ) from None


def _in_cause_order(
    given: ByCause, model: Model, name: str, default: Array | None = None
) -> ArrayLike:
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
    return [values.get(cause, default) for cause in model.causes]  # type: ignore[return-value]


def by_cause(given: ByCause, model: Model, name: str) -> Array:
    """A number for each cause, from one number, a sequence, or a dict by label."""
    values = checked_array(_in_cause_order(given, model, name), name)
    if values.shape not in ((), (len(model.causes),)):
        raise ModelError(f"{name} must be one number, or one for each of {listed(model.causes)}.")
    return values * np.ones(len(model.causes))


def costs_by_cause(given: ByCause, model: Model, name: str) -> Array:
    """A cost for each cause, none of them negative."""
    if ((costs := by_cause(given, model, name)) < 0).any():
        raise ModelError(f"{name} must not be negative; got {costs.min():g}.")
    return costs


def law_matrix(given: ArrayLike, shape: tuple[int, int], name: str) -> Array:
    """A matrix of one shape whose rows are probabilities."""
    if (matrix := checked_array(given, name)).shape != shape:
        raise ModelError(f"{name} must have the shape {shape}; its shape is {matrix.shape}.")
    return checked_law(matrix, name)


def phase_laws(given: ByCause | None, model: PhaseType, name: str) -> Array:
    """A law over the phases for each cause. Causes that are not named get the initial law."""
    rows = _in_cause_order({} if given is None else given, model, name, model.initial)
    return law_matrix(rows, (len(model.causes), model.n_phases), name)


def positive(value: object, name: str) -> float:
    """A finite positive number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ModelError(f"{name} must be a finite positive number; got {value!r}.")
    return float(value)


def phase_set(given: int | Sequence[int], count: int) -> Array:
    """A mask, from a number of first phases or a list of row numbers."""
    rows = range(given) if isinstance(given, int | np.integer) and given >= 0 else given
    if not isinstance(rows, Iterable) or not all(
        isinstance(row, Integral) and not isinstance(row, bool) and 0 <= int(row) < count
        for row in rows
    ):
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
