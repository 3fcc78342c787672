"""An additive model as a function of its coefficients, and as a file holds it."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.linalg import hadamard

from phfit._record import Record
from phfit._text import counted
from phfit._types import Array
from phfit.additive.layout import AdditiveRatios, Layout, Products
from phfit.hazards.cells import CellPlan
from phfit.hazards.regression import HazardRegression
from phfit.hazards.spline import SplineFamily
from phfit.models.base import Model
from phfit.models.family import Family
from phfit.models.parameters import REAL, Parameter
from phfit.models.regression import Regression, mixed
from phfit.terms.covariates import Covariates
from phfit.terms.groups import RandomEffect
from phfit.terms.raw import RawColumn


def _normal_rule(dimensions: int, is_quick: bool) -> tuple[Array, Array]:
    """Nodes and weights for the mean over independent standard normals."""
    if dimensions > (
        1 if is_quick else 3
    ):  # it has their means and covariances, which is most of what matters
        nodes = hadamard(2 ** dimensions.bit_length())[:, 1 : dimensions + 1]
        return np.vstack([nodes, -nodes]), np.full(2 * len(nodes), 0.5 / len(nodes))
    points, weights = hermegauss(3 if is_quick else (11, 6, 3)[dimensions - 1])
    chosen = np.array(list(itertools.product(range(len(points)), repeat=dimensions)))
    return points[chosen], (weights / weights.sum())[chosen].prod(axis=1)


@lru_cache(maxsize=2)
def _baseline_at(family: SplineFamily, theta: bytes) -> tuple[Model, CellPlan]:
    """Most of the steps that give a curve's errors leave the baseline as it is."""
    own = np.frombuffer(theta)
    return family.model(own), CellPlan(family.hazards(own))


@dataclass(frozen=True, eq=False)
class _WithNewGroups(Regression):
    """A unit of a new group follows the mixture over the effects that its group may have."""

    known: HazardRegression
    ratios: AdditiveRatios
    columns: list[int]  # of the design, that hold the groups' codes
    new_codes: list[int]
    features: list[int]  # the indicators of a new group
    deviations: Array  # by term and cause
    is_quick: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "baseline", self.known.baseline)

    @cached_property
    def _mixture(self) -> Regression:
        (nodes, weights), parts, known = (
            _normal_rule(self.deviations.size, self.is_quick),
            [],
            self.known,
        )
        for node in nodes:
            table = self.ratios.table.copy()
            table[self.features, 0] += self.deviations * node.reshape(self.deviations.shape)
            ratios = AdditiveRatios(self.ratios.layout, table)
            parts.append(replace(known, ratios=ratios))
        return mixed(parts, weights)

    def _for(self, designs: Array) -> Regression:
        return self._mixture if (designs[:, self.columns] == self.new_codes).any() else self.known

    def log_density(self, times: Array, designs: Array) -> Array:
        return self._for(designs).log_density(times, designs)

    def log_survival(self, times: Array, designs: Array) -> Array:
        return self._for(designs).log_survival(times, designs)

    def log_incidence(self, since: Array, times: Array, designs: Array) -> Array:
        return self._for(designs).log_incidence(since, times, designs)

    def unit(self, designs: Array) -> Model:
        return self._for(designs).unit(designs)

    def draw(self, designs: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        return self._for(designs).draw(designs, generator)


@dataclass(frozen=True, eq=False)
class AdditiveFamily(Family):
    """Theta is the baseline's, then each cause's coefficients in the layout's order.

    ``variances`` are those of the priors, by cause and block.
    """

    kind = "additive"

    baseline: SplineFamily
    layout: Layout
    variances: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "causes", self.baseline.causes)

    @property
    def core(self) -> SplineFamily:
        return self.baseline

    @property
    def n_parameters(self) -> int:
        return self.baseline.n_parameters + len(self.causes) * self.layout.size

    def split(self, theta: Array) -> tuple[Array, Array]:
        """The baseline's part, and the coefficients by cause."""
        count = self.baseline.n_parameters
        return theta[:count], theta[count:].reshape(len(self.causes), -1, *theta.shape[1:])

    def model(self, theta: Array) -> Model:
        return self.baseline.model(self.split(theta)[0])

    def regression(self, theta: Array, refinement: float | None = None) -> Regression:
        (own, coefficients), layout = self.split(theta), self.layout
        ratios = AdditiveRatios(layout, layout.table(coefficients))
        none = np.zeros((0, len(self.causes)))
        model, plan = _baseline_at(self.baseline, own.tobytes())
        known = HazardRegression(model, plan.hazards, none, ratios, shared_plan=plan)
        if not self._random:
            return known
        blocks = [layout.blocks[k] for k in self._random]
        return _WithNewGroups(
            known,
            ratios,
            [layout.covariates.spans[each.term].start for each in blocks],
            [each.block.n_levels - 1 for each in blocks],
            [each.features[-1] for each in blocks],
            np.sqrt(self.variances[:, self._random].T),
            refinement is not None,
        )

    @cached_property
    def _random(self) -> list[int]:
        terms = self.layout.covariates.terms
        return [
            k
            for k, x in enumerate(self.layout.blocks)
            if x.term >= 0 and isinstance(terms[x.term], RandomEffect)
        ]

    def parameters(self, theta: Array) -> list[Parameter]:
        own, coefficients = self.split(theta)
        return self.baseline.parameters(own) + [
            Parameter(f"effect[{k + 1}, {self.causes[j]}]", value, REAL)
            for (j, k), value in np.ndenumerate(coefficients)
        ]

    def parameter_values(self, theta: Array) -> Array:
        return theta.copy()

    def coordinates(self, values: Array) -> Array:
        return values.copy()

    def remarks(self, theta: Array) -> list[str]:
        terms = [term for term in self.layout.covariates.terms if isinstance(term, RawColumn)]
        if not terms:
            return [
                "edf is a term's effective degrees of freedom. Its p tests that it has no effect; "
                "for tv(x), that the ratio stays at the average that x's own row gives."
            ]
        aside = [f"{term.name!r} was {term.reading}." for term in terms if not term.is_used]
        return [
            f"{counted(len(terms) - len(aside), 'column')} went into the model, and importance_ "
            "says how each was read. Their effects are shrunk for prediction; for inference, use "
            "a formula.",
            *aside,
        ]

    def fields(self) -> dict[str, object]:
        """What a file holds of it, beside its baseline and its terms."""
        layout = self.layout
        return {
            "log_breaks": layout.breaks,
            "time_functions": layout.functions,
            "products": layout.products._asdict(),
            "variances": self.variances,
        }

    @classmethod
    def read(cls, record: Record, baseline: Family, covariates: Covariates) -> Self:
        """The family that wrote these `fields`."""
        breaks = record.array("log_breaks", (None,), -700, 700)
        is_valid = 2 <= len(breaks) <= 1000 and (np.diff(breaks) > 0).all()
        record.require(is_valid and isinstance(baseline, SplineFamily), "log_breaks", "rising")
        assert isinstance(baseline, SplineFamily)
        functions = record.array("time_functions", (len(breaks) + 1, None))
        products = Products.read(record.record("products"), covariates.width)
        layout = Layout(covariates, breaks, functions, products)
        shape = (len(baseline.causes), len(layout.blocks))
        return cls(baseline, layout, record.array("variances", shape, 1e-300))
