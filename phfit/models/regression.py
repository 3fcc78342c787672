"""Covariates on any baseline model: they stretch time by cause, and shift the causes' log odds.

With baseline subdensity f_j and probability P_j, a unit with covariates x has the subdensity

    P_j(x) * f_j(t / s_j) / (P_j * s_j),  s_j = exp(x'b_j),  P_j(x) proportional to P_j exp(z'g_j).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phfit._errors import DataError
from phfit._types import Array
from phfit.data.observations import Observations
from phfit.data.terms import likelihood_terms
from phfit.models.base import Model, Offsets, at_most_one
from phfit.models.likelihood import share
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.markov import safe_log

KINDS = ("cumulative_incidence", "subdensity", "hazard", "survival")
_BLOCK = 500_000  # times at which the baseline is read in one call


class Request(NamedTuple):
    """One of ``KINDS`` for some units, or with ``weights`` for their mixture, given T > since."""

    kind: str
    times: Array
    designs: tuple[Array, Array] = (np.zeros((1, 0)), np.zeros((1, 0)))
    weights: Array | None = None
    since: float = 0.0


def log_tilt(odds: Array, probabilities: Array) -> Array:
    """log(P_j(x) / P_j), from the shifts of the log odds, a row for each unit."""
    centred = odds - odds.max(axis=1, keepdims=True)
    return centred - safe_log(np.exp(centred) @ probabilities)[:, None]


@dataclass(frozen=True)
class Regression:
    """A baseline and its effects, with a row for each covariate and a column for each cause."""

    baseline: Model
    time_effects: Array
    cause_effects: Array

    def offsets(self, time_design: Array, cause_design: Array) -> tuple[Array, Array]:
        """Each unit's log stretch of time, and log ratio of probability, by cause."""
        tilt = log_tilt(cause_design @ self.cause_effects, self.baseline.cause_probabilities())
        return time_design @ self.time_effects, tilt

    def term_offsets(self, data: Observations) -> Offsets | None:
        """``offsets`` for the terms of a likelihood; None without covariates."""
        if data.time_design is None:
            return None
        return lambda terms: self.offsets(*(design[terms.row] for design in data.designs))

    def log_likelihood(self, data: Observations) -> float:
        """The log-likelihood of the exact rows."""
        return self.baseline._log_likelihood(likelihood_terms(data), self.term_offsets(data))

    def unit(self, time_row: Array, cause_row: Array) -> Model:
        """The plain model of one unit."""
        if not len(time_row) + len(cause_row):
            return self.baseline
        shift, tilt = self.offsets(time_row[None], cause_row[None])
        probabilities = self.baseline.cause_probabilities() * np.exp(tilt[0])
        return self.baseline._stretched(np.exp(shift[0]), probabilities)

    def _logs(self, curve: int, times: Array, shift: Array, tilt: Array) -> Array:
        """The logarithm of a curve, by unit, time and cause."""
        logs = np.full((len(shift), len(times), shift.shape[1]), -np.inf)
        finite = np.isfinite(times)
        if curve == INCIDENCE:
            logs[:, ~finite] = safe_log(self.baseline.cause_probabilities())
        for j in range(shift.shape[1]):
            local = np.outer(np.exp(-shift[:, j]), times[finite])
            found = self.baseline._log_curve(curve, local.ravel())
            self.baseline._checked(found, curve == DENSITY, local.ravel(), "baseline")
            logs[:, finite, j] = found.logs[:, j].reshape(local.shape)
        return logs + (tilt - (curve == DENSITY) * shift)[:, None]

    def curves(self, request: Request) -> Array:
        """A curve by unit, time and column."""
        kind, times, designs, weights, since = request
        shift, tilt = self.offsets(*designs)
        if kind == "hazard" and np.isinf(times).any():
            if weights is not None:
                raise DataError("The hazard of a population is given at finite times only.")
            return np.array([self.unit(*rows).hazard(times) for rows in zip(*designs, strict=True)])
        size = max(1, _BLOCK // max(1, len(times)))

        def logs(curve: int, times: Array) -> Array:
            parts = []
            for block in (slice(first, first + size) for first in range(0, len(shift), size)):
                part = self._logs(curve, times, shift[block], tilt[block])
                if weights is not None:
                    shares = np.log(weights[block] / weights.sum())[:, None, None]
                    part = np.logaddexp.reduce(part + shares, axis=0, keepdims=True)
                parts.append(part)
            whole = np.concatenate(parts)
            return whole if weights is None else np.logaddexp.reduce(whole, axis=0, keepdims=True)

        def any_cause(logs: Array) -> Array:
            return np.logaddexp.reduce(logs, axis=2, keepdims=True)

        if kind == "hazard":
            return share(logs(DENSITY, times), any_cause(logs(TAIL, times)))
        if kind == "cumulative_incidence" and not since:
            return at_most_one(np.exp(logs(INCIDENCE, times)))
        left = logs(TAIL, np.array([since], dtype=float))
        if kind == "subdensity":
            return share(logs(DENSITY, times), any_cause(left)) * (times >= since)[:, None]
        tails = share(logs(TAIL, np.maximum(times, since)), any_cause(left))
        if kind == "survival":
            return np.minimum(tails.sum(axis=2, keepdims=True), 1)
        return at_most_one(np.maximum(share(left, any_cause(left)) - tails, 0))
