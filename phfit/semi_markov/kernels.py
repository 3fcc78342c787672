"""The compiled steps of a semi-Markov log-likelihood, each followed by its adjoint.

The equations are those of ``lattice_curves``. Here they are in plain probabilities, and are
evaluated only where some term needs them. ``d_x`` is the gradient of the log-likelihood in ``x``;
outputs come last, and must be zero on entry. The axes are:

    g  lattice    n  node     p  quadrature point    s  state    e  edge    l  law
    c  curve      o  output (one curve of one cause)    r  reading (one output at one time)

A law's table has the rows F, 1 - F, dF/du and dF/dlog k, and for a first sojourn also the slopes of
log(dF/du) in u and in log k. Here u = log(t / scale), and k is the sharpness.
"""

import math

from phfit._types import Array
from phfit.numerics.jit import jit
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL


@jit
def geometric_sums(chance: Array, source: Array, target: Array, inverse: Array) -> None:
    """inverse[g] = (I - P)^-1, where P holds chance[g, e] of the edges that end in a state."""
    size = inverse.shape[1]
    for g in range(len(inverse)):
        for s in range(size):
            inverse[g, s, s] = 1 + 1e-15  # keeps a loop that has become endless from being singular
        for e in range(len(source)):
            if target[e] < size:
                inverse[g, source[e], target[e]] -= chance[g, e]
        for s in range(size):  # Gauss-Jordan in place; the diagonal dominates, so no pivoting
            pivot, inverse[g, s, s] = inverse[g, s, s], 1.0
            for j in range(size):
                inverse[g, s, j] /= pivot
            for i in range(size):
                if i != s:
                    factor, inverse[g, i, s] = inverse[g, i, s], 0.0
                    for j in range(size):
                        inverse[g, i, j] -= factor * inverse[g, s, j]


@jit
def project(
    table: Array, spans: Array, values: Array, slopes: Array, sequences: Array, tangents: Array
) -> None:
    """From table[row, l, g, p]: the masses, tail and incidence as sequences[c, l, g, n].

    ``spans``, ``values`` and ``slopes`` are a ``lattice.Band``. The derivatives of the masses and
    of the incidence are tangents[0 or 1, l, g, n] in log scale, and [2 or 3] in log sharpness.
    """
    for law in range(table.shape[1]):
        for g in range(table.shape[2]):
            for n in range(len(spans)):
                first, last = spans[n, 0], spans[n, 1]
                cdf, sf = table[0, law, g, first:last], table[1, law, g, first:last]
                by_u, by_k = table[2, law, g, first:last], table[3, law, g, first:last]
                below = above = rise = tail = mass_u = rise_u = mass_k = rise_k = 0.0
                for p in range(len(cdf)):
                    value, slope = values[n, p], slopes[n, p]
                    below, rise = below - slope * cdf[p], rise + value * cdf[p]
                    above, tail = above + slope * sf[p], tail + value * sf[p]
                    mass_u, rise_u = mass_u - slope * by_u[p], rise_u + value * by_u[p]
                    mass_k, rise_k = mass_k - slope * by_k[p], rise_k + value * by_k[p]
                if n == 0:
                    above += 1
                early = table[0, law, g, spans[n, 2]] < 0.5
                sequences[DENSITY, law, g, n] = below if early else above
                sequences[TAIL, law, g, n], sequences[INCIDENCE, law, g, n] = tail, rise
                tangents[0, law, g, n], tangents[1, law, g, n] = -mass_u, -rise_u
                tangents[2, law, g, n], tangents[3, law, g, n] = mass_k, rise_k


@jit
def project_adjoint(d_sequences: Array, tangents: Array, laws: Array, d_laws: Array) -> None:
    """Add to d_laws[0 or 1, laws[l]], the gradient in log scales and log sharpnesses."""
    for law in range(len(laws)):
        by_scale = by_sharpness = 0.0
        for g in range(tangents.shape[2]):
            for n in range(tangents.shape[3]):
                mass = d_sequences[DENSITY, law, g, n]
                rise = d_sequences[INCIDENCE, law, g, n] - d_sequences[TAIL, law, g, n]
                by_scale += mass * tangents[0, law, g, n] + rise * tangents[1, law, g, n]
                by_sharpness += mass * tangents[2, law, g, n] + rise * tangents[3, law, g, n]
        d_laws[0, laws[law]] += by_scale
        d_laws[1, laws[law]] += by_sharpness


@jit
def enter(
    masses: Array,
    moves: Array,
    initial: Array,
    probability: Array,
    instant: Array,
    flow: Array,
    entries: Array,
) -> None:
    """Solve the renewal equation for entries[g, s, n], node by node; ``flow`` is work space.

    ``moves`` has the edge, source, target and law of each edge between states. ``instant`` is the
    ``geometric_sums`` of the kernel at node 0.
    """
    for g in range(len(entries)):
        for m in range(len(moves)):
            chance = initial[moves[m, 1]] * probability[moves[m, 0]]
            for n in range(entries.shape[2]):
                flow[g, moves[m, 2], n] += chance * masses[moves[m, 3], g, n]
        for n in range(entries.shape[2]):
            for s in range(entries.shape[1]):
                for other in range(entries.shape[1]):
                    entries[g, s, n] += flow[g, other, n] * instant[g, other, s]
            for m in range(len(moves)):
                chance = entries[g, moves[m, 1], n] * probability[moves[m, 0]]
                if chance != 0:
                    later, law = flow[g, moves[m, 2], n + 1 :], masses[moves[m, 3], g, 1:]
                    for i in range(len(later)):
                        later[i] += chance * law[i]


@jit
def enter_adjoint(
    masses: Array,
    moves: Array,
    initial: Array,
    probability: Array,
    instant: Array,
    entries: Array,
    entered: Array,
    d_entries: Array,
    d_flow: Array,
    d_masses: Array,
    d_initial: Array,
    d_probability: Array,
) -> None:
    """Solve the transposed equation from the last node back. It uses up ``d_entries``."""
    for g in range(len(entries)):
        for n in range(entries.shape[2] - 1, -1, -1):
            for m in range(len(moves)):
                e, source, target = moves[m, 0], moves[m, 1], moves[m, 2]
                if entered[source]:
                    later, law = d_flow[g, target, n + 1 :], masses[moves[m, 3], g, 1:]
                    total = 0.0
                    for i in range(len(later)):
                        total += later[i] * law[i]
                    d_entries[g, source, n] += probability[e] * total
            for s in range(entries.shape[1]):
                for other in range(entries.shape[1]):
                    d_flow[g, s, n] += instant[g, s, other] * d_entries[g, other, n]
        for m in range(len(moves)):
            e, source, target = moves[m, 0], moves[m, 1], moves[m, 2]
            for n in range(entries.shape[2]):
                d_kernel, mass = initial[source] * d_flow[g, target, n], masses[moves[m, 3], g, n]
                if entered[source]:
                    later = d_flow[g, target, n:]
                    for i in range(len(later)):
                        d_kernel += entries[g, source, i] * later[i]
                d_masses[moves[m, 3], g, n] += probability[e] * d_kernel
                d_probability[e] += mass * d_kernel
                d_initial[source] += probability[e] * mass * d_flow[g, target, n]


@jit
def leave(
    sequences: Array,
    backwards: Array,
    links: Array,
    weights: Array,
    needed: Array,
    later: Array,
) -> None:
    """later[o, g, n] = the sum over edges of weights[o, e] (entries * sequence), where needed.

    ``backwards`` is the entries with their nodes reversed. ``links`` has the output, its curve, the
    edge, its source and its law, for each edge that adds to an output.
    """
    size = later.shape[2]
    for j in range(len(links)):
        o, curve, e, source, law = links[j, 0], links[j, 1], links[j, 2], links[j, 3], links[j, 4]
        for g in range(later.shape[1]):
            for n in range(size):
                if needed[o, g, n]:
                    earlier, total = backwards[g, source, size - 1 - n :], 0.0
                    for i in range(len(earlier)):
                        total += earlier[i] * sequences[curve, law, g, i]
                    later[o, g, n] += weights[o, e] * total


@jit
def leave_adjoint(
    sequences: Array,
    backwards: Array,
    links: Array,
    weights: Array,
    d_later: Array,
    d_sequences: Array,
    d_backwards: Array,
    d_weights: Array,
) -> None:
    """The transpose of ``leave`` in each of its three factors."""
    size = d_later.shape[2]
    for j in range(len(links)):
        o, curve, e, source, law = links[j, 0], links[j, 1], links[j, 2], links[j, 3], links[j, 4]
        for g in range(d_later.shape[1]):
            for n in range(size):
                if d_later[o, g, n] != 0:
                    earlier = backwards[g, source, size - 1 - n :]
                    d_earlier = d_backwards[g, source, size - 1 - n :]
                    outer, total = weights[o, e] * d_later[o, g, n], 0.0
                    for i in range(len(earlier)):
                        value, entering = sequences[curve, law, g, i], earlier[i]
                        total += entering * value
                        d_earlier[i] += outer * value
                        d_sequences[curve, law, g, i] += outer * entering
                    d_weights[o, e] += d_later[o, g, n] * total


@jit
def read(
    table: Array,
    times: Array,
    links: Array,
    shares: Array,
    bounds: Array,
    time_of: Array,
    later: Array,
    cells: Array,
    stencils: Array,
    signs: Array,
    readings: Array,
) -> None:
    """readings[r] = the first sojourn's part, from table[row, l, time], plus that of ``later``.

    Output o has the readings from bounds[o] to bounds[o + 1]. Each interpolates the flat ``later``
    with stencils[r], from cells[r] on. ``links`` are as in ``leave``, for the first sojourn.
    """
    for r in range(len(cells)):
        total = 0.0
        for i in range(stencils.shape[1]):
            total += stencils[r, i] * later[cells[r] + i]
        # Far out in a tail the lattice is noise of either sign; its size is the better guess.
        signs[r], readings[r] = math.copysign(1.0, total), abs(total)
    for j in range(len(links)):
        o, curve, law, share = (
            links[j, 0],
            links[j, 1],
            links[j, 4],
            shares[links[j, 0], links[j, 2]],
        )
        for r in range(bounds[o], bounds[o + 1]):
            t = time_of[r]
            if curve == DENSITY:
                readings[r] += share * table[2, law, t] / times[t]
            else:
                readings[r] += share * table[1 if curve == TAIL else 0, law, t]


@jit
def read_adjoint(
    table: Array,
    times: Array,
    links: Array,
    shares: Array,
    bounds: Array,
    time_of: Array,
    laws: Array,
    cells: Array,
    stencils: Array,
    signs: Array,
    d_readings: Array,
    d_later: Array,
    d_shares: Array,
    d_laws: Array,
) -> None:
    """The transpose of ``read``, through to the first sojourn's parameters."""
    for r in range(len(cells)):
        if d_readings[r] != 0:
            for i in range(stencils.shape[1]):
                d_later[cells[r] + i] += stencils[r, i] * signs[r] * d_readings[r]
    for j in range(len(links)):
        o, curve, e, law = links[j, 0], links[j, 1], links[j, 2], links[j, 4]
        total = by_u = by_k = 0.0
        for r in range(bounds[o], bounds[o + 1]):
            t, outer = time_of[r], d_readings[r]
            if curve == DENSITY:
                outer *= table[2, law, t] / times[t]
                total += outer
                by_u, by_k = by_u + outer * table[4, law, t], by_k + outer * table[5, law, t]
            else:
                total += outer * table[1 if curve == TAIL else 0, law, t]
                by_u, by_k = by_u + outer * table[2, law, t], by_k + outer * table[3, law, t]
        share = -shares[o, e] if curve == TAIL else shares[o, e]
        d_shares[o, e] += total
        d_laws[0, laws[law]] -= share * by_u
        d_laws[1, laws[law]] += share * by_k


@jit
def chances(readings: Array, uses: Array, weight: Array, result: Array, d_readings: Array) -> None:
    """Each term's probability or density, and the gradient of the weighted sum of their logarithms.

    A term is the difference of the readings uses[0] and uses[1], or equally of uses[2] and uses[3];
    the pair that cancels less is taken. The last reading is 0, for terms with nothing to subtract.
    """
    for i in range(len(weight)):
        pair = 0 if readings[uses[i, 0]] < readings[uses[i, 2]] else 2
        larger, smaller = uses[i, pair], uses[i, pair + 1]
        result[i] = max(readings[larger] - readings[smaller], 1e-17 * readings[larger])
        d_readings[larger] += weight[i] / result[i]
        d_readings[smaller] -= weight[i] / result[i]
