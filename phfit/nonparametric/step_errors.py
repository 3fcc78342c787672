"""The errors of Aalen-Johansen curves, as the data's weights and clusters call for."""

import numpy as np

from phfit._types import Array
from phfit.data.observations import Observations
from phfit.nonparametric.step_influence import Rows, Variances, jackknife
from phfit.numerics.aalen_johansen import Estimate, standard_errors


def rows_of(data: Observations, group: Array) -> Rows:
    """The observations as the kernels take them."""
    return Rows(data.upper, data.cause, data.weight, data.entry, group)


def step_errors(data: Observations, found: Estimate) -> tuple[Array, Array, Variances | None]:
    """The errors of the incidences and of the survival and, if robust, all the variances."""
    if not data.robust:
        return *standard_errors(found), None
    variances = jackknife(found, rows_of(data, data.independent_groups()[0]))
    errors = np.sqrt(variances.curve)
    return errors[:, :-1], errors[:, -1], variances
