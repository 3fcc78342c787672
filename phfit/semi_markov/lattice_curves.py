"""A semi-Markov model's curves on fixed lattices, and the adjoint pass to its parameters.

Fixed lattices make the likelihood a smooth function of the parameters, and one backward solve of
the renewal equation gives its whole gradient.

Edge e leads from state s(e) to a state or cause t(e), with probability p[e] and a law whose
density, survival and distribution functions are f[c, e] for the curves c = DENSITY, TAIL and
INCIDENCE. With a the initial law, P the probabilities between states and * a convolution in time:

    V = (I - P)^-1                                          ``visits``   [state, state]
    B[i, j] = sum of V[i, s(e)] p[e] over edges into j      ``fate``     [state or cause, cause]
    w[c, j, e] = p[e] B[t(e), j]                            ``weights``  [curve, cause, edge]
    Q[e] = p[e] (the law's masses at the nodes)             ``kernel``   [lattice, edge, node]
    W[i] = sum of (a[s(e)] + W[s(e)]) * Q[e] over e into i  ``entries``  [lattice, state, node]
    y[c, j] = sum of w[c, j, e] (a[s(e)] + W[s(e)]) * f[c, e]   the curves  [curve, cause, time]

B is the identity on the causes. For the density and the incidence, w is 0 on the edges between
states. Under a convolution, a is a unit mass at time 0: its part of y is the first sojourn, which
is taken in closed form. The part with W is formed at the nodes and interpolated to the times.

The adjoint writes d_x for the gradient in x, which has the shape of x. The transpose of convolving
is correlating, (u # v)[n] = the sum of u[n + m] v[m] over m. From d_y, spread back to the nodes:

    d_W[i] = sum of w[c, j, e] d_y[c, j] # f[c, e] over c, j and the edges out of i
    d_f[c, e] = sum of w[c, j, e] d_y[c, j] # W[s(e)] over j
    L[i] = d_W[i] + sum of L[t(e)] # Q[e] over e out of i   ``d_inflow`` [lattice, state, node]
    d_Q[e] = L[t(e)] # (a[s(e)] + W[s(e)])
    d_a[i] = sum of L[t(e)] . Q[e] over e out of i, plus the first sojourn's part
    d_p[e] = d_Q[e] . masses + sum of d_w[c, j, e] B[t(e), j] + (V' d_B)[s(e)] . B[t(e)]

The equation for L is that for W with time and the edges reversed, so one solver serves both. The
masses and f are linear in the distribution function F at the quadrature points, where
dF/dlog scale = -dF/du and dF/dlog sharpness come from ``sojourns``.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from phfit._types import Array
from phfit.models.sojourns import SOJOURNS, Logs, fill_table
from phfit.numerics import lattice
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.series import convolve, correlate, renew
from phfit.semi_markov.kernels import geometric_sums
from phfit.semi_markov.structure import Structure, Values

# A part's backward pass: it adds to a gradient, given the gradient in its result.
Backward = Callable[[Array, Values], None]


class _WholeNumbers:
    """The lattice of a discrete law, with the methods of ``lattice.Projection``."""

    def __init__(self, size: int) -> None:
        self.points = np.maximum(np.arange(size), 1e-300)

    def function(self, values: Array) -> Array:
        return values

    function_adjoint = function

    def masses(self, cdf: Array, sf: Array) -> Array:
        masses = np.where(cdf < 0.5, np.diff(cdf, prepend=0), -np.diff(sf, prepend=1))
        masses[..., 0] = 0
        return masses

    def masses_adjoint(self, outer: Array) -> Array:
        return -np.diff(outer, append=0)


def absorption(structure: Structure, probability: Array) -> tuple[Array, Array]:
    """The expected visits between states, and each cause's chance from each state and cause."""
    count = len(structure.states)
    visits, fate = np.zeros((1, count, count)), np.eye(count + len(structure.causes))[:, count:]
    geometric_sums(probability[None], structure.source, structure.target, visits)
    fate[:count] = np.maximum((visits[0][:, structure.source] * probability) @ structure.exits, 0)
    return visits[0], fate


def tail_gradient(structure: Structure, visits: Array, ends: Array, d_ends: Array) -> Array:
    """The gradient in the probabilities that passes through ends[j, e], which is B[target, j]."""
    return ((d_ends @ structure.enters.T @ visits)[:, structure.source] * ends).sum(axis=0)


def lattices_for(
    times: Array, anchor: float, size: int
) -> tuple[lattice.Projection, Array, sparse.csr_array]:
    """The projection, each lattice's cell width, and the map from all their nodes to the times."""
    reaches, grid = np.unique(lattice.level_reaches(times, anchor), return_inverse=True)
    widths = lattice.cell_width(reaches, size)
    return lattice.plain_projection(size), widths, lattice.reading(times, grid, widths, size)


class EdgeLaws:
    """Some edges' laws at fixed times. Edges that share a law share its evaluation."""

    def __init__(self, structure: Structure, edges: Array, times: Array) -> None:
        self.laws, self.of_edge = np.unique(structure.law[edges], return_inverse=True)
        self.log_times = np.log(times)
        functions = [SOJOURNS[structure.kinds[law]].logs for law in self.laws]
        self._groups = {f: np.array([g is f for g in functions]) for f in functions}

    def _arguments(self, values: Values) -> tuple[Array, Array]:
        u = self.log_times - values.log_scale[self.laws][:, None]
        return u, np.exp(values.log_sharpness[self.laws])[:, None]

    def table(self, values: Values, with_density: bool) -> Array:
        """The table of ``semi_markov.kernels``, by row, law and time."""
        u, k = self._arguments(values)
        table = np.empty((6 if with_density else 4, *u.shape))
        if len(self._groups) == 1:
            fill_table(next(iter(self._groups)), u, k, table)
            return table
        for function, rows in self._groups.items():
            part = table[:, rows]
            fill_table(function, u[rows], k[rows], part)
            table[:, rows] = part
        return table

    def logs(self, values: Values) -> Logs:
        """Logarithms and slopes, each by law and time."""
        u, k = self._arguments(values)
        if len(self._groups) == 1:
            return next(iter(self._groups))(u, k)
        table = np.empty((len(Logs._fields), *u.shape))
        for function, rows in self._groups.items():
            table[:, rows] = function(u[rows], k[rows])
        return Logs(*table)


class RenewalCurves:
    """The curves of one structure at fixed times: its first sojourn, plus all the later ones."""

    def __init__(
        self, structure: Structure, times: Array, anchor: float, size: int, count: int
    ) -> None:
        self._structure, self._count, self._n_times = structure, count, len(times)
        source, target, inner = structure.source, structure.target, structure.inner
        may_start = structure.may_start[source]
        entered = np.isin(source, target[inner])
        # A discrete model has no use for a closed form: its first sojourn is on the lattice too.
        self._first = np.flatnonzero(may_start & (not structure.is_discrete))
        self._read = np.flatnonzero(entered | structure.is_discrete)
        self._inner = np.flatnonzero(inner)
        self._first_laws = EdgeLaws(structure, self._first, times)
        if not len(self._read):
            return
        self._projection: lattice.Projection | _WholeNumbers
        if structure.is_discrete:
            size, self._widths = int(times.max()) + 1, np.ones(1)
            self._projection = _WholeNumbers(size)
            reading = sparse.eye_array(size, format="csr")[times.astype(int)]
        else:
            self._projection, self._widths, reading = lattices_for(times, anchor, size)
        self._reading = lattice.quickest(reading)
        self._spreading = self._reading.T
        points = np.outer(self._widths, self._projection.points).ravel()
        self._laws = EdgeLaws(structure, np.concatenate([self._inner, self._read]), points)
        self._inner_law, self._read_law = np.split(self._laws.of_edge, [len(self._inner)])

    def _first_sojourn(self, values: Values) -> tuple[Array, Backward]:
        """Logarithms by curve, edge and time."""
        laws, found = self._first_laws, self._first_laws.logs(values)
        logs = np.stack([found.g - laws.log_times, found.sf, found.cdf][: self._count])

        def backward(outer: Array, gradient: Values) -> None:
            outer = np.eye(len(laws.laws))[:, laws.of_edge] @ outer
            by_u = -outer[TAIL] * np.exp(np.minimum(found.g - found.sf, 200))
            if self._count > INCIDENCE:
                by_u += outer[INCIDENCE] * np.exp(np.minimum(found.g - found.cdf, 200))
            gradient.log_scale[laws.laws] -= (outer[DENSITY] * found.g_by_u + by_u).sum(axis=1)
            by_k = outer[DENSITY] * found.g_by_k + by_u * found.cdf_by_k
            gradient.log_sharpness[laws.laws] += by_k.sum(axis=1)

        return logs[:, laws.of_edge], backward

    def _later_sojourns(self, values: Values) -> tuple[Array, Backward]:
        """(Entries into an edge's source) * (its law's curve), by curve, edge and time."""
        structure, projection, laws = self._structure, self._projection, self._laws
        found, shape = laws.logs(values), (len(laws.laws), len(self._widths), -1)
        cdf, sf = (np.exp(logs).reshape(shape).swapaxes(0, 1) for logs in (found.cdf, found.sf))
        masses, widths = projection.masses(cdf, sf), self._widths[:, None, None]
        functions = [
            masses / widths,
            *(projection.function(f) for f in (sf, cdf)[: self._count - 1]),
        ]
        functions_read = np.stack(functions)[:, :, self._read_law]  # [curve, grid, edge, node]
        source, target = structure.source[self._inner], structure.target[self._inner]
        states, chance = np.eye(len(structure.states)), values.probability[self._inner, None]
        kernel = masses[:, self._inner_law] * chance
        entries = renew(
            states[:, target] @ (kernel * values.initial[source, None]), kernel, source, target
        )
        with_start = entries.copy()
        with_start[:, :, 0] += values.initial
        counted = with_start if structure.is_discrete else entries
        into_read = np.broadcast_to(counted[:, structure.source[self._read]], functions_read.shape)
        parts = convolve(into_read, functions_read).swapaxes(1, 2)
        result = (self._reading @ parts.reshape(-1, self._reading.shape[1]).T).T
        if np.abs(entries).max() > 1e6:  # a lattice far too coarse for a narrow loop is unstable
            result[:] = np.nan

        def backward(outer: Array, gradient: Values) -> None:
            d_parts = (self._spreading @ outer.reshape(-1, self._n_times).T).T
            d_parts = d_parts.reshape(parts.shape).swapaxes(1, 2)
            d_entries = states[:, structure.source[self._read]] @ correlate(
                d_parts, functions_read
            ).sum(0)
            d_inflow = renew(d_entries[..., ::-1], kernel, target, source)[..., ::-1]
            d_kernel = correlate(d_inflow[:, target], with_start[:, source])
            gradient.initial[:] += states[:, source] @ (d_inflow[:, target] * kernel).sum(
                axis=(0, 2)
            )
            if structure.is_discrete:
                gradient.initial[:] += d_entries[:, :, 0].sum(axis=0)
            gradient.probability[self._inner] += (d_kernel * masses[:, self._inner_law]).sum(
                axis=(0, 2)
            )
            by_law = np.eye(len(laws.laws))
            d_functions = by_law[:, self._read_law] @ correlate(d_parts, into_read)
            d_masses = d_functions[DENSITY] / widths + by_law[:, self._inner_law] @ (
                d_kernel * chance
            )
            d_rising = d_functions[INCIDENCE:].sum(axis=0) - d_functions[TAIL]
            d_cdf = projection.masses_adjoint(d_masses) + projection.function_adjoint(d_rising)
            by_u = d_cdf.swapaxes(0, 1).reshape(found.g.shape) * np.exp(found.g)
            gradient.log_scale[laws.laws] -= by_u.sum(axis=1)
            gradient.log_sharpness[laws.laws] += (by_u * found.cdf_by_k).sum(axis=1)

        return result.reshape(self._count, len(self._read), -1), backward

    def __call__(self, values: Values) -> tuple[Array, Callable[[Array], Values]]:
        structure, first, read = self._structure, self._first, self._read
        visits, fate = absorption(structure, values.probability)
        ends = fate[structure.target].T
        exits = ends * ~structure.inner
        routes = np.stack([exits, ends, exits][: self._count])  # [curve, cause, edge]
        weights, start = routes * values.probability, values.initial[structure.source[first]]
        logs = np.full((self._count, len(structure.causes), self._n_times), -np.inf)
        if len(first):
            own, first_backward = self._first_sojourn(values)
            shares = weights[:, :, first] * start
            pieces = np.log(shares)[..., None] + own[:, None]
            peak = np.maximum(pieces.max(axis=2), -1e300)
            pieces = np.exp(pieces - peak[:, :, None])
            logs = peak + np.log(pieces.sum(axis=2))
        if len(read):
            later, later_backward = self._later_sojourns(values)
            # Far out in a tail the lattice is noise of either sign; its size is the better guess.
            hidden = weights[:, :, read] @ later
            logs = np.logaddexp(logs, np.log(np.abs(hidden) + 1e-300))

        def pull(outer: Array) -> Values:
            gradient = structure.split(np.zeros(len(structure.names)))
            d_weights = np.zeros_like(weights)
            if len(first):
                flows = pieces * (outer * np.exp(np.minimum(peak - logs, 0)))[:, :, None]
                first_backward(flows.sum(axis=1), gradient)
                d_shares = flows.sum(axis=3) / np.maximum(shares, 1e-300)
                d_weights[:, :, first] += d_shares * start
                d_start = (d_shares * weights[:, :, first]).sum(axis=(0, 1))
                gradient.initial[:] += np.bincount(structure.source[first], d_start, len(visits))
            if len(read):
                d_hidden = outer * np.sign(hidden) * np.exp(-logs)
                later_backward(weights[:, :, read].swapaxes(1, 2) @ d_hidden, gradient)
                d_weights[:, :, read] += d_hidden @ later.swapaxes(1, 2)
            gradient.probability[:] += (d_weights * routes).sum(axis=(0, 1))
            d_ends = d_weights[TAIL] * values.probability
            gradient.probability[:] += tail_gradient(structure, visits, ends, d_ends)
            return gradient

        return logs, pull
