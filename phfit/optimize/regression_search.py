"""The search with covariates: baselines from the plain search, then all parameters together."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from phfit._text import listed
from phfit._types import Array
from phfit.data.covariates import Covariates
from phfit.data.observations import Observations
from phfit.data.terms import Terms, likelihood_terms
from phfit.effects.mixture import RegressionFamily, whitening
from phfit.optimize.search import SAME_OPTIMUM, Candidates, Control, distinct, multistart, ranked

_ROUNDS, _BASELINES = 2, 4
_SEARCH_ROWS = 10_000  # larger data are searched on a sample, and finished on all rows


def _without_effects(
    family: RegressionFamily, theta: Array, data: Observations, terms: Terms
) -> Terms:
    """The terms with each time divided by its stretch, or without a cause by the mean stretch."""
    regression = family.regression(theta, 1)
    shift, tilt = regression.offsets(*data.designs)
    mean = (shift * np.exp(tilt)) @ regression.baseline.cause_probabilities()
    factor = np.exp(
        -np.where(data.cause >= 0, shift[np.arange(len(data)), data.cause.clip(0)], mean)
    )
    return replace(
        terms, time=terms.time * factor[terms.row], lower=terms.lower * factor[terms.row]
    )


def search_with_covariates(
    search: Callable[[Terms], Candidates],
    data: Observations,
    terms: Terms,
    covariates: Covariates,
    control: Control,
) -> Candidates:
    """Alternate between fitting the effects and searching the baseline with them taken out."""
    plain = search(terms)
    for_time, for_cause = (whitening(design, data.weight) for design in data.designs)
    family = RegressionFamily(plain.family, covariates, for_time, for_cause, data)
    sample = data.thinned(_SEARCH_ROWS)
    sample_terms = terms if sample is data else likelihood_terms(sample)

    def climbs(found: Candidates, effects: Array) -> list:
        baselines = (
            family.baseline.embed(found.family, a.theta)
            for a in distinct(found.ascents, _BASELINES)
        )
        starts = [family.off_boundary(np.append(baseline, effects), 1e-2) for baseline in baselines]
        return multistart(family.on(sample), sample_terms, starts, control)

    ascents = climbs(plain, np.zeros(family.n_effects))
    for _ in range(_ROUNDS):
        best = ascents[0]
        found = search(_without_effects(family, best.theta, data, terms))
        ascents = ranked(ascents + climbs(found, family.split(best.theta)[1]))
        if ascents[0].value < best.value + SAME_OPTIMUM:
            break
    if sample is not data:  # the sample's order is not sure, so its best few meet again on all rows
        within = 3 * len(data) / len(sample)
        starts = [
            family.off_boundary(ascent.theta, 1e-4) for ascent in distinct(ascents, 2, within)
        ]
        ascents = multistart(family, terms, starts, control)
    floor = np.append(plain.ascents[0].theta, np.zeros(family.n_effects))
    return Candidates(family, terms, ascents, [floor])


def separation_notes(data: Observations, covariates: Covariates) -> list[str]:
    """Name the columns of the cause formula that by themselves tell one cause from the rest."""
    known = data.cause >= 0
    design, cause, names = data.designs[1][known], data.cause[known], set()
    for j in range(len(data.causes) if design.size else 0):
        own, rest = design[cause == j], design[cause != j]
        apart = (own.max(axis=0) <= rest.min(axis=0)) | (own.min(axis=0) >= rest.max(axis=0))
        names |= {covariates.cause.names[k] for k in np.flatnonzero(apart)}
    if not names:
        return []
    return [
        f"Column {listed(sorted(names))} separates the causes, so its odds ratio has no finite "
        "estimate. Remove it from cause_formula, or merge its categories."
    ]
