"""Models given by their cause-specific hazards, and the hazards of any other model.

With u = log t, a cause has the hazard per unit of log time g_j(u) = t h_j(t), and the cumulative
hazard H_j, its integral. Then S = exp(-sum_j H_j), and the incidence is the integral of g_j S.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from phfit._errors import ModelError, warn
from phfit._types import Array, Label
from phfit.hazards.integrator import cause_shares, cell_rule, log_rises
from phfit.models.base import Model, log_curve
from phfit.models.likelihood import Curve, with_cured
from phfit.numerics.chains import draw_columns
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.markov import safe_log
from phfit.numerics.quadrature import LOG_TIMES, LogIntegral, log_time_reaching

LogHazards = Callable[[Array], tuple[Array, Array]]
"""From log times u, the logarithms of g_j and of H_j: each by time and cause."""

_ORDER, _TOLERANCE, _NARROWEST, _MOST_CELLS = 10, 1e-11, 1e-10, 4000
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
    """A model with given hazards. Its survival ends above 0 if ``is_bounded``.

    ``breaks`` are the log times at which the hazards are known to jump.
    """

    _hazards: LogHazards
    _breaks: Array

    def __init__(
        self,
        causes: tuple[Label, ...],
        hazards: LogHazards,
        is_bounded: bool = False,
        breaks: Array | None = None,
    ) -> None:
        cure = np.exp(-total_hazard(hazards(LOG_TIMES[-1:])[1]))[0] if is_bounded else 0.0
        self._freeze(causes=causes, _hazards=hazards, cure_fraction=float(cure))
        self._freeze(_breaks=np.array([] if breaks is None else breaks))

    def __repr__(self) -> str:
        return f"<A model given by its hazards, causes {list(self.causes)}>"

    def _read(self, u: Array) -> tuple[Array, Array]:
        rate, cumulative = self._hazards(u[0])
        return rate.T[:, None], cumulative.T[:, None]

    def _gains(self, left: Array, right: Array) -> Array:
        """log P(left < log T <= right, C = j), by cell and cause."""
        earlier, later = np.split(self._hazards(np.append(left, right))[1], 2)
        rises = log_rises(earlier, later)
        total = np.logaddexp.reduce(rises, axis=1)
        lost = np.where(total < -40, total, safe_log(-np.expm1(-np.exp(total))))
        logs = (lost - total_hazard(earlier))[:, None]
        if len(self.causes) == 1 or not len(left):
            return np.repeat(logs, len(self.causes), axis=1)
        rule = cell_rule(self._read, left[None], right[None], rises.T[:, None], _ORDER)
        return logs + safe_log(cause_shares(*rule)[..., 0])

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        """Edges that are halved until that changes nothing, and the gains before and after each."""
        rate, cumulative = self._hazards(LOG_TIMES)
        total = np.logaddexp.reduce(cumulative, axis=1)
        first = max(int(np.argmax(total > _EARLY)) - 1, 0)
        active = np.flatnonzero((total < _LATE) & (rate.max(axis=1) > -750))
        edges = np.union1d(LOG_TIMES[first : max(active.max(initial=0), first) + 2], self._breaks)
        left, right, done = edges[:-1], edges[1:], [edges]
        while len(left) and sum(map(len, done)) < _MOST_CELLS and len(self.causes) > 1:
            middle = (left + right) / 2
            cells = np.concatenate([left, left, middle]), np.concatenate([right, middle, right])
            whole, *halves = np.split(self._gains(*cells), 3)
            finer = np.logaddexp(*halves)
            scale = np.maximum(finer.max(axis=1, keepdims=True) - 10, np.maximum(finer, -750))
            gaps = np.abs(np.exp(np.minimum(whole - scale, 1)) - np.exp(finer - scale))
            rough = (gaps.max(axis=1) > _TOLERANCE) & (right - left > _NARROWEST)
            done.append(middle[rough])
            left = np.append(left[rough], middle[rough])
            right = np.append(middle[rough], right[rough])
        edges = np.unique(np.concatenate([LOG_TIMES[:1], *done]))
        gains, none = self._gains(edges[:-1], edges[1:]), np.full((1, len(self.causes)), -np.inf)
        before = np.logaddexp.accumulate(np.vstack([none, gains]))
        after = np.logaddexp.accumulate(np.vstack([none, gains[::-1]]))[::-1]
        if abs(missing := 1 - self.cure_fraction - np.exp(before[-1]).sum()) > 1e-5:
            warn(
                f"A probability of {abs(missing):.2g} lies at times too extreme, or in a law too "
                "narrow, to integrate. Treat the split between causes as rough."
            )
        return edges, before, after

    def _log_curve(self, curve: int, times: Array) -> Curve:
        u = log_times(times)
        if curve == DENSITY:
            rate, cumulative = self._hazards(u)
            return Curve(rate - (total_hazard(cumulative) + u)[:, None])
        edges, before, after = self._cells
        inner = np.minimum(u, edges[-1])
        cell = np.searchsorted(edges[1:-1], inner)
        if curve == INCIDENCE:
            logs = np.logaddexp(before[cell], self._gains(edges[cell], inner))
            return Curve(np.where(times[:, None] > 0, logs, -np.inf))
        logs = np.logaddexp(after[cell + 1], self._gains(inner, edges[cell + 1]))
        if self.cure_fraction:
            return Curve(logs)
        # The sums only share out the survival, which is known exactly. Past them, the hazards do.
        rate, cumulative = self._hazards(u)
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
