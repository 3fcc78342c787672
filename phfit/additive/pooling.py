"""The prior variances of blocks that are drawn towards the others of their kind.

A kind, such as the curves of all columns, has a typical deviation with a half-Cauchy prior. Each
block's own is lognormal about that. Both are integrated out on a grid, given what the data alone
say of each coefficient. A block then gets the variance that shrinks it as much as that average.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from phfit._types import Array


class Pool(NamedTuple):
    """The scale of a kind's typical deviation, and the spread of its blocks' in log."""

    scale: float
    spread: float


POOLS = {
    "linear": Pool(0.1, 0.3),
    "levels": Pool(0.1, 0.5),
    "gap": Pool(0.03, 0.5),
    "codes": Pool(0.01, 1.2),
    "curve": Pool(0.03, 0.6),
    "trend": Pool(0.02, 0.5),
    "pair": Pool(0.015, 0.5),
    "score": Pool(0.03, 0.5),
}
_LOG_DEVIATIONS = np.arange(np.log(3e-4), np.log(6), 0.25)
_VARIANCES = np.exp(2 * _LOG_DEVIATIONS)


def pooled_variances(pool: Pool, block: Array, score: Array, information: Array) -> Array:
    """The variance of each of a kind's blocks, whose coefficients lie together in ``block``.

    A coefficient's ``score`` at 0 and its ``information`` leave out its own prior.
    """
    starts = np.flatnonzero(np.diff(block, prepend=-1))
    gain = information[:, None] * _VARIANCES
    logs = np.add.reduceat(score[:, None] ** 2 * _VARIANCES / (1 + gain) - np.log1p(gain), starts)
    evidence = np.exp((logs - logs.max(axis=1, keepdims=True)) / 2)  # by block and own deviation
    # The small floor lets one block stand far apart from its kind.
    given = (
        np.exp(-((_LOG_DEVIATIONS[:, None] - _LOG_DEVIATIONS) ** 2) / (2 * pool.spread**2)) + 1e-5
    )
    given /= given.sum(axis=0)  # by own and typical deviation
    marginal = evidence @ given
    prior = -np.log(np.cosh(_LOG_DEVIATIONS - np.log(pool.scale)))
    typical = softmax(np.log(marginal).sum(axis=0) + prior)
    posterior = evidence * ((typical / marginal) @ given.T)
    mean_information = np.add.reduceat(information, starts) / np.diff(starts, append=len(block))
    posterior /= 1 + mean_information[:, None] * _VARIANCES
    return posterior @ _VARIANCES / posterior.sum(axis=1)
