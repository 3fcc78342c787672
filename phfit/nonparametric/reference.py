"""The nonparametric curves that fits are judged against."""

import numpy as np

from phfit._types import Array
from phfit.data.causes import NO_EVENT
from phfit.data.likelihood_terms import event_bounds
from phfit.data.observations import Observations
from phfit.inference.bands import probability_limits
from phfit.models.checks import at_most_one
from phfit.models.steps import Steps
from phfit.nonparametric import self_consistency
from phfit.nonparametric.step_errors import step_errors
from phfit.numerics import aalen_johansen

AALEN_JOHANSEN, NPMLE = "Aalen-Johansen", "nonparametric MLE"
_MOST_ENDS = 400


def round_times(longest: float, count: int = 6) -> Array:
    """About ``count`` round numbers from 0 up to the longest time."""
    power = 10.0 ** np.floor(np.log10(longest / count))
    step = next(power * k for k in (1, 2, 2.5, 5, 10) if longest / (power * k) <= count + 0.5)
    return np.arange(int(longest / step + 1e-9) + 1) * step


def product_limit(data: Observations) -> aalen_johansen.Estimate:
    """The Aalen-Johansen estimate on the recorded times; if rounded, at the ends of their steps."""
    return aalen_johansen.estimate(
        data.upper, data.cause, data.weight, data.entry, len(data.causes)
    )


def exhausted_warning(found: aalen_johansen.Estimate) -> tuple[str, ...]:
    """A warning if the estimate ends early, because the few units at risk all failed."""
    if not (lost := found.events[1:].any(axis=1) & (found.survival[:-1] == 0)).any():
        return ()
    return (
        f"Everyone at risk had failed by time {found.times[np.argmax(found.survival == 0)]:g}, so "
        f"the events at {lost.sum()} later times, among units that entered later, do not move the "
        "Aalen-Johansen curves. Start the analysis at a time when more units are at risk.",
    )


def _since(data: Observations) -> float:
    return 0.0 if data.entry is None else float(data.entry.min())


def aalen_johansen_steps(data: Observations, bare: bool, marks: Array | None) -> Steps:
    """The steps; unless ``bare``, with 95% limits and numbers at risk at ``marks``."""
    found = product_limit(data)
    incidence = at_most_one(found.incidence)
    head = (AALEN_JOHANSEN, data.causes, found.times, incidence, _since(data), not data.resolution)
    if bare:
        return Steps(*head)
    limits = probability_limits(incidence, step_errors(data, found)[0], 0.95)
    marks = round_times(found.times[-1]) if marks is None else marks
    entry = np.zeros(len(data)) if data.entry is None else data.entry
    weight = data.in_population().weight
    at_risk = [weight @ ((data.time >= t) & ((entry < t) | (entry == 0))) for t in marks]
    censored = np.unique(data.time[~data.is_event & data.first_and_last[1]])
    return Steps(*head, *limits, np.array(at_risk), marks, censored, exhausted_warning(found))


def _coarsened(lower: Array, upper: Array, entry: Array) -> tuple[Array, Array, Array]:
    """Ends moved to the nearest of a few hundred quantiles, where there are very many."""
    ends = np.unique(np.concatenate([lower, upper[np.isfinite(upper)], entry]))
    if len(ends) <= 5 * _MOST_ENDS:
        return lower, upper, entry
    grid = np.append(ends[np.linspace(0, len(ends) - 1, _MOST_ENDS).astype(int)], np.inf)
    top = np.searchsorted(grid, upper)
    bottom = np.maximum(np.minimum(np.searchsorted(grid, lower), top - 1), 0)
    return grid[bottom], grid[top], grid[np.minimum(np.searchsorted(grid, entry), bottom)]


def _self_consistent_steps(data: Observations) -> Steps:
    lower, upper = event_bounds(data)
    upper = np.where(data.cause == NO_EVENT, np.inf, upper)
    entry = np.zeros(len(data)) if data.entry is None else data.entry
    lower, upper, entry = _coarsened(lower, upper, entry)
    found = self_consistency.estimate(
        lower, upper, data.cause, data.weight, entry, len(data.causes)
    )
    rough = ("The nonparametric reference curve did not fully converge; treat it as rough.",)
    # Inside a stretch that holds mass, the data do not say how much of it has passed.
    known = np.ones(len(found.times), dtype=bool)
    for k in np.flatnonzero(found.masses.sum(axis=1) > 1e-9):
        known[:k] &= found.times[:k] <= found.earliest[k]
    incidence = at_most_one(np.cumsum(found.masses, axis=0))
    return Steps(
        NPMLE,
        data.causes,
        found.times[known],
        incidence[known],
        _since(data),
        False,
        warnings=() if found.converged else rough,
    )


def reference_steps(data: Observations, bare: bool = False, marks: Array | None = None) -> Steps:
    """Aalen-Johansen where it applies, and otherwise the nonparametric MLE."""
    return (
        aalen_johansen_steps(data, bare, marks)
        if data.is_complete
        else _self_consistent_steps(data)
    )
