"""Areas under a model's curves: the time lost to each cause, and the restricted mean life.

Up to a horizon t, a unit loses to cause j the integral of F_j from 0 to t on average, and lives
the integral of S (Andersen, 2013). Given survival to an age, both count from that age.
"""

from collections.abc import Callable

import numpy as np

from phfit._errors import DataError
from phfit._types import Array
from phfit.models.checks import grid_size
from phfit.models.regression import Regression, Request
from phfit.models.running_integral import panels_for

AREAS = {"time_lost": "cumulative_incidence", "restricted_mean_life": "survival"}
"""The kinds of area, and the curve that each lies under."""

OF_ALL_CAUSES = ("survival", "restricted_mean_life")
PRECISE, FOR_ERRORS = 1e-6, 1e-3  # bounds on a quadrature's error, which is far smaller as a rule
_TRIAL_UNITS, _UNITS_IN_MEMORY = 40, 4000

Statistic = Callable[[Regression], Array]


def require_finite(times: Array) -> None:
    """Refuse a horizon without end."""
    if np.isinf(times).any():
        raise DataError(
            "Time lost and restricted mean life need finite times. For the mean of a whole life, "
            "use life_summary or the model's mean()."
        )


def horizons(request: Request) -> Array:
    """The length of time that an area spans, by unit (or for all), time and one column."""
    spans = np.maximum(request.times - np.reshape(request.since, (-1, 1)), 0)
    if request.weights is not None and len(spans) > 1:
        spans = np.average(spans, axis=0, weights=request.weights, keepdims=True)
    return spans[..., None]


def _of_units(request: Request, rows: Array | slice) -> Request:
    if request.starts is not None:  # its rows are one unit's
        return request
    return request._replace(
        designs=request.designs[rows],
        weights=None if request.weights is None else request.weights[rows],
        since=request.since[rows] if isinstance(request.since, np.ndarray) else request.since,
    )


def _curves_after(model: Regression, request: Request, offsets: Array) -> Array:
    times = np.reshape(request.since, (-1, 1)) + offsets
    return model.curves(request._replace(kind=AREAS[request.kind], times=times))


def _discrete_area(model: Regression, request: Request) -> Array:
    """The curves are constant from each whole time to the next."""
    steps = np.arange(float(grid_size(max(request.times.max(initial=0), np.max(request.since)))))
    values = model.curves(request._replace(kind=AREAS[request.kind], times=steps))
    before, units = np.cumsum(values, axis=1) - values, np.arange(len(values))[:, None]

    def area(ends: Array) -> Array:
        step = ends.astype(int)
        return before[units, step] + (ends - step)[..., None] * values[units, step]

    since = np.reshape(request.since, (-1, 1))
    return area(np.maximum(request.times, since)) - area(since)


def statistic_for(model: Regression, request: Request, tolerance: float = PRECISE) -> Statistic:
    """A requested curve or area, as a smooth function of models like this one."""
    if request.kind not in AREAS:
        return lambda other: other.curves(request)
    require_finite(request.times)
    if request.weights is not None and np.ndim(request.since):
        each = statistic_for(model, request._replace(weights=None), tolerance)
        return lambda other: np.average(each(other), 0, request.weights, keepdims=True)
    if model.baseline.is_discrete:
        return lambda other: _discrete_area(other, request)
    count = len(request.designs)
    trial = _of_units(request, _varied_rows(request))
    if request.weights is not None:  # a sample's curve is rougher than its population's
        trial = trial._replace(weights=np.ones(len(trial.designs)))
    panels = panels_for(lambda t: _curves_after(model, trial, t), horizons(request), tolerance)
    parts = [request]
    if request.weights is None and request.starts is None:
        firsts = range(0, count, _UNITS_IN_MEMORY)
        parts = [_of_units(request, slice(first, first + _UNITS_IN_MEMORY)) for first in firsts]
    return lambda other: np.concatenate(
        [panels.integral(_curves_after(other, p, panels.nodes), horizons(p)[..., 0]) for p in parts]
    )


def _varied_rows(request: Request) -> Array:
    """A few units, among them those with the extremes of each covariate and of age."""
    count = len(request.designs)
    ages = np.broadcast_to(np.reshape(request.since, (-1, 1)), (count, 1))
    columns = np.hstack([request.designs, ages])
    spread = np.linspace(0, count - 1, _TRIAL_UNITS).astype(int)
    return np.unique(np.concatenate([spread, columns.argmin(axis=0), columns.argmax(axis=0)]))
