"""The two EM steps for a Coxian, and either with a cured share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from phfit._types import Array
from phfit.cure.family import cure_angle, cure_fraction_at
from phfit.data.likelihood_terms import Terms, joined
from phfit.numerics.kinds import CENSORED, ENTRY, INTERVAL
from phfit.phase_type.family import CoxianFamily
from phfit.phase_type.likelihood import CoxianLikelihood, from_each_phase_on, pack, unpack
from phfit.phase_type.ordering import descending, isotonic

EmStep = Callable[[CoxianFamily, Terms | None, CoxianLikelihood, Array], tuple[Array, Array]]
"""From thetas [point, parameter], their log-likelihoods and the next thetas.

Without terms, the M-step may be cut short.
"""

_MOST_INNER_STEPS = 20


def hidden_path_step(
    family: CoxianFamily, terms: Terms | None, objective: CoxianLikelihood, thetas: Array
) -> tuple[Array, Array]:
    """EM on the hidden path (Asmussen, Nerman and Olsson)."""
    rates, probabilities = unpack(thetas, family.order)
    values, exits, time, unseen = objective.expectations(thetas)
    # A censored unit's path is followed only up to its censoring (Olsson).
    reach, moves = from_each_phase_on(probabilities.sum(axis=2)), np.zeros(rates.shape)
    visits = from_each_phase_on(exits.sum(axis=2))
    moves[:, :-1] = np.maximum(visits[:, 1:] - reach[:, 1:] * unseen[:, :-1], 0)
    exits = np.maximum(exits - probabilities * unseen[..., None], 0) + 1e-200
    leaving, time = moves + exits.sum(axis=2), time - reach * unseen / rates
    # A phase that no one reaches keeps its rate.
    rates = np.where((leaving > 1e-12) & (time > 0), leaving / time, rates)
    reach[:, 0], reach[:, 1:] = 1, (moves / leaving).cumprod(axis=1)[:, :-1]
    rates = rates.clip(np.exp(family.low), np.exp(family.high))
    return values, pack(*descending(rates, exits * (reach / leaving)[..., None]))


def _ordered_rates(family: CoxianFamily, rates: Array, visits: Array, time: Array) -> Array:
    """The descending rates that maximise the sum of visits * log(rate) - time * rate."""
    reached, visits = (visits > 1e-12) & (time > 0), np.maximum(visits, 1e-12)
    means = isotonic(np.where(reached, time / visits, 1 / rates), visits)
    return (1 / means).clip(np.exp(family.low), np.exp(family.high))


def _by_starting_state(
    m: int, terms: Terms, objective: CoxianLikelihood, theta: Array
) -> CoxianLikelihood:
    """The expected log-likelihood of the rates, were each unit's starting state known.

    It is itself a Coxian likelihood, in which the starting state plays the cause and each term
    appears once for each state, weighted by its posterior probability.
    """
    rates, table = unpack(theta, m)
    logs = objective.term_logs(theta)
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
    prior = np.concatenate([np.log(m * table[i, j]) - logs[span] for _, j, span, i in copies])
    weight = split.weight * np.exp(likelihood.logs + prior)
    kept = weight > 1e-100
    return CoxianLikelihood(m, m, tuple(a[kept] for a in replace(split, weight=weight).arrays))


def _raised_rates(
    family: CoxianFamily, expected: CoxianLikelihood, rates: Array, visits: Array
) -> Array:
    """Steps up the ``expected`` log-likelihood of one point's rates, until they gain little."""
    first, last = None, -np.inf
    for _ in range(_MOST_INNER_STEPS):
        (reached,), _, time, _ = expected.expectations(pack(rates, np.eye(family.order))[None])
        if first is not None and not reached - last > 0.05 * (reached - first):
            break
        first, last = reached if first is None else first, reached
        rates = _ordered_rates(family, rates[None], visits[None], time)[0]
    return rates


def starting_state_step(
    family: CoxianFamily, terms: Terms | None, objective: CoxianLikelihood, thetas: Array
) -> tuple[Array, Array]:
    """EM on the latent starting state of Cumani's form (Lindqvist)."""
    m = family.order
    values, starts, time, _ = objective.expectations(thetas)
    visits, valid = from_each_phase_on(starts.sum(axis=2)), np.isfinite(values + time.sum(axis=1))
    rates = _ordered_rates(family, np.exp(thetas[:, :m]), visits, time)
    if terms is not None:
        for point in np.flatnonzero(valid):
            expected = _by_starting_state(m, terms, objective, thetas[point])
            rates[point] = _raised_rates(family, expected, rates[point], visits[point])
    following = pack(rates, starts / visits[:, :1, None])
    return np.where(valid, values, -np.inf), np.where(valid[:, None], following, thetas)


def step_with_cure(
    step: EmStep, family: CoxianFamily, terms: Terms, thetas: Array
) -> tuple[Array, Array]:
    """EM in which being cured is latent too, for one point.

    Given the data, a unit that is censored or enters at t is susceptible with the chance
    (1 - c) S0(t) / S(t), for S = c + (1 - c) S0. The Coxian's own step then runs on terms weighted
    so, and c becomes the expected share of the cured among all the units that started.
    """
    (theta,) = thetas
    cured, logs = cure_fraction_at(theta), family.log_likelihood(terms).term_logs(theta[1:])
    failing = np.log1p(-cured) + logs
    whole = np.where(terms.is_event, failing, np.logaddexp(failing, np.log(cured)))
    susceptible = np.exp(failing - whole)
    entries, censored = terms.kind == ENTRY, terms.kind == CENSORED
    started = terms.weight[~entries].sum() + terms.weight[entries] @ np.expm1(-whole[entries])
    share = terms.weight[censored] @ (1 - susceptible[censored]) / started
    weighted = replace(terms, weight=np.maximum(terms.weight * susceptible, 1e-100))
    own = step(family, weighted, family.objective(weighted), thetas[:, 1:])[1]
    value = terms.signed_weight @ whole + terms.constant
    return np.array([value]), np.append(cure_angle(share), own)[None]
