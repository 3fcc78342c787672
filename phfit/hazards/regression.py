"""Covariates on the cause-specific hazards.

A unit with covariates x and z has the cumulative hazards

    H_j(t | x, z) = exp(z'b_j) * H_j(t / exp(x'a_j)),

where exp(b_j) are hazard ratios and exp(a_j) stretch the cause's own clock. Its survival is exact.
What it loses in a short cell of time is shared out between the causes by quadrature, so incidences
and survival always sum to 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
from numpy.polynomial.legendre import leggauss

from phfit._types import Array
from phfit.hazards.model import HazardModel, LogHazards, draw_from_hazards, log_times, total_hazard
from phfit.models.base import Model
from phfit.models.regression import Regression
from phfit.numerics.markov import safe_log
from phfit.numerics.quadrature import LOG_TIMES

_NODES, _WEIGHTS = leggauss(4)
_NEGLIGIBLE, _OVER = 1e-7, 60.0  # cumulative hazards
_POINTS_IN_MEMORY = 100_000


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


def unit_with_hazards(baseline: Model, hazards: LogHazards, shift: Array, ratio: Array) -> Model:
    """The model with one unit's log stretches and log ratios."""
    own = partial(_with_offsets, hazards, shift, ratio)
    return HazardModel(baseline.causes, own, baseline.cure_fraction > 0)


@dataclass(frozen=True)
class HazardRegression(Regression):
    """The effects have a row for each covariate and a column for each cause."""

    baseline: Model
    hazards: LogHazards
    time_effects: Array
    hazard_effects: Array
    unit_model: Callable[[Model, LogHazards, Array, Array], Model] = unit_with_hazards

    def _read(self, u: Array, designs: Array) -> tuple[Array, Array]:
        """The logarithms of g_j and H_j at log times whose first axis is that of the units."""
        shape = (len(designs), *[1] * (u.ndim - 1), len(self.baseline.causes))
        shift = (designs @ self.time_effects).reshape(shape)
        ratio = (designs @ self.hazard_effects).reshape(shape)
        return _with_offsets(self.hazards, shift, ratio, u)

    def log_density(self, times: Array, designs: Array) -> Array:
        rate, cumulative = self._read(u := log_times(times), designs)
        logs = rate - (u + total_hazard(cumulative))[..., None]
        return np.where(np.isinf(times)[..., None], -np.inf, logs)

    def log_survival(self, times: Array, designs: Array) -> Array:
        logs = -total_hazard(self._read(log_times(times), designs)[1]) * (times > 0)
        return logs if self.baseline.cure_fraction else np.where(np.isinf(times), -np.inf, logs)

    @cached_property
    def _on_all_times(self) -> tuple[Array, Array]:
        return self.hazards(LOG_TIMES)

    def _active_range(self, designs: Array) -> tuple[float, float]:
        """Log times before which no unit, and after which every unit, is done failing."""
        rate, cumulative = self._on_all_times
        shift, ratio = designs @ self.time_effects, designs @ self.hazard_effects
        most, least = (total_hazard(cumulative + r) for r in (ratio.max(axis=0), ratio.min(axis=0)))
        first = max(int(np.argmax(most > _NEGLIGIBLE)) - 1, 0)
        going = np.flatnonzero((least < _OVER) & (rate.max(axis=1) > -100))
        last = min(going.max(initial=first) + 1, len(LOG_TIMES) - 1)
        return LOG_TIMES[first] + shift.min(), LOG_TIMES[last] + shift.max()

    @cached_property
    def _cell_width(self) -> float:
        """A step in log time over which no hazard that matters changes by more than a factor e."""
        units = np.zeros((1, len(self.time_effects)))
        u = np.linspace(*self._active_range(units), 400)
        rate, cumulative = self.hazards(u)
        matters = (rate - 0.1 * total_hazard(cumulative)[:, None] > -12)[1:]
        slopes = np.abs(np.diff(np.maximum(rate, -1e3), axis=0))[matters] / (u[1] - u[0])
        return float(1 / np.clip(slopes.max(initial=0), 2, 1000))

    def _by_cause(self, u: Array, designs: Array) -> tuple[Array, Array]:
        """As ``_read``, with the causes first and without the ratios, so units may share it."""
        shape = (len(designs), *[1] * (u.ndim - 1), len(self.baseline.causes))
        found = _with_offsets(self.hazards, (designs @ self.time_effects).reshape(shape), 0.0, u)
        rate, cumulative = (np.ascontiguousarray(np.moveaxis(logs, -1, 0)) for logs in found)
        return np.maximum(rate, -1e100), np.exp(np.minimum(cumulative, 400))

    def _cell_gains(self, edges: Array, designs: Array) -> tuple[Array, Array]:
        """P(T in a cell, C = j | T > the first edge) by cause, unit and cell; and H there."""
        ratio = np.exp(np.minimum(designs @ self.hazard_effects, 250)).T[..., None]
        hazard = ratio * (self._by_cause(edges, designs)[1] * (edges > LOG_TIMES[0]))
        rise, total = np.maximum(np.diff(hazard, axis=2), 0), hazard.sum(axis=0)
        lost = -np.expm1(-rise.sum(axis=0)) * np.exp(np.minimum(total[:, :1] - total[:, :-1], 0))
        if len(hazard) == 1:
            return lost[None], total[:, :1]
        nodes = edges[:, None, :-1] + np.diff(edges)[:, None] * (1 + _NODES[:, None]) / 2
        rate, at_nodes = self._by_cause(nodes, designs)  # [cause, unit, node, cell]
        # Each cause's rise is exact; the nodes give the mean survival under its hazard.
        density = _WEIGHTS[:, None] * np.exp(rate - rate.max(axis=2, keepdims=True))
        density /= density.sum(axis=2, keepdims=True)
        passed = reduce(
            np.add, (own * r[..., None] for own, r in zip(at_nodes, ratio, strict=True))
        )
        alive = np.exp(np.minimum(passed[:, :1] - passed, 0))
        shares = rise * np.array([(own * alive).sum(axis=1) for own in density])
        return shares * (lost / np.maximum(shares.sum(axis=0), 1e-300)), total[:, :1]

    def _incidence_on_cells(
        self, start: Array, ends: Array, span: tuple[Array, Array], count: int, designs: Array
    ) -> Array:
        cuts = span[0] + (span[1] - span[0]) * np.linspace(0, 1, count + 1)
        cuts = (
            cuts[:, 1:-1]
            if np.array_equal(span, (start, ends.max(axis=1, keepdims=True)))
            else cuts
        )
        edges = np.hstack([ends, start, cuts])
        order = np.argsort(edges, axis=1)
        gains, before = self._cell_gains(np.take_along_axis(edges, order, axis=1), designs)
        running = np.pad(np.cumsum(gains, axis=2), ((0, 0), (0, 0), (1, 0)))
        places = np.argsort(order, axis=1)[None, :, : ends.shape[1]]
        return np.moveaxis(safe_log(np.take_along_axis(running, places, axis=2)) - before, 0, -1)

    def log_incidence(self, since: Array, times: Array, designs: Array) -> Array:
        logs = np.empty((len(designs), times.shape[1], len(self.baseline.causes)))
        if not logs.size:
            return logs
        rows = max(len(since), len(times))
        start = np.broadcast_to(log_times(since), (rows, 1))
        ends = np.broadcast_to(log_times(times), (rows, times.shape[1]))
        low = high = start
        if logs.shape[2] > 1:
            (early, late), last = self._active_range(designs), ends.max(axis=1, keepdims=True)
            low, high = (
                np.clip(early, start, last),
                np.clip(np.maximum(late, start + 3), start, last),
            )
        cells = (high - low)[:, 0] / (self._cell_width if logs.shape[2] > 1 else 1)
        # Units that need about as many cells go together.
        counts = np.ceil(1.4 ** np.ceil(np.log(np.maximum(cells, 1)) / np.log(1.4))).astype(int)
        for count in np.unique(counts):
            units = np.flatnonzero(np.broadcast_to(counts == count, len(designs)))
            size = max(1, _POINTS_IN_MEMORY // (4 * (count + times.shape[1])))
            for block in (units[first : first + size] for first in range(0, len(units), size)):
                own = block if rows > 1 else slice(None)
                logs[block] = self._incidence_on_cells(
                    start[own], ends[own], (low[own], high[own]), count, designs[block]
                )
        return logs

    def unit(self, designs: Array) -> Model:
        if not designs.shape[1]:
            return self.baseline
        shift, ratio = designs @ self.time_effects, designs @ self.hazard_effects
        return self.unit_model(self.baseline, self.hazards, shift[0], ratio[0])

    def draw(self, designs: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        return draw_from_hazards(lambda u: self._read(u, designs), len(designs), generator)
