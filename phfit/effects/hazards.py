"""Effects on the cause-specific hazards of any family: see ``hazards.regression``."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial import legendre, polynomial

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.effects import interpolation
from phfit.effects.family import EffectsFamily, LogTimeTable, summed_over_rows
from phfit.hazards.family import CUMULATIVE, RATE, HazardFamily, HazardTerms
from phfit.hazards.model import TabulatedHazards
from phfit.hazards.regression import ConstantRatios, HazardRegression
from phfit.models.curves import Curves, Likelihood, Pullback
from phfit.models.family import Baseline
from phfit.models.likelihood import total_of
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.terms.base import HAZARD, TIME

_NODES, _WEIGHTS = legendre.leggauss(3)
_POWERS = polynomial.polyvander(_NODES / 2, 2 * interpolation.MARGIN - 1).T  # [power, node]
_LEAD = 120  # cells before the table at refinement 1, by which its start is forgotten


def hazard_curves(family: Baseline, log_times: Array, refinement: float) -> Curves:
    """Any family's hazards on a uniform grid in log time.

    log g_j is the log subdensity, plus log t, less the log survival. It is interpolated within each
    cell and integrated there, and H_j is the running sum. That starts well before the grid, from
    F_j / sqrt(S), which errs by the cube of what has failed by then.
    """
    if isinstance(family, HazardFamily):
        return family.hazard_curves(log_times)
    spacing, margin, count = log_times[1] - log_times[0], interpolation.MARGIN, len(family.causes)
    lead, start = int(_LEAD * refinement), margin - 1
    u = log_times[0] + spacing * np.arange(-lead - start, len(log_times) + margin - 1)
    curves, kept = family.curves(np.exp(u), refinement), slice(lead + start, 1 - margin)

    def evaluate(theta: Array) -> tuple[Array, Pullback]:
        logs, pull_back = curves(theta)
        survival = np.logaddexp.reduce(logs[TAIL], axis=0)
        unbounded = logs[DENSITY, :count] + u - survival
        rate = np.clip(unbounded, -700, 300)
        parts = np.exp(interpolation.polynomials(rate) @ _POWERS) * (_WEIGHTS * spacing / 2)
        first = np.exp(logs[INCIDENCE, :count, start] - survival[start] / 2) + 1e-300
        hazard = np.cumsum(np.column_stack([first, parts.sum(axis=2)]), axis=1)

        def pull(outer: Array) -> Array:
            d_hazard = np.pad(outer[CUMULATIVE], ((0, 0), (lead, 0))) / hazard
            d_steps = np.cumsum(d_hazard[:, ::-1], axis=1)[:, ::-1]
            d_rate = interpolation.polynomials_adjoint((d_steps[:, 1:, None] * parts) @ _POWERS.T)
            d_rate[:, kept] += outer[RATE]
            d_rate *= rate == unbounded
            d_logs, d_survival = np.zeros_like(logs), -d_rate.sum(axis=0)
            d_logs[DENSITY, :count], d_logs[INCIDENCE, :count, start] = (
                d_rate,
                d_steps[:, 0] * first,
            )
            d_survival[start] -= d_steps[:, 0] @ first / 2
            d_logs[TAIL] = d_survival * np.exp(logs[TAIL] - survival)
            return pull_back(d_logs)

        return np.stack([rate[:, kept], np.log(hazard[:, lead:])]), pull

    return evaluate


class HazardEffectsFamily(EffectsFamily):
    """Hazard ratios on any baseline, and time ratios too on one that is given by its hazards."""

    kind = "hazards"

    def regression(self, theta: Array, refinement: float | None = None) -> HazardRegression:
        own, baseline = self.split(theta)[0], self.baseline
        time, _, effects = self.design_effects(theta)
        model, ratios = baseline.quick_model(own, refinement), ConstantRatios(effects)
        if isinstance(baseline, HazardFamily):
            unit_model = partial(baseline.unit_model, own)
            return HazardRegression(model, baseline.hazards(own), time, ratios, unit_model)
        hazards = TabulatedHazards(model, self.typical_time, baseline.has_grid)
        return HazardRegression(model, hazards, time, ratios)

    def log_likelihood(self, terms: Terms, refinement: float) -> Likelihood:
        return _HazardEffectsLikelihood(self, terms, refinement)

    def without_effects(self, theta: Array, data: Observations, terms: Terms) -> Terms:
        # Each time moves to where the baseline has the cumulative hazard that its unit had.
        regression, rows = self.regression(theta, 1), data.designs[np.asarray(terms.row)]
        grid = np.linspace(np.log(terms.span()[0]) - 5, np.log(terms.span()[1]) + 1, 400)
        levels = np.logaddexp.reduce(regression.hazards(grid)[1], axis=1)
        levels = np.maximum.accumulate(levels) + 1e-6 * grid  # so that a plateau has an inverse

        def moved(times: Array) -> Array:
            own = -regression.log_survival(times[:, None], rows)[:, 0]
            own = np.log(np.maximum(own, 1e-300)) + 1e-6 * np.log(np.maximum(times, 1e-300))
            return np.exp(np.interp(own, levels, grid))

        time = moved(terms.time)
        lower = np.minimum(moved(terms.lower), time * (1 - 1e-3)) * (terms.lower > 0)
        return replace(terms, time=time, lower=lower)

    def remarks(self, theta: Array) -> list[str]:
        found = super().remarks(theta)
        if TIME in self.covariates.roles:
            found.append("A time ratio stretches the latent time to a cause.")
        if HAZARD in self.covariates.roles:
            found.append(
                "A hazard ratio multiplies the rate of a cause among the units still at risk. Its "
                "effect on that cause's incidence also depends on the other causes."
            )
        return found


class _HazardEffectsLikelihood:
    def __init__(self, family: HazardEffectsFamily, terms: Terms, refinement: float) -> None:
        self._family, self._terms = family, terms
        self._points = points = HazardTerms(terms, refinement)
        self._columns = family.term_columns(terms)[::2]
        self._table = LogTimeTable(
            terms, refinement, lambda u: hazard_curves(family.baseline, u, refinement)
        )
        self._places = self._table.places(points.log_times)
        self._term = None if len(points.term) == len(terms) else points.term

    def _at_points(self, effects: Array, columns: Array) -> Array:
        by_term = effects.T @ columns
        return by_term if self._term is None else by_term[:, self._term]

    def _in_effects(self, columns: Array, outer: Array) -> Array:
        if self._term is not None and len(columns):
            outer = np.array([np.bincount(self._term, row, len(self._terms)) for row in outer])
        return summed_over_rows(columns, outer[:, : len(self._terms)])

    @np.errstate(all="ignore")
    def _evaluate(self, theta: Array, backward: bool) -> tuple[Array, Array]:
        family, points, spacing = self._family, self._points, self._table.spacing
        (time, odds, ratios), count = family.effects(theta), len(family.causes)
        places = self._places[None]
        if len(time):
            places = places - self._at_points(time / spacing, self._columns[0])
        first, curves = self._table.covering(places.min(), places.max())
        if curves is None:
            return np.full(len(self._terms), -np.inf), np.zeros(len(theta))
        places = np.broadcast_to(places - first, (count, places.shape[1]))
        table, pull_back = curves(family.split(theta)[0])
        coefficients = interpolation.polynomials(np.maximum(table, -1e100))
        ratio, sizes = self._at_points(ratios, self._columns[1]), (points.n_rates, places.shape[1])
        values, slopes = ([np.empty((count, size)) for size in sizes] for _ in range(2))
        for curve, size in enumerate(sizes):
            for j in range(count):
                row = coefficients[curve, j], places[j, :size], values[curve][j], slopes[curve][j]
                interpolation.evaluate(*row)
            values[curve] += ratio[:, :size]
        logs, *outer = points.evaluate(*values)
        if not backward:
            return logs, np.empty(0)
        d_coefficients, d_time = np.zeros_like(coefficients), time
        for curve, size in enumerate(sizes):
            for j in range(count):
                interpolation.accumulate(
                    d_coefficients[curve, j], places[j, :size], outer[curve][j]
                )
        if len(time):
            d_shift = -outer[CUMULATIVE] * slopes[CUMULATIVE]
            d_shift[:, : points.n_rates] -= outer[RATE] * slopes[RATE]
            d_time = self._in_effects(self._columns[0], d_shift) / spacing
        outer[CUMULATIVE][:, : points.n_rates] += outer[RATE]
        d_ratios = self._in_effects(self._columns[1], outer[CUMULATIVE])
        d_baseline = pull_back(interpolation.polynomials_adjoint(d_coefficients))
        return logs, np.append(d_baseline, family.effects_gradient([d_time, odds, d_ratios]))

    def term_logs(self, theta: Array) -> Array:
        return self._evaluate(theta, False)[0]

    def __call__(self, theta: Array) -> tuple[float, Array]:
        logs, gradient = self._evaluate(theta, True)
        with np.errstate(all="ignore"):
            return total_of(self._terms, logs), gradient
