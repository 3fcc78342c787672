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


@cache
def _log_typical(scale: float) -> Array:
    """The half-Cauchy prior on the grid."""
    prior = 1 / np.cosh(_LOG_DEVIATIONS - np.log(scale))
    return np.log(prior / prior.sum())


def _posterior(pool: Pool, evidence: Array) -> tuple[Array, float]:
    """The law of each block's deviation, and the log of the kind's evidence."""
    given = _own_given_typical(pool.spread)
    # Many columns are not expected to explain more between them than a few do.
    scale = pool.scale * min(1, (_FEW_BLOCKS / len(evidence)) ** 0.5)
    joint = np.log(marginal := evidence @ given).sum(axis=0) + _log_typical(scale)
    typical = np.exp(joint - (peak := joint.max()))
    total = typical.sum()
    return evidence * ((typical / total / marginal) @ given.T), peak + np.log(total)


class Pooling:
    """The pooled ``blocks`` of one cause, from each coefficient's block and each block's kind."""

    def __init__(self, block: Array, kinds: list[str | None]) -> None:
        by_kind = {name: [k for k, x in enumerate(kinds) if x == name] for name in POOLS}
        by_kind = {name: own for name, own in by_kind.items() if own}
        self.blocks = np.array([k for own in by_kind.values() for k in own], dtype=int)
        ends = np.cumsum([len(own) for own in by_kind.values()])
        self._spans = [
            (POOLS[name], slice(end - len(own), end))
            for (name, own), end in zip(by_kind.items(), ends, strict=True)
        ]
        first, last = (np.searchsorted(block, self.blocks, side) for side in ("left", "right"))
        self._sizes = last - first
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._members = np.repeat(first - self._starts, self._sizes) + np.arange(self._sizes.sum())

    def variances(self, score: Array, information: Array) -> tuple[Array, Array]:
        """The blocks' variances, and the standard errors of their logarithms.

        Those errors move an estimate as much as the unknown deviation does. A coefficient's
        ``score`` at 0 and its ``information`` leave out its own prior.
        """
        score, information = score[self._members, None], information[self._members, None]
        gain = 1 + information * _VARIANCES
        logs = np.add.reduceat(score**2 * _VARIANCES / gain - np.log(gain), self._starts) / 2
        chance = np.exp(logs - (peaks := logs.max(axis=1, keepdims=True)))
        against_none = peaks.sum()
        for pool, span in self._spans:
            chance[span], evidence = _posterior(pool, chance[span])
            against_none += evidence
        chance *= (some := expit(against_none))
        typical = np.add.reduceat(information, self._starts) / self._sizes[:, None]
        chance *= (kept := 1 / (1 + typical * _VARIANCES))
        mean, square = chance @ _VARIANCES, (chance * kept) @ _VARIANCES**2
        variances = np.maximum(mean / (1 - some + chance.sum(axis=1)), 1e-300)
        slopes = variances / (1 + typical[:, 0] * variances) ** 2
        return variances, np.sqrt(np.maximum(square - mean**2, 0)) / slopes
