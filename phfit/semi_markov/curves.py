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

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.models.sojourns import SOJOURNS
from phfit.numerics import lattice
from phfit.numerics.kinds import DENSITY, EXACT, INCIDENCE, INTERVAL, TAIL
from phfit.numerics.lanes import LANES, aligned_zeros, padded
from phfit.numerics.series import START, Network, new_rows, whole_blocks
from phfit.semi_markov import kernels
from phfit.semi_markov.structure import Structure

_FLOATS_AT_ONCE = 2**19
_NO_INTERVALS = np.empty((0, 4), np.intp)


class Readings(NamedTuple):
    """Which curves are wanted at which times. Cause ``len(causes)`` stands for any cause.

    Each is read on the lattice that serves its time ``served``. The last readings may only serve
    ``intervals``: rows of four readings, as ``kernels`` takes them, whose first is the result.
    """

    curve: Array
    cause: Array
    time: Array
    served: Array
    intervals: Array = _NO_INTERVALS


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
        table, count = np.array(first + sorted(later), np.intp).T.copy(), len(first)
        self.first_output, self.law, self.curve = table[1, :count] - states, table[2], table[3]
        self.factors = table[4:].T.copy()
        self.has_routes = bool((self.factors > one).any())
        links = [(source, node) for source, node, *_ in sorted(later)]
        self.network = Network([(START, states + i) for i in range(len(outputs))] + links, states)
        self.later_laws, own = np.unique(self.law[count:], return_inverse=True)
        rows = np.array([self.network.row[link] for link in links], np.intp)
        self.links = np.column_stack([rows, own])

    def groups(self, n_lattices: int) -> Array:
        """The rows to project on each lattice, those of masses apart from those of functions."""
        is_function, groups = self.curve[len(self.first_output) :] != DENSITY, []
        for matrix in (0, 1):
            rows = sorted(set(self.links[is_function == matrix, 0].tolist()))
            pairs = list(product(range(n_lattices), rows))
            pairs += pairs[-1:] * (-len(pairs) % kernels.TOGETHER)
            for i in range(0, len(pairs), kernels.TOGETHER):
                groups.append([*np.ravel(pairs[i : i + kernels.TOGETHER]), matrix])
        return np.array(groups, np.intp).reshape(-1, 2 * kernels.TOGETHER + 1)


_pieces = lru_cache(maxsize=64)(_Pieces)


def _on_lattices(
    structure: Structure, pieces: _Pieces, output: Array, readings: Readings, anchor: float,
    size: int,
) -> kernels.Later:  # fmt: skip
    """The lattices, which are solved at the nodes and interpolated to the readings."""
    count = len(output) if len(pieces.links) else 0
    curve, _, time, served = (column[:count] for column in readings[:4])
    stencils = aligned_zeros(count, LANES)
    if structure.is_discrete:
        size, widths = whole_blocks(int(time.max()) + 1), np.ones(1)
        tiles, level = lattice.whole_number_tiles(size), np.zeros(count, np.intp)
        nodes, stencils[:, 0] = time.astype(np.intp)[:, None], 1
    else:
        reaches = lattice.level_reaches(
            served, anchor, lattice.level_ratio(size, len(structure.states))
        )
        reaches, level = np.unique(reaches, return_inverse=True)
        tiles, widths = lattice.tiles(size), reaches / (size - lattice.ORDER // 2 - 0.01)
        nodes, stencils[:, : lattice.ORDER] = lattice.stencils(time / widths[level], size)
        stencils /= np.where(curve == DENSITY, widths[level], 1)[:, None]
    network, n_points = pieces.network, len(tiles.log_points) + 2 * LANES
    shape = len(widths), len(network.row)
    return kernels.Later(
        pieces.links, pieces.later_laws, np.log(widths), tiles, pieces.groups(len(widths)),
        network.steps, network.backwards, structure.has_loop,
        np.column_stack([level, output[:count], LANES + nodes[:, 0]]), stencils,
        aligned_zeros(1, len(widths), len(pieces.later_laws), kernels.TABLE_ROWS, n_points),
        aligned_zeros(*shape, n_points), new_rows(*shape, size), new_rows(*shape, size),
    )  # fmt: skip


class RenewalCurves:
    """Fixed readings of one structure's models. It owns memory, so threads must not share it."""

    def __init__(self, structure: Structure, readings: Readings, anchor: float, size: int) -> None:
        count = len(structure.causes) + 1
        codes, output = np.unique(readings.curve * count + readings.cause, return_inverse=True)
        pieces = _pieces(structure, tuple(divmod(code, count) for code in codes.tolist()))
        # The kernels take each output's readings together, filled up to whole vectors.
        runs = [np.flatnonzero(output == own) for own in range(len(codes))]
        runs = [run[np.minimum(np.arange(padded(len(run))), len(run) - 1)] for run in runs]
        order, starts = np.concatenate(runs), np.cumsum([0, *map(len, runs)])
        place = np.unique(order, return_index=True)[1]
        ordered = Readings(*(column[order] for column in readings[:4]))
        lengths = np.diff(starts)[pieces.first_output]
        spans = np.column_stack([starts[pieces.first_output], lengths.cumsum() - lengths, lengths])
        self._structure, self._has_routes = structure, pieces.has_routes
        self._kinds = [SOJOURNS[kind] for kind in structure.kinds]
        scale_at = len(structure.names) - 2 * len(self._kinds) + np.arange(len(self._kinds))
        is_weibull = np.array([kind.is_weibull for kind in self._kinds])
        sums = np.zeros((4, len(pieces.law)))
        self._pieces = kernels.Pieces(
            pieces.law, pieces.curve, pieces.factors, scale_at, is_weibull, sums
        )
        self._first = kernels.First(spans, np.log(ordered.time), aligned_zeros(1, 3, lengths.sum()))
        self._later = _on_lattices(structure, pieces, output[order], ordered, anchor, size)
        self._intervals = place[readings.intervals]
        self._wanted = place[: len(place) - 3 * len(readings.intervals)]
        self._outer = np.zeros(len(order))
        self._read = aligned_zeros(kernels.READING_ROWS, len(order))
        self._work = aligned_zeros(3, padded(len(readings.intervals)))
        load = 0 if is_weibull.all() else self._first.logs.size + self._later.tables.size
        self._batch = max(1, _FLOATS_AT_ONCE // (1 + load))

    @np.errstate(all="ignore")
    def _with_laws(self, flat: Array) -> tuple[kernels.First, kernels.Later]:
        """The kernels' arrays, with the laws that they cannot work out filled in for each model."""
        first, later, pieces = self._first, self._later, self._pieces
        if pieces.is_weibull.all():
            return first, later
        logs, tables = (np.zeros((len(flat), *x.shape[1:])) for x in (first.logs, later.tables))
        _, _, log_scale, log_k = self._structure.split(flat[:, None])
        for law, curve, (start, entry, count) in zip(
            pieces.law, pieces.curve, first.spans, strict=False
        ):
            if not pieces.is_weibull[law]:
                log_times, own = first.log_times[start : start + count], slice(entry, entry + count)
                u, k = log_times - log_scale[..., law], np.exp(log_k[..., law])
                logs.swapaxes(0, 1)[..., own] = self._kinds[law].curve(curve, u, k)
                logs[:, 0, own] -= log_times * (curve == DENSITY)
        log_points = later.log_widths[:, None] + later.tiles.log_points
        for place, law in enumerate(later.laws):
            if not pieces.is_weibull[law]:
                u, k = log_points - log_scale[..., law, None], np.exp(log_k[..., law, None])
                tables[:, :, place, TAIL:, LANES:-LANES] = self._kinds[law].table(u, k)
        return first._replace(logs=logs), later._replace(tables=tables)

    def __call__(self, flat: Array, outer: Array | None = None) -> tuple[Array, Array]:
        """The readings' logarithms, from each model's ``Values`` laid end to end in a row; and,
        given ``outer``, the gradient of the sum of that times the logarithms."""
        structure, (count, width) = self._structure, flat.shape
        states, causes = len(structure.states), len(structure.causes)
        numbers = np.ones((count, width + 1 + states * causes))
        numbers[:, :width] = flat
        if self._has_routes:
            visits, fate = structure.absorption(structure.split(flat).probability)
            numbers[:, width + 1 :] = fate[:, :states].reshape(count, -1)
        logs = np.empty((count, len(self._wanted)))
        gradients = np.zeros((0 if outer is None else count, numbers.shape[1]))
        self._outer[self._wanted] = 0 if outer is None else outer
        for own in (slice(i, i + self._batch) for i in range(0, count, self._batch)):
            kernels.evaluate(
                numbers[own], self._pieces, *self._with_laws(flat[own]), self._intervals,
                self._wanted, self._outer, self._read, self._work, logs[own], gradients[own],
            )  # fmt: skip
        if self._has_routes and outer is not None:
            by_fate = gradients[:, width + 1 :].reshape(count, states, causes)
            passed = (visits.swapaxes(1, 2) @ by_fate)[:, structure.source]
            by_probability = (passed * fate[:, structure.target]).sum(axis=2)
            structure.split(gradients).probability[:] += by_probability
        return logs, gradients[:, :width]


def readings_of(terms: Terms) -> Readings:
    """What the terms of a likelihood need, which gives the logarithm of each term."""
    wide = np.flatnonzero(terms.lower > 0)
    upper, lower = terms.time[wide], terms.lower[wide]
    own = np.select([terms.kind == EXACT, terms.kind == INTERVAL], [DENSITY, INCIDENCE], TAIL)
    # The ends of a short interval share a lattice, or its errors would swamp their difference.
    served = np.where(lower > 0.7 * upper, upper, lower)
    return Readings(
        np.append(own, np.repeat([INCIDENCE, TAIL, TAIL], len(wide))),
        np.append(terms.cause, np.tile(terms.cause[wide], 3)),
        np.concatenate([terms.time, lower, lower, upper]),
        np.concatenate([terms.time, served, served, upper]),
        np.column_stack([wide, *(len(terms) + np.arange(3 * len(wide)).reshape(3, -1))]),
    )


def every_reading(times: Array, n_curves: int, n_causes: int) -> Readings:
    """The first so many curves of each cause at each time, in that order."""
    curve, cause = np.repeat(list(product(range(n_curves), range(n_causes))), len(times), axis=0).T
    times = np.tile(times, n_curves * n_causes)
    return Readings(curve, cause, times, times)
