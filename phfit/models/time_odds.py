"""Covariates that stretch time by cause, and shift the causes' log odds (Larson and Dinse).

With baseline subdensity f_j and probability P_j, a unit with covariates x has the subdensity

    P_j(x) * f_j(t / s_j) / (P_j * s_j),  s_j = exp(x'b_j),  P_j(x) proportional to P_j exp(z'g_j).

Cure is one more outcome in that proportion. Without any effects this is the baseline itself.
"""

from dataclasses import dataclass

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.models.base import (
    Model,
    draw,
    log_at_risk,
    log_curve,
    log_likelihood,
    model_term_logs,
    stretched,
)
from phfit.models.likelihood import Offsets, share
from phfit.models.regression import Regression
from phfit.numerics.chains import draw_columns
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.markov import safe_log


def _log_difference(larger: Array, smaller: Array) -> Array:
    return larger + safe_log(np.maximum(1 - share(smaller, larger), 0))


@dataclass(frozen=True)
class TimeOddsRegression(Regression):
    """The effects have a row for each covariate and a column for each cause; odds one for cure."""

    baseline: Model
    time_effects: Array
    odds_effects: Array

    @classmethod
    def without_effects(cls, baseline: Model) -> "TimeOddsRegression":
        """The baseline, for every unit."""
        count = len(baseline.causes)
        return cls(baseline, np.zeros((0, count)), np.zeros((0, count + 1)))

    def _outcome_probabilities(self) -> Array:
        return np.append(self.baseline.cause_probabilities(), self.baseline.cure_fraction)

    def offsets(self, designs: Array) -> tuple[Array, Array]:
        """Each unit's log s_j, and its log(P_j(x) / P_j) for the causes and then for cure."""
        tilt = designs @ self.odds_effects
        if self.odds_effects.any():
            tilt -= tilt.max(axis=1, keepdims=True)
            tilt -= safe_log(np.exp(tilt) @ self._outcome_probabilities())[:, None]
        return designs @ self.time_effects, tilt

    def _of_baseline(self, curve: int, times: Array) -> Array:
        finite, flat = np.isfinite(times).ravel(), times.ravel()
        logs = np.full((times.size, len(self.baseline.causes)), -np.inf)
        logs[finite] = log_curve(self.baseline, curve, flat[finite], "curve").logs
        if curve == INCIDENCE and not finite.all():
            logs[~finite] = safe_log(self.baseline.cause_probabilities())
        return logs.reshape(*times.shape, len(self.baseline.causes))

    def _logs(self, curve: int, times: Array, designs: Array) -> Array:
        shift, tilt = (offset[:, None] for offset in self.offsets(designs))
        if (self.time_effects == self.time_effects[:, :1]).all():  # one reading serves all causes
            local = times * np.exp(-shift[..., 0]) if self.time_effects.any() else times
            logs = self._of_baseline(curve, local)
        else:
            by_cause = (
                self._of_baseline(curve, times * np.exp(-shift[..., j]))[..., j]
                for j in range(shift.shape[2])
            )
            logs = np.stack(list(by_cause), axis=2)
        return logs + tilt[..., :-1] - (shift if curve == DENSITY else 0)

    def log_density(self, times: Array, designs: Array) -> Array:
        return self._logs(DENSITY, times, designs)

    def log_survival(self, times: Array, designs: Array) -> Array:
        failing_later = np.logaddexp.reduce(self._logs(TAIL, times, designs), axis=2)
        if not self.baseline.cure_fraction:
            return failing_later
        cured = np.log(self.baseline.cure_fraction) + self.offsets(designs)[1][:, -1:]
        return np.logaddexp(failing_later, cured)

    def log_at_risk(self, times: Array, designs: Array) -> Array:
        if not self.baseline.is_discrete:
            return self.log_survival(times, designs)
        logs = log_at_risk(self.baseline, times.ravel()).reshape(times.shape)
        return np.broadcast_to(logs, (len(designs), times.shape[1]))

    def log_incidence(self, since: Array, times: Array, designs: Array) -> Array:
        risen = self._logs(INCIDENCE, times, designs)
        if not since.any():
            return risen
        left = self._logs(TAIL, since, designs)
        from_below = _log_difference(risen, self._logs(INCIDENCE, since, designs))
        from_above = _log_difference(left, self._logs(TAIL, times, designs))
        return np.where(risen < left, from_below, from_above)  # whichever cancels less

    def _term_offsets(self, designs: Array) -> Offsets | None:
        if not designs.shape[1]:
            return None
        return lambda terms: self.offsets(designs[np.asarray(terms.row)])

    def term_logs(self, terms: Terms, designs: Array) -> Array:
        return model_term_logs(self.baseline, terms, self._term_offsets(designs))[0]

    def log_likelihood(self, terms: Terms, designs: Array) -> float:
        return log_likelihood(self.baseline, terms, self._term_offsets(designs))

    def unit(self, designs: Array) -> Model:
        if not designs.shape[1]:
            return self.baseline
        shift, tilt = self.offsets(designs)
        probabilities = self.baseline.cause_probabilities() * np.exp(tilt[0, :-1])
        return stretched(self.baseline, np.exp(shift[0]), probabilities)

    def draw(self, designs: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        if not designs.shape[1]:
            return draw(self.baseline, len(designs), generator)
        (shift, tilt), labels = self.offsets(designs), self.baseline.causes
        outcome = draw_columns(safe_log(self._outcome_probabilities()) + tilt, generator)
        times = np.full(len(designs), np.inf)
        for j in np.unique(outcome[outcome < len(labels)]):
            rows = outcome == j
            given = draw(self.baseline.given_cause(labels[j]), int(rows.sum()), generator)[0]
            times[rows] = given * np.exp(shift[rows, j])
        return times, np.where(outcome < len(labels), outcome, -1)
