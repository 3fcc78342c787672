"""Confidence limits for curves, from standard errors or from bootstrap replicates."""

from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np
from scipy.special import expit, logit, ndtri

from phfit._errors import ModelError
from phfit._types import Array

# At an estimate of 0 a transformed interval is unbounded, however small the error. Beyond this many
# plain half-widths, its length says more about the transformation than about the data.
LONGEST_ARM = 3.0
_RUNS_OFF = 3.0  # a logarithm that moves so much at a far edge has no end


def checked_level(level: float) -> float:
    """A confidence level, strictly between 0 and 1."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def normal_quantile(level: float) -> float:
    """The number of standard errors in a two-sided interval."""
    return float(ndtri((1 + checked_level(level)) / 2))


def _within_reach(estimate: Array, arm: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    lower = np.fmax(lower, np.maximum(estimate - LONGEST_ARM * arm, 0))
    upper = np.fmin(upper, estimate + LONGEST_ARM * arm)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def probability_limits(estimate: Array, error: Array, level: float) -> tuple[Array, Array]:
    """Limits inside [0, 1], symmetric on the logit scale."""
    arm = normal_quantile(level) * error
    with np.errstate(all="ignore"):
        centre, spread = logit(estimate), arm / (estimate * (1 - estimate))
        lower, upper = _within_reach(estimate, arm, expit(centre - spread), expit(centre + spread))
    return lower, np.minimum(upper, 1)


def positive_limits(estimate: Array, error: Array, level: float) -> tuple[Array, Array]:
    """Limits that are at least 0, symmetric on the log scale."""
    arm = normal_quantile(level) * error
    with np.errstate(all="ignore"):
        factor = np.exp(arm / estimate)
        return _within_reach(estimate, arm, estimate / factor, estimate * factor)


def rising_limits(lower: Array, upper: Array, times: Array, count: int) -> tuple[Array, Array]:
    """The limits at the first ``count`` times, narrowed by those at the rest, for a rising curve.

    Where no unit was seen, a linear approximation lets the curve rise and fall again. In truth a
    later upper limit bounds it, and so does an earlier lower one.
    """
    least, most = lower[:, :count].copy(), upper[:, :count].copy()
    for k in range(count, len(times)):
        np.maximum(least, lower[:, [k]], out=least, where=(times[:count] >= times[k])[:, None])
        np.minimum(most, upper[:, [k]], out=most, where=(times[:count] <= times[k])[:, None])
    return least, most


def jacobian(function: Callable[[Array], Array], theta: Array, step: float = 1e-4) -> Array:
    """Central differences, with the parameters along the last axis."""
    if not len(theta):
        return np.zeros((*function(theta).shape, 0))
    with np.errstate(invalid="ignore"):
        slopes = [function(theta + d) - function(theta - d) for d in step * np.eye(len(theta))]
    return np.stack(slopes, axis=-1) / (2 * step)


def percentile_limits(replicates: Array, level: float) -> tuple[Array, Array]:
    """The percentile interval. It picks replicates, so infinite ones do no harm."""
    tail = (1 - checked_level(level)) / 2
    return (
        np.quantile(replicates, tail, axis=0, method="lower"),
        np.quantile(replicates, 1 - tail, axis=0, method="higher"),
    )


def simultaneous_limits(
    estimate: Array, replicates: Array, level: float, is_probability: bool
) -> tuple[Array, Array]:
    """A band that holds each whole curve, along the second last axis, with the given chance.

    It is a multiple of the pointwise spread, on the scale of (arcsine) square roots, on which that
    spread varies least near the bounds.
    """

    def steady(values: Array) -> Array:
        return np.arcsin(np.sqrt(np.minimum(values, 1))) if is_probability else np.sqrt(values)

    with np.errstate(all="ignore"):
        centre, deviations = steady(estimate), steady(replicates) - steady(estimate)
        spread = np.sqrt(np.mean(deviations**2, axis=0))
        largest = np.nan_to_num(np.abs(deviations) / spread).max(axis=-2, keepdims=True)
        arm = np.quantile(largest, level, axis=0, method="higher") * spread
        ends = np.clip([centre - arm, centre + arm], 0, np.pi / 2 if is_probability else np.inf)
    lower, upper = np.sin(ends) ** 2 if is_probability else ends**2
    pointwise = percentile_limits(replicates, level)
    return np.fmin(lower, pointwise[0]), np.fmax(upper, pointwise[1])


def widened(
    estimate: Array, limits: Sequence[Array], edges: Sequence[Array], in_logs: bool = False
) -> list[Array]:
    """Lower and upper limits that also allow for effects that run off to infinity.

    ``edges`` are the estimate's values at the ends of those effects' confidence region, in pairs:
    where the data stop an effect, and far out along it. The two kinds of arm are combined as
    standard errors would be. But a logarithm that runs off with the effect is arbitrary, and so are
    its own arms: it has one edge's limit, and no other.
    """
    if not len(edges):
        return list(limits)
    with np.errstate(invalid="ignore"):
        shifts = np.array([np.where(edge == estimate, 0, edge - estimate) for edge in edges])
        runs_off = in_logs & (np.abs(shifts[1::2]) > _RUNS_OFF)
        shifts[1::2] *= np.where(runs_off, np.inf, 1)
        found = []
        for sign, limit in zip((-1, 1), limits, strict=True):
            arm = np.fmax(np.fmax.reduce(sign * shifts), 0)
            own = np.where(runs_off.any(axis=0), 0, limit - estimate)
            wider = estimate + sign * np.hypot(own, arm)
            found.append(np.where((arm > 0) & ~np.isnan(wider), wider, limit))
    return found
