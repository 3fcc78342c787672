"""A model's counterpart of the nonparametric curves: its curves for the units that were at risk."""

import numpy as np

from phfit._types import Array
from phfit.data.cohort import Cohort
from phfit.models.regression import Predictor, Request


def cohort_request(cohort: Cohort, kind: str, times: Array) -> Request:
    """The request for the mixture of a cohort's units, from its first entry."""
    weights = cohort.weights if cohort.designs.shape[1] else None
    return Request(kind, times, cohort.designs, weights, cohort.since)


def observed_curves(model: Predictor, cohort: Cohort, kind: str, times: Array) -> Array:
    """The incidences, survival, subdensities or hazards of a cohort, by time and column."""
    if len(starts := cohort.starts) == 1:
        return model.curves(cohort_request(cohort, kind, times))[0]
    if kind == "hazard":  # it would jump from one period to the next, so their middles are joined
        middles = (starts + np.append(starts[1:], max(times.max(), starts[-1]))) / 2
        rates = observed_curves(model, cohort, "subdensity", middles)
        rates /= np.maximum(observed_curves(model, cohort, "survival", middles), 1e-300)
        return np.column_stack([np.interp(times, middles, own) for own in rates.T])

    def within(kind: str, periods: Array, ends: Array) -> Array:
        """The mean curve of each period's units, given that they were there at its start."""
        rows, begins = cohort.pairs(periods)
        until = np.repeat(ends, np.diff(begins, append=len(rows)))[:, None]
        request = Request(kind, until, cohort.designs[rows], None, starts[cohort.period[rows]])
        weights = cohort.weights[rows, None]
        totals = np.add.reduceat(model.curves(request)[:, 0] * weights, begins)
        return totals / np.add.reduceat(weights, begins)

    periods = np.maximum(np.searchsorted(starts, times) - 1, 0)
    whole = np.arange(periods.max(initial=0) + 1)  # each to its end, but the last, which is unused
    ends = np.append(starts[1:], starts[-1])[whole]
    if kind == "cumulative_incidence":
        both = within(kind, np.append(whole, periods), np.append(ends, times))
        lost, own = np.split(both, [len(whole)])
    else:
        lost, own = within("cumulative_incidence", whole, ends), within(kind, periods, times)
    alive = np.cumprod(np.append(1, np.maximum(1 - lost.sum(axis=1), 0)))[:-1, None]
    before = np.cumsum(alive * lost, axis=0) - alive * lost
    return alive[periods] * own + (before[periods] if kind == "cumulative_incidence" else 0)
