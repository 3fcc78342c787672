"""The curves of a batch of semi-Markov models on fixed lattices, and the way back to their numbers.

Fixed lattices make a likelihood a smooth function of the parameters. Edge e leads from the state
s(e) with probability p[e], and its law has a density, a tail and a distribution function f[c, e].
With a the initial law, W[s] the entries into a state and * a convolution in time, curve c of a
cause j is the sum over edges of

    p[e] r[c, j, e] (a[s(e)] + W[s(e)]) * f[c, e].

For an edge into a cause, r says whether that is j. For an edge into a state, r is 0 unless c is the
tail, and then it is the chance of ending in j from that state. The part with a is the first
sojourn, which is taken in closed form. The rest is what reaches one more node of a renewal network.
Both are sums of *pieces*: one curve of one law, times a product of three of the model's numbers.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.models.sojourns import SOJOURNS
from phfit.numerics import lattice
from phfit.numerics.kinds import DENSITY, TAIL
from phfit.numerics.lanes import LANES, padded
from phfit.numerics.series import START, Network, new_rows
from phfit.semi_markov import kernels
from phfit.semi_markov.structure import Structure

_NO_SUMS = np.empty((0, 0, 0))

Backward = Callable[[Array], Array]
"""From the gradient in some results, that in what gave them. Models lie along the first axis."""


class Readings(NamedTuple):
    """Which curves are wanted at which times. Cause ``len(causes)`` stands for any cause.

    Each is read on the lattice that serves its time ``served``.
    """

    curve: Array
    cause: Array
    time: Array
    served: Array


def _summing(places: Array, count: int) -> Callable[[Array], Array]:
    """The map that adds each column of an array to its place among ``count`` columns."""
    entries = np.arange(len(places)), np.ones(len(places)), np.ascontiguousarray(places)

    def summed(columns: Array) -> Array:
        kernels.scatter(columns, *entries, sums := np.zeros((len(columns), count)))
        return sums

    return summed


class _Pieces:
    """The pieces of some outputs, each a curve and a cause. Those in closed form come first.

    The numbers are a model's ``Values``, then 1, then the chance of each cause from each state.
    """

    def __init__(self, structure: Structure, outputs: tuple[tuple[int, int], ...]) -> None:
        states, causes, one = len(structure.states), len(structure.causes), len(structure.names)
        first: list[tuple[int, ...]] = []
        later: list[tuple[int, ...]] = []
        for e, (source, target) in enumerate(structure.edges):
            ends = [(target, DENSITY, one)] if target < states else []
            for output, (curve, cause) in enumerate(outputs):
                if target >= states and cause in (causes, target - states):
                    ends.append((states + output, curve, one))
                elif target < states and curve == TAIL:
                    route = one if cause == causes else one + 1 + target * causes + cause
                    ends.append((states + output, curve, route))
            for node, curve, route in ends:
                piece = (node, structure.law[e], curve, states + e, route)
                if structure.may_start[source]:  # a discrete law has no use for a closed form
                    is_closed = node >= states and not structure.is_discrete
                    (first if is_closed else later).append((START, *piece, source))
                if source in structure.target:
                    later.append((source, *piece, one))
        table, self.n_first = np.array(first + later).T, len(first)
        self.output, self.factors = table[1] - states, table[4:]
        self.law: Array = table[2]
        self.curve: Array = table[3]
        links = [(START, states + output) for output in range(len(outputs))]
        own_links = [(piece[0], piece[1]) for piece in later]
        self.network = Network(links + own_links, states)
        self.later_laws, own = np.unique(self.law[len(first) :], return_inverse=True)
        rows = np.array([self.network.row[link] for link in own_links], np.intp)
        self.on_lattices = np.column_stack([rows, own, self.curve[len(first) :]])
        self.has_routes = bool((self.factors > one).any())
        scale = one - 2 * len(structure.kinds) + self.law
        places = np.concatenate([*self.factors, scale, scale + len(structure.kinds)])
        self.to_numbers = _summing(places, one + 1 + states * causes)


_pieces = lru_cache(maxsize=64)(_Pieces)


class _FirstSojourn:
    """The pieces in closed form. An entry is one piece at one reading."""

    def __init__(self, structure: Structure, pieces: _Pieces, output: Array, times: Array) -> None:
        kinds = [structure.kinds[law] for law in pieces.law[: pieces.n_first]]
        keys = list(zip(kinds, pieces.curve.tolist(), strict=False))
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), np.intp)
        places, self._reading = np.nonzero(pieces.output[order, None] == output)
        self._piece, log_times = order[places], np.log(times)[self._reading]
        self._groups = []
        for kind, curve in sorted(set(keys)):
            own = np.flatnonzero(np.array([key == (kind, curve) for key in keys])[self._piece])
            span = slice(own[0], own[-1] + 1)
            laws = pieces.law[self._piece[span]]
            self._groups.append((SOJOURNS[kind], curve, span, laws, log_times[span]))
        self._count, self._to_readings = len(times), _summing(self._reading, len(times))
        self._to_pieces = _summing(self._piece, pieces.n_first)

    def __call__(
        self, weights: Array, log_scale: Array, k: Array, is_alone: bool
    ) -> tuple[Array, Array, Backward]:
        """The readings over exp(shift), and the shift, which is 0 unless they stand alone."""
        found, weights = np.empty((3, len(k), len(self._piece))), weights.take(self._piece, 1)
        for kind, curve, span, laws, log_times in self._groups:
            u = log_times - log_scale.take(laws, 1)
            found[..., span] = kind.curve(curve, u, k.take(laws, 1))
            if curve == DENSITY:
                found[0, :, span] -= log_times
        logs, shift = found[0], np.zeros((len(k), self._count))
        if is_alone and logs.min() < -500:
            shift[:] = -1e300
            for peaks, own in zip(shift, logs + np.log(weights), strict=True):
                np.maximum.at(peaks, self._reading, own)
            logs = np.minimum(logs - shift.take(self._reading, 1), 600)
        values, found[0] = np.exp(logs), 1

        def backward(outer: Array) -> Array:
            products = found * (outer.take(self._reading, 1) * values)
            sums = self._to_pieces(products.reshape(3 * len(k), len(self._piece)))
            return sums.reshape(3, len(k), sums.shape[1])

        return self._to_readings(weights * values), shift, backward


class _LaterSojourns:
    """The pieces on lattices, which are solved at the nodes and interpolated to the readings."""

    def __init__(
        self, structure: Structure, pieces: _Pieces, output: Array, readings: Readings,
        anchor: float, size: int,
    ) -> None:  # fmt: skip
        self._pieces, self._has_loop = pieces, structure.has_loop
        self._kinds = [SOJOURNS[structure.kinds[law]] for law in pieces.later_laws]
        if structure.is_discrete:
            size, widths = padded(int(readings.time.max()) + 1), np.ones(1)
            self._tiles, level = lattice.whole_number_tiles(size), np.zeros(len(output), np.intp)
            nodes, stencils = readings.time.astype(np.intp)[:, None], np.ones((len(output), 1))
        else:
            reaches = lattice.level_reaches(readings.served, anchor)
            reaches, level = np.unique(reaches, return_inverse=True)
            self._tiles, widths = lattice.tiles(size), reaches / (size - lattice.ORDER // 2 - 0.01)
            nodes, stencils = lattice.stencils(readings.time / widths[level], size)
            stencils /= np.where(readings.curve == DENSITY, widths[level], 1)[:, None]
        self._size, self._log_widths = size, np.log(widths)[:, None]
        row = level * len(pieces.network.row) + output
        places = (row * (size + 2 * LANES) + LANES)[:, None] + nodes
        self._places, self._stencils, self._count = places.ravel(), stencils.ravel(), len(output)
        self._readings = np.arange(len(output)).repeat(nodes.shape[1])
        self.load = len(widths) * size * (len(self._kinds) * 8 + 2 * len(pieces.network.row))

    def _sequences(self, log_scale: Array, k: Array) -> Array:
        log_points, spans, tiles = self._tiles
        offsets = (self._log_widths - log_scale[:, None]).reshape(-1, k.shape[1])
        k = k.repeat(len(self._log_widths), axis=0)
        slots, tables = np.zeros(k.shape, np.intp), [np.empty((1, 4, len(log_points)))]
        for law, kind in enumerate(self._kinds):
            if not kind.is_weibull:
                slots[:, law] = sum(map(len, tables)) + np.arange(len(k))
                tables.append(kind.table(log_points + offsets[:, law, None], k[:, law, None]))
        sequences = np.empty((*k.shape, kernels.N_SEQUENCES, self._size))
        tabled = np.concatenate(tables)
        kernels.project(log_points, offsets, k, slots, tabled, spans, tiles, sequences)
        return sequences

    def __call__(self, weights: Array, log_scale: Array, k: Array) -> tuple[Array, Backward]:
        pieces, network, count = self._pieces.on_lattices, self._pieces.network, len(k)
        laws, weights = self._pieces.later_laws, weights[:, self._pieces.n_first :].copy()
        sequences = self._sequences(log_scale.take(laws, 1), k.take(laws, 1))
        rows = new_rows(len(sequences), len(network.row), self._size)
        kernels.weigh(sequences, pieces, weights, rows, _NO_SUMS)
        network.solve(rows)
        nodes, values = rows.reshape(count, -1), np.zeros((count, self._count))
        kernels.scatter(nodes, self._places, self._stencils, self._readings, values)
        if self._has_loop:  # a lattice far too coarse for a narrow loop is unstable
            values[np.abs(nodes).max(axis=1) > 1e6] = np.nan

        def backward(outer: Array) -> Array:
            gradient, sums = np.zeros(rows.shape), np.zeros((3, *weights.shape))
            spreading = self._readings, self._stencils, self._places
            kernels.scatter(outer * np.sign(values), *spreading, gradient.reshape(count, -1))
            network.adjoint(rows, gradient)
            kernels.weigh(sequences, pieces, weights, gradient, sums)
            return sums

        # Far out in a tail the lattice is noise of either sign; its size is the better guess.
        return np.abs(values) + 1e-300, backward


class RenewalCurves:
    """Fixed readings of the models of one structure. ``load`` is about the floats for one model."""

    def __init__(self, structure: Structure, readings: Readings, anchor: float, size: int) -> None:
        count = len(structure.causes) + 1
        codes, output = np.unique(readings.curve * count + readings.cause, return_inverse=True)
        pieces = _pieces(structure, tuple(divmod(code, count) for code in codes.tolist()))
        self._structure, self._pieces, self._later = structure, pieces, None
        self._first = _FirstSojourn(structure, pieces, output, readings.time)
        self.load = 20 * len(output)
        if len(pieces.on_lattices):
            self._later = _LaterSojourns(structure, pieces, output, readings, anchor, size)
            self.load += self._later.load

    def __call__(self, flat: Array) -> tuple[Array, Backward]:
        """The readings' logarithms, from each model's ``Values`` laid end to end in a row."""
        structure, pieces, later = self._structure, self._pieces, self._later
        values, numbers = structure.split(flat), [flat, np.ones((len(flat), 1))]
        if pieces.has_routes:
            visits, fate = structure.absorption(values.probability)
            numbers.append(fate[:, : len(structure.states)].reshape(len(fate), -1))
        a, b, c = np.concatenate(numbers, axis=1).take(pieces.factors, 1).swapaxes(0, 1)
        weights, laws = a * b * c, (values.log_scale, np.exp(values.log_sharpness))
        total, shift, first_backward = self._first(weights, *laws, later is None)
        if later is not None:
            rest, later_backward = later(weights, *laws)
            total += rest

        def backward(outer: Array) -> Array:
            outer = np.where(total > 0, outer / total, 0)
            sums = first_backward(outer)
            if later is not None:
                sums = np.concatenate([sums, later_backward(outer)], axis=2)
            by_weight, by_u, by_k = sums
            parts = [by_weight * b * c, by_weight * a * c, by_weight * a * b, -weights * by_u]
            by_numbers = pieces.to_numbers(np.concatenate([*parts, weights * by_k], axis=1))
            gradient = by_numbers[:, : flat.shape[1]]
            if pieces.has_routes:
                by_fate = by_numbers[:, flat.shape[1] + 1 :].reshape(*visits.shape[:2], -1)
                passed = (visits.swapaxes(1, 2) @ by_fate)[:, structure.source]
                by_probability = (passed * fate[:, structure.target]).sum(axis=2)
                structure.split(gradient).probability[:] += by_probability
            return gradient

        return np.log(total) + shift, backward


def every_reading(times: Array, n_curves: int, n_causes: int) -> Readings:
    """The first so many curves of each cause at each time, in that order."""
    curve, cause = np.repeat(list(product(range(n_curves), range(n_causes))), len(times), axis=0).T
    times = np.tile(times, n_curves * n_causes)
    return Readings(curve, cause, times, times)
