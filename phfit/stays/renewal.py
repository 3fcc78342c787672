"""Curves by state where the clock is reset at every move.

The entries into the states solve the Markov renewal equation, on the lattices of
``numerics.lattice``. Convolved with a stay's survival they give the chances of the states. A unit
that is met at a later time has been in its state for a while, so its first stay has a law of its
own: a mixture over the times at which it may have entered.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit

from phfit._errors import DataError, ModelError
from phfit._types import Array
from phfit.models.checks import grid_size
from phfit.numerics import lattice
from phfit.numerics.chains import reachability
from phfit.numerics.series import convolve, renew
from phfit.stays.laws import Law, Laws, Question

_MOST_ENTRY_TIMES = 96
_ENTRY_ODDS = (-8.0, 11.0)  # the range, in logarithms, of the time before an entry to that after


class _WholeNumbers:
    """The grid of a discrete law. Arrays are by lattice and then by point or node."""

    def __init__(self, times: Array) -> None:
        self.times, self.points = times, np.arange(float(grid_size(times.max())))[None]

    def masses(self, cdf: Array) -> Array:
        return np.diff(cdf, prepend=0)

    def function(self, values: Array) -> Array:
        return values

    def read(self, nodes: Array) -> Array:
        return nodes[..., 0, self.times.astype(int)]

    def read_area(self, nodes: Array) -> Array:
        return self.read(np.cumsum(nodes, axis=-1)) - self.read(nodes) * (1 - self.times % 1)


class _Forever(_WholeNumbers):
    """One step, within which everything happens."""

    def __init__(self, count: int) -> None:
        self.times, self.points = np.zeros(count), np.full((1, 1), np.inf)


class _Lattices:
    """A lattice for each factor of four among some positive times."""

    def __init__(self, times: Array, size: int) -> None:
        reach, level = np.unique(lattice.level_reaches(times, times.max()), return_inverse=True)
        self._projection = lattice.plain_projection(size)
        self._widths = lattice.cell_width(reach, size)
        self._reading = lattice.reading(times, level, self._widths, size)
        self.points = np.outer(self._widths, self._projection.points)

    def masses(self, cdf: Array) -> Array:
        return self._projection.masses(cdf, 1 - cdf)

    def function(self, values: Array) -> Array:
        return self._projection.function(values)

    def read(self, nodes: Array) -> Array:
        flat = self._reading @ nodes.reshape(-1, self._reading.shape[1]).T
        return flat.T.reshape(*nodes.shape[:-2], -1)

    def read_area(self, nodes: Array) -> Array:
        return self.read(_so_far(self, nodes * self._widths[:, None]))


_Grid = _WholeNumbers | _Lattices


def _so_far(grid: _Grid, masses: Array) -> Array:
    return convolve(
        masses, np.broadcast_to(grid.function(np.ones(grid.points.shape)), masses.shape)
    )


class _Past(NamedTuple):
    """The stays that may be under way, with weights that survival has yet to reduce.

    ``first`` is by unit and state, for the stays in which units were first seen, and ``first_ages``
    by state. ``later`` is by unit, one of the ``ages``, and state.
    """

    first: Array
    first_ages: Array
    later: Array
    ages: Array


def _entry_weights(visits: Array) -> Array:
    """The trapezoidal rule for integrals over the entries, extrapolated from every second time."""

    def trapezoid(counts: Array) -> Array:
        halves = np.diff(counts, axis=1, prepend=counts[:, :1], append=counts[:, -1:]) / 2
        return halves[:, 1:] + halves[:, :-1]

    weights = 4 / 3 * trapezoid(visits)
    weights[:, ::2] -= trapezoid(visits[:, ::2]) / 3
    return weights


def _past(model: Laws, asked: Question, is_discrete: bool) -> _Past:
    graph, since, designs = model.graph, asked.since, asked.designs
    states, began = np.arange(graph.n_states), model.beginning(since)
    kept = graph.is_transient if asked.state is None else states == asked.state
    is_entered = np.isin(states, graph.target)
    has_later = since > began and (kept & is_entered & graph.is_transient).any()
    shares = model.initial * kept if has_later or asked.state is None else 1.0 * kept
    first, first_ages = np.tile(shares, (len(designs), 1)), since - began * is_entered
    for state, law, _ in model.by_origin():
        if began and not is_entered[state]:  # those who were seen had lasted until then
            first[:, state] *= np.exp(
                -law.log_survival(np.array([began]), designs)[:, 0].clip(-600)
            )
    if not has_later:
        return _Past(first, first_ages, np.empty((len(designs), 0, len(states))), np.empty(0))
    inner = expit(np.linspace(*_ENTRY_ODDS, min(asked.size, _MOST_ENTRY_TIMES) - 1))
    ages = (since - began) * np.concatenate([[1], 1 - inner, [0]])
    ages = np.arange(since - began, -1, -1) if is_discrete else ages
    entries = np.maximum(since - ages, began)
    visits = curves(model, asked._replace(kind="visits", times=entries, state=None, since=began))[0]
    weights = np.diff(visits, axis=1, prepend=0) if is_discrete else _entry_weights(visits)
    return _Past(first, first_ages, weights * (kept & is_entered), ages)


def _at_many(law: Law, ages: Array, designs: Array, size: int) -> Array:
    """By unit and age, the survival and then each move's incidence; from a table, if that pays."""

    def curves(times: Array) -> Array:
        survival = np.exp(law.log_survival(times, designs))[..., None]
        return np.concatenate([survival, law.incidence(0.0, times, designs)], axis=-1)

    if ages.size <= 8 * size or law.regression.baseline.is_discrete:
        return curves(ages)
    logs = np.log(np.maximum(ages, ages[ages > 0].min()))
    knots = np.linspace(logs.min(), logs.max(), 4 * size)
    return CubicSpline(knots, curves(np.exp(knots)), axis=1)(logs)


def _first_stay(model: Laws, asked: Question, past: _Past, points: Array) -> tuple[Array, Array]:
    """By unit, move or state, and point: the chance that it has ended so, and that it goes on."""
    designs, shape = asked.designs, (len(asked.designs), *points.shape)
    first = np.expand_dims(past.first, tuple(range(1, len(shape))))
    ended, lasting = np.zeros((*shape, len(model.graph.source))), first * np.ones((*shape, 1))
    for state, law, moves in model.by_origin():
        if past.first[:, state].any():
            gone = law.incidence(age := past.first_ages[state], age + points, designs)
            ended[..., moves] = first[..., [state]] * gone
            left = np.exp(law.log_survival(age + points, designs)) if age else 1 - gone.sum(-1)
            lasting[..., state] *= left
        if (weights := past.later[..., state]).any():
            ages = np.add.outer(past.ages, np.append(0, points))
            mixed = np.einsum("ua,uapm->upm", weights, _at_many(law, ages, designs, asked.size))
            ended[..., moves] += (mixed[:, 1:] - mixed[:, :1])[..., 1:].reshape(*shape, -1)
            lasting[..., state] += mixed[:, 1:, 0].reshape(shape)
    return np.moveaxis(ended, -1, 1), np.moveaxis(lasting, -1, 1)


def _on_grid(model: Laws, asked: Question, past: _Past, chance: Array, grid: _Grid) -> Array:
    graph, designs, points = model.graph, asked.designs, grid.points
    ended, lasting = (
        x / chance[:, None, None, None] for x in _first_stay(model, asked, past, points)
    )
    cdf, sf = np.zeros(ended.shape), np.ones(lasting.shape)
    for state, law, moves in model.by_origin():
        if state in graph.target:
            cdf[:, moves] = np.moveaxis(law.incidence(0.0, points, designs), -1, 1)
            sf[:, state] -= cdf[:, moves].sum(axis=1)
    inflow = np.einsum("umln,ms->ulsn", grid.masses(ended), np.eye(graph.n_states)[graph.target])
    kernel = grid.masses(cdf).swapaxes(1, 2)

    def entries(stop_at: int | None = None) -> Array:
        """Their masses, by unit, state, lattice and node."""
        used = np.isin(graph.source, graph.target) & (graph.source != stop_at)
        if not used.any():
            return inflow.swapaxes(1, 2).copy()
        first, later = np.concatenate(inflow), np.concatenate(kernel[:, :, used])
        found = renew(first, later, graph.source[used], graph.target[used])
        return found.reshape(inflow.shape).swapaxes(1, 2)

    masses = entries()
    if asked.kind == "first_passage":
        for state in graph.revisited:
            masses[:, state] = entries(state)[:, state]
    if asked.kind in ("visits", "first_passage"):
        return grid.read(_so_far(grid, masses)).swapaxes(1, 2)
    chances = grid.function(lasting) + convolve(masses, grid.function(sf))
    return (grid.read_area if asked.kind == "time_in_state" else grid.read)(chances).swapaxes(1, 2)


def curves(model: Laws, asked: Question) -> tuple[Array, Array]:
    """The curves by unit, time and state, and each unit's chance of being where it was asked."""
    graph, spans = model.graph, asked.times - asked.since
    is_discrete = model.laws[0].regression.baseline.is_discrete
    if is_discrete and asked.since % 1:
        raise DataError("In whole-number time, given_survival_to must be a whole number.")
    past = _past(model, asked, is_discrete)
    present = past.first
    if asked.since:
        present = _first_stay(model, asked, past, np.zeros(1))[1][..., 0]
    chance = present.sum(axis=1)
    values = np.zeros((len(present), len(spans), graph.n_states))
    divisor = np.maximum(chance, 1e-300)
    if asked.kind == "state_probabilities":
        values[:] = (present / divisor[:, None])[:, None]
    if (later := (spans > 0) & np.isfinite(spans)).any():
        grid = _WholeNumbers(spans[later]) if is_discrete else _Lattices(spans[later], asked.size)
        values[:, later] = _on_grid(model, asked, past, divisor, grid)
    if (endless := np.isinf(spans)).any():
        if not (reachability(graph.matrix()) @ ~graph.is_transient).all():
            raise ModelError("Units may move between the states for ever, so give finite times.")
        values[:, endless] = _on_grid(model, asked, past, divisor, _Forever(endless.sum()))
    return values, chance
