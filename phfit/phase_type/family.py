"""Coxians of one order."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from phfit._limits import MAX_MODEL_STATES
from phfit._parallel import in_threads
from phfit._record import Record
from phfit._types import Array, Label
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.models.curves import Curves
from phfit.models.family import CoreFamily, beyond, rounding_warning, tangents
from phfit.models.parameters import (
    AT_BOUND,
    AT_ONE,
    AT_ZERO,
    FREE,
    POSITIVE,
    PROBABILITY,
    TIED,
    Parameter,
)
from phfit.phase_type.likelihood import (
    CoxianLikelihood,
    from_each_phase_on,
    log_curves,
    pack,
    unpack,
)
from phfit.phase_type.model import CanonicalCoxian
from phfit.phase_type.ordering import descending, with_idle_phase

_BLOCK = 2**17  # the terms that a thread takes at a time


@dataclass(frozen=True)
class CoxianFamily(CoreFamily):
    """Log rates outside ``low`` and ``high`` are as good as 0 and infinity for the data."""

    kind = "coxian"

    causes: tuple[Label, ...]
    order: int
    low: float
    high: float

    @classmethod
    def for_terms(cls, causes: tuple[Label, ...], order: int, terms: Terms) -> "CoxianFamily":
        """The family with a range of rates that suits the data."""
        (shortest, longest), crude = terms.span(), terms.crude_rate()
        slowest = 1e-6 * min(1 / longest, crude) / max(1.0, terms.n_events)
        return cls(
            causes, order, float(np.log(slowest)), float(np.log(1e6 * max(1 / shortest, crude)))
        )

    def of_order(self, order: int) -> "CoxianFamily":
        """The same with another number of phases."""
        return replace(self, order=order)

    @property
    def n_parameters(self) -> int:
        return (len(self.causes) + 1) * self.order - 1

    def canonical(self, theta: Array) -> tuple[Array, Array]:
        """The descending rates, and the probabilities."""
        return descending(*unpack(theta, self.order))

    def model(self, theta: Array) -> CanonicalCoxian:
        return CanonicalCoxian(*self.canonical(theta), self.causes)

    def cause_probabilities(self, theta: Array) -> Array:
        return unpack(theta, self.order)[1].sum(axis=0)

    def curves(self, times: Array, refinement: float, with_incidence: bool = True) -> Curves:
        return partial(log_curves, m=self.order, times=times)

    def nodes(self, terms: Terms, refinement: float) -> Terms:
        # The narrowest law of m phases, Erlang's, has a deviation of m ** -0.5 in log time.
        return terms.compressed(refinement * max(1.0, np.sqrt(self.order / 10)))

    def log_likelihood(self, terms: Terms, refinement: float = 1) -> CoxianLikelihood:
        return CoxianLikelihood(self.order, terms.n_causes, terms.arrays, terms.constant)

    def objective(self, terms: Terms, refinement: float = 1) -> CoxianLikelihood:
        # The kernel subtracts ``penalty`` itself, which would otherwise cost as much as it does.
        return CoxianLikelihood(
            self.order, terms.n_causes, terms.arrays, terms.constant, (self.low, self.high)
        )

    def exact(self, theta: Array, terms: Terms) -> float:
        def of_block(block: Terms) -> float:
            return self.log_likelihood(block).value(theta)

        return terms.constant + sum(in_threads(of_block, terms.blocks(_BLOCK)))

    def penalty(self, theta: Array) -> tuple[float, Array]:
        excess = beyond(theta, self.low, self.high) * (np.arange(len(theta)) < self.order)
        return float(excess @ excess), 2 * excess

    def metric(self, theta: Array, terms: Terms) -> Array:
        """As for any family; but ``theta`` may hold several points, along a first axis."""
        diagonal = np.empty(theta.shape)
        reach = from_each_phase_on(unpack(theta, self.order)[1].sum(axis=-1))
        diagonal[..., : self.order] = 1 / np.maximum(reach, 0.05)
        diagonal[..., self.order :] = (theta[..., self.order :] ** 2).sum(-1, keepdims=True) / 4
        return diagonal[..., None] / terms.n_events * np.eye(theta.shape[-1])

    def off_boundary(self, theta: Array, amount: float) -> Array:
        rates, table = self.canonical(theta)
        shares = table.sum(axis=0) + 1e-3 * amount
        table = (1 - amount) * table + amount * shares / self.order
        apart = np.sqrt(amount) * np.linspace(0.5, -0.5, self.order) * (self.order > 1)
        return pack(rates * np.exp(apart), table / table.sum())

    def to_boundary(self, theta: Array, margin: float) -> Array:
        rates, table = self.canonical(theta)
        logs = np.log(rates)
        tie = np.cumsum(np.append(0, -np.diff(logs) > np.sqrt(margin)))
        table[table < margin * table.sum(axis=0)] = 0
        return np.append(
            (np.bincount(tie, logs) / np.bincount(tie))[tie], np.sqrt(table / table.sum())
        )

    def _rate_status(self, theta: Array) -> list[str]:
        logs = theta[: self.order]
        tied = (logs[:, None] == logs).sum(axis=1) > 1
        extreme = (logs < self.low + 1) | (logs > self.high - 1)
        return [
            AT_BOUND if far else TIED if tie else FREE
            for far, tie in zip(extreme, tied, strict=True)
        ]

    def directions(self, theta: Array) -> Array:
        logs = theta[: self.order]
        inside = np.array(self._rate_status(theta)) != AT_BOUND
        together = logs[:, None] == np.unique(logs[inside])
        return block_diag(together / np.sqrt(together.sum(axis=0)), tangents(theta[self.order :]))

    def parameters(self, theta: Array) -> list[Parameter]:
        rates, table = unpack(theta, self.order)
        found = [
            Parameter(f"rate[{i + 1}]", rates[i], POSITIVE, status)
            for i, status in enumerate(self._rate_status(theta))
        ]
        for (i, j), value in np.ndenumerate(table):
            status = {0: AT_ZERO, 1: AT_ONE}.get(value, FREE)
            found.append(
                Parameter(f"probability[{i + 1}, {self.causes[j]}]", value, PROBABILITY, status)
            )
        return found

    def coordinates(self, values: Array) -> Array:
        return pack(
            values[: self.order], values[self.order :].reshape(self.order, len(self.causes))
        )

    def specification(self) -> dict[str, object]:
        return {"n_phases": self.order, "log_rate_range": [self.low, self.high]}

    @classmethod
    def from_specification(cls, causes: tuple[Label, ...], record: Record) -> Self:
        low, high = record.array("log_rate_range", (2,)).tolist()
        return cls(causes, record.integer("n_phases", 1, MAX_MODEL_STATES), low, high)

    def warnings(self, theta: Array, data: Observations) -> list[str]:
        return rounding_warning(1 / self.canonical(theta)[0], data)

    def remarks(self, theta: Array) -> list[str]:
        if (order := self.model(theta).reduce(1e-6).n_phases) == self.order:
            return []
        return [f"The fit is redundant: fewer phases, {order}, give the same distribution."]

    def embed(self, other: Self, theta: Array) -> Array:
        rates, table = other.canonical(theta)
        while len(rates) < self.order:
            rates, table = with_idle_phase(rates, table, rates[-1] / 2)
        return pack(rates, table)
