"""One fitted family. A fit is one of these, or a weighted combination of several."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.cure.family import CURE_FRACTION
from phfit.cure.profile import cure_limits
from phfit.data.likelihood_terms import Terms, likelihood_terms
from phfit.data.observations import Observations
from phfit.effects.family import EffectsFamily
from phfit.effects.runaway import Runaways, runaways
from phfit.inference import information
from phfit.inference.bootstrap import FailedRefit
from phfit.inference.covariance import score_products
from phfit.models.family import Family, Searchable
from phfit.models.regression import Regression
from phfit.optimize.search import Control, Optimum, refit


@dataclass(frozen=True)
class Component:
    """``values`` are the natural parameters. All else follows from them, as it does from a file."""

    family: Family
    values: Array
    refinement: float
    log_likelihood: float
    n_parameters: float
    weight: float = 1.0
    name: str = ""

    @classmethod
    def at(cls, optimum: Optimum, weight: float = 1.0, name: str = "") -> Self:
        """The component at an optimum."""
        family = optimum.family.with_rows(None)
        values, value = family.parameter_values(optimum.theta), float(optimum.log_likelihood)
        return cls(family, values, optimum.refinement, value, family.n_parameters, weight, name)

    @property
    def searchable(self) -> Searchable:
        """The family, where errors and refits come from its likelihood."""
        assert isinstance(self.family, Searchable)
        return self.family

    @cached_property
    def theta(self) -> Array:
        """The family's coordinates."""
        return self.family.coordinates(self.values)

    @cached_property
    def regression(self) -> Regression:
        """The model with its effects, if any."""
        return self.family.regression(self.theta)

    def quick(self, theta: Array | None = None) -> Regression:
        """The model, or one at a nearby theta, on the fit's own grid."""
        return self.family.regression(self.theta if theta is None else theta, 2 * self.refinement)

    def estimates(self, data: Observations, terms: Terms) -> tuple[pd.DataFrame, Runaways | None]:
        """The parameters with their errors, and any effects that run off to infinity."""
        family, theta, refinement = self.searchable.with_rows(data), self.theta, self.refinement
        nodes, found = family.nodes(terms, refinement), None
        likelihood = family.log_likelihood(nodes, refinement)
        factor, flat = information.information_factor(family, likelihood, theta)
        if isinstance(family, EffectsFamily):
            found = runaways(family, theta, refinement, data, terms, factor)
        if data.robust:
            clusters = score_products(family, theta, refinement, data)[1]
            factor = np.hstack([information.sandwich(factor[:, ~flat], clusters), factor[:, flat]])
        table = information.parameter_table(family.parameters, theta, factor)
        if found is not None:
            limits = {table.index[k]: own for k, own in found.limits.items()}
            table = information.with_open_ends(table, limits)
        if family.has_cure and self.weight == 1 and not data.robust:
            table.loc[CURE_FRACTION, ["lower", "upper"]] = cure_limits(
                family, theta, refinement, nodes
            )
        return table, found

    def refitted(self, data: Observations, control: Control) -> "Component":
        """The fit to other rows, from a warm start."""
        if not data.is_event.any() or not data.upper.any():
            raise FailedRefit
        family, terms = self.searchable.with_rows(data), likelihood_terms(data)
        ascent = refit(family, self.theta, self.refinement, terms, control)
        if not ascent.converged:
            raise FailedRefit
        return replace(
            self, values=family.parameter_values(ascent.theta), log_likelihood=ascent.value
        )
