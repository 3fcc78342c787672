"""The search with covariates."""

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms, likelihood_terms
from phfit.data.observations import Observations
from phfit.effects.choice import with_effects
from phfit.models.family import Baseline
from phfit.optimize.alternation import Alternation
from phfit.optimize.search import (
    Candidates,
    Control,
    Search,
    distinct,
    multistart,
    sound_first,
    standing,
)
from phfit.terms.covariates import Covariates

_SEARCH_ROWS = 10_000  # larger data are searched on a sample, and finished on all rows


def search_with_covariates(
    search: Search, data: Observations, terms: Terms, covariates: Covariates, control: Control
) -> Candidates:
    """Alternate between fitting the effects and searching the baseline with them taken out."""
    plain = search(terms)
    assert isinstance(plain.family, Baseline)
    family = with_effects(plain.family, covariates, terms.span()[1]).with_rows(data)
    sample, no_effects = data.subsample(_SEARCH_ROWS), np.zeros(family.n_effects)
    sample_terms = terms if sample is data else likelihood_terms(sample)
    turns = Alternation(family.with_rows(sample), family.baseline, sample_terms, control)

    def again(theta: Array) -> None:
        found = search(family.without_effects(theta, data, terms))
        turns.climb_from(found, lambda own: np.append(own, family.split(theta)[1]))

    turns.climb_from(plain, lambda own: np.append(own, no_effects))
    turns.repeat(again)
    ascents = turns.ascents
    if sample is not data:  # the sample's order is not sure, so its best few meet again on all rows
        best = distinct(ascents, 2, within=3 * len(data) / len(sample))
        starts = [family.off_boundary(ascent.theta, 1e-4) for ascent in best]
        climbs = multistart(family, terms, starts, control)
        ascents = sound_first([(standing(family, ascent, terms), ascent) for ascent in climbs])
    nested = [np.append(plain.ascents[0].theta, no_effects)]
    return Candidates(family, terms, ascents, nested, turns.counts(), finisher=plain.finisher)
