"""Prediction limits for a count whose mean is itself an estimate.

Given its mean, the count is binomial, Poisson or negative binomial, whichever has its variance
(Katz's family). The mean is read on the scale log(-log(1 - mean / most)), which keeps it between 0
and the most that can be counted, and is the log scale where that is far off. After n failures it
lies 3 sqrt(n) log(1 + t / (3 sqrt(n))) standard errors from its estimate. That is the skewness of a
Poisson rate's likelihood, which is normal in the cube root, and t is Student's, since the error is
estimated too. For a normal score z, it is nearly the t of z**2 = (n - 1/2) log(1 + t**2 / n).
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import betainc, ndtr

from phfit._types import Array
from phfit.inference.bands import LONGEST_ARM

_NODES, _WEIGHTS = leggauss(48)
_FARTHEST = 6.5  # standard deviations
_NEARLY_ONE = 1 - 1e-12
_BOUNDLESS = 1e15  # stands for the most of a count that has none


def katz_cdf(count: Array, mean: Array, dispersion: Array) -> Array:
    """P(Y <= count), where Y has this mean, and ``dispersion`` times it as its variance."""
    gap = np.maximum(np.abs(1 - dispersion), 1e-9)
    size, is_binomial = np.maximum(mean, 1e-300) / gap, dispersion <= 1
    other = np.where(is_binomial, size - count, size)
    chance = np.where(is_binomial, np.minimum(gap, 1), gap / (1 + gap))
    return np.where(other > 0, 1 - betainc(count + 1, np.maximum(other, 1e-300), chance), 1.0)


@dataclass(frozen=True)
class PredictedCounts:
    """Counts, in arrays of one shape.

    ``variance`` is the count's if the ``mean`` were true, and ``error`` is the mean's standard
    error, with so many degrees of ``freedom``, at least 1. ``most`` may be infinite.
    """

    mean: Array
    variance: Array
    error: Array
    freedom: Array
    most: Array

    def quantile(self, level: float, shifts: Sequence[Array] = ()) -> Array:
        """The least whole numbers that the counts stay within with this chance.

        ``shifts`` are the means' moves, at the same chance, by effects that run off to infinity.
        Of a group with no failures the rate is then exponential, and so the count geometric.
        """
        found, tail, sign = self._quantile(level), min(level, 1 - level), np.sign(level - 0.5)
        if not len(shifts):
            return found
        mean = np.max(sign * np.array(shifts), axis=0).clip(1e-300) / -np.log(tail)
        further = np.ceil(-np.log(tail) / np.log1p(1 / mean) - 1)
        wider = np.round(self.mean + sign * np.hypot(found - self.mean, further))
        return np.where(further > 0, np.clip(wider, 0, np.ceil(self.most * _NEARLY_ONE)), found)

    def _quantile(self, level: float) -> Array:
        law = _MixedCount(self)
        low, high = np.full(law.hazard.shape, -1.0), np.ceil(np.reshape(self.mean, (-1, 1)))
        most, reached = np.ceil(law.most * _NEARLY_ONE), level * _NEARLY_ONE
        while (short := (law.cdf(high) < reached) & (high < most)).any():
            low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
        high = np.minimum(high, most)
        while (is_open := high - low > 1).any():
            middle = np.where(is_open, np.floor((low + high) / 2), high)
            within = law.cdf(middle) >= reached
            low, high = np.where(is_open & ~within, middle, low), np.where(within, middle, high)
        return np.where(high < _BOUNDLESS * _NEARLY_ONE, high, np.inf).reshape(self.mean.shape)


class _MixedCount:
    """The law of each count, as a column. Its ``hazard`` is -log(1 - mean / most)."""

    def __init__(self, counts: PredictedCounts) -> None:
        mean, variance, error, self._freedom, most = (
            np.reshape(x, (-1, 1)) for x in np.broadcast_arrays(*astuple(counts))
        )
        self._bend = 3 * np.sqrt(self._freedom)
        self.most = np.clip(most, 1e-100, _BOUNDLESS)
        share = np.clip(mean / self.most, 1e-100, _NEARLY_ONE)
        self.hazard = -np.log1p(-share)
        self._relative_error = np.clip(error / self.most / (1 - share) / self.hazard, 1e-12, 1e150)
        # The variance over that of a binomial count, in which all units would be alike.
        self._evenness = np.where(mean > 1e-9, variance / (self.most * share * (1 - share)), 1)

    def _mean_at(self, score: Array) -> Array:
        student = np.sqrt(self._freedom * np.expm1(score**2 / (self._freedom - 0.5)))
        root = np.maximum(1 + np.sign(score) * student / self._bend, 1e-100)
        arm = self._bend * np.log(root) * self._relative_error
        factor = np.minimum(np.exp(np.minimum(arm, 600)), 1 + LONGEST_ARM * np.abs(arm))
        return -self.most * np.expm1(-self.hazard * factor)

    def _score_at(self, mean: Array) -> Array:
        factor = -np.log1p(-np.clip(mean / self.most, 1e-300, 1 - 1e-16)) / self.hazard
        arm = np.maximum(np.log(factor), np.where(factor > 1, (factor - 1) / LONGEST_ARM, -np.inf))
        student = self._bend * np.expm1(np.minimum(arm / self._relative_error / self._bend, 100))
        size = np.sqrt((self._freedom - 0.5) * np.log1p(student**2 / self._freedom))
        scores = np.sign(arm) * np.minimum(size, _FARTHEST)
        return np.where(mean <= 0, -_FARTHEST, np.where(mean >= self.most, _FARTHEST, scores))

    def _dispersion(self, mean: Array) -> Array:
        return self._evenness * np.maximum(1 - mean / self.most, 0)

    def cdf(self, count: Array) -> Array:
        """P(Y <= count). Only means near the count leave the matter open, and are integrated."""
        dispersion = self._dispersion(count)
        reach = _FARTHEST * np.sqrt(dispersion * (count + 1)) + 12 * np.maximum(dispersion, 1)
        low, high = self._score_at(count - reach), self._score_at(count + reach)
        scores = low + (high - low) * (_NODES + 1) / 2
        weights, means = _WEIGHTS * np.exp(-(scores**2) / 2), self._mean_at(scores)
        within = weights * katz_cdf(count, means, self._dispersion(means))
        share = within.sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        return ndtr(low) + (ndtr(high) - ndtr(low)) * share
