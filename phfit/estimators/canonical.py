"""EM on the latent starting state of Cumani's form (Lindqvist)."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from phfit._types import Array
from phfit.data.terms import Terms, joined
from phfit.estimators.phase_type import PhaseTypeFitter
from phfit.families.coxian import CoxianFamily
from phfit.numerics.coxian import CoxianLikelihood, pack, unpack
from phfit.numerics.kinds import ENTRY, INTERVAL

_MOST_INNER_STEPS = 20


def _ordered_rates(family: CoxianFamily, rates: Array, visits: Array, time: Array) -> Array:
    """The descending rates that maximise the sum of visits * log(rate) - time * rate."""
    time = np.where((visits > 1e-12) & (time > 0), time, np.nan)
    visits = np.maximum(visits, 1e-12)
    means = np.where(np.isnan(time), 1 / rates, time / visits)
    return np.clip(
        1 / isotonic_regression(means, weights=visits).x, np.exp(family.low), np.exp(family.high)
    )


def _by_starting_state(
    m: int, terms: Terms, objective: CoxianLikelihood, theta: Array
) -> CoxianLikelihood:
    """The expected log-likelihood of the rates, were each unit's starting state known.

    It is itself a Coxian likelihood, in which the starting state plays the cause and each term
    appears once for each state, weighted by its posterior probability.
    """
    rates, table = unpack(theta, m)
    table = np.column_stack([table, table.sum(axis=1)])
    # The units lost before a delayed entry failed between 0 and that entry.
    groups = sorted(terms.groups, key=lambda group: group[0] >= ENTRY)
    copies = [(kind, j, span, i) for kind, j, span in groups for i in range(m)]
    parts = [
        (
            terms.time[span],
            terms.lower[span],
            terms.weight[span],
            INTERVAL if kind == ENTRY else kind,
            i,
        )
        for kind, _, span, i in copies
    ]
    split = joined(parts, m)
    likelihood = CoxianLikelihood(m, m, split.arrays)
    likelihood.value(pack(rates, np.eye(m)))
    prior = np.concatenate(
        [np.log(m * table[i, j]) - objective.logs[span] for _, j, span, i in copies]
    )
    weight = split.weight * np.exp(likelihood.logs + prior)
    kept = weight > 1e-100
    return CoxianLikelihood(m, m, tuple(a[kept] for a in replace(split, weight=weight).arrays))


class CanonicalFitter(PhaseTypeFitter):
    """Fit the canonical Coxian model by EM with the starting state as the latent variable.

    The E-step gives each unit's posterior over the starting states of Cumani's form. The M-step
    averages those for the probabilities, and raises the expected log-likelihood of the rates by
    steps of isotonic regression, each of which keeps them in order. Plain EM repeats such steps
    until they stop gaining; accelerated EM takes one.

    The parameters and attributes are those of `CoxianFitter`, and so is the optimum.
    """

    _name = "Canonical EM"

    @staticmethod
    def _em_step(
        family: CoxianFamily, terms: Terms | None, objective: Any, theta: Array
    ) -> tuple[float, Array]:
        m = family.order
        value, starts, time, _ = objective.expectations(theta)
        if not np.isfinite(value + time.sum()):
            return -np.inf, theta
        visits = starts.sum(axis=1)[::-1].cumsum()[::-1]
        rates = _ordered_rates(family, np.exp(theta[:m]), visits, time)
        if terms is not None:
            expected, first, last = _by_starting_state(m, terms, objective, theta), None, -np.inf
            for _ in range(_MOST_INNER_STEPS):
                reached, _, time, _ = expected.expectations(pack(rates, np.eye(m)))
                if first is not None and not reached - last > 0.05 * (reached - first):
                    break
                first, last = reached if first is None else first, reached
                rates = _ordered_rates(family, rates, visits, time)
        return value, pack(rates, starts / starts.sum())
