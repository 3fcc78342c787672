"""Whether a cause's hazard ratios stay the same over time (Grambsch and Therneau, 1994).

This is the score test of c = 0 in the log ratio b + c g(t). It rests on Cox's partial likelihood,
so that a poor baseline cannot be mistaken for a changing ratio.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.data.observations import Observations
from phfit.hazards.partial_likelihood import PartialLikelihood, RiskSets, inverse_of, maximised
from phfit.numerics.chi_square import chi_square

TRANSFORMS: dict[str, Callable[[RiskSets], Array]] = {
    "rank": lambda sets: np.cumsum(sets.failures) - sets.failures / 2,
    "log": lambda sets: np.log(np.maximum(sets.times, _shortest(sets.times) / 2)),
    "identity": lambda sets: sets.times,
}
_VAGUE = 3.0  # a standard error, for one standard deviation of a covariate, that says nothing


def _shortest(times: Array) -> float:
    return float(times[times > 0].min(initial=times[-1] or 1.0))


class Periods(NamedTuple):
    """Log hazard ratios and their errors, by period and column, and each period's median time."""

    times: Array
    estimates: Array
    errors: Array


class CauseHazard:
    """One cause's failures, against the covariates of ``hazard_formula``."""

    def __init__(self, data: Observations, cause: int) -> None:
        x = data.designs
        self._scales = np.sqrt(np.average(x**2, axis=0, weights=data.weight))
        self._x = x / self._scales
        # Survey weights have no scale, and a sandwich needs none.
        weight = data.weight / data.weight.mean() if data.robust else data.weight
        self._sets = RiskSets.of(
            data.upper, data.entry, data.cause == cause, weight, not data.robust
        )
        self._groups = data.independent_groups()[0] if data.robust else None

    def _by_group(self, fit: PartialLikelihood, by_time: Array, groups: Array) -> Array:
        return np.column_stack([np.bincount(groups, each) for each in fit.row_scores(by_time).T])

    def tests(self, terms: Sequence[Array], transform: str) -> list[tuple[float, int, float]]:
        """The test for each set of columns."""
        failures, g = self._sets.failures, TRANSFORMS[transform](self._sets)
        if len(g) < 2:
            return [(math.nan, 0, math.nan)] * len(terms)
        g = g - np.average(g, weights=failures)
        g, ones = g / np.sqrt(np.average(g**2, weights=failures)), np.ones(len(g))
        fit = maximised(self._sets, self._x, ones)
        # What the constant ratios could explain is taken out of the score.
        cross = fit.information(g)
        slopes = inverse_of(fit.information(ones)) @ cross
        scores = fit.score(g) - fit.score(ones) @ slopes
        if (groups := self._groups) is None:
            covariance = fit.information(g**2) - cross @ slopes
        else:
            totals = self._by_group(fit, g, groups) - self._by_group(fit, ones, groups) @ slopes
            covariance = totals.T @ totals
        least = 1e-7 * failures.sum()
        return [chi_square(scores[term], covariance[np.ix_(term, term)], least) for term in terms]

    def periods(self, count: int) -> Periods:
        """Cox's fit within each of up to ``count`` periods, which have about as many failures."""
        sets = self._sets
        ranks = TRANSFORMS["rank"](sets) / sets.failures.sum()
        period, rows = (ranks * count).astype(int), []
        for k in np.unique(period):
            fit = maximised(sets, self._x, inside := (period == k).astype(float))
            ridge = 1e-9 * np.eye(len(self._scales))
            covariance = np.linalg.inv(fit.information(inside) + ridge)
            errors = np.sqrt(np.abs(np.diag(covariance)))
            is_known = errors < _VAGUE
            if self._groups is not None:
                errors = np.linalg.norm(
                    self._by_group(fit, inside, self._groups) @ covariance, axis=0
                )
            time = np.interp(np.average(ranks, weights=inside * sets.failures), ranks, sets.times)
            rows.append((time, np.where(is_known, fit.coefficients, np.nan), errors))
        times, estimates, errors = map(np.array, zip(*rows, strict=True))
        return Periods(times, estimates / self._scales, errors / self._scales)
