"""The Aalen-Johansen estimate of one sample, with its errors and areas."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from phfit._types import Array
from phfit.data.description import Description
from phfit.data.observations import Observations
from phfit.models.checks import at_most_one
from phfit.models.steps import step_values
from phfit.models.time_lost import require_finite
from phfit.nonparametric.reference import product_limit
from phfit.nonparametric.step_errors import step_errors
from phfit.nonparametric.step_influence import Variances, greenwood, step_areas, with_any_cause
from phfit.numerics.aalen_johansen import Estimate


@dataclass(frozen=True)
class StepEstimate:
    """The estimate, the errors of its incidences and of its survival, and the censoring times.

    ``robust`` has the variances where they are the jackknife's. A loaded one may have no ``data``.
    """

    description: Description
    estimate: Estimate
    errors: Array
    survival_errors: Array
    censored: Array | None
    robust: Variances | None = None
    data: Observations | None = None

    @classmethod
    def of(cls, data: Observations) -> Self:
        """The estimate from complete data."""
        found = product_limit(data := data.in_population())
        found = found._replace(incidence=at_most_one(found.incidence))
        errors, of_survival, robust = step_errors(data, found)
        censored = np.unique(data.time[~data.is_event & data.first_and_last[1]])
        return cls(Description.of(data), found, errors, of_survival, censored, robust, data)

    def at(self, kind: str, times: Array, since: float = 0.0) -> tuple[Array, Array]:
        """A curve or an area from ``since``, and its errors, by time and column."""
        found = self.estimate
        if kind == "cumulative_incidence":
            values, errors, start = found.incidence, self.errors, 0.0
        elif kind == "survival":
            values, errors, start = found.survival[:, None], self.survival_errors[:, None], 1.0
        else:
            lost, errors = self._time_lost(times)
            if kind == "time_lost":
                return lost[:, :-1], errors[:, :-1]
            return np.maximum(times[:, None] - since - lost[:, -1:], 0), errors[:, -1:]
        return step_values(found.times, values, times, start), step_values(
            found.times, errors, times
        )

    @cached_property
    def _variances(self) -> Variances:
        return greenwood(self.estimate) if self.robust is None else self.robust

    def _time_lost(self, times: Array) -> tuple[Array, Array]:
        require_finite(times)
        steps, curves = self.estimate.times, with_any_cause(self.estimate.incidence)
        last, area, curve, of_curve, of_area, cross = (
            step_values(steps, values, times)
            for values in (steps, step_areas(steps, curves), curves, *self._variances)
        )
        gap = (times - last)[:, None]
        variance = of_area + 2 * gap * cross + gap**2 * of_curve
        return area + gap * curve, np.sqrt(np.maximum(variance, 0))
