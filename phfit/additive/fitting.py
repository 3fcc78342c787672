"""From rows and terms to a fitted additive model, in two passes.

The first pass finds the constant effects on a baseline that was smoothed without any. The second
has a baseline that is smoothed under those effects, and all the terms.
"""

from dataclasses import replace

import numpy as np

from phfit._errors import ModelError
from phfit._types import Array
from phfit.additive.engine import Estimate, estimated, first_variances
from phfit.additive.family import AdditiveFamily
from phfit.additive.interactions import promising_products
from phfit.additive.layout import Layout, Products, time_functions
from phfit.additive.likelihood import AdditiveLikelihood
from phfit.additive.posterior import Posterior
from phfit.additive.runaway import with_runaways
from phfit.additive.summary import summary_table
from phfit.data.likelihood_terms import Terms, likelihood_terms
from phfit.data.observations import Observations
from phfit.hazards.model import log_times
from phfit.hazards.smoothing import inner_knots, smoothed_family
from phfit.hazards.spline import SplineFamily
from phfit.inference.bootstrap import FailedRefit
from phfit.inference.covariance import Covariance
from phfit.parametric.component import Component
from phfit.parametric.result import Derived, FitResult, Solution
from phfit.results.result import Statistics
from phfit.terms.base import HAZARD
from phfit.terms.covariates import Covariates

_ROUGH, _FINE = 0.3, 1e-3
_FIRST_PASS_ROWS, _MOST_COEFFICIENTS = 30_000, 12_000
_ROWS_IN_MEMORY = 50_000


def _layout(covariates: Covariates, baseline: SplineFamily, terms: Terms) -> Layout:
    breaks = inner_knots(baseline.basis)
    breaks = breaks[1:-1] if len(breaks) > 3 else baseline.basis.knots[1:-1]
    middles = np.where(terms.lower > 0, (terms.time + terms.lower) / 2, terms.time)[terms.is_event]
    periods = np.searchsorted(breaks, log_times(middles) - 1e-9)
    events = np.bincount(periods, terms.weight[terms.is_event], len(breaks) + 1)
    return Layout(covariates, breaks, time_functions(events), Products.none(covariates.width))


def _by_cause(baseline: SplineFamily, theta: Array) -> list[Array]:
    return np.split(theta, np.cumsum([own.shape[1] for own in baseline.loadings])[:-1])


def _vectors(family: AdditiveFamily, theta: Array) -> list[Array]:
    """The likelihood's vectors at a theta whose baseline is the reference."""
    reference, coefficients = family.split(theta)
    pairs = zip(coefficients, _by_cause(family.baseline, reference), strict=True)
    return [np.append(effects, 0 * own) for effects, own in pairs]


def _likelihood(data: Observations, family: AdditiveFamily, theta: Array) -> AdditiveLikelihood:
    return AdditiveLikelihood(data, family.layout, family.baseline, family.split(theta)[0])


def _balance(likelihood: AdditiveLikelihood, family: AdditiveFamily, theta: Array) -> list[Array]:
    """The baselines' gradients at a theta where they are known to be at their mode.

    Periods cannot see the detail within them, which the true prior would then smooth away. A prior
    that pulls only as hard as these gradients keeps it.
    """
    return [own[family.layout.size :] for own in likelihood(_vectors(family, theta))[1]]


def _fitted(
    likelihood: AdditiveLikelihood,
    family: AdditiveFamily,
    theta: Array,
    pulls: list[Array],
    tol: float,
    choose: bool = True,
) -> tuple[Estimate, Array]:
    """The estimate and its theta, from a theta whose baseline is the reference."""
    size, variances = family.layout.size, list(family.variances)
    found = estimated(likelihood, pulls, _vectors(family, theta), variances, tol, choose)
    changes = np.concatenate([own[size:] for own in found.vectors])
    return found, np.append(family.split(theta)[0] + changes, [own[:size] for own in found.vectors])


def _typical_ratios(layout: Layout, coefficients: Array, designs: Array) -> Array:
    """The log ratios [unit, cause], averaged over the failures' times."""
    table, parts = (
        layout.table(coefficients),
        np.array_split(designs, 1 + len(designs) // _ROWS_IN_MEMORY),
    )
    return np.vstack([layout.scores(layout.features(part), table)[:, 0] for part in parts])


def _carried_over(old: Layout, new: Layout, values: Array, default: Array, by_block: bool) -> Array:
    """Values by cause, for the blocks or the coefficients of another layout of the same terms."""
    known = {(x.term, x.block): k if by_block else x.span for k, x in enumerate(old.blocks)}
    found = np.tile(default, (len(values), 1))
    for k, each in enumerate(new.blocks):
        if (place := known.get((each.term, each.block))) is not None:
            found[:, k if by_block else each.span] = values[:, place]
    return found


def additive_solution(data: Observations, covariates: Covariates, name: str) -> Solution:
    """The fit, with its summary and covariance."""
    if covariates.roles != {HAZARD} or (covariates.shared and len(data.causes) > 1):
        raise ModelError(
            "Smooth terms, strata, random effects, offsets and covariates= act on each cause's "
            "own hazard. Leave out formula, cause_formula and shared_effects."
        )
    terms, causes = likelihood_terms(data), data.causes
    baseline, own = smoothed_family(terms, causes)
    first = _layout(covariates, baseline, terms)
    if first.size * len(causes) > _MOST_COEFFICIENTS:
        raise ModelError(
            f"These terms have {first.size:,} coefficients for each of {len(causes)} causes, above "
            f"the limit of {_MOST_COEFFICIENTS:,} in all. Use fewer groups, columns or causes."
        )
    variances = np.tile(first_variances(first), (len(causes), 1))
    family = AdditiveFamily(baseline, first, variances)
    sample = data.subsample(_FIRST_PASS_ROWS)
    theta = np.pad(own, (0, len(causes) * first.size))
    pulls = _by_cause(baseline, own)
    found, theta = _fitted(_likelihood(sample, family, theta), family, theta, pulls, _ROUGH)

    coefficients = family.split(theta)[1]
    logs = _typical_ratios(first, coefficients, data.designs)
    ratios = np.exp(logs.clip(-50, 50)).T[:, np.asarray(terms.row)]
    baseline, own = smoothed_family(terms, causes, ratios)
    layout = replace(first, products=promising_products(first, coefficients, sample, found.freedom))
    variances = _carried_over(
        first, layout, np.array(found.variances), first_variances(layout), True
    )
    coefficients = _carried_over(first, layout, coefficients, np.zeros(layout.size), False)
    family = AdditiveFamily(baseline, layout, variances)
    likelihood = _likelihood(data, family, theta := np.append(own, coefficients))
    pulls = _balance(likelihood, family, np.append(own, coefficients * (layout.places[1] == 0)))
    found, theta = _fitted(likelihood, family, theta, pulls, _FINE)

    baseline = baseline.with_long_tail(family.split(theta)[0], terms.span()[1])
    family = AdditiveFamily(baseline, layout, np.array(found.variances))
    posterior = Posterior(likelihood, found, data)
    value = family.regression(theta).log_likelihood(terms, data.designs)
    of_effects = posterior.determined[posterior.starts[:, None] + np.arange(layout.size)].sum()
    of_baseline = min(posterior.determined.sum() - of_effects, terms.saturated_parameters())
    count = float(of_effects + of_baseline)
    covariance = Covariance(theta, posterior.factor())
    derived = Derived(summary_table(layout, posterior, causes), (covariance,))
    return Solution(
        (Component(family, theta, 1.0, value, count, 1.0, name),),
        Statistics(value, count, found.converged, np.array([value]), 1, 1),
        derived=with_runaways(derived, family, theta, data),
    )


def additive_refit(result: FitResult, data: Observations) -> list[Component]:
    """The coefficients for other rows, with the penalties as they were."""
    (component,) = result.components
    assert isinstance(component.family, AdditiveFamily)
    if not data.is_event.any():
        raise FailedRefit
    family, theta = component.family, component.theta
    pulls = _balance(_likelihood(result.rows(), family, theta), family, theta)
    found, theta = _fitted(_likelihood(data, family, theta), family, theta, pulls, _FINE, False)
    if not found.converged:
        raise FailedRefit
    return [replace(component, values=theta)]
