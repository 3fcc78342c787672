"""Weighted counts of pairs in order, in O(n log n)."""

import numpy as np

from phfit._types import Array


def weight_below(rank: Array, weight: Array, counts: Array, bounds: Array) -> Array:
    """For each query, the weight among the first ``counts`` rows whose rank is below ``bounds``.

    The rows are split by each binary digit of their ranks in turn, keeping their order, so that
    those which still match a query's bound stay side by side (a wavelet matrix).
    """
    start, end, total = np.zeros_like(counts), counts, np.zeros(len(counts))
    for digit in reversed(range(int(max(rank.max(), bounds.max())).bit_length())):
        is_low, is_above = (rank >> digit) & 1 == 0, (bounds >> digit) & 1 == 1
        lows, sums = np.append(0, np.cumsum(is_low)), np.append(0, np.cumsum(weight * is_low))
        total += is_above * (sums[end] - sums[start])
        start, end = (np.where(is_above, lows[-1] + k - lows[k], lows[k]) for k in (start, end))
        rank, weight = (np.append(x[is_low], x[~is_low]) for x in (rank, weight))
    return total


def lower_risks(risk: Array, weight: Array, counts: Array, asked: Array) -> tuple[Array, Array]:
    """The weight among the first ``counts`` rows below each ``asked`` risk, and that of them all.

    An equal risk counts for half.
    """
    levels, rank = np.unique(risk, return_inverse=True)
    bounds = [np.searchsorted(levels, asked, side) for side in ("left", "right")]
    below = weight_below(rank, weight, np.tile(counts, 2), np.concatenate(bounds))
    return below.reshape(2, -1).mean(axis=0), np.append(0, np.cumsum(weight))[counts]
