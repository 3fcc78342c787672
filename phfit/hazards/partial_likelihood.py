"""Cox's partial likelihood for one cause, whose terms may be weighted by time.

Tied failures leave the risk set a share at a time, as Efron (1977) proposed. Sums over the risk
sets are running sums, so the cost is that of sorting the rows.
"""

from typing import NamedTuple

import numpy as np

from phfit._types import Array

_MOST_SHARES, _MOST_STEPS = 200, 25


def _sums(index: Array, values: Array, size: int) -> Array:
    return np.column_stack([np.bincount(index, column, size) for column in values.T])


class RiskSets(NamedTuple):
    """Row i is at risk at ``times[first[i]:last[i]]``. If it failed, it did at the last of them.

    A tie is cut into shares, each with its ``time``, its weight ``size``, and the part of the tie
    that has ``gone`` before it.
    """

    times: Array
    first: Array
    last: Array
    failed: Array
    weight: Array
    time: Array
    size: Array
    gone: Array

    @classmethod
    def of(
        cls, time: Array, entry: Array | None, failed: Array, weight: Array, are_counts: bool
    ) -> "RiskSets":
        """The risk sets at the times at which some row ``failed``."""
        times, index = np.unique(time[failed], return_inverse=True)
        first = np.zeros(len(time), dtype=int)
        if entry is not None:
            first = np.searchsorted(times, entry, side="right") * (entry > 0)
        total = np.bincount(index, weight[failed])
        tied = np.maximum(np.round(total), 1) if are_counts else np.bincount(index)
        shares = np.minimum(tied, _MOST_SHARES).astype(int)
        at = np.repeat(np.arange(len(times)), shares)
        place = np.arange(len(at)) - np.searchsorted(at, at)
        gone = (place + 0.5) / shares[at] - 0.5 / tied[at]
        last = np.searchsorted(times, time, side="right")
        return cls(times, first, last, failed, weight, at, (total / shares)[at], gone)

    @property
    def failures(self) -> Array:
        """Their weight at each time."""
        return np.bincount(self.time, self.size)


class PartialLikelihood:
    """The terms at some coefficients. Methods take ``by_time``, a factor for each time's term."""

    def __init__(self, sets: RiskSets, x: Array, coefficients: Array) -> None:
        self.coefficients, self._sets, self._x = coefficients, sets, x
        linear, size = x @ coefficients, len(sets.times)
        self._linear = np.maximum(linear - linear.max(), -200)
        self._risk = sets.weight * np.exp(self._linear)
        values = self._risk[:, None] * np.column_stack([np.ones(len(x)), x])
        net = _sums(sets.last, values, size + 1) - _sums(sets.first, values, size + 1)
        at_risk = np.cumsum(net[:0:-1], axis=0)[::-1]
        tied = _sums(sets.last[sets.failed] - 1, values[sets.failed], size)
        lost = at_risk[:, 0] < tied[:, 0]  # to rounding error
        at_risk[lost] = tied[lost]
        left = at_risk[sets.time] - sets.gone[:, None] * tied[sets.time]
        self._total, self._mean = left[:, 0], left[:, 1:] / left[:, :1]

    def _at_failure(self, values: Array) -> Array:
        """Each row's value at its own failure time, or 0."""
        return values[self._sets.last - 1] * self._sets.failed[:, None]

    def _over_shares(self, values: Array, by_time: Array) -> Array:
        sets = self._sets
        return _sums(sets.time, values * sets.size[:, None], len(by_time)) * by_time[:, None]

    def _expected(self, values: Array, by_time: Array) -> Array:
        """Each row's expected failures, each times the value of its share."""
        sets, rates = self._sets, values / self._total[:, None]
        passed = np.pad(np.cumsum(self._over_shares(rates, by_time), axis=0), ((1, 0), (0, 0)))
        spared = self._at_failure(self._over_shares(rates * sets.gone[:, None], by_time))
        return self._risk[:, None] * (passed[sets.last] - passed[sets.first] - spared)

    def value(self, by_time: Array) -> float:
        """The log-likelihood."""
        own = self._sets.weight * self._at_failure(by_time[:, None])[:, 0] @ self._linear
        return float(own - self._over_shares(np.log(self._total)[:, None], by_time).sum())

    def score(self, by_time: Array) -> Array:
        """The gradient: the sum of the Schoenfeld residuals."""
        own = self._sets.weight * self._at_failure(by_time[:, None])[:, 0] @ self._x
        return own - self._over_shares(self._mean, by_time).sum(axis=0)

    def information(self, by_time: Array) -> Array:
        """The sum of the covariances of x in the risk sets."""
        expected = self._expected(np.ones((len(self._total), 1)), by_time)
        sizes = (self._sets.size * by_time[self._sets.time])[:, None]
        return self._x.T @ (expected * self._x) - self._mean.T @ (sizes * self._mean)

    def row_scores(self, by_time: Array) -> Array:
        """Each row's influence on the score, as in Lin and Wei's sandwich."""
        sets, ones = self._sets, np.ones((len(self._total), 1))
        means = self._over_shares(self._mean, by_time / sets.failures)
        own = self._x * self._at_failure(by_time[:, None]) - self._at_failure(means)
        expected = self._x * self._expected(ones, by_time) - self._expected(self._mean, by_time)
        return sets.weight[:, None] * own - expected


def inverse_of(information: Array) -> Array:
    """The inverse, in the directions of which the data say something."""
    return np.linalg.pinv(information, 1e-12, hermitian=True)


def maximised(sets: RiskSets, x: Array, by_time: Array) -> PartialLikelihood:
    """Cox's fit by Newton's method, for covariates of about unit size."""
    found = PartialLikelihood(sets, x, np.zeros(x.shape[1]))
    for _ in range(_MOST_STEPS):
        step = inverse_of(found.information(by_time)) @ (score := found.score(by_time))
        if step @ score < 1e-12:
            break
        value, step = found.value(by_time), step / max(1, np.abs(step).max() / 3)
        for _ in range(20):
            trial = PartialLikelihood(sets, x, found.coefficients + step)
            if trial.value(by_time) >= value - 1e-12 * abs(value):
                found = trial
                break
            step = step / 2
        else:
            break
    return found
