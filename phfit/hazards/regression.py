"""Covariates on the cause-specific hazards.

A unit with covariates x has the hazards

    h_j(t | x) = r_j(x, t) * h_j(t / s_j) / s_j,    s_j = exp(x'a_j),

where r_j are hazard ratios and s_j stretch the cause's own clock. The ratios may change from one
period of time to the next, but then nothing is stretched.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Protocol

import numpy as np

from phfit._types import Array
from phfit.hazards.cells import CellPlan
from phfit.hazards.integrator import LARGEST, cause_shares, cell_rule, log_rises
from phfit.hazards.model import HazardModel, LogHazards, draw_from_hazards, log_times, total_hazard
from phfit.models.base import Model
from phfit.models.regression import Regression
from phfit.numerics.markov import safe_log
from phfit.numerics.quadrature import LOG_TIMES

_ORDER = 4
_POINTS_IN_MEMORY = 200_000
_STRONGEST = 250.0  # of a log ratio, so that it cannot make a hazard overflow


class Ratios(Protocol):
    """Hazard ratios that are constant between some log times."""

    @property
    def breaks(self) -> Array:
        """The ends of all periods but the last."""

    def __call__(self, designs: Array) -> Array:
        """The log ratios by unit, period and cause."""


@dataclass(frozen=True)
class ConstantRatios:
    """The effects have a row for each column of the design, and a column for each cause."""

    effects: Array

    @property
    def breaks(self) -> Array:
        return np.empty(0)

    def __call__(self, designs: Array) -> Array:
        return (designs @ self.effects)[:, None]


def _with_offsets(
    hazards: LogHazards, shift: Array, ratio: Array | float, u: Array
) -> tuple[Array, Array]:
    """The hazards at log times of any shape. The offsets add an axis of causes to that shape."""
    if not shift.any():
        rate, cumulative = (logs.reshape(*u.shape, logs.shape[1]) for logs in hazards(u.ravel()))
        return rate + ratio, cumulative + ratio
    local = u[..., None] - shift
    both = np.empty((2, *local.shape))
    for j in range(local.shape[-1]):
        for own, logs in zip(both, hazards(local[..., j].ravel()), strict=True):
            own[..., j] = logs[:, j].reshape(local.shape[:-1])
    return both[0] + ratio, both[1] + ratio


def _by_period(hazards: LogHazards, breaks: Array, ratios: Array, u: Array) -> tuple[Array, Array]:
    """The hazards at log times [unit or 1, time], under log ratios [unit, period, cause]."""
    rate, cumulative = _with_offsets(hazards, np.zeros(1), 0.0, u)
    reached = np.pad(np.exp(np.minimum(hazards(breaks)[1], LARGEST)), ((1, 0), (0, 0)))
    passed = np.zeros(ratios.shape)
    rises = np.exp(np.minimum(ratios[:, :-1], _STRONGEST)) * np.diff(reached, axis=0)
    np.cumsum(rises, axis=1, out=passed[:, 1:])
    units, period = np.arange(len(ratios))[:, None], np.searchsorted(breaks, u)
    own = ratios[units, period]
    within = own + log_rises(safe_log(reached)[period], cumulative)
    return rate + own, np.logaddexp(safe_log(passed[units, period]), within)


def _of_one_unit(
    hazards: LogHazards, breaks: Array, ratios: Array, u: Array
) -> tuple[Array, Array]:
    rate, cumulative = _by_period(hazards, breaks, ratios, u[None])
    return rate[0], cumulative[0]


def _at_places(values: Array, places: Array) -> Array:
    """Values [place, cause, unit] at some places [unit or 1, k]."""
    return (
        values[places[0]] if len(places) == 1 else np.take_along_axis(values, places.T[:, None], 0)
    )


def _running_sum(values: Array) -> Array:
    """Along the first axis, in place. Where the others are long, cumsum is several times slower."""
    if values[0].size < 100:
        return np.cumsum(values, axis=0, out=values)
    for earlier, later in pairwise(values):
        later += earlier
    return values


def unit_with_hazards(baseline: Model, hazards: LogHazards, shift: Array, ratio: Array) -> Model:
    """The model with one unit's log stretches and constant log ratios."""
    own = partial(_with_offsets, hazards, shift, ratio)
    return HazardModel(baseline.causes, own, baseline.cure_fraction > 0)


@dataclass(frozen=True)
class HazardRegression(Regression):
    """``time_effects`` has a row for each column of the design, and a column for each cause."""

    baseline: Model
    hazards: LogHazards
    time_effects: Array
    ratios: Ratios
    unit_model: Callable[[Model, LogHazards, Array, Array], Model] = unit_with_hazards
    shared_plan: CellPlan | None = None

    @cached_property
    def _plan(self) -> CellPlan:
        return self.shared_plan or CellPlan(self.hazards)

    def _shifts(self, designs: Array) -> Array:
        if not self.time_effects.any():
            return np.zeros((1, 1, len(self.baseline.causes)))
        return (designs @ self.time_effects)[:, None]

    def _read(self, u: Array, designs: Array) -> tuple[Array, Array]:
        """The logarithms of g_j and H_j at log times [unit or 1, time]."""
        if len(self.ratios.breaks):
            return _by_period(self.hazards, self.ratios.breaks, self.ratios(designs), u)
        return _with_offsets(self.hazards, self._shifts(designs), self.ratios(designs), u)

    def log_density(self, times: Array, designs: Array) -> Array:
        rate, cumulative = self._read(u := log_times(times), designs)
        logs = rate - (u + total_hazard(cumulative))[..., None]
        return np.where(np.isinf(times)[..., None], -np.inf, logs)

    def log_survival(self, times: Array, designs: Array) -> Array:
        logs = -total_hazard(self._read(log_times(times), designs)[1]) * (times > 0)
        return logs if self.baseline.cure_fraction else np.where(np.isinf(times), -np.inf, logs)

    def _gains(self, edges: Array, shifts: Array, log_ratios: Array) -> Array:
        """P(T in a cell, C = j | T > the first edge) by cell, cause and unit.

        Where the units share their edges, the baseline is read once for them all.
        """

        def read(u: Array) -> tuple[Array, Array]:
            rate, cumulative = _with_offsets(self.hazards, shifts, 0.0, u)
            return np.moveaxis(rate, -1, 0), np.moveaxis(cumulative, -1, 0)

        left, right = edges[:, :-1], edges[:, 1:]
        cumulative = np.where(edges > LOG_TIMES[0], read(edges)[1], -np.inf)
        rises = log_rises(cumulative[..., :-1], cumulative[..., 1:])
        ratios = np.ascontiguousarray(np.exp(np.minimum(log_ratios, _STRONGEST)).transpose(1, 2, 0))
        if len(ratios) > 1:
            period = np.searchsorted(self.ratios.breaks, (left + right) / 2)
            ratios = _at_places(ratios, period)
        total = np.einsum("cji,jic->ci", ratios, -np.exp(rises))  # the log survival of each cell
        lost = -np.expm1(total)
        lost[1:] *= np.exp(_running_sum(total), out=total)[:-1]
        if len(rises) == 1:
            return lost[:, None]
        shares = cause_shares(*cell_rule(read, left, right, rises, _ORDER), ratios)
        return np.multiply(shares, lost[:, None], out=shares)

    def _incidence_on_cells(
        self, start: Array, ends: Array, cuts: Array, shifts: Array, ratios: Array
    ) -> Array:
        """log P(T <= each end, C = j | T > start)."""
        last, breaks = ends.max(axis=1, keepdims=True), self.ratios.breaks
        inner = np.hstack(
            [cuts, np.clip(breaks[(breaks > start.min()) & (breaks < last.max())], start, last)]
        )
        edges = np.hstack([ends, start, inner[:, ((inner > start) & (inner < last)).any(axis=0)]])
        order = np.argsort(edges, axis=1)
        edges = np.take_along_axis(edges, order, axis=1)
        gains = self._gains(edges, shifts, ratios)
        cells = np.argsort(order, axis=1)[:, : ends.shape[1]] - 1
        found = _at_places(_running_sum(gains), cells).transpose(2, 0, 1)
        return safe_log(found * (cells >= 0)[..., None])

    def log_incidence(self, since: Array, times: Array, designs: Array) -> Array:
        logs = np.empty((len(designs), times.shape[1], len(self.baseline.causes)))
        if not logs.size:
            return logs
        rows = max(len(since), len(times))
        start = np.broadcast_to(log_times(since), (rows, 1))
        ends = np.broadcast_to(log_times(times), (rows, times.shape[1]))
        low = high = start
        shifts, ratios = self._shifts(designs), self.ratios(designs)
        grid = scale = LOG_TIMES
        if logs.shape[2] > 1:
            early, late, scale = self._plan.active_range(shifts, ratios)
            grid, scale = LOG_TIMES + shifts.min(), scale / self._plan.step
            last = ends.max(axis=1, keepdims=True)
            low, high = (
                np.clip(early, start, last),
                np.clip(np.maximum(late, start + 3), start, last),
            )
        first_cut, last_cut = np.interp([low, high], grid, scale)
        cells = (last_cut - first_cut)[:, 0]
        # Units that need about as many cells go together.
        cells = np.maximum(cells, 1)
        counts = np.ceil(
            cells if rows == 1 else 1.4 ** np.ceil(np.log(cells) / np.log(1.4))
        ).astype(int)
        for count in np.unique(counts):
            units = np.flatnonzero(np.broadcast_to(counts == count, len(designs)))
            if rows > 1 and len(self.ratios.breaks):  # so that a block meets few periods
                units = units[np.argsort(start[units, 0])]
            width = count + times.shape[1] + len(self.ratios.breaks)
            size = max(
                1, _POINTS_IN_MEMORY // (width * (_ORDER if max(rows, len(shifts)) > 1 else 1))
            )
            for block in (units[first : first + size] for first in range(0, len(units), size)):
                own = block if rows > 1 else slice(None)
                marks = first_cut[own] + (last_cut - first_cut)[own] * np.linspace(0, 1, count + 1)
                cuts = np.hstack([low[own], np.interp(marks[:, 1:-1], scale, grid), high[own]])
                offsets = shifts[block] if len(shifts) > 1 else shifts, ratios[block]
                logs[block] = self._incidence_on_cells(start[own], ends[own], cuts, *offsets)
        return logs + self.log_survival(since, designs)[..., None] if since.any() else logs

    def unit(self, designs: Array) -> Model:
        if not designs.shape[1]:
            return self.baseline
        ratios, breaks = self.ratios(designs), self.ratios.breaks
        if len(breaks):
            own = partial(_of_one_unit, self.hazards, breaks, ratios)
            return HazardModel(self.baseline.causes, own, breaks=breaks)
        return self.unit_model(
            self.baseline, self.hazards, self._shifts(designs)[0, 0], ratios[0, 0]
        )

    def draw(self, designs: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        def hazards(u: Array) -> tuple[Array, Array]:
            rate, cumulative = self._read(u[:, None], designs)
            return rate[:, 0], cumulative[:, 0]

        return draw_from_hazards(hazards, len(designs), generator)
