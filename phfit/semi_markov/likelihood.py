"""The log-likelihood of a continuous semi-Markov model, compiled for the search.

It solves the equations of ``lattice_curves`` in plain probabilities, several times faster than
the log curves there. It gives up where a term is too unlikely for that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.numerics import lattice
from phfit.numerics.kinds import DENSITY, EXACT, INCIDENCE, INTERVAL, TAIL
from phfit.semi_markov import kernels
from phfit.semi_markov.lattice_curves import EdgeLaws, absorption, lattices_for, tail_gradient
from phfit.semi_markov.structure import Structure, Values

_LEAST_CHANCE = 1e-60  # well above the floor of the laws' tables


class _Readings(NamedTuple):
    """The distinct (curve, cause, time) that some terms need, sorted. An output is a curve of a
    cause; ``bounds`` says where its readings begin. ``uses`` is that of ``kernels.chances``."""

    times: Array
    time_of: Array
    output_of: Array
    curve: Array
    cause: Array
    bounds: Array
    uses: Array


def _readings(terms: Terms) -> _Readings:
    interval, count = terms.kind == INTERVAL, terms.n_causes + 1
    has_lower = interval & (terms.lower > 0)
    upper, lower = terms.time, np.where(has_lower, terms.lower, terms.time)
    single = np.where(terms.kind == EXACT, DENSITY, np.where(interval, INCIDENCE, TAIL))
    other = np.where(has_lower, TAIL, single)
    times, time_index = np.unique(np.concatenate([upper, lower, lower, upper]), return_inverse=True)
    outputs = np.stack([single, single, other, other]) * count + terms.cause
    keys, uses = np.unique(outputs.ravel() * len(times) + time_index, return_inverse=True)
    uses = uses.reshape(4, -1).T.copy()
    uses[~has_lower, 1::2] = len(keys)
    codes, first, output_of = np.unique(keys // len(times), return_index=True, return_inverse=True)
    bounds = np.append(first, len(keys))
    return _Readings(times, keys % len(times), output_of, *np.divmod(codes, count), bounds, uses)


class _Solved(NamedTuple):
    """What the forward pass on the lattices leaves for the backward one."""

    sequences: Array
    tangents: Array
    instant: Array
    entries: Array
    backwards: Array


class RenewalLikelihood:
    """The log-likelihood of fixed terms, and its gradient in a model's ``Values``."""

    def __init__(self, structure: Structure, terms: Terms, anchor: float, size: int) -> None:
        self._structure, self._terms = structure, terms
        found = self._readings = _readings(terms)
        source, inner = structure.source, structure.inner
        self._entered = np.isin(np.arange(len(structure.states)), structure.target)
        self._is_tail = (found.curve == TAIL)[:, None]
        # Which causes an output counts: its own, or all.
        self._causes = np.vstack([np.eye(terms.n_causes), np.ones(terms.n_causes)])[found.cause]
        self._exits = self._causes @ structure.exits.T
        self._sources = np.eye(len(structure.states))[source]
        first = np.flatnonzero(structure.may_start[source])
        self._first_laws = EdgeLaws(structure, first, found.times)
        self._first_links = self._links(first, self._first_laws.of_edge)
        if not inner.any():
            self._cells, self._stencils = np.empty(0, np.intp), np.empty((0, lattice.ORDER))
            return
        moves, later = np.flatnonzero(inner), np.flatnonzero(self._entered[source])
        projection, widths, reading = lattices_for(found.times, anchor, size)
        self._band, points = projection.band, np.outer(widths, projection.points).ravel()
        self._laws = EdgeLaws(structure, np.concatenate([moves, later]), points)
        move_laws, later_laws = np.split(self._laws.of_edge, [len(moves)])
        self._moves = np.column_stack([moves, source[moves], structure.target[moves], move_laws])
        self._move_columns = self._moves.T.copy()
        self._later_links = self._links(later, later_laws)
        cells = reading.indices[:: lattice.ORDER][found.time_of].astype(np.intp)
        self._cells = cells + found.output_of * reading.shape[1]
        self._stencils = reading.data.reshape(-1, lattice.ORDER)[found.time_of]
        densities = found.curve[found.output_of] == DENSITY
        self._stencils[densities] /= widths[cells[densities] // size, None]
        self._needed = np.zeros((len(found.curve), len(widths), size), bool)
        self._needed.flat[self._cells[:, None] + np.arange(lattice.ORDER)] = True

    def _links(self, edges: Array, laws: Array) -> Array:
        """The output, curve, edge, source and law of each of some edges that adds to an output."""
        structure = self._structure
        outputs, own = np.nonzero(((self._exits > 0) | self._is_tail & structure.inner)[:, edges])
        curves, edges = self._readings.curve[outputs], edges[own]
        return np.column_stack([outputs, curves, edges, structure.source[edges], laws[own]])

    def _later_sojourns(self, values: Values, weights: Array) -> tuple[Array, _Solved]:
        shape, states = (len(self._laws.laws), *self._needed.shape[1:]), len(values.initial)
        table = self._laws.table(values, False).reshape(4, *shape[:2], -1)
        sequences, tangents = np.empty((3, *shape)), np.empty((4, *shape))
        kernels.project(table, *self._band, sequences, tangents)
        masses, (edge, source, target, law) = sequences[DENSITY], self._move_columns
        instant = np.zeros((shape[1], states, states))
        at_zero = np.ascontiguousarray(masses[law, :, 0].T * values.probability[edge])
        kernels.geometric_sums(at_zero, source, target, instant)
        flow, entries = np.zeros((2, shape[1], states, shape[2]))
        kernels.enter(masses, self._moves, *values[:2], instant, flow, entries)
        backwards, later = entries[..., ::-1].copy(), np.zeros(self._needed.shape)
        kernels.leave(sequences, backwards, self._later_links, weights, self._needed, later)
        if np.abs(entries).max() > 1e6:  # a lattice far too coarse for a narrow loop is unstable
            later[:] = np.nan
        return later.ravel(), _Solved(sequences, tangents, instant, entries, backwards)

    def _later_adjoint(
        self, values: Values, weights: Array, solved: _Solved, d_later: Array, gradient: Array
    ) -> Array:
        """Add to the flat gradient, and give that in the weights."""
        sequences, tangents, instant, entries, backwards = solved
        d_sequences, d_weights = np.zeros(sequences.shape), np.zeros(weights.shape)
        (d_backwards, d_flow), parts = (
            np.zeros((2, *entries.shape)),
            self._structure.split(gradient),
        )
        d_later, links = d_later.reshape(self._needed.shape), self._later_links
        kernels.leave_adjoint(
            sequences, backwards, links, weights, d_later, d_sequences, d_backwards, d_weights
        )
        forward = (sequences[DENSITY], self._moves, *values[:2], instant, entries, self._entered)
        d_entries = d_backwards[..., ::-1].copy()
        kernels.enter_adjoint(*forward, d_entries, d_flow, d_sequences[DENSITY], *parts[:2])
        kernels.project_adjoint(d_sequences, tangents, self._laws.laws, self._by_law(gradient))
        return d_weights

    def _by_law(self, gradient: Array) -> Array:
        return gradient[-2 * len(self._structure.kinds) :].reshape(2, -1)

    def _forward(self, values: Values) -> tuple[Array, Callable[[], Values]]:
        structure, found, terms = self._structure, self._readings, self._terms
        visits, fate = absorption(structure, values.probability)
        ends = fate[structure.target].T
        routes = np.where(self._is_tail, self._causes @ ends, self._exits)  # [output, edge]
        weights, start = routes * values.probability, values.initial[structure.source]
        later, solved = np.empty(0), None
        if len(self._cells):
            later, solved = self._later_sojourns(values, weights)
        table, shares = self._first_laws.table(values, True), weights * start
        first = (table, found.times, self._first_links, shares, found.bounds, found.time_of)
        signs, readings, d_readings = np.zeros((3, len(found.time_of) + 1))
        kernels.read(*first, later, self._cells, self._stencils, signs, readings)
        chances = np.empty(len(terms))
        kernels.chances(readings, found.uses, terms.signed_weight, chances, d_readings)

        def backward() -> Values:
            flat, d_later = np.zeros(len(structure.names)), np.zeros(len(later))
            gradient, d_shares = structure.split(flat), np.zeros(shares.shape)
            lattices, outputs = (self._cells, self._stencils, signs), (d_later, d_shares)
            kernels.read_adjoint(
                *first, self._first_laws.laws, *lattices, d_readings, *outputs, self._by_law(flat)
            )
            d_weights = d_shares * start
            if solved is not None:
                d_weights += self._later_adjoint(values, weights, solved, d_later, flat)
            gradient.initial[:] += (d_shares * weights).sum(axis=0) @ self._sources
            gradient.probability[:] += (d_weights * routes).sum(axis=0)
            d_ends = self._causes.T @ (d_weights * self._is_tail) * values.probability
            gradient.probability[:] += tail_gradient(structure, visits, ends, d_ends)
            return gradient

        return chances, backward

    def chances(self, values: Values) -> Array:
        """Each term's probability or density."""
        return self._forward(values)[0]

    def __call__(self, values: Values) -> tuple[float, Values] | None:
        (chances, backward), terms = self._forward(values), self._terms
        if not chances.min(initial=1) > _LEAST_CHANCE:
            return None
        return float((terms.signed_weight * np.log(chances)).sum()) + terms.constant, backward()
