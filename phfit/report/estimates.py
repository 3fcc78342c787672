"""What most readers came for: the incidences at round times, and the median life."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.data.cohort import Cohort
from phfit.data.observations import Observations
from phfit.models.regression import Predictor, Request
from phfit.nonparametric.reference import round_times
from phfit.plotting.curves import Line
from phfit.reliability.lives import LifeCurves
from phfit.report.compared import ComparedModel
from phfit.report.subsets import Subset
from phfit.results.model_result import DRAWN_UNITS, Statistic
from phfit.results.observed import observed_curves

_ROWS, _MOST_FAILURES = 7, 0.95
_UNIT_CURVES, LEAST_UNITS = 20_000, 100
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


def _few_units(model: ComparedModel, rows: Subset) -> Cohort:
    """Units enough for errors, which take two curves for each parameter."""
    size = sum(len(component.values) for component in model.result.components)
    return rows.cohort(model, int(np.clip(_UNIT_CURVES // size, LEAST_UNITS, DRAWN_UNITS)))


def banded(model: ComparedModel, rows: Subset, stated: Array) -> tuple[Line, pd.DataFrame]:
    """The incidences with their 95% limits: a curve to draw, and a table at the ``stated`` times.

    With covariates they are the units' mean.
    """
    drawn, few, result = rows.steps.drawing_times(90), _few_units(model, rows), model.result
    times = np.append(drawn, stated)
    values, request = rows.incidence(model, times), Request(_KIND, times, since=few.since)
    if model.dataset.covariates is not None and not rows.is_open(model):
        of_all = Request(_KIND, stated, *result.population(), few.since)
        values[len(drawn) :] = result.curves(of_all)[0]

    def statistic(own: Request) -> Statistic:
        def curves(predictor: Predictor) -> Array:
            return observed_curves(predictor, few, _KIND, own.times)[None]

        if model.dataset.covariates is None:
            return curves
        scale = rows.incidence(model, own.times) / np.maximum(curves(result.regression), 1e-300)
        return lambda predictor: scale * curves(predictor)

    limits = result.limits(request, values[None], 0.95, statistic)
    lower, upper = result.widened(request, values[None], limits, 0.95, statistic(request))
    shown, tabulated = np.split(np.array([values, lower[0], upper[0]]), [len(drawn)], axis=1)
    index = pd.MultiIndex.from_product([stated, rows.data.causes], names=["time", "cause"])
    table = pd.DataFrame(tabulated.reshape(3, -1).T, index, list(Life._fields))
    return Line(model.name, drawn, shown[0], (shown[1], shown[2])), table


def median_life(model: ComparedModel, rows: Subset) -> Life:
    """The time by which half of the units have failed, from any cause."""
    half, few = np.array([0.5]), LifeCurves(model.result, _few_units(model, rows))
    median = LifeCurves(model.result, rows.cohort(model)).quantiles(half, -1)[0]
    lower, upper = few.quantile_limits(half, own := few.quantiles(half, -1), -1, 0.95)
    scale = median / own[0] if np.isfinite(median + own[0]) and own[0] > 0 else 1.0
    return Life(*map(float, (median, min(scale * lower[0], median), max(scale * upper[0], median))))
