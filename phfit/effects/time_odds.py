"""Effects on each cause's time scale and on the causes' odds: see ``models.time_odds``."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from phfit._text import listed
from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.effects import interpolation
from phfit.effects.family import EffectsFamily, LogTimeTable, summed_over_rows
from phfit.models.curves import Likelihood
from phfit.models.likelihood import Pull, read_times, term_logs, total_of
from phfit.models.time_odds import TimeOddsRegression
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.terms.base import ODDS


class TimeOddsFamily(EffectsFamily):
    """Time ratios and odds ratios on any baseline."""

    kind = "time_and_odds"

    def regression(self, theta: Array, refinement: float | None = None) -> TimeOddsRegression:
        baseline = self.baseline.quick_model(self.split(theta)[0], refinement)
        return TimeOddsRegression(baseline, *self.design_effects(theta)[:2])

    def log_likelihood(self, terms: Terms, refinement: float) -> Likelihood:
        return _TimeOddsLikelihood(self, terms, refinement)

    def without_effects(self, theta: Array, data: Observations, terms: Terms) -> Terms:
        # A unit without a cause is divided by its mean stretch, and all its rows alike.
        cause = data.cause
        if data.unit is not None:
            of_unit = np.full(data.unit.max() + 1, cause.min())
            np.maximum.at(of_unit, data.unit, cause)
            cause = of_unit[data.unit]
        regression = self.regression(theta, 1)
        shift, tilt = regression.offsets(data.designs)
        chances = np.exp(tilt[:, :-1]) * regression.baseline.cause_probabilities()
        mean = (shift * chances).sum(axis=1) / np.maximum(chances.sum(axis=1), 1e-300)
        own = shift[np.arange(len(data)), cause.clip(0)]
        factor = np.exp(-np.where(cause >= 0, own, mean))[terms.row]
        return replace(terms, time=terms.time * factor, lower=terms.lower * factor)

    def warnings(self, theta: Array, data: Observations) -> list[str]:
        return super().warnings(theta, data) + self._separation(data)

    def _separation(self, data: Observations) -> list[str]:
        """Name the columns of the cause formula that by themselves tell one cause from the rest."""
        known = data.cause >= 0
        design, cause, names = (
            data.designs[known][:, self.covariates.positions(ODDS)],
            data.cause[known],
            set(),
        )
        for j in range(len(data.causes) if design.size and len(data.causes) > 1 else 0):
            own, rest = design[cause == j], design[cause != j]
            apart = (own.max(axis=0) <= rest.min(axis=0)) | (own.min(axis=0) >= rest.max(axis=0))
            names |= {self.covariates.names(ODDS)[k] for k in np.flatnonzero(apart)}
        if not names:
            return []
        return [
            f"Column {listed(sorted(names))} separates the causes, so its odds ratio has no finite "
            "estimate. Remove it from cause_formula, or merge its categories."
        ]

    def remarks(self, theta: Array) -> list[str]:
        return [
            *super().remarks(theta),
            "A time ratio stretches the time to a cause, given that cause. An odds ratio is "
            f"against cause {self.causes[0]!r}.",
        ]


class _TimeOddsLikelihood:
    def __init__(self, family: TimeOddsFamily, terms: Terms, refinement: float) -> None:
        self._family, self._terms = family, terms
        self._columns = family.term_columns(terms)
        self._table = LogTimeTable(
            terms, refinement, lambda u: family.baseline.curves(np.exp(u), refinement)
        )
        ends = [read_times(terms, slice(None), at_lower) for at_lower in (False, True)]
        self._places = [self._table.places(np.log(times)) for times in ends]

    def _forward(self, theta: Array) -> tuple[Array, Callable[[], Array]]:
        family, terms, spacing = self._family, self._terms, self._table.spacing
        time_effects, odds_effects, hazard_effects = family.effects(theta)
        outcomes = terms.n_causes + family.has_cure
        shift, odds = (
            time_effects.T @ self._columns[0],
            odds_effects.T[:outcomes] @ self._columns[1],
        )
        moved = shift / spacing
        first, curves = self._table.covering(
            (self._places[1] - moved.max(axis=0)).min(), (self._places[0] - moved.min(axis=0)).max()
        )
        if curves is None:
            return np.full(len(terms), -np.inf), lambda: np.zeros(len(theta))
        logs, pull_back = curves(family.split(theta)[0])
        log_chances = np.logaddexp(logs[TAIL, :, 0], logs[INCIDENCE, :, 0])
        odds -= odds.max(axis=0)
        chances = np.exp(odds + log_chances[:, None])
        total = chances.sum(axis=0)
        tilt = odds - np.log(total)
        coefficients = interpolation.polynomials(np.maximum(logs, -1e100))
        d_coefficients = np.zeros_like(coefficients)
        d_shift, d_tilt = np.zeros_like(shift), np.zeros_like(tilt)

        def read(curve: int, cause: int, span: slice, at_lower: bool) -> tuple[Array, Pull]:
            clock = min(cause, terms.n_causes - 1)  # cure is constant, on any cause's clock
            places = self._places[at_lower][span] - moved[clock, span] - first
            values, slopes = np.empty((2, len(places)))
            interpolation.evaluate(coefficients[curve, cause], places, values, slopes)
            if curve == DENSITY:
                values -= shift[cause, span]
                slopes += spacing

            def pull(outer: Array) -> None:
                interpolation.accumulate(d_coefficients[curve, cause], places, outer)
                d_shift[clock, span] -= outer * slopes
                d_tilt[cause, span] += outer

            return values + tilt[cause, span], pull

        def gradient() -> Array:
            expected = chances * (terms.signed_weight / total)
            outer = interpolation.polynomials_adjoint(d_coefficients)
            for curve in (TAIL, INCIDENCE):
                outer[curve, :, 0] -= expected.sum(axis=1) * np.exp(logs[curve, :, 0] - log_chances)
            d_time = summed_over_rows(self._columns[0], d_shift) / spacing
            d_odds = np.zeros_like(odds_effects)
            d_odds[:, :outcomes] = summed_over_rows(self._columns[1], d_tilt - expected)
            d_effects = family.effects_gradient([d_time, d_odds, hazard_effects])
            return np.append(pull_back(outer), d_effects)

        return term_logs(terms, read, family.has_cure), gradient

    @np.errstate(all="ignore")
    def term_logs(self, theta: Array) -> Array:
        return self._forward(theta)[0]

    @np.errstate(all="ignore")
    def __call__(self, theta: Array) -> tuple[float, Array]:
        logs, gradient = self._forward(theta)
        return total_of(self._terms, logs), gradient()
