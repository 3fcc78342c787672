"""Weighing several fitted models into one predictive distribution."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import compress

import numpy as np

from phfit._errors import ConvergenceWarning, ModelError
from phfit._types import Array
from phfit.auto import candidates
from phfit.auto.candidates import Candidate
from phfit.data.likelihood_terms import Terms, likelihood_terms
from phfit.data.observations import Observations
from phfit.hazards.family import HazardFamily
from phfit.inference.bootstrap import FailedRefit
from phfit.models.likelihood import TERMS_IN_MEMORY, total_of
from phfit.optimize.search import Control
from phfit.parametric.component import Component
from phfit.parametric.result import FitResult, Solution
from phfit.phase_type.family import CoxianFamily
from phfit.results.result import Statistics
from phfit.terms.covariates import Covariates

_TEMPERING = 0.25  # of the log-likelihood less the parameters: weights go as exp(-AIC / 8)
_SPLINE_PRIOR = 4.0  # against 1 for each other model
_LEAST_WEIGHT = 0.02
_FAR_BEHIND = 12.0  # the smoothed hazards, in score: such a model would get less than that weight


def _weights(logs: Array) -> Array:
    """Weights from their logarithms. Small ones become 0, but the first is kept for its tail."""
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    weights[1:] *= weights[1:] >= _LEAST_WEIGHT
    weights[0] = max(weights[0], _LEAST_WEIGHT)
    return weights / weights.sum()


def _scores(found: Sequence[Candidate]) -> Array:
    """Estimates of the log-likelihood on new data, as in the AIC."""
    scores = [each.log_likelihood - each.n_parameters for each in found]
    return np.nan_to_num(scores, nan=-np.inf, neginf=-np.inf)


def _plausible(data: Observations, terms: Terms, control: Control) -> list[Candidate]:
    """The smoothed hazards, and then the other models that are not far behind the best."""
    causes, nodes = data.causes, candidates.shared_nodes(terms)
    found = [candidates.spline(terms, causes, control)]
    least = _scores(found)[0] - _FAR_BEHIND
    others = [
        *candidates.independent_risks(nodes, causes, control),
        *candidates.coxians(nodes, causes, control, least),
    ]
    if candidates.has_plateau(terms):
        # Any weight on a cure makes the mean life infinite, so a cure must beat all the rest.
        best = _scores(others).max(initial=least + _FAR_BEHIND)
        cures = list(candidates.cure_models(nodes, causes, control))
        others += compress(cures, _scores(cures) > best)
    return found + list(compress(others, _scores(others) > least))


def _term_logs(candidate: Candidate, data: Observations, terms: Terms) -> Array:
    """The logarithm of each exact term."""
    family, theta = candidate.family, candidate.ascent.theta
    if isinstance(family, CoxianFamily):  # its kernel is exact, and far quicker than its model
        return family.log_likelihood(terms).term_logs(theta).copy()
    regression, blocks = family.regression(theta), terms.blocks(TERMS_IN_MEMORY)
    if isinstance(family, HazardFamily):  # its survival needs no integral
        regression = HazardFamily.regression(family, theta)
    return np.concatenate([regression.term_logs(block, data.designs) for block in blocks])


def _component(candidate: Candidate, weight: float) -> Component:
    family = candidate.family.with_rows(None)
    return Component(
        family,
        family.parameter_values(candidate.ascent.theta),
        candidate.refinement,
        candidate.log_likelihood,
        candidate.n_parameters,
        weight,
        candidate.name,
    )


def best_combination(
    data: Observations, covariates: Covariates | None, control: Control
) -> Solution:
    """The weighted models, of which the smoothed hazards come first.

    With covariates they stand alone, since a mixture of models would have no constant ratios.
    """
    terms = likelihood_terms(data)
    control = control._replace(progress=False, n_jobs=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # each ends as converged or not
        if covariates is None:
            terms = terms if data.resolution is None else terms.merged()
            found = _plausible(data, terms, control)
        else:
            found = [candidates.spline_with_effects(terms, data, covariates, control)]
        logs = [_term_logs(each, data, terms) for each in found]
    found = [
        each._replace(log_likelihood=total_of(terms, own))
        for each, own in zip(found, logs, strict=True)
    ]
    if not math.isfinite(found[0].log_likelihood):
        raise ModelError(
            "No model gave the data a positive likelihood. Look for times that are off by many "
            "orders of magnitude."
        )
    priors = np.append(_SPLINE_PRIOR, np.ones(len(found) - 1))
    weights = _weights(np.log(priors) + _TEMPERING * _scores(found))
    kept = np.flatnonzero(weights)
    components = tuple(_component(found[k], float(weights[k])) for k in kept)
    value = total_of(terms, reduce(np.logaddexp, (logs[k] + np.log(weights[k]) for k in kept)))
    count = sum(each.weight * each.n_parameters for each in components)
    if covariates is None:
        count = min(count, terms.saturated_parameters())
    converged = found[0].ascent.converged
    return Solution(components, Statistics(value, count, converged, np.array([value]), 1, 1))


def reweighted_refit(result: FitResult, data: Observations) -> Sequence[Component]:
    """Each component from a warm start, with its weight moved by how well it fits the new rows."""
    parts: list[Component] = []
    logs = []
    for component in result.components:
        try:
            part = component.refitted(data, result.control)
        except FailedRefit:
            if not parts:
                raise
            continue
        gain = (
            part.log_likelihood + part.searchable.penalty(part.theta)[0] - component.log_likelihood
        )
        parts.append(part)
        logs.append(math.log(component.weight) + _TEMPERING * gain)
    pairs = zip(parts, _weights(np.array(logs)).tolist(), strict=True)
    return [replace(part, weight=weight) for part, weight in pairs if weight]
