"""Sets of models as functions of a vector, in four steps from the least that a result needs.

A `Family` maps a vector to a model. One that is `Searchable` has a likelihood to climb. A
`Baseline` has no covariates, so cure and effects can be put on it. A `CoreFamily` has neither, and
is what a new kind of model extends.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import ClassVar, Self

import numpy as np

from phfit._record import Record
from phfit._types import Array, Label
from phfit.data.designs import no_covariates
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.models.base import Model
from phfit.models.curves import (
    CurveLikelihood,
    Curves,
    FixedGridModel,
    Likelihood,
    differenced_curves,
)
from phfit.models.parameters import Parameter
from phfit.models.regression import Regression
from phfit.models.time_odds import TimeOddsRegression
from phfit.numerics.quasi_newton import Objective


class Family(ABC):
    """A set of models, each given by an unconstrained vector theta."""

    causes: tuple[Label, ...]

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """The number of free parameters, which theta may exceed."""

    @abstractmethod
    def model(self, theta: Array) -> Model:
        """The model; with covariates, their baseline."""

    @abstractmethod
    def parameters(self, theta: Array) -> list[Parameter]:
        """The natural parameters, which a summary shows and a file holds."""

    @abstractmethod
    def coordinates(self, values: Array) -> Array:
        """The theta at which ``parameters`` has these values."""

    def parameter_values(self, theta: Array) -> Array:
        """The values of ``parameters``."""
        return np.array([parameter.value for parameter in self.parameters(theta)], dtype=float)

    @abstractmethod
    def regression(self, theta: Array, refinement: float | None = None) -> Regression:
        """The model with any effects: in full, or with a refinement quick and smooth in theta."""

    @property
    @abstractmethod
    def core(self) -> "CoreFamily":
        """The family without any cure or effects."""

    @property
    def has_cure(self) -> bool:
        """Whether theta starts with the cure fraction's angle, and curves end with its column."""
        return False

    def warnings(self, theta: Array, data: Observations) -> list[str]:
        """Reasons to doubt a fit, each of which says what to try."""
        return []

    def remarks(self, theta: Array) -> list[str]:
        """What a summary should add to the table of parameters."""
        return []


class Searchable(Family):
    """A family whose likelihood can be climbed. The defaults suit one without bounds.

    Bounds are built into theta, as squares and sines, so an optimum on the boundary is an ordinary
    stationary point. The price is that a parameter exactly there never moves, which is what
    ``off_boundary`` is for. ``refinement`` is 1 in a search, and grows to reduce the error of
    whatever the family discretises: its nodes, and any grid.
    """

    @abstractmethod
    def log_likelihood(self, terms: Terms, refinement: float) -> Likelihood:
        """The log-likelihood as a function of theta."""

    @abstractmethod
    def embed(self, other: Self, theta: Array) -> Array | None:
        """The theta of a model from another family of this kind, if this one contains it."""

    @property
    def has_grid(self) -> bool:
        """Whether its likelihood has an error that depends on the refinement, beyond the nodes'."""
        return False

    def nodes(self, terms: Terms, refinement: float) -> Terms:
        """The terms, compressed as far as this family's likelihoods allow."""
        # Nodes must lie closer than the narrowest law, or it would take them for tied times.
        return terms.compressed(refinement * max(4, 1 / terms.log_time_sd()))

    def exact(self, theta: Array, terms: Terms) -> float:
        """The log-likelihood that is reported."""
        return self.regression(theta).log_likelihood(terms, no_covariates())

    def penalty(self, theta: Array) -> tuple[float, Array]:
        """What the search subtracts, and its gradient: for roughness, or for leaving a range."""
        return 0.0, np.zeros(len(theta))

    def prior_factor(self, theta: Array) -> Array:
        """Rows R, where R'R is the curvature of the part of the penalty that errors should count.

        That is a smoothing penalty, read as a prior. One that guards a range is no information.
        """
        return np.zeros((0, len(theta)))

    def objective(self, terms: Terms, refinement: float) -> Objective:
        """The log-likelihood less the penalty, with its gradient."""
        likelihood = self.log_likelihood(terms, refinement)

        def penalised(theta: Array) -> tuple[float, Array]:
            (value, gradient), (penalty, slope) = likelihood(theta), self.penalty(theta)
            return value - penalty, gradient - slope

        return penalised

    def metric(self, theta: Array, terms: Terms) -> Array:
        """A rough inverse of the information, with which a quasi-Newton climb begins."""
        return np.eye(len(theta)) / terms.n_events

    def off_boundary(self, theta: Array, amount: float) -> Array:
        """Nearly the same model, moved off the boundary by a share ``amount``."""
        return theta

    def to_boundary(self, theta: Array, margin: float) -> Array:
        """The model in its reported form, with what is within ``margin`` of the boundary on it."""
        return theta

    def directions(self, theta: Array) -> Array:
        """Orthonormal columns along which a reported model changes but stays on its boundary."""
        return np.eye(len(theta))

    def degeneracies(self, theta: Array, terms: Terms) -> dict[str, float]:
        """The parameters at which the model degenerates, each with its handicap.

        An optimum counts as that much lower in log-likelihood; infinitely so for a spike.
        """
        return {}

    def with_rows(self, data: Observations | None) -> Self:
        """The family for the terms of other rows, which matters only with covariates."""
        return self


class Baseline(Searchable):
    """A family without covariates. Its likelihood follows from its curves."""

    @property
    def is_discrete(self) -> bool:
        """Whether its times are whole numbers."""
        return False

    def curves(self, times: Array, refinement: float, with_incidence: bool = True) -> Curves:
        """The curves at fixed positive times."""
        return differenced_curves(self.model, times)

    def log_likelihood(self, terms: Terms, refinement: float) -> Likelihood:
        return CurveLikelihood(lambda times, flag: self.curves(times, refinement, flag), terms)

    def cause_probabilities(self, theta: Array) -> Array:
        """P(C = j)."""
        return self.model(theta).cause_probabilities()

    def quick_model(self, theta: Array, refinement: float | None) -> Model:
        """The model on a fixed grid, where it is quick and smooth in theta; for None, in full."""
        if refinement is None:
            return self.model(theta)
        return FixedGridModel(
            self.causes,
            lambda times, flag: self.curves(times, refinement, flag)(theta)[0],
            partial(self.cause_probabilities, theta),
            self.is_discrete,
        )

    def regression(self, theta: Array, refinement: float | None = None) -> Regression:
        return TimeOddsRegression.without_effects(self.quick_model(theta, refinement))


class CoreFamily(Baseline):
    """A kind of model. A new one writes the abstract members and ``starts``.

    The other members have defaults that are right but may be slow.
    """

    kind: ClassVar[str]  # its name in saved files

    @abstractmethod
    def specification(self) -> dict[str, object]:
        """What sets this family apart from others of its kind, in natural terms, for JSON."""

    @classmethod
    @abstractmethod
    def from_specification(cls, causes: tuple[Label, ...], record: Record) -> Self:
        """The family that wrote a ``specification``."""

    def starts(self, terms: Terms, generator: np.random.Generator) -> Iterator[Array]:
        """Starting points from the data's own scales, for a family without a search of its own."""
        raise NotImplementedError

    @property
    def core(self) -> "CoreFamily":
        return self

    def embed(self, other: Self, theta: Array) -> Array | None:
        return theta if other.specification() == self.specification() else None


def beyond(values: Array, low: float, high: float) -> Array:
    """How far values lie outside a range."""
    return values - np.minimum(np.maximum(values, low), high)


def tangents(roots: Array) -> Array:
    """Orthonormal columns that change the shares of squared roots and keep the zeros."""
    live = np.flatnonzero(roots)
    return np.eye(len(roots))[:, live] @ np.linalg.svd(roots[live][None])[2][1:].T


def rounding_warning(mean_sojourns: Array, data: Observations) -> list[str]:
    """A warning if some hidden sojourn is shorter than the step to which times seem rounded."""
    step = data.evident_rounding()
    if step is None or not (mean_sojourns < step).any():
        return []
    return [
        f"The times seem to be rounded to {step:g}, and a fitted phase lasts only "
        f"{mean_sojourns.min():.2g} on average, so it may describe the rounding. Fit with "
        f"resolution={step:g}, and with rounding='down' if times count completed units."
    ]
