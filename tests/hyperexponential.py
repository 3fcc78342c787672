"""A family that phfit does not have, written by the recipe in docs/architecture.md.

A unit is of one of a few types, each with a constant hazard for each cause.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from phfit.fitters.parametric import ParametricFitter
from phfit.fitters.registry import Entry
from phfit.models.base import Model
from phfit.models.family import CoreFamily
from phfit.models.likelihood import Curve
from phfit.models.parameters import POSITIVE, PROBABILITY, Parameter
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.markov import safe_log
from phfit.optimize.search import plain_search


class Hyperexponential(Model):
    def __init__(self, shares, rates, causes):
        self._freeze(shares=shares, rates=rates, causes=causes)

    def _log_curve(self, curve, times):
        total = self.rates.sum(axis=1)
        with np.errstate(over="ignore"):
            exposure = np.minimum(np.outer(times, total), 1e300)
        of_type = {
            DENSITY: np.log(total) - exposure,
            TAIL: -exposure,
            INCIDENCE: safe_log(-np.expm1(-exposure)),
        }[curve]
        chances = safe_log((self.shares / total)[:, None] * self.rates)
        return Curve(np.logaddexp.reduce(of_type[:, :, None] + chances, axis=1))


@dataclass(frozen=True)
class HyperexponentialFamily(CoreFamily):
    """Theta is the log odds of the later types against the first, then the log rates."""

    kind = "hyperexponential"

    causes: tuple
    n_types: int

    @property
    def n_parameters(self):
        return self.n_types * (len(self.causes) + 1) - 1

    def model(self, theta):
        odds, rates = np.split(theta, [self.n_types - 1])
        rates = np.exp(rates).reshape(self.n_types, -1)
        return Hyperexponential(softmax(np.append(0, odds)), rates, self.causes)

    def parameters(self, theta):
        model = self.model(theta)
        shares = [Parameter(f"share[{i}]", p, PROBABILITY) for i, p in enumerate(model.shares)]
        return shares + [
            Parameter(f"rate[{i}, {self.causes[j]}]", rate, POSITIVE)
            for (i, j), rate in np.ndenumerate(model.rates)
        ]

    def coordinates(self, values):
        return np.log(np.append(values[1 : self.n_types] / values[0], values[self.n_types :]))

    def specification(self):
        return {"n_types": self.n_types}

    @classmethod
    def from_specification(cls, causes, record):
        return cls(causes, record.integer("n_types", 1, 10))

    def starts(self, terms, generator):
        crude = np.log(terms.crude_rate() * terms.cause_shares())
        while True:
            rates = crude + generator.normal(size=(self.n_types, 1))
            yield np.append(np.zeros(self.n_types - 1), rates)


class HyperexponentialFitter(ParametricFitter):
    _file_name = "HyperexponentialFitter"
    _order_setting = "n_types"

    def __init__(self, n_types=2, *, cure=False, random_state=0, n_jobs=None, progress=None):
        self.n_types, self.cure = n_types, cure
        super().__init__(None, 500, 1e-7, random_state, n_jobs, progress)

    def _search(self, terms, causes, control):
        return plain_search(HyperexponentialFamily(causes, self.n_types), terms, control, 2)

    def _title(self, family):
        return f"Hyperexponential, {family.n_types} types"


ENTRY = Entry(HyperexponentialFitter, [HyperexponentialFamily], {"hyperexponential": {}})
