"""Smoothed hazards: each cause's log hazard is a penalised cubic spline in log time.

Cause j has the spline coefficients levels[j] + loadings[j] @ theta_j, and theta has a standard
normal prior, whose log density is the penalty. ``hazards.smoothing`` chooses the loadings.

Far past the data, a cumulative hazard H that exceeds its ``tail_onsets`` c becomes

    c + ((1 + H - c) ** p - 1) / p,  p = 1 / 5,

so that a unit that lasts much longer than any seen is unlikely, but not absurdly so.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from phfit._record import Record
from phfit._types import Array, Label
from phfit.data.likelihood_terms import Terms
from phfit.hazards.curves import integrated_curves
from phfit.hazards.family import CUMULATIVE, RATE, HazardFamily
from phfit.hazards.spline_basis import SplineBasis, SplineHazardsAt
from phfit.models.base import Model
from phfit.models.curves import Curves, Pullback
from phfit.models.family import Baseline
from phfit.models.parameters import REAL, Parameter
from phfit.models.regression import Regression
from phfit.numerics.kinds import INCIDENCE, TAIL

NO_ONSET = 1e300
_TAIL_POWER = 0.2
_TAIL_HAZARD = 10.0  # the long tail starts no sooner than where the survival is exp(-10)
_FEW_TERMS = 2000  # which are quicker to keep than to compress


def _long_tailed(readings: Array, onsets: Array) -> tuple[Array, Pullback]:
    """Readings [curve, cause, time] with the long tail, and the map of their gradient."""
    late = np.nonzero(readings[CUMULATIVE] > np.log(onsets)[:, None])
    hazard, onset = np.exp(np.minimum(readings[CUMULATIVE][late], 700)), onsets[late[0]]
    excess = 1 + hazard - onset
    power = excess**_TAIL_POWER
    slowed = onset + (power - 1) / _TAIL_POWER
    # Past the largest float, g must fall as it would have if H had not been held there.
    held = np.maximum(readings[CUMULATIVE][late] - 700, 0)
    readings[RATE][late] += np.log(power / excess) - held
    readings[CUMULATIVE][late] = np.log(slowed)

    def pull(outer: Array) -> Array:
        outer = outer.copy()
        slopes = outer[CUMULATIVE][late] * power / slowed + outer[RATE][late] * (_TAIL_POWER - 1)
        outer[CUMULATIVE][late] = slopes * (hazard / excess)
        return outer

    return readings, pull


@dataclass(frozen=True, eq=False)
class SplineFamily(HazardFamily):
    """``information`` is the data's in each coordinate, against 1 from the prior.

    ``design_effect`` multiplies the penalty. It is 1, except in a fit of format 2, whose survey
    weights overstated the log-likelihood so many times.
    """

    kind = "spline_hazards"

    causes: tuple[Label, ...]
    basis: SplineBasis
    levels: Array
    loadings: tuple[Array, ...]
    information: Array
    tail_onsets: Array
    design_effect: float = 1.0

    @property
    def n_parameters(self) -> int:
        return len(self.information)

    @property
    def effective_parameters(self) -> float:
        """The number of parameters, each counted by the share of it that the data decide."""
        return float(np.sum(self.information / (1 + self.information)))

    @cached_property
    def _all_loadings(self) -> Array:
        return np.hstack(self.loadings)

    @cached_property
    def _is_of_cause(self) -> Array:
        """By coordinate and cause."""
        return np.repeat(np.eye(len(self.causes)), [x.shape[1] for x in self.loadings], axis=0)

    def hazard_curves(self, log_times: Array) -> Curves:
        hazards = SplineHazardsAt(self.basis, log_times)

        def evaluate(theta: Array) -> tuple[Array, Pullback]:
            coefficients = self.levels + self._all_loadings @ (self._is_of_cause * theta[:, None])
            rate, cumulative, pull_spline = hazards(coefficients)
            readings, pull_tail = _long_tailed(np.array([rate.T, cumulative.T]), self.tail_onsets)

            def pull(outer: Array) -> Array:
                by_coefficient = pull_spline(*pull_tail(outer).transpose(0, 2, 1))
                return ((self._all_loadings.T @ by_coefficient) * self._is_of_cause).sum(axis=1)

            return readings, pull

        return evaluate

    def with_long_tail(self, theta: Array, last_time: float) -> Self:
        """The family whose long tail starts, at theta, well after the last time and most units."""
        u = np.log(last_time) + np.append(0, np.geomspace(1e-3, 100, 400))
        hazards = np.exp(np.minimum(self.hazards(theta)(u)[1], 600))
        total = hazards.sum(axis=1)
        # A large hazard at the last time is an uncertain one, and a refit must not cross the onset.
        start = max(_TAIL_HAZARD, 2 * total[0] - _TAIL_HAZARD / 2)
        return replace(
            self, tail_onsets=1 + np.array([np.interp(start, total, own) for own in hazards.T])
        )

    def curves(self, times: Array, refinement: float, with_incidence: bool = True) -> Curves:
        knots = self.basis.knots
        # Past the last knot, the causes' shares still change where their long tails start.
        grid = np.append(knots, knots[-1] + np.geomspace(0.1, 30, 16))
        cuts = np.arange(0, len(grid) - 1, 1 / np.ceil(2 * np.sqrt(refinement)))
        return integrated_curves(self.hazard_curves, np.interp(cuts, range(len(grid)), grid), times)

    def nodes(self, terms: Terms, refinement: float) -> Terms:
        if len(terms) <= _FEW_TERMS * refinement:
            return terms.merged()
        density = 0.25 / float(np.median(np.diff(self.basis.knots)))  # three spans to a panel
        return terms.compressed(refinement * max(density, 2))

    def penalty(self, theta: Array) -> tuple[float, Array]:
        return self.design_effect * float(theta @ theta) / 2, self.design_effect * theta

    def prior_factor(self, theta: Array) -> Array:
        return np.sqrt(self.design_effect) * np.eye(len(theta))

    def metric(self, theta: Array, terms: Terms) -> Array:
        return np.diag(1 / (1 + self.information) / self.design_effect)

    def cause_probabilities(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            logs = self.curves(np.exp(self.basis.knots[:1]), 2)(theta)[0]
        return np.exp(logs[[TAIL, INCIDENCE], :, 0]).sum(axis=0)

    def quick_model(self, theta: Array, refinement: float | None) -> Model:
        # Both this and ``regression`` go by ``curves``, whose cells follow the knots.
        return Baseline.quick_model(self, theta, refinement)

    def regression(self, theta: Array, refinement: float | None = None) -> Regression:
        return Baseline.regression(self, theta, refinement)

    def parameters(self, theta: Array) -> list[Parameter]:
        names = [
            f"coefficient[{k + 1}, {cause}]"
            for cause, own in zip(self.causes, self.loadings, strict=True)
            for k in range(own.shape[1])
        ]
        return [Parameter(name, value, REAL) for name, value in zip(names, theta, strict=True)]

    def parameter_values(self, theta: Array) -> Array:
        return theta.copy()

    def coordinates(self, values: Array) -> Array:
        return values.copy()

    def specification(self) -> dict[str, object]:
        return {
            "log_knots": self.basis.knots.tolist(),
            "log_levels": self.levels.tolist(),
            "n_coefficients": [own.shape[1] for own in self.loadings],
            "loadings": self._all_loadings.tolist(),
            "information": self.information.tolist(),
            "tail_onsets": self.tail_onsets.tolist(),
            "design_effect": self.design_effect,
        }

    @classmethod
    def from_specification(cls, causes: tuple[Label, ...], record: Record) -> Self:
        knots, by_cause = record.array("log_knots", (None,), -700, 700), (len(causes),)
        is_valid = 4 <= len(knots) <= 1000 and bool((np.diff(knots) > 0).all())
        record.require(is_valid, "log_knots", "from 4 to 1,000 rising numbers")
        basis = SplineBasis(knots)
        counts = record.integers("n_coefficients", by_cause, 1, basis.size)
        loadings = record.array("loadings", (basis.size, int(counts.sum())))
        return cls(
            causes,
            basis,
            record.array("log_levels", by_cause, -700, 700),
            tuple(np.split(loadings, np.cumsum(counts)[:-1], axis=1)),
            record.array("information", (int(counts.sum()),), 0),
            record.array("tail_onsets", by_cause, 1),
            record.number("design_effect", 1e-300),
        )
