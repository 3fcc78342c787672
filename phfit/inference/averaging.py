"""Errors of a weighted combination of fits, which allow for the choice among them."""

import numpy as np

from phfit._types import Array


def combined_errors(weights: Array, values: Array, errors: Array) -> Array:
    """The standard error of a weighted mean, from each fit's value and error along the first axis.

    Each fit's distance from the mean counts as its bias (Buckland, Burnham and Augustin).
    """
    with np.errstate(invalid="ignore"):
        gaps = values - np.tensordot(weights, values, 1)
        combined = np.tensordot(weights, np.hypot(errors, gaps), 1)
    return np.where(np.isnan(combined), np.inf, combined)
