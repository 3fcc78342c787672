"""The kinds of curve that a fit may be asked for, and the limits that suit each."""

import numpy as np

from phfit._types import Array
from phfit.inference.bands import positive_limits, probability_limits
from phfit.models.regression import KINDS, Request
from phfit.models.time_lost import AREAS, horizons

OF_CAUSES = (*KINDS, *AREAS)
OF_STATES = {
    "state_probabilities": ("survival", "cumulative_incidence"),
    "time_in_state": ("restricted_mean_life", "time_lost"),
    "visits": (None, "cumulative_incidence"),
    "first_passage": (None, "cumulative_incidence"),
}
"""Each with what it is, where units have one origin: for that state, and for the causes."""

RATES = ("hazard", "subdensity")
MONOTONE = ("cumulative_incidence", "survival", "first_passage")
DURATIONS = (*AREAS, "time_in_state")


def most_of(request: Request) -> Array | float:
    """The greatest value that a curve can have."""
    if request.kind in DURATIONS:
        return np.maximum(horizons(request), 1e-300)
    return np.inf if request.kind in (*RATES, "visits") else 1.0


def limits_of(request: Request, estimate: Array, errors: Array, level: float) -> dict[str, Array]:
    """A curve's lower and upper limits, on a scale that keeps them within its range."""
    if request.kind in (*RATES, "visits"):
        lower, upper = positive_limits(estimate, errors, level)
        return {"lower": lower, "upper": upper}
    most = most_of(request)  # as a share of its horizon, a duration is a probability
    lower, upper = probability_limits(estimate / most, errors / most, level)
    return {"lower": lower * most, "upper": upper * most}
