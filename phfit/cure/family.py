"""Any family, with a share of units that never fails."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from phfit._types import Array
from phfit.cure.model import CureModel
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.models.base import Model
from phfit.models.curves import Curves, Pullback
from phfit.models.family import Baseline, CoreFamily
from phfit.models.parameters import AT_ZERO, FREE, PROBABILITY, Parameter
from phfit.numerics.kinds import TAIL

CURE_FRACTION = "cure_fraction"
_UNSEEN = 0.05  # of the failures to come: if more lie past the data, so does the plateau


def cure_angle(cure_fraction: float) -> float:
    """The coordinate of a cure fraction."""
    return float(np.arcsin(np.sqrt(cure_fraction)))


def cure_fraction_at(theta: Array) -> float:
    """The cure fraction in the theta of a family that has one."""
    return min(float(np.sin(theta[0]) ** 2), 1 - 1e-16)


@dataclass(frozen=True)
class CureFamily(Baseline):
    """Theta is the angle whose squared sine is the cure fraction, then the susceptible family's."""

    susceptible: Baseline

    def __post_init__(self) -> None:
        object.__setattr__(self, "causes", self.susceptible.causes)

    @property
    def n_parameters(self) -> int:
        return self.susceptible.n_parameters + 1

    @property
    def has_grid(self) -> bool:
        return self.susceptible.has_grid

    @property
    def has_cure(self) -> bool:
        return True

    @property
    def is_discrete(self) -> bool:
        return self.susceptible.is_discrete

    @property
    def core(self) -> CoreFamily:
        return self.susceptible.core

    def model(self, theta: Array) -> Model:
        return self.quick_model(theta, None)

    def quick_model(self, theta: Array, refinement: float | None) -> Model:
        return CureModel(
            self.susceptible.quick_model(theta[1:], refinement), cure_fraction_at(theta)
        )

    def parameters(self, theta: Array) -> list[Parameter]:
        share = cure_fraction_at(theta)
        own = Parameter(CURE_FRACTION, share, PROBABILITY, FREE if share else AT_ZERO)
        return [own, *self.susceptible.parameters(theta[1:])]

    def coordinates(self, values: Array) -> Array:
        return np.append(cure_angle(values[0]), self.susceptible.coordinates(values[1:]))

    def curves(self, times: Array, refinement: float, with_incidence: bool = True) -> Curves:
        inner = self.susceptible.curves(times, refinement, with_incidence)

        def evaluate(theta: Array) -> tuple[Array, Pullback]:
            own, pull_back = inner(theta[1:])
            cured, failing = np.sin(theta[0]) ** 2 + 1e-300, np.cos(theta[0]) ** 2 + 1e-300
            logs = np.full((len(own), own.shape[1] + 1, len(times)), -1e100)
            logs[:, :-1], logs[TAIL, -1] = own + np.log(failing), np.log(cured)

            def pull(outer: Array) -> Array:
                slope = outer[TAIL, -1].sum() / cured - outer[:, :-1].sum() / failing
                return np.append(slope * np.sin(2 * theta[0]), pull_back(outer[:, :-1]))

            return logs, pull

        return evaluate

    def nodes(self, terms: Terms, refinement: float) -> Terms:
        return self.susceptible.nodes(terms, refinement)

    def penalty(self, theta: Array) -> tuple[float, Array]:
        penalty, slope = self.susceptible.penalty(theta[1:])
        return penalty, np.append(0, slope)

    def prior_factor(self, theta: Array) -> Array:
        return np.pad(self.susceptible.prior_factor(theta[1:]), ((0, 0), (1, 0)))

    def metric(self, theta: Array, terms: Terms) -> Array:
        units = max(terms.weight.sum(), terms.n_events)
        return block_diag(0.5 / units, self.susceptible.metric(theta[1:], terms))

    def off_boundary(self, theta: Array, amount: float) -> Array:
        angle = cure_angle(max(cure_fraction_at(theta), amount))
        return np.append(angle, self.susceptible.off_boundary(theta[1:], amount))

    def to_boundary(self, theta: Array, margin: float) -> Array:
        share = cure_fraction_at(theta)
        angle = cure_angle(share if share >= margin else 0)
        return np.append(angle, self.susceptible.to_boundary(theta[1:], margin))

    def directions(self, theta: Array) -> Array:
        own = np.ones((1, 1 if theta[0] else 0))
        return block_diag(own, self.susceptible.directions(theta[1:]))

    def degeneracies(self, theta: Array, terms: Terms) -> dict[str, float]:
        return self.susceptible.degeneracies(theta[1:], terms)

    def embed(self, other: Self, theta: Array) -> Array | None:
        inner = self.susceptible.embed(other.susceptible, theta[1:])
        return None if inner is None else np.append(theta[0], inner)

    def warnings(self, theta: Array, data: Observations) -> list[str]:
        found, last = self.susceptible.warnings(theta[1:], data), float(data.upper.max())
        unseen = self.susceptible.quick_model(theta[1:], 2).survival([last])[0]
        if unseen > _UNSEEN:
            found.append(
                f"The follow-up is too short to tell cure from a long tail: {unseen:.0%} of the "
                f"failures that the fit expects come after the last time, {last:g}. Go by the "
                "interval of cure_fraction and not by its estimate, or fit a smaller model."
            )
        return found

    def remarks(self, theta: Array) -> list[str]:
        return [
            *self.susceptible.remarks(theta[1:]),
            "The share cure_fraction never fails; the rates and probabilities describe the rest.",
        ]
