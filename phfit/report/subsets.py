"""Some rows of a table, their nonparametric curves, and each model's curves for those rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from phfit._types import Array
from phfit.data.cohort import Cohort
from phfit.data.designs import no_covariates
from phfit.data.observations import Observations
from phfit.models.steps import Steps
from phfit.nonparametric.goodness import distances
from phfit.nonparametric.reference import reference_steps
from phfit.plotting.curves import Line
from phfit.report.compared import ComparedModel
from phfit.results.model_result import DRAWN_UNITS
from phfit.results.observed import observed_curves

MEASURED_STEPS = 20_000


@dataclass(eq=False)
class Subset:
    """``mask`` picks these rows from those that a model with covariates was fitted to."""

    data: Observations
    marks: Array | None = None  # the times of the numbers at risk
    mask: Array | None = None
    _cohorts: dict[ComparedModel, Cohort] = field(default_factory=dict)

    @cached_property
    def steps(self) -> Steps:
        """The nonparametric curves."""
        return reference_steps(self.data, marks=self.marks)

    @cached_property
    def drawn_steps(self) -> Steps:
        """As many of the steps as a figure can show."""
        return self.steps.thinned(200)

    @property
    def has_too_many_steps(self) -> bool:
        """Whether distances are taken at a selection of the steps."""
        return len(self.steps.times) > 5 * MEASURED_STEPS

    @cached_property
    def _measured_steps(self) -> Steps:
        if not self.has_too_many_steps:
            return self.steps
        return replace(self.steps.thinned(MEASURED_STEPS // 2), exact=False)

    def cohort(self, model: ComparedModel) -> Cohort:
        """The units whose curves the steps estimate, with a model's covariates."""
        if model not in self._cohorts:
            rows = model.dataset.data
            if rows.covariates is None:
                self._cohorts[model] = Cohort.closed(self.steps.since, no_covariates(), np.ones(1))
            else:
                rows = rows if self.mask is None else rows.take(self.mask)
                self._cohorts[model] = Cohort.of(rows, DRAWN_UNITS)
        return self._cohorts[model]

    def is_open(self, model: ComparedModel) -> bool:
        """Whether units enter late or change, in a way that matters to a model's mean curves."""
        return len(self.cohort(model).starts) > 1

    def incidence(self, model: ComparedModel, times: Array) -> Array:
        """A model's incidences, by time and cause."""
        return observed_curves(
            model.result.regression, self.cohort(model), "cumulative_incidence", times
        )

    def line(self, label: str, model: ComparedModel) -> Line:
        """A model's incidences, for drawing."""
        times = self.steps.drawing_times()
        return Line(label, times, self.incidence(model, times))

    def distances(self, model: ComparedModel) -> dict[str, float]:
        """The largest and the integrated distance of each cause, by column name."""
        steps, budget = self._measured_steps, 4000 if model.dataset.covariates is None else 200
        if model.noticed_rounding:  # it holds that the steps are known only at their ends
            steps = replace(steps, exact=False)
        found = distances(lambda times: self.incidence(model, times), steps, budget)
        return {
            f"{kind}_distance[{cause}]": float(value)
            for kind, values in zip(("max", "integrated"), found, strict=True)
            for cause, value in zip(self.data.causes, values, strict=True)
        }
