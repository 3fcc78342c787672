"""What the data say about parameters, where optima usually lie on the boundary."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from phfit._types import Array
from phfit.families.parameters import EFFECT, FREE, POSITIVE, PROBABILITY, UNDETERMINED, Parameter
from phfit.inference.bands import jacobian, normal_quantile
from phfit.numerics.quasi_newton import Objective, curvature

# A standard error above these says nothing: a factor of e**6 either way, or all of [0, 1].
_VAGUE = {POSITIVE: 3.0, PROBABILITY: 0.5, EFFECT: 3.0}


def _interval(parameter: Parameter, error: float, z: float) -> tuple[float, float]:
    value = parameter.value
    if parameter.scale == POSITIVE:
        return value * np.exp(-z * error / value), value * np.exp(z * error / value)
    if parameter.scale == PROBABILITY:
        angle, arm = np.arcsin(np.sqrt(value)), z * error / (2 * np.sqrt(value * (1 - value)))
        return np.sin(max(angle - arm, 0)) ** 2, np.sin(min(angle + arm, np.pi / 2)) ** 2
    return value - z * error, value + z * error


def parameter_table(
    parameters: Callable[[Array], list[Parameter]],
    objective: Objective,
    theta: Array,
    directions: Array,
) -> pd.DataFrame:
    """Estimates, with errors and 95% intervals from the observed information.

    The information is taken along ``directions``, which keep boundary parameters where they are.
    A direction that is flat or curves the wrong way gets a variance so large that whatever moves
    along it is marked as not determined.
    """
    information = curvature(objective, theta, directions)
    values, vectors = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
    factor = directions @ vectors / np.sqrt(np.maximum(values, 1e-8))
    slopes = jacobian(lambda x: np.array([p.value for p in parameters(x)]), theta, step=1e-6)
    rows, z = {}, normal_quantile(0.95)
    for parameter, error in zip(
        parameters(theta), np.linalg.norm(slopes @ factor, axis=1), strict=True
    ):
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


def score_covariance(scores: Array) -> Array:
    """A factor of the inverse of the scores' outer product, over all directions.

    Curves are identified even where parameters are not, and a parameter estimated on the boundary
    need not truly lie there. So no direction is held fixed, and the information is taken in the
    form that cannot be indefinite. A small ridge stands in for the directions that change nothing.
    """
    scores = np.nan_to_num(scores, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(scores.T @ scores)
    return vectors / np.sqrt(np.maximum(values, 0) + 1e-12 * values.max(initial=1.0))
