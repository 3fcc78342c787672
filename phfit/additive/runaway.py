"""One-sided limits for the plain columns of an additive fit, where a group has no events.

With the other terms as they were fitted, a cause's cumulative hazards without those columns are
exponential times. So the limits are those of an ordinary fit to them: see ``effects.runaway``.
"""

from dataclasses import replace

import numpy as np

from phfit._types import Array
from phfit.additive.family import AdditiveFamily
from phfit.data.causes import NO_EVENT
from phfit.data.likelihood_terms import event_bounds, likelihood_terms
from phfit.data.observations import Observations
from phfit.effects.hazards import HazardEffectsFamily
from phfit.effects.runaway import Runaways, runaways, share_a_value
from phfit.hazards.independent_family import IndependentFamily
from phfit.inference.information import with_open_ends
from phfit.parametric.result import Derived
from phfit.terms.covariates import Covariates
from phfit.terms.linear import Linear


def _own_hazards(family: AdditiveFamily, theta: Array, data: Observations, cause: int) -> Array:
    """One cause's cumulative hazard over each row; to the middle of any interval."""
    levels = np.where(np.arange(len(data.causes)) == cause, family.baseline.levels, -600)
    alone = replace(family, baseline=replace(family.baseline, levels=levels)).regression(theta)
    entry = np.zeros(len(data)) if data.entry is None else data.entry
    logs = alone.log_survival(
        np.column_stack([entry, np.mean(event_bounds(data), 0)]), data.designs
    )
    return np.maximum(logs[:, 0] - logs[:, 1], 1e-12 * (logs[:, 0] - logs[:, 1]).max())


def _of_exponential_times(term: Linear, effects: Array, rows: Observations) -> Runaways | None:
    baseline = IndependentFamily(rows.causes, ("exponential",), 1.0)
    family = HazardEffectsFamily(baseline, Covariates((term,)), 1.0).with_rows(rows)
    theta = family.coordinates(np.append(effects, 1.0))
    return runaways(family, theta, 1.0, rows, likelihood_terms(rows), np.zeros((len(theta), 0)))


def _constant(family: AdditiveFamily, cause: int) -> Array:
    """The change of theta that adds 1 to a cause's log hazard, as nearly as its baseline can."""
    loadings, change = family.baseline.loadings, np.zeros(family.n_parameters)
    own, first = loadings[cause], sum(each.shape[1] for each in loadings[:cause])
    change[first : first + own.shape[1]] = np.linalg.lstsq(own, np.ones(len(own)))[0]
    return change


def with_runaways(
    derived: Derived, family: AdditiveFamily, theta: Array, data: Observations
) -> Derived:
    """The summary and the covariance, with the limits of any effects that run off to infinity."""
    layout, limits, edges = family.layout, {}, []
    for k, term in enumerate(layout.covariates.terms):
        if not isinstance(term, Linear):
            continue
        columns = data.designs[:, layout.covariates.spans[k]]
        for j, places in enumerate(family.split(np.arange(len(theta)))[1][:, layout.owners == k]):
            if not share_a_value(columns[data.cause == j]):
                continue
            effects = layout.whitenings[k] @ theta[places]
            times = _own_hazards(family, theta, data, j) / np.exp(columns @ effects)
            failed = np.where(data.cause == j, 0, NO_EVENT)
            rows = Observations(times, failed, data.weight, (data.causes[j],), covariates=columns)
            if (found := _of_exponential_times(term, effects, rows)) is None:
                continue
            for i, own in found.limits.items():
                limits[f"hazard[{term.names[i]}, {data.causes[j]}]"] = own
            if found.edges is not None:
                moved = found.edges[..., -1:] * _constant(family, j)
                moved[:, 0] += theta
                moved[..., places] = found.edges[..., :-1] @ term.root.T
                edges.append(moved)
    covariance = derived.covariances[0]._replace(edges=np.concatenate(edges) if edges else None)
    summary = with_open_ends(derived.summary, limits)
    return derived._replace(summary=summary, covariances=(covariance,))
