"""Models given by their cause-specific hazards, and the hazards of any other model.

With u = log t, a cause has the hazard per unit of log time g_j(u) = t h_j(t), and the cumulative
hazard H_j, its integral. Then S = exp(-sum_j H_j), and the incidence is the integral of g_j S.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from phfit._errors import ModelError, warn
from phfit._types import Array, Label
from phfit.models.base import Model, log_curve
from phfit.models.likelihood import Curve, with_cured
from phfit.numerics.chains import draw_columns
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.quadrature import LOG_TIMES, LogIntegral, log_time_reaching

LogHazards = Callable[[Array], tuple[Array, Array]]
"""From log times u, the logarithms of g_j and of H_j: each by time and cause."""

_EARLY, _LATE = -40.0, np.log(750.0)  # the range of log H outside which nothing need be integrated


def total_hazard(log_cumulative: Array) -> Array:
    """The sum of the H_j, along the last axis."""
    return np.exp(np.minimum(log_cumulative, 700)).sum(axis=-1)


def log_times(times: Array) -> Array:
    """Logarithms of times, with 0 and infinity moved to the ends of what floats can tell."""
    with np.errstate(divide="ignore"):
        return np.clip(np.log(times), LOG_TIMES[0], LOG_TIMES[-1])


def draw_from_hazards(
    hazards: LogHazards, n: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Times and causes by inversion. ``hazards`` is always given one time for each unit."""
    u = log_time_reaching(lambda u: total_hazard(hazards(u)[1]), generator.exponential(size=n))
    causes = draw_columns(hazards(np.minimum(u, LOG_TIMES[-1]))[0], generator)
    return np.exp(u), np.where(np.isinf(u), -1, causes)


class HazardModel(Model):
    """A model with given hazards. Its survival ends above 0 if ``is_bounded``."""

    _hazards: LogHazards

    def __init__(
        self, causes: tuple[Label, ...], hazards: LogHazards, is_bounded: bool = False
    ) -> None:
        cure = np.exp(-total_hazard(hazards(LOG_TIMES[-1:])[1]))[0] if is_bounded else 0.0
        self._freeze(causes=causes, _hazards=hazards, cure_fraction=float(cure))

    def __repr__(self) -> str:
        return f"<A model given by its hazards, causes {list(self.causes)}>"

    def _log_density(self, u: Array) -> Array:
        """The subdensities of log T."""
        rate, cumulative = self._hazards(u)
        return rate - total_hazard(cumulative)[:, None]

    @cached_property
    def _integral(self) -> LogIntegral:
        rate, cumulative = self._hazards(LOG_TIMES)
        total = np.logaddexp.reduce(cumulative, axis=1)
        first = max(int(np.argmax(total > _EARLY)) - 1, 0)
        active = np.flatnonzero((total < _LATE) & (rate.max(axis=1) > -750))
        last = max(active.max(initial=0), first)
        return LogIntegral(self._log_density, LOG_TIMES[first : last + 2])

    @cached_property
    def _early(self) -> Array:
        """The log incidences where the integral starts, at which they are the H_j."""
        early = self._hazards(np.array([self._integral.low]))[1][0]
        missing = 1 - self.cure_fraction - np.exp([early, self._integral.total]).sum()
        if abs(missing) > 1e-5:
            warn(
                f"A probability of {abs(missing):.2g} lies at times too extreme, or in a law too "
                "narrow, to integrate. Treat the split between causes as rough."
            )
        return early

    def _log_curve(self, curve: int, times: Array) -> Curve:
        u = log_times(times)
        if curve == DENSITY:
            return Curve(self._log_density(u) - u[:, None])
        integral = self._integral
        if curve == INCIDENCE:
            logs, early = np.logaddexp(integral.before(u), self._early), u < integral.low
            logs[early] = self._hazards(u[early])[1]
            return Curve(np.where(times[:, None] > 0, logs, -np.inf))
        # The integral only shares out the survival, which is known exactly.
        (rate, cumulative), logs = self._hazards(u), integral.after(u)
        if self.cure_fraction:
            return Curve(logs)
        logs = np.where(logs.max(axis=1, keepdims=True) > -700, logs, np.maximum(rate, -1e300))
        logs -= np.logaddexp.reduce(logs, axis=1, keepdims=True)
        return Curve(logs - (total_hazard(cumulative) * (times > 0))[:, None])

    def _hazard(self, times: Array) -> Array:
        if np.isinf(times).any():
            return super()._hazard(times)
        u = log_times(times)
        return np.exp(np.minimum(self._hazards(u)[0] - u[:, None], 700))

    def _draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        return draw_from_hazards(self._hazards, n, generator)


class TabulatedHazards:
    """The ``LogHazards`` of any model in continuous time, from a table.

    Past the table, where nearly no one or nearly everyone has failed, each H_j goes on as a power
    of t. A curve that comes from a grid is trusted less far into its tail.
    """

    def __init__(self, model: Model, typical: float, has_grid: bool) -> None:
        if model.is_discrete:
            raise ModelError("Hazard ratios need a model in continuous time.")
        self._model = model
        low = self._end(np.log(typical), -1, INCIDENCE, -16.0 if has_grid else -30.0)
        high = self._end(np.log(typical), 1, TAIL, -12.0 if has_grid else -500.0)
        edges = np.linspace(low, high, 2 + int((high - low) / 3))
        tolerance, floor = (1e-6, -25.0) if has_grid else (1e-10, -200.0)
        self._table = LogIntegral(self._log_rate, edges, tolerance, floor)
        self._start = log_curve(model, INCIDENCE, np.exp([low])).logs[0]

    def _end(self, start: float, direction: int, curve: int, level: float) -> float:
        """The first log time from ``start`` at which the sum of a curve is below a level."""

        def is_below(u: Array) -> Array:
            logs = log_curve(self._model, curve, np.exp(u)).logs
            return np.logaddexp.reduce(logs, axis=1) < level

        steps = start + direction * np.arange(1.0, 9.0)
        while not (below := is_below(steps)).any() and abs(steps[-1]) < 600:
            steps = steps + direction * 8
        outer = steps[np.argmax(below)] if below.any() else steps[-1]
        finer = outer - direction * np.linspace(0.95, 0, 20)
        return float(finer[np.argmax(below)] if (below := is_below(finer)).any() else outer)

    def _log_rate(self, u: Array) -> Array:
        density, tail = (log_curve(self._model, c, np.exp(u)).logs for c in (DENSITY, TAIL))
        return (
            density + (u - np.maximum(with_cured(tail, self._model.cure_fraction), -700))[:, None]
        )

    def __call__(self, u: Array) -> tuple[Array, Array]:
        table = self._table
        rate = np.maximum(table.integrand(u), -1e100)
        cumulative = np.maximum(np.logaddexp(table.before(u), self._start), -1e100)
        beyond = (u - np.clip(u, table.low, table.high))[:, None]
        growth = np.exp(np.minimum(rate - cumulative, 10)) * beyond
        if self._model.cure_fraction:
            return np.where(beyond > 0, -np.inf, rate + growth), cumulative + np.minimum(growth, 0)
        return rate + growth, cumulative + growth
