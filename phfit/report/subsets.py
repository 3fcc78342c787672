"""Some rows of a table, their nonparametric curves, and each model's curves for those rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from phfit._types import Array
from phfit.data.designs import representative_rows
from phfit.data.observations import Observations
from phfit.models.regression import Request
from phfit.models.steps import Steps
from phfit.nonparametric.goodness import distances
from phfit.nonparametric.reference import reference_steps
from phfit.plotting.curves import Line
from phfit.report.compared import ComparedModel
from phfit.results.model_result import DRAWN_UNITS

MEASURED_STEPS = 20_000


@dataclass(eq=False)
class Subset:
    """``mask`` picks these rows from those that a model with covariates was fitted to."""

    data: Observations
    marks: Array | None = None  # the times of the numbers at risk
    mask: Array | None = None
    _requests: dict[ComparedModel, Request] = field(default_factory=dict)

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

    def request(self, model: ComparedModel, times: Array) -> Request:
        """What the steps estimate: the mean incidence of these units, from the first entry."""
        if model not in self._requests:
            request = Request("cumulative_incidence", np.empty(0), since=self.steps.since)
            if (rows := model.dataset.data).covariates is not None:
                rows = rows if self.mask is None else rows.take(self.mask)
                first = rows.first_and_last[0]
                units, weights = representative_rows(
                    rows.designs[first], rows.weight[first], DRAWN_UNITS
                )
                request = request._replace(designs=units, weights=weights)
            self._requests[model] = request
        return self._requests[model]._replace(times=times)

    def incidence(self, model: ComparedModel, times: Array) -> Array:
        """A model's incidences, by time and cause."""
        return model.result.regression.curves(self.request(model, times))[0]

    def line(self, label: str, model: ComparedModel) -> Line:
        """A model's incidences, for drawing."""
        times = self.steps.drawing_times()
        return Line(label, times, self.incidence(model, times))

    def distances(self, model: ComparedModel) -> dict[str, float]:
        """The largest and the integrated distance of each cause, by column name."""
        steps, budget = self._measured_steps, 4000 if model.dataset.covariates is None else 200
        if (
            model.noticed_rounding is not None
        ):  # it holds that the steps are known only at their ends
            steps = replace(steps, exact=False)
        found = distances(lambda times: self.incidence(model, times), steps, budget)
        return {
            f"{kind}_distance[{cause}]": float(value)
            for kind, values in zip(("max", "integrated"), found, strict=True)
            for cause, value in zip(self.data.causes, values, strict=True)
        }
