"""Errors of a weighted combination of fits, which allow for the choice among them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.inference.information import table_of
from phfit.models.parameters import EFFECT, Parameter


def combined_errors(weights: Array, values: Array, errors: Array) -> Array:
    """The standard error of a weighted mean, from each fit's value and error along the first axis.

    Each fit's distance from the mean counts as its bias (Buckland, Burnham and Augustin).
    """
    with np.errstate(invalid="ignore"):
        gaps = values - np.tensordot(weights, values, 1)
        combined = np.tensordot(weights, np.hypot(errors, gaps), 1)
    return np.where(np.isnan(combined), np.inf, combined)


def combined_table(
    weights: Array, parameters: Sequence[list[Parameter]], tables: Sequence[pd.DataFrame]
) -> pd.DataFrame:
    """The effects of covariates, which all the fits have, averaged over them."""
    effects = [parameter for parameter in parameters[0] if parameter.scale == EFFECT]
    names = [effect.name for effect in effects]
    values, errors = (np.array([t.loc[names, key] for t in tables]) for key in ("estimate", "se"))
    means = [
        effect._replace(value=mean) for effect, mean in zip(effects, weights @ values, strict=True)
    ]
    if not means:
        return tables[0].iloc[:0]
    return table_of(means, combined_errors(weights, values, errors))
