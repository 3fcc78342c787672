"""The compiled steps from sojourn laws to the rows of a renewal network, and back.

With F a law's distribution function, u = log(t / scale) and k its sharpness, the law's table has
the rows F, 1 - F, dF/du and dF/dlog k at the quadrature points. Its sequences are those of the
three curves at the nodes, and then the slopes of the masses and of F, in u and in log k. Arrays
have an axis for the models of a batch, and one for each model's lattices.
"""

import math

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import jit
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.lanes import (
    LANES,
    broadcast,
    exp,
    lane_sum,
    load,
    short_loops,
    store,
    where_less,
)

N_SEQUENCES = 8
_SLOPES = 4  # where they begin among the sequences


@jit
def project(
    log_points: Array, offsets: Array, sharpness: Array, slots: Array, tables: Array,
    spans: Array, tiles: Array, sequences: Array,
) -> None:  # fmt: skip
    """Fill sequences[lattice, law] by a ``lattice.Tiles``; u is log_points + offsets[lattice, law].

    A law's table is given in tables[slots[lattice, law]]. Slot 0 is work space, for a Weibull law.
    """
    for lattice in range(len(offsets)):
        for law in range(offsets.shape[1]):
            slot, k, own = slots[lattice, law], sharpness[lattice, law], sequences[lattice, law]
            table, offset = tables[slot], offsets[lattice, law]
            for p in range(0, len(log_points) if slot == 0 else 0, LANES):
                # The limits keep products of two entries clear of the slow subnormal numbers.
                z = k * (load(log_points, p) + offset)
                store(
                    exp(where_less(z, -230.0, -math.inf, where_less(z, 7.0, z, 7.0))), table, 0, p
                )
            for p in range(0, len(log_points) if slot == 0 else 0, LANES):
                hazard = load(table, 0, p)
                sf = exp(where_less(hazard, 230.0, 0.0 - hazard, -math.inf))
                early = hazard * (1.0 - hazard * (0.5 - hazard * (1 / 6 - hazard * (1 / 24))))
                store(where_less(hazard, 1e-3, early, 1.0 - sf), table, 0, p)
                store(sf, table, 1, p)
                store(k * hazard * sf, table, 2, p)
                store(k * hazard * sf * (load(log_points, p) + offset), table, 3, p)
            for tile in range(len(tiles)):
                n = tile * LANES
                for row in range(0, 4, 2):
                    one, other = table[row, spans[tile, 0] :], table[row + 1, spans[tile, 0] :]
                    mass = other_mass = value = other_value = broadcast(0.0)
                    for p in range(spans[tile, 1]):
                        by_parts, plain = load(tiles, tile, p, 0), load(tiles, tile, p, LANES)
                        mass, value = mass + one[p] * by_parts, value + one[p] * plain
                        other_mass = other_mass + other[p] * by_parts
                        other_value = other_value + other[p] * plain
                    if row == 0:  # masses come from whichever of the two tails is the smaller
                        store(other_mass, own, DENSITY, n)
                        own[DENSITY, 0] -= tile == 0
                        mass = where_less(value, other_value, mass, 0.0 - load(own, DENSITY, n))
                        store(other_value, own, TAIL, n)
                    else:
                        store(other_mass, own, _SLOPES + 2, n)
                        store(other_value, own, _SLOPES + 3, n)
                    store(mass, own, _SLOPES if row else DENSITY, n)
                    store(value, own, _SLOPES + 1 if row else INCIDENCE, n)


@jit
def weigh(sequences: Array, pieces: Array, weights: Array, rows: Array, sums: Array) -> None:
    """Add weights[model, piece] times each piece's sequence to its row; or go back.

    ``pieces`` has each one's row, law and curve. To go back, give the gradient as ``rows``, and
    zeros as sums[3, model, piece]. They get its products with the sequence and its two slopes.
    """
    each = len(rows) // len(weights)
    for lattice in range(len(rows)):
        for piece in range(len(pieces)):
            row, curve, model = pieces[piece, 0], pieces[piece, 2], lattice // each
            own, slope = sequences[lattice, pieces[piece, 1]], _SLOPES + (curve != DENSITY)
            total = by_u = by_k = broadcast(0.0)
            for n in range(0, own.shape[1], LANES):
                present, sequence = load(rows, lattice, row, LANES + n), load(own, curve, n)
                if len(sums):
                    total, by_u = total + present * sequence, by_u + present * load(own, slope, n)
                    by_k = by_k + present * load(own, slope + 2, n)
                else:
                    store(present + weights[model, piece] * sequence, rows, lattice, row, LANES + n)
            if len(sums):
                sign = -1.0 if curve == TAIL else 1.0
                sums[0, model, piece] += lane_sum(total)
                sums[1, model, piece] += sign * lane_sum(by_u)
                sums[2, model, piece] += sign * lane_sum(by_k)


@jit
def scatter(source: Array, taken: Array, weights: Array, given: Array, target: Array) -> None:
    """A sparse product: target[:, given[i]] gains weights[i] times source[:, taken[i]]."""
    short_loops()
    for model in range(len(source)):
        for i in range(len(weights)):
            target[model, np.uintp(given[i])] += weights[i] * source[model, np.uintp(taken[i])]
