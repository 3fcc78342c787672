"""The share of units in each state by the time since their first visit, with no model and with."""

from dataclasses import replace

import numpy as np

from phfit._types import Array
from phfit.data.designs import representative_rows
from phfit.models.regression import Request
from phfit.panel.chain import Chain
from phfit.panel.data import Steps
from phfit.plotting.states import Prevalence

CLOCK = "time since the first visit"
_CELLS, _UNITS = 200, 300
_SHOWN = 0.95  # the share of follow-ups that have ended where the curves do; later steps are noise


def _observed(steps: Steps, times: Array) -> Array:
    """Aalen and Johansen's product over the cells of a grid, with unseen moves put halfway."""
    count, (start, end), first = steps.sets.shape[1], steps.seen, steps.opens >= 0
    moved = np.flatnonzero(start != end)
    when = (steps.elapsed - ~steps.enters * steps.length / 2)[moved]
    cells = np.searchsorted(times, when).clip(min=1)
    state, weight, last = steps.opens[first], steps.weight[first], steps.elapsed[np.roll(first, -1)]
    shares = [np.bincount(state, weight, count) / weight.sum()]
    for cell in range(1, len(times)):
        before, rows = state.copy(), moved[cells == cell]
        state[steps.unit[rows]] = end[rows]  # of several moves in a cell, the last stands
        present = weight * (last > times[cell - 1])
        flows = np.bincount(before * count + state, present, count**2).reshape(count, count)
        flows += np.diag(flows.sum(axis=1) == 0)
        shares.append(shares[-1] @ (flows / flows.sum(axis=1, keepdims=True)))
    return np.array(shares)


def prevalence(chain: Chain, steps: Steps) -> Prevalence:
    """Each unit is predicted from its own first state and covariates, as it would be read."""
    follow_up = steps.elapsed[np.roll(steps.opens >= 0, -1)]
    times = np.linspace(0, np.quantile(follow_up[follow_up > 0], _SHOWN), _CELLS + 1)
    fitted = np.zeros((len(times), len(chain.initial)))
    for state in np.flatnonzero(chain.initial):
        rows = steps.opens == state
        units = representative_rows(steps.designs[rows], steps.weight[rows], _UNITS)
        own = replace(chain, initial=np.eye(len(chain.initial))[state])
        fitted += (
            chain.initial[state] * own.curves(Request("state_probabilities", times, *units))[0]
        )
    fitted[1:] = fitted[1:] @ chain.structure.misreading(chain.theta)
    return Prevalence(times, _observed(steps, times), fitted, CLOCK)
