"""Families given by their cause-specific hazards, and the likelihood in terms of hazards.

With g_j = t h_j(t), cumulative hazards H_j and their sum H, the terms' logarithms are

    an event at t          log g_j - log t - H(t)
    a censoring or entry   -H(t)
    an event in (a, b]     log(exp(-H(a)) - exp(-H(b))) + log(A_j / sum_k A_k)

where A_j, the integral of g_j exp(-H) over the interval in log time, is ``integrator``'s.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.hazards.integrator import gauss_rule, log_shares
from phfit.hazards.model import HazardModel, LogHazards
from phfit.hazards.regression import ConstantRatios, HazardRegression, unit_with_hazards
from phfit.models.base import Model
from phfit.models.curves import Curves, Likelihood
from phfit.models.family import CoreFamily
from phfit.models.likelihood import total_of
from phfit.models.regression import Regression
from phfit.numerics.kinds import EXACT, INTERVAL

RATE, CUMULATIVE = 0, 1  # the two curves: the logarithms of g_j and of H_j

_NODES, _LOG_WEIGHTS = gauss_rule(3)
_HEAD = 6.0  # this far in log time before the first recorded time, A_j is taken to be H_j
_MOST_CELLS = 200


class HazardTerms:
    """The points at which a likelihood reads the hazards, and its terms from those readings.

    The points are the intervals' nodes, each term's own time, the intervals' lower ends, and where
    the nodes of an interval from 0 begin. The g_j are needed at the first ``n_rates`` only.
    """

    def __init__(self, terms: Terms, refinement: float) -> None:
        self._terms, self._log_time = terms, np.log(terms.time)
        self._n_exact = int(np.sum(terms.kind == EXACT))
        self._intervals = intervals = np.flatnonzero(terms.kind == INTERVAL)
        self._from_zero = terms.lower[intervals] == 0
        upper = self._log_time[intervals]
        lower = np.log(
            np.where(self._from_zero, terms.span()[0] * np.exp(-_HEAD), terms.lower[intervals])
        )
        known = (terms.cause[intervals] < terms.n_causes) & (terms.n_causes > 1)
        self._shared = np.flatnonzero(known)  # the intervals whose loss is shared out
        width = min(0.5, terms.log_time_sd()) / np.sqrt(refinement)
        lengths = (upper - lower)[known]
        cells = np.clip(np.ceil(lengths / width), 1, _MOST_CELLS * np.sqrt(refinement)).astype(int)
        owner = np.repeat(np.arange(len(cells)), cells)
        position = np.arange(len(owner)) - (np.cumsum(cells) - cells)[owner]
        widths = (lengths / cells)[owner, None]
        nodes = (lower[known][owner, None] + widths * (position[:, None] + _NODES)).ravel()
        self._log_weights = (np.log(widths) + _LOG_WEIGHTS).ravel()
        self._owner = np.repeat(owner, len(_NODES))
        # The rule of an interval has one more node before these, for all that precedes them.
        self._starts = np.append(0, np.cumsum(1 + len(_NODES) * cells))
        self._inner = np.arange(len(nodes)) + self._owner + 1
        self.log_times = np.concatenate([nodes, self._log_time, lower])
        self.term = np.concatenate(
            [intervals[known][self._owner], np.arange(len(terms)), intervals]
        )
        self.n_rates = len(nodes) + self._n_exact

    def _shares(self, rate: Array, hazard: Array, d_rate: Array, d_cumulative: Array) -> Array:
        """log(A_j / sum_k A_k) of each interval with a cause; it adds to the two gradients."""
        terms, count, shared = self._terms, len(self._owner), self._shared
        at_lower, own = count + len(terms) + shared, self._intervals[shared]
        heads, from_zero, before = self._starts[:-1], self._from_zero[shared], hazard[:, at_lower]
        log_mass, passed = np.empty((2, terms.n_causes, self._starts[-1]))
        log_mass[:, self._inner] = rate[:, :count] + self._log_weights
        log_mass[:, heads] = np.where(from_zero, np.log(before), -np.inf)
        passed[:, self._inner] = hazard[:, :count]
        passed[:, heads] = np.where(from_zero, before / 2, hazard[:, heads - np.arange(len(own))])
        logs, pull = log_shares(log_mass, passed, self._starts)
        chosen = np.arange(terms.n_causes)[:, None] == terms.cause[own]
        d_mass = pull(terms.weight[own] * chosen)
        d_passed = -d_mass.sum(axis=0) * passed
        d_rate[:, :count], d_cumulative[:, :count] = (
            d_mass[:, self._inner],
            d_passed[:, self._inner],
        )
        d_cumulative[:, at_lower] += (d_mass + d_passed)[:, heads]
        return logs[terms.cause[own], np.arange(len(own))]

    def evaluate(self, rate: Array, cumulative: Array) -> tuple[Array, Array, Array]:
        """The terms' logarithms, and their sum's gradient in the readings [cause, point]."""
        terms, count, exact, intervals = (
            self._terms,
            len(self._owner),
            self._n_exact,
            self._intervals,
        )
        own, ends = slice(count, count + len(terms)), slice(count + len(terms), None)
        hazard = np.exp(np.minimum(cumulative, 600))
        total = hazard.sum(axis=0)
        logs, d_total, d_rate = -total[own], np.zeros(len(total)), np.zeros_like(rate)
        d_total[own] = -terms.signed_weight
        for kind, cause, span in terms.groups:
            if kind == EXACT:
                points = slice(count + span.start, count + span.stop)
                causes = slice(None) if cause == terms.n_causes else slice(cause, cause + 1)
                found = np.logaddexp.reduce(rate[causes, points], axis=0)
                d_rate[causes, points] = terms.weight[span] * np.exp(rate[causes, points] - found)
                logs[span] += found
        logs[:exact] -= self._log_time[:exact]
        before = np.where(self._from_zero, 0, total[ends])
        rise = np.maximum(total[own][intervals] - before, 1e-300)
        logs[intervals] = np.log(-np.expm1(-rise)) - before
        slope = terms.weight[intervals] / np.expm1(np.minimum(rise, 700))
        d_total[count + intervals] = slope
        d_total[ends] = np.where(self._from_zero, 0, -terms.weight[intervals] - slope)
        d_cumulative = hazard * d_total
        if count:
            logs[intervals[self._shared]] += self._shares(rate, hazard, d_rate, d_cumulative)
        return logs, d_rate, d_cumulative


class _HazardLikelihood:
    def __init__(self, curves: Callable[[Array], Curves], terms: Terms, refinement: float) -> None:
        self._terms, self._points = terms, HazardTerms(terms, refinement)
        self._curves = curves(self._points.log_times)

    @np.errstate(all="ignore")
    def term_logs(self, theta: Array) -> Array:
        rate, cumulative = self._curves(theta)[0]
        return self._points.evaluate(rate[:, : self._points.n_rates], cumulative)[0]

    @np.errstate(all="ignore")
    def __call__(self, theta: Array) -> tuple[float, Array]:
        (readings, pull_back), count = self._curves(theta), self._points.n_rates
        outer = np.zeros_like(readings)
        logs, outer[RATE, :, :count], outer[CUMULATIVE] = self._points.evaluate(
            readings[RATE, :, :count], readings[CUMULATIVE]
        )
        return total_of(self._terms, logs), pull_back(outer)


class HazardFamily(CoreFamily):
    """A family that supplies ``hazard_curves``, from which its model and likelihood follow.

    Its ``formula`` stretches each cause's own clock, as an accelerated failure time model does.
    """

    @abstractmethod
    def hazard_curves(self, log_times: Array) -> Curves:
        """The ``RATE`` and ``CUMULATIVE`` curves at log times from -700 to 700, in any order."""

    def _log_hazards(self, theta: Array, log_times: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            rate, cumulative = self.hazard_curves(log_times)(theta)[0]
        return rate.T, cumulative.T

    def hazards(self, theta: Array) -> LogHazards:
        """The hazards of one model."""
        return partial(self._log_hazards, theta)

    def model(self, theta: Array) -> Model:
        return HazardModel(self.causes, self.hazards(theta))

    def quick_model(self, theta: Array, refinement: float | None) -> Model:
        return (
            self.model(theta)
            if refinement is None
            else HazardModel(self.causes, self.hazards(theta))
        )

    def unit_model(
        self, theta: Array, baseline: Model, hazards: LogHazards, shift: Array, ratio: Array
    ) -> Model:
        """The model of a unit with these log stretches and log hazard ratios."""
        return unit_with_hazards(baseline, hazards, shift, ratio)

    def log_likelihood(self, terms: Terms, refinement: float) -> Likelihood:
        return _HazardLikelihood(self.hazard_curves, terms, refinement)

    def regression(self, theta: Array, refinement: float | None = None) -> Regression:
        none = np.zeros((0, len(self.causes)))
        return HazardRegression(
            self.quick_model(theta, refinement), self.hazards(theta), none, ConstantRatios(none)
        )
