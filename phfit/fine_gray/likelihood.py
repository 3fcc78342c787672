"""Fine and Gray's weighted partial likelihood, and each row's influence on its estimates.

A unit that fails from another cause at T stays in the risk set, with the weight G(t-) / G(T-),
where G is the chance of being uncensored. That is a factor for the time times one for the row, so
every sum over the risk sets is a running sum. Ties are handled as in R's cmprsk: by Breslow's rule,
and a unit that fails at a censoring time was still exposed to that censoring.
"""

from functools import cached_property

import numpy as np

from phfit._types import Array

_MOST_STEPS, _MOST_HALVINGS, _TOLERANCE = 60, 12, 1e-11
_SMALLEST_RISK_SET = 1e-140  # its square must not underflow


def _up_to(values: Array) -> Array:
    """The sums of the first 0, 1, ... and all values."""
    return np.append(0, np.cumsum(values))


def _from_on(values: Array) -> Array:
    """The sums from each value to the last."""
    return np.cumsum(values[::-1])[::-1]


class RiskSets:
    """Rows in order of time. The weights are scaled so that the cause's failures add up to 1."""

    def __init__(self, time: Array, failed: Array, censored: Array, weight: Array) -> None:
        self.failed, self.censored, self.weight = failed, censored, weight / weight[failed].sum()
        is_new = np.append(True, np.diff(time) > 0)
        self.exit = np.cumsum(is_new) - 1  # a row's place among all distinct times
        self.followed = _from_on(np.bincount(self.exit, self.weight))
        self.censoring = np.bincount(self.exit, self.weight * censored) / self.followed
        uncensored = np.cumprod(np.append(1, 1 - self.censoring[:-1]))
        if not time[0]:  # cmprsk takes G(0-) to be G(0)
            uncensored[0] -= self.censoring[0]
        failures = np.bincount(self.exit, self.weight * failed)
        places = np.flatnonzero(failures)
        self.times, self.failures = time[is_new][places], failures[places]
        self.uncensored = uncensored[places]
        self.staying = ~(failed | censored) / uncensored[self.exit]
        # How many failure times come before each distinct time, and by each row's own.
        self.earlier = np.append(0, np.cumsum(failures > 0)[:-1])
        self.seen = np.cumsum(failures > 0)[self.exit]

    def totals(self, values: Array) -> Array:
        """The weighted sum of the rows' values in each risk set."""
        values, size = values * self.weight, len(self.times) + 1
        stayed = np.cumsum(np.bincount(self.seen, values * self.staying, size))[:-1]
        return _from_on(np.bincount(self.seen, values, size))[1:] + self.uncensored * stayed

    def exposure(self, by_time: Array) -> Array:
        """Each row's weighted sum of the values of the risk sets that it is in."""
        later = np.append(_from_on(by_time * self.uncensored), 0)
        return _up_to(by_time)[self.seen] + self.staying * later[self.seen]


class PseudoLikelihood:
    """The terms at some coefficients, for covariates ``x`` whose mean among the failures is 0."""

    def __init__(self, sets: RiskSets, x: Array, coefficients: Array) -> None:
        self.sets, self.x, self.coefficients = sets, x, coefficients
        # A row that left before the first failure may have any risk.
        self.risk = np.exp(np.minimum(x @ coefficients, 700))
        with np.errstate(all="ignore"):
            self.at_risk = sets.totals(self.risk)
            self.jumps = sets.failures / self.at_risk  # of the baseline's cumulative hazard
        is_valid = _SMALLEST_RISK_SET < self.at_risk.min() <= self.at_risk.max() < 1e140
        self.value = -float(sets.failures @ np.log(self.at_risk)) if is_valid else -np.inf

    @cached_property
    def means(self) -> Array:
        """The covariates' mean in each risk set."""
        totals = [self.sets.totals(self.risk * column) for column in self.x.T]
        return (np.reshape(totals, (-1, len(self.at_risk))) / self.at_risk).T

    @property
    def score(self) -> Array:
        """The gradient."""
        return -self.sets.failures @ self.means

    @cached_property
    def information(self) -> Array:
        """The sum of the covariances of x in the risk sets."""
        sets = self.sets
        expected = sets.weight * self.risk * sets.exposure(self.jumps)
        return (self.x.T * expected) @ self.x - (self.means.T * sets.failures) @ self.means

    def newton_step(self, free: Array) -> Array:
        """Newton's step within the span of the columns of ``free``."""
        inverse = np.linalg.pinv(free.T @ self.information @ free, 1e-15, hermitian=True)
        return free @ inverse @ (self.score @ free)

    def residuals(self, by_time: Array, by_row: Array | float = 1.0) -> Array:
        """Each row's influence on the sum of by_time * by_row over failures, less that expected.

        The first part is the row's own, and the second comes by way of the estimate of G: they are
        Fine and Gray's eta and psi.
        """
        sets, rates = self.sets, by_time * self.jumps
        own = sets.failed * by_time[sets.seen - 1] - self.risk * sets.exposure(rates)
        stayed = _up_to(np.bincount(sets.exit, sets.weight * sets.staying * self.risk * by_row))
        later = np.append(_from_on(rates * sets.uncensored), 0)[sets.earlier]
        effect = stayed[:-1] * later / sets.followed
        expected = np.cumsum(effect * sets.censoring)
        return own * by_row + sets.censored * effect[sets.exit] - expected[sets.exit]


def maximised(found: PseudoLikelihood, free: Array) -> tuple[PseudoLikelihood, bool]:
    """The maximum along the columns of ``free``, and whether the value has stopped rising."""
    for _ in range(_MOST_STEPS):
        step = found.newton_step(free)
        is_last = bool(step @ found.score < _TOLERANCE)
        # Far from the maximum, a full step can leap to where the information has vanished.
        step /= max(1, np.abs(found.x @ step * found.sets.failed).max() / 10)
        for _ in range(_MOST_HALVINGS):
            trial = PseudoLikelihood(found.sets, found.x, found.coefficients + step)
            if trial.value >= found.value - _TOLERANCE / 10:
                found = trial
                break
            step = step / 4
        else:
            return found, is_last
        if is_last:
            return found, True
    return found, False
