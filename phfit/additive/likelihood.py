"""The log-likelihood of an additive model, with its gradient and information.

A row's cumulative hazard within a period is that of a reference baseline, times its ratio there.
The baseline's own change from the reference is small, and is one more term. Given the period and
the cause of each failure, the likelihood is then that of Poisson counts. Where those are not known
their expectations stand in, which gives the gradient exactly and the information of EM.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from phfit._types import Array
from phfit.additive.layout import Features, Layout
from phfit.data.likelihood_terms import event_bounds
from phfit.data.observations import Observations
from phfit.hazards.model import log_times
from phfit.hazards.smoothing import inner_knots
from phfit.hazards.spline import SplineFamily
from phfit.hazards.spline_basis import SplineBasis
from phfit.terms.base import BENDS

_ROWS_IN_BLOCK = 2048
_INSTANT = 1e-9  # an exact time is read as an interval of this length in log time


class _Panel(NamedTuple):
    """Coefficients that are some features (dense, or else indicators) times some functions."""

    places: Array  # in a cause's vector, by feature and function
    features: Array
    functions: Array  # by period
    is_sparse: bool


class _Failures(NamedTuple):
    """Each failure's row, the run of periods that may hold it, and the reference's hazard there."""

    rows: Array
    periods: Array
    mass: Array  # by cause, failure and period of the run
    possible: Array  # by cause and failure


class _Block(NamedTuple):
    """Rows that end close together. ``start`` and ``stop`` are reference cumulative hazards."""

    rows: Array
    weight: Array
    start: Array
    stop: Array
    n_periods: int
    failures: _Failures
    features: Features
    columns: list[Array]  # for each panel of effects


def _panels(layout: Layout) -> list[_Panel]:
    feature, function, _ = layout.places
    kinds, panels = np.minimum(function, BENDS) * 2 + (feature >= layout.n_dense), []
    for kind in np.unique(kinds):
        own = np.flatnonzero(kinds == kind)
        functions = np.unique(function[own])
        places = own.reshape(-1, len(functions))
        panels.append(
            _Panel(places, feature[places[:, 0]], layout.functions[:, functions], bool(kind % 2))
        )
    return panels


def _dense(matrix: Array) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _scaled_rows(matrix: Array, factors: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _cross(weights: Array, left: Array, of_left: Array, right: Array, of_right: Array) -> Array:
    """The sum over rows and periods of weights times two features and their two functions.

    The result is [left feature, its function, right feature, its function]. The loop is over the
    pairs of functions or over the right features, whichever are fewer.
    """
    pairs = of_left[:, :, None] * of_right[:, None]
    found = np.empty((left.shape[1], pairs.shape[1], right.shape[1], pairs.shape[2]))
    flat = pairs.reshape(len(pairs), -1)
    if pairs[0].size <= right.shape[1]:
        by_row = flat.T @ weights.T
        for own, (k, m) in zip(by_row, product(*map(range, pairs.shape[1:])), strict=True):
            found[:, k, :, m] = _dense(left.T @ _scaled_rows(right, own))
    else:
        for c, own in enumerate(_dense(right).T):
            found[:, :, c] = (_scaled_rows(left, own).T @ weights @ flat).reshape(
                found[:, :, c].shape
            )
    return found


class AdditiveLikelihood:
    """A cause's vector is the layout's coefficients, then its baseline's less the reference's."""

    def __init__(
        self, data: Observations, layout: Layout, baseline: SplineFamily, reference: Array
    ) -> None:
        self.layout, self._panels = layout, _panels(layout)
        self._hazards = baseline.hazards(reference)
        inner = layout.breaks
        basis = self._mean_basis(baseline.basis)
        self._baselines = [
            _Panel(layout.size + np.arange(own.shape[1])[None], np.zeros(1), basis @ own, False)
            for own in baseline.loadings
        ]
        self.sizes = [layout.size + own.shape[1] for own in baseline.loadings]
        self._edges = np.pad(np.exp(self._hazards(inner)[1].T), ((0, 0), (1, 1)))
        self._edges[:, -1] = np.inf
        lower, time = event_bounds(data)
        order = np.argsort(time, kind="stable")
        size = max(_ROWS_IN_BLOCK, 8 * layout.size)  # each block also pays for a whole information
        self._blocks = [
            self._block(data, rows, lower[rows], time[rows])
            for rows in np.array_split(order, -(-len(data) // size))
        ]

    def _mean_basis(self, basis: SplineBasis) -> Array:
        """The baseline's basis in each period, averaged over the reference's hazard there."""
        knots = basis.knots
        edges = np.interp(np.arange(0, len(knots) - 0.9, 0.25), range(len(knots)), knots)
        middles = (edges[1:] + edges[:-1]) / 2
        mass = np.diff(np.exp(self._hazards(edges)[1]), axis=0).sum(axis=1) + 1e-300
        mass[middles > inner_knots(basis)[-1]] *= 1e-9  # past the data
        periods = np.searchsorted(self.layout.breaks, middles)
        weights = mass * (periods == np.arange(len(self.layout.breaks) + 1)[:, None])
        return weights @ basis.matrix(middles) / weights.sum(axis=1, keepdims=True)

    def _cumulative(self, times: Array) -> Array:
        return np.exp(self._hazards(log_times(times))[1].T) * (times > 0)

    def _period(self, times: Array, nudge: float) -> Array:
        # Some times lie on a break, and rounding must not choose their period.
        return np.searchsorted(self.layout.breaks, log_times(times) + nudge)

    def _block(self, data: Observations, rows: Array, lower: Array, time: Array) -> _Block:
        cause, failed = data.cause[rows], np.flatnonzero(data.is_event[rows])
        start = np.zeros((len(self.sizes), len(rows)))
        if data.entry is not None:
            start = self._cumulative(data.entry[rows])
        stop = self._cumulative(np.where(data.is_event[rows], lower, time))
        n_periods = int(self._period(time[-1:], 0)[0]) + 1

        ends, is_exact = time[failed], lower[failed] >= time[failed] * (1 - _INSTANT)
        last = self._period(ends, -_INSTANT)
        first = np.where(is_exact, last, np.minimum(self._period(lower[failed], _INSTANT), last))
        width = 1 + (last - first).max(initial=0)
        periods = np.minimum(first, n_periods - width)[:, None] + np.arange(width)
        rate, reached = (np.exp(logs.T)[..., None] for logs in self._hazards(log_times(ends)))
        edges = self._edges[:, periods], self._edges[:, periods + 1]
        mass = np.clip(reached, *edges) - np.clip(stop[:, failed, None], *edges)
        mass = np.where(is_exact[:, None], _INSTANT * rate * (periods == last[:, None]), mass)
        possible = (cause[failed] == np.arange(len(mass))[:, None]) | (cause[failed] < 0)
        failures = _Failures(failed, periods, np.maximum(mass, 0), possible)

        features = self.layout.features(data.designs[rows])
        columns = [self._columns(features, panel) for panel in self._panels]
        features = features._replace(dense=np.empty(0))  # the columns have it
        return _Block(rows, data.weight[rows], start, stop, n_periods, failures, features, columns)

    def _columns(self, features: Features, panel: _Panel) -> Array:
        if not panel.is_sparse:
            return features.dense[:, panel.features]
        column = np.full(self.layout.n_features, -1)
        column[panel.features] = np.arange(len(panel.features))
        rows, which = np.nonzero((places := column[features.indicators]) >= 0)
        entries = np.ones(len(rows)), (rows, places[rows, which])
        return sparse.csr_array(entries, (len(places), len(panel.features)))

    def _parts(self, block: _Block, j: int) -> list[tuple[Array, Array, Array]]:
        """Each panel's places, columns and functions, with the cause's baseline last."""
        panels, ones = [*self._panels, self._baselines[j]], np.ones((len(block.rows), 1))
        return [
            (panel.places, own, panel.functions[: block.n_periods])
            for panel, own in zip(panels, [*block.columns, ones], strict=True)
        ]

    def _ratios(self, block: _Block, j: int, vector: Array) -> Array:
        *effects, (places, _, basis) = self._parts(block, j)
        scores, functions = [block.features.offset[:, None]], [np.ones((block.n_periods, 1))]
        for own, columns, in_time in effects:
            scores.append(columns @ vector[own])
            functions.append(in_time)
        logs = np.hstack(scores) @ np.hstack(functions).T + basis @ vector[places[0]]
        return np.exp(np.minimum(logs, 200, out=logs), out=logs)

    def _counts(self, vectors: list[Array]) -> Iterator[tuple[_Block, float, Array, Array]]:
        """Each block's log-likelihood, Poisson means and residuals [cause, row, period]."""
        for block in self._blocks:
            count, (rows, periods, mass, possible) = block.n_periods, block.failures
            ratios = np.array([self._ratios(block, j, own) for j, own in enumerate(vectors)])
            means = np.minimum(block.stop[..., None], self._edges[:, None, 1 : count + 1])
            means -= np.maximum(block.start[..., None], self._edges[:, None, :count])
            means = np.maximum(means, 0, out=means)
            means *= ratios
            value = -float((means.sum(axis=2) @ block.weight).sum())

            within = (slice(None), rows[:, None], periods)
            mass = mass * ratios[within]
            total = np.maximum(mass.sum(axis=0), 1e-200)
            lost = -np.expm1(-total)
            alive = np.exp(-np.pad(np.cumsum(total[:, :-1], axis=1), ((0, 0), (1, 0))))
            chances = possible[..., None] * mass * (lost * alive / total)
            chance = np.maximum(chances.sum(axis=(0, 2)), 1e-300)
            value += float(block.weight[rows] @ np.log(chance))
            chances /= chance[:, None]
            ending = chances.sum(axis=0)
            part = np.where(total < 1e-4, 0.5, 1 / total - (1 - lost) / lost)  # lived, of a period
            means[within] += mass * (1 - np.cumsum(ending, axis=1) + ending * part)
            residuals = -means
            residuals[within] += chances
            yield block, value, means, residuals

    def __call__(self, vectors: list[Array]) -> tuple[float, list[Array], list[Array]]:
        """The value less a constant, and each cause's gradient and information."""
        value, gradients = 0.0, [np.zeros(size) for size in self.sizes]
        sums: dict[tuple[int, int, int], Array] = {}
        for block, own, means, residuals in self._counts(vectors):
            value += own
            means *= block.weight[:, None]
            for j, gradient in enumerate(gradients):
                parts = self._parts(block, j)
                for places, columns, functions in parts:
                    by_row = residuals[j] @ functions * block.weight[:, None]
                    gradient[places] += columns.T @ by_row
                for a, b in combinations_with_replacement(range(len(parts)), 2):
                    found = _cross(means[j], *parts[a][1:], *parts[b][1:])
                    sums[j, a, b] = sums.get((j, a, b), 0) + found
        informations = [np.zeros((size, size)) for size in self.sizes]
        for (j, a, b), found in sums.items():
            left, right = ([*self._panels, self._baselines[j]][k].places.ravel() for k in (a, b))
            found = found.reshape(len(left), len(right))
            informations[j][np.ix_(left, right)], informations[j][np.ix_(right, left)] = (
                found,
                found.T,
            )
        return value, gradients, informations

    def row_scores(self, vectors: list[Array]) -> Iterator[tuple[Array, Array]]:
        """Some rows at a time, and their own gradients in all causes' vectors, unweighted."""
        for block, _, _, residuals in self._counts(vectors):
            scores = [np.empty((len(block.rows), size)) for size in self.sizes]
            for j, own in enumerate(scores):
                for places, columns, functions in self._parts(block, j):
                    own[:, places] = (
                        _dense(columns)[:, :, None] * (residuals[j] @ functions)[:, None]
                    )
            yield block.rows, np.hstack(scores)
