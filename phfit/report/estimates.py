"""What most readers came for: the incidences at round times, and the median life."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.data.cohort import Cohort
from phfit.data.observations import Observations
from phfit.models.regression import Request
from phfit.nonparametric.reference import round_times
from phfit.plotting.curves import Line
from phfit.reliability.lives import LifeCurves
from phfit.report.compared import ComparedModel
from phfit.report.subsets import Subset
from phfit.results.model_result import Statistic, few_for_errors
from phfit.results.observed import observed_curves

_ROWS, _MOST_FAILURES = 7, 0.95
_UNITS = 500  # for errors, as in a fit's own bands
_KIND = "cumulative_incidence"
_YEAR = {"days": 365, "weeks": 52, "months": 12}


class Life(NamedTuple):
    """A quantile of life, and its 95% limits."""

    estimate: float
    lower: float
    upper: float


def times_to_show(data: Observations, since: float, unit: str | None) -> Array:
    """A few round times, evenly spread over the follow-up or, if failures end early, over those."""
    events, last = data.is_event, float(data.upper.max())
    times, weights = data.upper[events], data.weight[events]
    end = float(np.quantile(times, _MOST_FAILURES, weights=weights, method="inverted_cdf"))
    end = last if end <= since else min(1.5 * end, last)
    year = _YEAR.get(unit or "", np.inf)
    if end - since >= 5 * year:  # whole years, which is how such risks are quoted
        years = round_times((end - since) / year, _ROWS)[1]
        step = year * (5 if years == 2.5 else max(years, 1))
    else:
        step = round_times(end - since, _ROWS)[1]
    marks = step * np.arange(np.floor(since / step) + 1, np.floor(end / step + 1e-9) + 1)
    return np.array([float(f"{mark:.12g}") for mark in marks])


def risk_horizon(data: Observations, times: Array) -> float:
    """Of some times, the one nearest to that by which three quarters of the failures were seen."""
    ends, weights = data.upper[data.is_event], data.weight[data.is_event]
    aim = float(np.quantile(ends, 0.75, weights=weights, method="inverted_cdf"))
    followed = times[times < data.upper.max()]
    return float(min(followed, key=lambda time: abs(time - aim), default=aim))


def banded(model: ComparedModel, rows: Subset, stated: Array) -> tuple[Line, pd.DataFrame]:
    """The incidences with their 95% limits: a curve to draw, and a table at the ``stated`` times.

    With covariates they are the units' mean. The errors, which are most of the work, serve both.
    """
    drawn, cohort, result = rows.steps.drawing_times(90), rows.cohort(model), model.result
    request = Request(_KIND, np.append(drawn, stated), since=cohort.since)
    values = rows.incidence(model, request.times)[None]
    if len(stated) and model.dataset.covariates is not None and not rows.is_open(model):
        of_all = Request(_KIND, stated, *result.population(), cohort.since)
        values[:, len(drawn) :] = result.curves(of_all)

    def statistic(own: Request, units: Cohort = cohort) -> Statistic:
        return lambda predictor: observed_curves(predictor, units, _KIND, own.times)[None]

    # Each parameter costs two curves for every unit, and smooth terms have hundreds.
    few = cohort.thinned(_UNITS if model.has_plain_terms else few_for_errors(cohort.designs))
    limits = result.limits(
        request, values, 0.95, statistic, lambda x: result.rough(statistic(x, few))
    )
    lower, upper = result.widened(request, values, limits, 0.95, statistic(request))
    shown, tabulated = np.split(np.concatenate([values, lower, upper]), [len(drawn)], axis=1)
    index = pd.MultiIndex.from_product([stated, rows.data.causes], names=["time", "cause"])
    table = pd.DataFrame(tabulated.reshape(3, -1).T, index, list(Life._fields))
    return Line(model.name, drawn, shown[0], (shown[1], shown[2])), table


def median_life(model: ComparedModel, rows: Subset) -> Life:
    """The time by which half of the units have failed, from any cause."""
    curves, half = LifeCurves(model.result, rows.cohort(model)), np.array([0.5])
    median = curves.quantiles(half, -1)
    lower, upper = curves.quantile_limits(half, median, -1, 0.95)
    return Life(float(median[0]), float(lower[0]), float(upper[0]))
