"""The prior variances of blocks that are drawn towards the others of their kind.

A kind, such as the curves of all columns, has a typical deviation with a half-Cauchy prior. Each
block's own is lognormal about that. Both are integrated out on a grid, given what the data alone
say of each coefficient, beside an even chance that no block of any kind has an effect. A block
then gets the variance that shrinks it as much as that average does.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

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
_FEW_BLOCKS = 15
_LOG_DEVIATIONS = np.arange(np.log(3e-4), np.log(6), 0.25)
_VARIANCES = np.exp(2 * _LOG_DEVIATIONS)


@cache
def _own_given_typical(spread: float) -> Array:
    """The prior on the grid. Its floor lets one block stand far apart from its kind."""
    given = np.exp(-((_LOG_DEVIATIONS[:, None] - _LOG_DEVIATIONS) ** 2) / (2 * spread**2)) + 1e-5
    return given / given.sum(axis=0)


def _posterior(pool: Pool, starts: Array, score: Array, information: Array) -> tuple[Array, float]:
    """The law of each block's deviation, and the log of the kind's evidence against no effect."""
    gain = information[:, None] * _VARIANCES
    logs = (
        np.add.reduceat(score[:, None] ** 2 * _VARIANCES / (1 + gain) - np.log1p(gain), starts) / 2
    )
    evidence = np.exp(logs - (peaks := logs.max(axis=1, keepdims=True)))
    given = _own_given_typical(pool.spread)
    # Many columns are not expected to explain more between them than a few do.
    scale = pool.scale * min(1, np.sqrt(_FEW_BLOCKS / len(starts)))
    prior, marginal = 1 / np.cosh(_LOG_DEVIATIONS - np.log(scale)), evidence @ given
    joint = np.log(marginal).sum(axis=0) + np.log(prior / prior.sum())
    typical = np.exp(joint - (total := np.logaddexp.reduce(joint)))
    return evidence * ((typical / marginal) @ given.T), float(total + peaks.sum())


def pooled_variances(
    members: dict[str, Array], block: Array, score: Array, information: Array
) -> tuple[Array, Array, Array]:
    """The pooled blocks, their variances, and the variances of their estimates per unit of score.

    The last say how much an estimate depends on the unknown deviation. ``members`` are each
    kind's coefficients. A coefficient's ``score`` at 0 and its ``information`` leave out its own
    prior.
    """
    blocks, posteriors, typical, evidence = [], [], [], 0.0
    for name, own in members.items():
        starts = np.flatnonzero(np.diff(block[own], prepend=-1))
        posterior, of_kind = _posterior(POOLS[name], starts, score[own], information[own])
        blocks.append(block[own[starts]])
        posteriors.append(posterior)
        typical.append(np.add.reduceat(information[own], starts) / np.diff(starts, append=len(own)))
        evidence += of_kind
    some = expit(evidence)
    chance, kept = (
        some * np.vstack(posteriors),
        1 / (1 + np.concatenate(typical)[:, None] * _VARIANCES),
    )
    mean, square = (np.sum(chance * (kept * _VARIANCES) ** k, axis=1) for k in (1, 2))
    variances = mean / (1 - some + np.sum(chance * kept, axis=1))
    return np.concatenate(blocks), variances, np.maximum(square - mean**2, 0)
