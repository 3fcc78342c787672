"""The incidence 1 - exp(-baseline(t) * risk(x)), and how its estimate varies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phfit._errors import ModelError
from phfit._types import Array
from phfit.models.regression import Request
from phfit.models.steps import step_values
from phfit.models.time_lost import require_finite

_MOST_CELLS, _BLOCK = 1000, 1_000_000


@dataclass(frozen=True)
class Subdistribution:
    """``baseline`` is the cumulative subdistribution hazard from each of ``times`` on."""

    times: Array
    baseline: Array
    log_risk: Callable[[Array], Array]

    def _cells(self, horizons: Array) -> tuple[Array, Array]:
        """The edges of stretches of time, and the baseline's mean in each.

        Very many steps are merged, which changes an area to second order only.
        """
        ranks = np.linspace(0, len(self.times) - 1, _MOST_CELLS).astype(int)
        even = np.linspace(0, self.times[-1], _MOST_CELLS)
        kept = self.times[np.append(ranks, np.searchsorted(self.times, even))]
        edges = np.union1d(kept, np.append(0, horizons))
        points = np.union1d(self.times, edges)
        areas = step_values(self.times, self.baseline, points[:-1]) * np.diff(points)
        return edges, np.add.reduceat(areas, np.searchsorted(points, edges[:-1])) / np.diff(edges)

    def curves(self, request: Request) -> Array:
        """The incidence or the time lost, by unit, time and one column."""
        if request.starts is not None or np.any(request.since):
            raise ModelError(
                "A Fine-Gray model describes one cause from time 0, for fixed covariates, so it "
                "takes no given_survival_to or path. Fit the hazards of all causes with AutoFitter."
            )
        if is_area := request.kind == "time_lost":
            require_finite(request.times)
            edges, levels = self._cells(request.times)
        else:
            levels = step_values(self.times, self.baseline, request.times)
        risks = np.exp(np.minimum(self.log_risk(request.designs), 300))
        size, parts = max(1, _BLOCK // max(1, len(levels))), []
        for block in (slice(first, first + size) for first in range(0, len(risks), size)):
            part = -np.expm1(-risks[block, None] * levels)
            if request.weights is not None:
                part = request.weights[None, block] @ part / request.weights.sum()
            if is_area:
                areas = np.pad(np.cumsum(part * np.diff(edges), axis=1), ((0, 0), (1, 0)))
                part = areas[:, np.searchsorted(edges, request.times)]
            parts.append(part)
        whole = np.concatenate(parts)
        return (whole if request.weights is None else whole.sum(axis=0, keepdims=True))[..., None]


class Estimate(NamedTuple):
    """The coefficients, and the baseline of a unit whose covariates are ``centre``.

    ``factor @ factor.T`` is the sandwich covariance of the coefficients and of the baseline at the
    failure times numbered ``knots``. Between two knots the baseline's error is a Brownian bridge,
    whose ``clock`` advances by the variance of the baseline's rise from one to the next.
    """

    coefficients: Array
    centre: Array
    times: Array
    baseline: Array
    knots: Array
    factor: Array
    clock: Array

    def model(self) -> Subdistribution:
        """The fitted model."""
        return Subdistribution(
            self.times, self.baseline, lambda designs: (designs - self.centre) @ self.coefficients
        )

    def moved(self, deviates: Array) -> "Estimate":
        """The estimate with these standard errors added: the factor's, and then the bridges'."""
        of_effects, of_knots = np.split(self.factor @ deviates[:-1], [len(self.coefficients)])
        ticks = np.append(0, self.clock[self.knots])
        change = np.interp(self.clock, ticks, np.append(0, of_knots))
        if deviates[-1]:
            span = np.searchsorted(self.knots, np.arange(len(self.clock)))
            since, until = self.clock - ticks[span], ticks[span + 1] - self.clock
            # The bridges are independent. With alternating signs, they too cancel in an area.
            sizes = np.sqrt(since / np.maximum(since + until, 1e-300) * until)
            change += deviates[-1] * (-1) ** span * sizes
        return self._replace(
            coefficients=self.coefficients + of_effects, baseline=self.baseline + change
        )
