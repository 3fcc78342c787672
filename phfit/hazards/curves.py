"""The subdensity, tail and incidence of each cause from the hazards, with their gradient.

The incidences are running sums of what ``integrator`` gives each cause in each cell, and the tails
are running sums from the end.
"""

from collections.abc import Callable

import numpy as np

from phfit._types import Array
from phfit.hazards.family import CUMULATIVE, RATE
from phfit.hazards.integrator import gauss_rule, log_shares
from phfit.models.curves import Curves, Pullback
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL

_NODES = gauss_rule(2)[0]


def _running_sum_adjoint(parts: Array, sums: Array, outer: Array) -> Array:
    """The gradient in log parts, from that in the logarithms of their running sums."""
    gradient = np.zeros_like(parts)
    for sign in (1, -1):
        logs = np.log(np.maximum(sign * outer, 0)) - sums
        gradient += sign * np.exp(parts + np.logaddexp.accumulate(logs[:, ::-1], axis=1)[:, ::-1])
    return gradient


def integrated_curves(
    hazard_curves: Callable[[Array], Curves], grid: Array, times: Array
) -> Curves:
    """The curves at ``times``. Outside ``grid``, in log time, the causes' shares must be steady."""
    edges, index = np.unique(np.append(np.log(times), grid), return_inverse=True)
    index, count = index[: len(times)], len(edges)
    # The cell from 0 and the cell to infinity are read at their one edge.
    starts, widths = np.append(edges[0], edges), np.pad(np.diff(edges), 1)
    hazards = hazard_curves(np.append(edges, starts[:, None] + widths[:, None] * _NODES))
    cells = len(_NODES) * np.arange(count + 2)

    def evaluate(theta: Array) -> tuple[Array, Pullback]:
        readings, pull_back = hazards(theta)
        rate, by_cause = readings[RATE], np.exp(np.minimum(readings[CUMULATIVE], 25))
        total = by_cause.sum(axis=0)
        before = np.append(0, total[:count])
        rise = np.append(np.maximum(np.diff(before), 1e-300), np.inf)
        shares, pull_shares = log_shares(rate[:, count:], by_cause[:, count:], cells)
        parts = shares + np.log(-np.expm1(-rise)) - before
        rising = np.logaddexp.accumulate(parts, axis=1)
        falling = np.logaddexp.accumulate(parts[:, ::-1], axis=1)
        logs = np.empty((3, len(rate), len(times)))
        logs[DENSITY] = rate[:, index] - total[index] - edges[index]
        logs[INCIDENCE], logs[TAIL] = rising[:, index], falling[:, count - 1 - index]

        def pull(outer: Array) -> Array:
            def by_cell(curve: int, places: Array) -> Array:
                return np.array([np.bincount(places, own, count + 1) for own in outer[curve]])

            d_tail = by_cell(TAIL, count - 1 - index)
            d_parts = _running_sum_adjoint(parts, rising, by_cell(INCIDENCE, index))
            d_parts += _running_sum_adjoint(parts[:, ::-1], falling, d_tail)[:, ::-1]
            d_lost = d_parts.sum(axis=0)
            d_rate = np.hstack([by_cell(DENSITY, index)[:, :-1], pull_shares(d_parts)])
            d_rise = np.where(rise > 1e-300, d_lost / np.expm1(np.minimum(rise, 700)), 0)
            d_total = -d_rate.sum(axis=0)
            d_total[:count] += d_rise[:-1] - d_rise[1:] - d_lost[1:]
            return pull_back(np.array([d_rate, by_cause * d_total]))

        return logs, pull

    return evaluate
