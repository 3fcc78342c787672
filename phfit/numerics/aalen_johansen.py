"""The Aalen-Johansen estimator, exact with ties, delayed entry and frequency weights."""

from typing import NamedTuple

import numpy as np

from phfit._types import Array


class Estimate(NamedTuple):
    """Values at each distinct time; those by cause have a column for each."""

    times: Array
    at_risk: Array
    events: Array
    survival: Array
    incidence: Array


def weight_from(values: Array, weight: Array, times: Array) -> Array:
    """The total weight of the values that are at least each time."""
    order = np.argsort(values)
    beyond = np.append(np.cumsum(weight[order][::-1])[::-1], 0)
    return beyond[np.searchsorted(values[order], times)]


def estimate(
    time: Array, cause: Array, weight: Array, entry: Array | None, n_causes: int
) -> Estimate:
    """A unit is at risk at t if entry < t <= time; negative causes are censored."""
    order = np.argsort(time)
    ordered = time[order]
    is_new = np.append(True, ordered[1:] != ordered[:-1])
    times = ordered[is_new]
    cell = (np.maximum(cause[order], -1).astype(np.intp) + 1) * len(times) + np.cumsum(is_new) - 1
    leaving = np.bincount(cell, weight[order], len(times) * (n_causes + 1)).reshape(
        n_causes + 1, -1
    )
    events, failed = leaving[1:], leaving[1:].sum(axis=0)
    later = np.append(np.cumsum(leaving.sum(axis=0)[:0:-1])[::-1], 0)
    survivors = later + leaving[0]
    if entry is not None:
        absent = weight_from(entry, weight * (entry > 0), times)
        survivors = np.where(survivors - absent > 1e-12 * survivors, survivors - absent, 0)
    at_risk = survivors + failed
    divisor = np.where(at_risk > 0, at_risk, 1)
    survival = np.cumprod(np.where(failed > 0, survivors / divisor, 1))
    incidence = np.cumsum(np.append(1, survival[:-1]) / divisor * events, axis=1)
    return Estimate(times, at_risk, events.T, survival, incidence.T)


def standard_errors(found: Estimate) -> tuple[Array, Array]:
    """Greenwood-type standard errors of the incidences, and Greenwood's of the survival."""
    events, incidence = found.events.T, found.incidence.T
    risk, failed = np.where(found.at_risk > 0, found.at_risk, 1), events.sum(axis=0)
    left, before = risk - failed, np.append(1, found.survival[:-1])
    greenwood = failed / risk / np.where(left > 1e-12 * risk, left, np.inf)
    cross = before / risk**2 * events
    own = cross * before * (1 - events / risk)
    # The sum over s of greenwood (F(t) - F(s))**2 - 2 cross (F(t) - F(s)) + own, multiplied out.
    total = np.cumsum(greenwood)
    linear = np.cumsum(greenwood * incidence + cross, axis=1)
    constant = np.cumsum((greenwood * incidence + 2 * cross) * incidence + own, axis=1)
    variance = (total * incidence - 2 * linear) * incidence + constant
    of_survival = found.survival**2 * total
    # While a cause is the only one seen, this equal form is free of cancellation.
    variance = np.where(incidence == incidence.sum(axis=0), of_survival, variance)
    return np.sqrt(np.maximum(variance, 0)).T, np.sqrt(of_survival)
