"""What most readers came for: the incidences at round times, and the median life."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.data.observations import Observations
from phfit.nonparametric.reference import round_times
from phfit.reliability.lives import LifeCurves
from phfit.report.compared import ComparedModel
from phfit.report.subsets import Subset

_ROWS, _MOST_FAILURES = 7, 0.95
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
    end = last if end <= since else min(1.25 * end, last)
    year = _YEAR.get(unit or "", np.inf)
    if end - since >= 5 * year:  # whole years, which is how such risks are quoted
        step = year * max(1, np.floor(round_times((end - since) / year, _ROWS)[1] + 0.5))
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


def incidences(model: ComparedModel, rows: Subset, times: Array) -> pd.DataFrame:
    """The incidences and their limits, by time and cause; with covariates, the units' mean."""
    if rows.is_open(model):
        values = np.reshape(rows.with_band(model, times), (3, -1)).T
        index = pd.MultiIndex.from_product([times, rows.data.causes], names=["time", "cause"])
        return pd.DataFrame(values, index, list(Life._fields))
    averaged = model.dataset.covariates is not None
    bands = model.fit.confidence_bands(times, average=averaged, given_survival_to=rows.steps.since)
    return bands.sort_values("time", kind="stable").set_index(["time", "cause"])


def median_life(model: ComparedModel, rows: Subset) -> Life:
    """The time by which half of the units have failed, from any cause."""
    curves, half = LifeCurves(model.result, rows.cohort(model)), np.array([0.5])
    median = curves.quantiles(half, -1)
    lower, upper = curves.quantile_limits(half, median, -1, 0.95)
    return Life(float(median[0]), float(lower[0]), float(upper[0]))
