"""Maximum likelihood for a plain search, with any cure and covariates around it."""

import math
import warnings
from functools import partial

from phfit._errors import ConvergenceWarning, ModelError
from phfit.cure.search import search_with_cure
from phfit.data.likelihood_terms import Terms, likelihood_terms
from phfit.data.observations import Observations
from phfit.effects.search import search_with_covariates
from phfit.optimize.search import Candidates, Control, Optimum, Search, finish
from phfit.terms.covariates import Covariates


def best_of(found: Candidates, terms: Terms, control: Control) -> Optimum:
    """The finished optimum, or an error if the data have no likelihood."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # it ends as converged or not
        optimum = (found.finisher or finish)(found, terms, control)
    if not math.isfinite(optimum.log_likelihood):
        raise ModelError(
            "No start gave the data a positive likelihood. Look for times that are off by many "
            "orders of magnitude, and check any fixed parameters."
        )
    return optimum


def maximise(
    search: Search,
    data: Observations,
    covariates: Covariates | None,
    control: Control,
    cure: bool = False,
    smaller: Optimum | None = None,
) -> Optimum:
    """The optimum, which is at least as good as that of a ``smaller`` order."""
    terms = likelihood_terms(data)
    if cure:
        search = partial(search_with_cure, search, control)
    if covariates is None:
        found = search(terms)
    else:
        found = search_with_covariates(search, data, terms, covariates, control)
    if (
        smaller is not None
        and (own := found.family.embed(smaller.family, smaller.theta)) is not None
    ):
        found.nested.append(own)
    return best_of(found, terms, control)
