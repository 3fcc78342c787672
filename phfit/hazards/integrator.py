"""The one way from hazards to probabilities.

Time is cut into cells. The chance of leaving a state within a cell is exact, from the rise of the
cumulative hazards. It is shared out between the causes in proportion to a Gauss rule for the
integral of g_j S, so the probabilities always sum to 1. A process through several states takes
this step for each origin.

A rule has nodes. Each carries a *mass*, its part of a cause's cumulative hazard, and the hazard
that has *passed* by then. Both are arrays [cause, row, node], with one row that all units share
or a row for each. Cell c has the nodes from ``starts[c]`` to ``starts[c + 1]``, earliest first.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss

from phfit._types import Array
from phfit.numerics.jit import inlined, jit

Readings = Callable[[Array], tuple[Array, Array]]
"""From log times [row, point], the logarithms of g_j and of H_j as [cause, row, point]."""

LARGEST = 400.0  # of a log cumulative hazard, so that a ratio cannot make it overflow


@inlined
def _survival(hazard: float) -> float:
    """exp(-hazard) for a hazard from 0 on, in a form that the processor does for many at once."""
    x = -min(max(hazard, 0.0), 128.0) / 256
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
    for _ in range(8):
        value *= value
    return value


@inlined
def _add_product(total: Array, by_unit: Array, by_row: Array) -> None:
    if len(by_row) == 1:
        shared = by_row[0]
        for i in range(len(total)):
            total[i] += by_unit[i] * shared
    else:
        for i in range(len(total)):
            total[i] += by_unit[i] * by_row[i]


@jit
def _areas(
    mass: Array, passed: Array, starts: Array, ratio: Array, alive: Array, areas: Array
) -> None:
    """Each cause's mass times the survival, summed over a cell. Units are along the last axis."""
    for c in range(len(starts) - 1):
        own = ratio[c if len(ratio) > 1 else 0]
        for q in range(starts[c], starts[c + 1]):
            for i in range(len(alive)):
                alive[i] = 0.0
            for j in range(len(own)):
                _add_product(alive, own[j], passed[q, j])
            for i in range(len(alive)):
                alive[i] = _survival(alive[i])
            for j in range(len(own)):
                _add_product(areas[c, j], alive, mass[q, j])


def _scaled(log_mass: Array, starts: Array) -> Array:
    """The masses against the largest in their cell, since only their proportions matter."""
    peak = np.maximum(np.maximum.reduceat(log_mass.max(axis=0), starts[:-1], axis=1), -1e300)
    return np.exp(log_mass - np.repeat(peak, np.diff(starts), axis=1))


def cause_shares(
    log_mass: Array, passed: Array, starts: Array, ratio: Array | None = None
) -> Array:
    """The causes' shares of the failures in each cell, as [cell, cause, unit].

    A ``ratio`` [cell or 1, cause, unit] multiplies each unit's hazards.
    """
    n_causes, n_rows, _ = log_mass.shape
    ratio = np.ones((1, n_causes, n_rows)) if ratio is None else np.ascontiguousarray(ratio)
    passed = passed - np.repeat(passed[..., starts[:-1]], np.diff(starts), axis=2)
    mass, passed = (
        np.ascontiguousarray(x.transpose(2, 0, 1)) for x in (_scaled(log_mass, starts), passed)
    )
    areas = np.zeros((len(starts) - 1, *ratio.shape[1:]))
    _areas(mass, passed, starts, ratio, np.empty(ratio.shape[2]), areas)
    areas *= ratio
    return np.divide(areas, areas.sum(axis=1, keepdims=True) + 1e-300, out=areas)


def log_shares(
    log_mass: Array, passed: Array, starts: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """One unit's log shares [cause, cell], and the map of their gradient to that in ``log_mass``.

    The gradient in the total hazard passed at a node is minus that one's sum over the causes.
    """
    shares = cause_shares(log_mass[:, None], passed[:, None], starts)[..., 0].T + 1e-300

    def pull(outer: Array) -> Array:
        sizes = np.diff(starts)
        parts = _scaled((log_mass - passed.sum(axis=0))[:, None], starts)[:, 0]
        totals = np.add.reduceat(parts.sum(axis=0), starts[:-1]) + 1e-300
        return parts * np.repeat((outer / shares - outer.sum(axis=0)) / totals, sizes, axis=1)

    return np.log(shares), pull


@cache
def gauss_rule(order: int) -> tuple[Array, Array]:
    """The nodes on [0, 1], and the logarithms of their weights."""
    nodes, weights = leggauss(order)
    return (1 + nodes) / 2, np.log(weights / 2)


def log_rises(earlier: Array, later: Array) -> Array:
    """log(H(b) - H(a)) from the logarithms of both."""
    earlier, later = np.clip(earlier, -1e100, LARGEST), np.clip(later, -1e100, LARGEST)
    with np.errstate(divide="ignore"):
        return later + np.log(-np.expm1(np.minimum(earlier - later, 0)))


def cell_rule(
    read: Readings, left: Array, right: Array, rises: Array, order: int
) -> tuple[Array, Array, Array]:
    """The log masses, the hazards passed and the starts, for cells [row, cell] in log time.

    The masses add up to the exact ``rises``, so the nodes need only find the mean survival.
    """
    places, log_weights = gauss_rule(order)
    nodes = left[..., None] + (right - left)[..., None] * places
    rate, cumulative = read(nodes.reshape(len(nodes), -1))
    logs = np.maximum(rate, -1e100).reshape(*rate.shape[:2], -1, order) + log_weights
    logs -= logs.max(axis=3, keepdims=True)
    logs += (rises - np.log(np.exp(logs).sum(axis=3)))[..., None]
    passed = np.exp(np.minimum(cumulative, LARGEST))
    return logs.reshape(rate.shape), passed, order * np.arange(left.shape[1] + 1)
