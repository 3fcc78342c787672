"""What the data say about parameters, where optima usually lie on the boundary."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr

from phfit._types import Array
from phfit.inference.bands import jacobian, normal_quantile
from phfit.models.family import Searchable
from phfit.models.parameters import (
    EFFECT,
    FREE,
    POSITIVE,
    PROBABILITY,
    REAL,
    UNDETERMINED,
    Parameter,
)
from phfit.numerics.quasi_newton import Objective, curvature

# A standard error above these says nothing: a factor of e**6 either way, or all of [0, 1].
_VAGUE = {POSITIVE: 3.0, PROBABILITY: 0.5, EFFECT: 3.0, REAL: np.inf}
_COLUMNS = ["estimate", "se", "lower", "upper"]


def _interval(parameter: Parameter, error: float, z: float) -> tuple[float, float]:
    value = parameter.value
    if parameter.scale == POSITIVE:
        return value * np.exp(-z * error / value), value * np.exp(z * error / value)
    if parameter.scale == PROBABILITY:
        if value in (0, 1):
            return value, value
        angle, arm = np.arcsin(np.sqrt(value)), z * error / (2 * np.sqrt(value * (1 - value)))
        return np.sin(max(angle - arm, 0)) ** 2, np.sin(min(angle + arm, np.pi / 2)) ** 2
    return value - z * error, value + z * error


def information_factor(
    family: Searchable, likelihood: Objective, theta: Array
) -> tuple[Array, Array]:
    """A factor of theta's covariance, from the observed information, and which columns are flat.

    The information is taken along the directions that keep boundary parameters where they are. One
    that is flat or curves the wrong way gets a variance so large that whatever moves along it is
    marked as not determined.
    """
    directions, prior = family.directions(theta), family.prior_factor(theta)
    information = curvature(likelihood, theta, directions)
    information += (prior @ directions).T @ (prior @ directions)
    values, vectors = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
    return directions @ vectors / np.sqrt(np.maximum(values, 1e-8)), values <= 1e-8


def sandwich(factor: Array, score_products: Array) -> Array:
    """A factor of V M V, where V = factor @ factor.T and M is the scores' sum of products."""
    values, vectors = np.linalg.eigh(factor.T @ score_products @ factor)
    return factor @ vectors * np.sqrt(np.maximum(values, 0))


def parameter_table(
    parameters: Callable[[Array], list[Parameter]], theta: Array, factor: Array
) -> pd.DataFrame:
    """Estimates, with errors and 95% intervals, where theta's covariance is factor @ factor.T."""
    slopes = jacobian(lambda x: np.array([p.value for p in parameters(x)]), theta, step=1e-6)
    return table_of(parameters(theta), np.linalg.norm(slopes @ factor, axis=1))


def table_of(parameters: list[Parameter], errors: Array) -> pd.DataFrame:
    """The summary of parameters with these standard errors."""
    if not parameters:
        empty = pd.DataFrame(np.empty((0, 4)), pd.Index([], name="parameter"), _COLUMNS)
        return empty.assign(status=np.empty(0, dtype=object))
    rows, z = {}, normal_quantile(0.95)
    for parameter, error in zip(parameters, errors, strict=True):
        status, size = parameter.status, parameter.value if parameter.scale == POSITIVE else 1
        if status == FREE and not error * parameter.unit < _VAGUE[parameter.scale] * size:
            status = UNDETERMINED
        error = error if status == FREE else np.nan
        limits = _interval(parameter, error, z) if status == FREE else (np.nan, np.nan)
        row = {"estimate": parameter.value, "se": error, "lower": limits[0], "upper": limits[1]}
        if parameter.scale == EFFECT:
            with np.errstate(over="ignore"):
                ratios = np.exp([parameter.value, *limits])
            row |= dict(zip(("ratio", "ratio_lower", "ratio_upper"), ratios, strict=True))
            row["p"] = 2 * ndtr(-abs(parameter.value) / error)
        rows[parameter.name] = row | {"status": status}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter").loc[list(rows)]
    return table[[*table.columns.drop("status"), "status"]]


def with_open_ends(
    table: pd.DataFrame, limits: Mapping[str, tuple[float, float, float]]
) -> pd.DataFrame:
    """A summary in which some effects have no error, but a lower and upper limit and a p-value."""
    table = table.copy()
    for name, (lower, upper, p) in limits.items():
        with np.errstate(over="ignore"):
            numbers = np.nan, lower, upper, np.exp(lower), np.exp(upper), p
        table.loc[name, ["se", "lower", "upper", "ratio_lower", "ratio_upper", "p"]] = numbers
        table.loc[name, "status"] = UNDETERMINED
    return table
