"""Quantiles and the mean of a life, with limits from the fit's covariance alone."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._text import listed
from phfit._types import Array
from phfit.cure.family import CURE_FRACTION
from phfit.data.cohort import Cohort
from phfit.inference import bands
from phfit.models.checks import checked_array
from phfit.models.regression import Regression, Request
from phfit.parametric.result import FitResult, combined
from phfit.reliability.crossing import first_times, first_times_near
from phfit.reliability.hazard_limits import HazardBand, log_times_reaching
from phfit.results.model_result import few_for_errors, for_errors
from phfit.results.observed import observed_curves
from phfit.results.requests import query
from phfit.results.result import Result

TOTAL = "all"

_LOGITS = np.append(np.arange(-14, -5, 0.75), np.arange(-5, 9.1, 0.25))  # of the share of failures
_EVEN_TIMES = 24
_PIVOTS = 16
_BOUNDLESS = 1e9  # a limit so many times its estimate is as good as none
_INCIDENCE = "cumulative_incidence"
_UNITS_ON_GRID = 500

Units = Request | Cohort


def cause_labels(result: FitResult) -> Array:
    """The causes, and last the total."""
    if TOTAL in (causes := result.description.causes):
        raise ModelError(f"A cause is labelled {TOTAL!r}, which here means the total. Rename it.")
    return pd.Series([*causes, TOTAL], dtype=object).to_numpy()


def at_means(result: FitResult) -> Array:
    """A unit at the covariates' means."""
    return np.zeros((1, 0 if result.covariates is None else result.covariates.width))


def cure_limits_of(result: FitResult) -> tuple[float, float] | None:
    """The 95% limits of the cure fraction, if the fit has one. Missing ones are 0 and 1."""
    if CURE_FRACTION not in result.summary.index:
        return None
    lower, upper = result.summary.loc[[CURE_FRACTION], ["lower", "upper"]].to_numpy()[0]
    return float(np.nan_to_num(lower)), float(np.nan_to_num(upper, nan=1))


def _hazard_of(chances: Array) -> Array:
    return -np.log1p(-np.clip(chances, 1e-300, 1 - 1e-16))


def _sample(units: Units, most: int) -> Units:
    if isinstance(units, Cohort):
        return units.thinned(most) if len(units.weights) > most else units
    return for_errors(units, most)


class LifeCurves:
    """The incidences of one unit or population, and last their total, with limits at all times.

    The grid of times depends on the fit alone, so no limit depends on what else is asked for.
    Estimates are of all the units. The grid needs only many of them, and the errors only a few.
    """

    def __init__(self, result: FitResult, units: Units) -> None:
        self._result, self._units = result, units
        self._many, self._few = (
            _sample(units, n) for n in (_UNITS_ON_GRID, few_for_errors(units.designs))
        )
        self._quick = combined(result.components, quick=True)
        self._is_discrete = result.model.is_discrete
        self._at_edges: dict[float, list[Array]] = {}

    def _read(self, model: Regression, kind: str, times: Array, units: Units) -> Array:
        if isinstance(units, Cohort):
            return observed_curves(model, units, kind, times)
        return model.curves(units._replace(kind=kind, times=times))[0]

    def hazards(self, model: Regression, times: Array, units: Units | None = None) -> Array:
        """-log(1 - F) by time and column, for all the units or for some that stand for them."""
        units = self._units if units is None else units
        chances = self._read(model, _INCIDENCE, times, units)
        total = _hazard_of(chances.sum(axis=1))
        if (late := total > 10).any():
            left = self._read(model, "survival", times[late], units)[:, 0]
            total[late] = -np.log(np.maximum(left, 1e-300))
        return np.column_stack([total if chances.shape[1] == 1 else _hazard_of(chances), total])

    def _final_of(self, units: Units) -> Array:
        """The chances of ever failing."""
        chances = self._read(self._quick, _INCIDENCE, np.array([np.inf]), units)[0]
        if not self._result.model.cure_fraction:
            return np.append(chances / chances.sum(), 1)
        return np.append(chances, chances.sum())

    @cached_property
    def _final(self) -> Array:
        return self._final_of(self._many)

    @cached_property
    def _times(self) -> Array:
        """Times spread over the failures' quantiles, and evenly in log time between."""
        since, final = float(self._units.since), self._final_of(self._few)[-1]

        def logits(u: Array) -> Array:
            failed = self._read(self._quick, _INCIDENCE, since + np.exp(u), self._few)
            share = np.clip(failed.sum(axis=1) / final, 1e-300, 1 - 1e-16)
            return np.log(share) - np.log1p(-share)

        u = np.log(self._result.description.last_time) + np.arange(-8, 0.6, 0.25)
        found, step = logits(u), 0.25
        while found[0] > _LOGITS[0] and u[0] > -600:
            more, step = u[0] - step * np.arange(8, 0, -1), 2 * step
            u, found = np.append(more, u), np.append(logits(more), found)
        step = 0.25
        while found[-1] < _LOGITS[-1] and u[-1] < 500:
            more, step = u[-1] + step * np.arange(1, 5), 1.5 * step
            u, found = np.append(u, more), np.append(found, logits(more))
        for _ in range(2):  # the second pass resolves a narrow law
            marks = np.interp(_LOGITS, np.maximum.accumulate(found), u)
            u = np.unique(np.append(marks, np.linspace(marks[0], marks[-1], _EVEN_TIMES)).round(6))
            found = logits(u)
        if self._result.edges(0.95):  # a limit may lie within the data, and the estimate far off
            start = np.log(self._result.description.last_time) - 8
            u = np.append(u, np.linspace(start, max(start + 12, u[0]), 100))
        times = since + np.exp(u)
        return np.union1d(np.ceil(times), [1, 2]) if self._is_discrete else np.unique(times)

    @cached_property
    def _on_grid(self) -> Array:
        return np.maximum.accumulate(self.hazards(self._quick, self._times, self._many))

    @cached_property
    def _areas(self) -> Array:
        """The weights with which the survival at the times sums to the mean life."""
        edges = np.concatenate([[0], (self._times[1:] + self._times[:-1]) / 2, self._times[-1:]])
        return np.diff(edges)

    @cached_property
    def _errors(self) -> tuple[list[HazardBand], Array, float]:
        """The columns' bands, the final chances' errors, and the mean's: in one pass."""
        times, hazards = self._times, self._on_grid
        seen = max(int(np.searchsorted(times, self._result.description.last_time, "right")), 1)
        early = np.searchsorted(hazards[:, -1], min(hazards[seen - 1, -1] / 30, 0.1))
        pivots = np.unique(np.linspace(early, min(seen, len(times) - 1), _PIVOTS).astype(int))
        to_mean = self._areas * hazards[:, -1] * np.exp(-hazards[:, -1])

        def of_model(model: Regression) -> Array:
            return self.hazards(model, np.append(times, np.inf), self._few)

        is_whole = self._few is self._units
        read = of_model if is_whole else self._result.rough(of_model)
        of_few = hazards if is_whole else read(self._quick)[:-1]

        def statistic(model: Regression) -> Array:
            found = read(model)
            relative = found[:-1] / of_few
            rises = relative - np.pad(relative[pivots, None], ((1, 0), (0, 0), (0, 0)))
            final = -np.expm1(-found[-1])
            final[:-1] /= final[-1] if self._is_given_failure else 1
            return np.concatenate([rises.ravel(), final, [to_mean @ relative[:, -1]]])

        errors, count = self._result.standard_errors(statistic), hazards.shape[1]
        own, *of_rises = errors[: -count - 1].reshape(-1, *hazards.shape)
        found = [
            HazardBand(
                np.log(times), np.log(hazards[:, j]), own[:, j], of_rises[k][:, j], pivots[k]
            )
            for j, k in enumerate(own[pivots].argmin(axis=0))
        ]
        return found, errors[-count - 1 : -1], float(errors[-1])

    def _limits(self, column: int, level: float, narrowing: float = 1.0) -> list[Array]:
        """The lower and upper limits of a column's log hazard, on the grid."""
        band = self._errors[0][column]
        limits = list(band.limits(narrowing * band.multiplier(level)))
        if level not in self._at_edges:
            edges = self._result.edges(level)
            self._at_edges[level] = [
                np.log(self.hazards(edge, self._times, self._many)) for edge in edges
            ]
        if not (logs := [own[:, column] for own in self._at_edges[level]]):
            return limits
        found = bands.widened(band.values, limits, logs, in_logs=True)
        lower, upper = np.clip(found, -700, 700)
        return [np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]]

    def band(self, times: Array, level: float) -> tuple[Array, Array]:
        """The limits of the chances at positive times, by time and column."""
        arms = [
            [np.interp(np.log(times), band.log_times, limit - band.values) for limit in limits]
            for column, band in enumerate(self._errors[0])
            for limits in [self._limits(column, level)]
        ]
        factors = np.exp(np.minimum(np.transpose(arms, (1, 2, 0)), 600))
        lower, upper = -np.expm1(-self.hazards(self._result.regression, times) * factors)
        return lower, upper

    def quantiles(self, shares: Array, column: int | Array) -> Array:
        """The first times at which some shares are reached, in one column or in one for each."""
        final = self._final
        if (np.abs(shares - final[column]) < 0.1).any() and self._many is not self._units:
            final = self._final_of(self._units)
        found, reached = np.full(shares.shape, np.inf), shares < final[column]
        targets = np.log(_hazard_of(shares[reached]))
        columns = np.broadcast_to(column, shares.shape)[reached]

        def excess(times: Array, rows: Array) -> Array:
            hazards = self.hazards(self._result.regression, times)
            return np.log(hazards[np.arange(len(rows)), columns[rows]]) - targets[rows]

        if reached.any():
            logs, grid = np.log(self._on_grid), np.log(self._times)
            guess = [np.interp(x, logs[:, j], grid) for x, j in zip(targets, columns, strict=True)]
            search = first_times if self._many is self._units else first_times_near
            found[reached] = search(excess, np.exp(guess))
        return np.round(found) if self._is_discrete else found

    def quantile_limits(
        self, shares: Array, estimates: Array, column: int, level: float
    ) -> tuple[Array, Array]:
        """The times between which the band holds each share."""
        band, targets = self._errors[0][column], np.log(_hazard_of(shares))
        lower, upper = self._limits(column, level)
        earliest, central, latest = (
            log_times_reaching(band.log_times, curve, targets, self._final[column] == 1)
            for curve in (upper, band.values, lower)
        )
        with np.errstate(all="ignore"):
            # Reading between the grid's times errs alike for the estimate and for its limits.
            slip = np.log(estimates) - central
            slip = np.where(np.abs(slip) < (0 if self._is_discrete else 0.1), slip, 0)
            first, last = np.exp([earliest + slip, latest + slip])
        if self._is_discrete:
            first, last = np.ceil([first, last])
        return np.minimum(first, estimates), np.maximum(last, estimates)

    @property
    def _is_given_failure(self) -> bool:
        """Whether the final chances' errors are of the causes' shares among those that fail."""
        return cure_limits_of(self._result) is not None

    def final_limits(self, estimates: Array, level: float) -> Sequence[Array]:
        """The limits of each cause's chance of ever striking.

        With cure it is the product of the chance of failing, whose limits are the summary's, and
        the cause's share. Their relative arms are combined as standard errors would be.
        """
        errors, failing = self._errors[1][:-1], estimates.sum()
        if (cure := cure_limits_of(self._result)) is None:
            limits = np.array(bands.probability_limits(estimates, errors, level))
        else:
            shares, ends = estimates / failing, 1 - np.array(cure)[::-1, None]
            of_shares = np.array(bands.probability_limits(shares, errors, level))
            with np.errstate(all="ignore"):
                arms = np.hypot(np.log(of_shares / shares), np.log(ends / failing))
                limits = np.fmin(estimates * np.exp(arms * [[-1], [1]]), of_shares[1] * ends[1])
            limits[0] = np.fmin(limits[0], estimates)
        edges = [
            self._read(x, _INCIDENCE, np.array([np.inf]), self._many)[0]
            for x in self._result.edges(level)
        ]
        return list(np.clip(bands.widened(estimates, list(limits), edges), 0, 1))

    def _least_area(self, level: float) -> float:
        """A lower limit of the mean that rests on no tail: the area within the follow-up."""
        times, last = self._times, self._result.description.last_time
        survival = np.exp(-np.exp(np.minimum(self._limits(-1, level)[1], 600)))
        return float(np.diff(np.minimum(times, last), prepend=0) @ survival)

    def mean_limits(self, estimate: float, level: float) -> tuple[float, float]:
        """The areas under the survival's limits.

        No curve need lie on a limit at all times at once, so the band is first narrowed by the
        share that makes this the delta method's interval when there are many failures.
        """
        least_cure, most_cure = cure_limits_of(self._result) or (0.0, 0.0)
        if self._final[-1] < 1:  # the mean is finite only if no unit is cured
            return estimate if least_cure else self._least_area(level), estimate
        band, error = self._errors[0][-1], self._errors[2]
        slopes = self._areas * np.exp(band.values - np.exp(band.values))
        narrowing = np.fmin(error / max(float(slopes @ band.errors), 1e-300), 1)
        lower, upper = self._limits(-1, level, narrowing)
        least, area, most = (_mean_life(band.log_times, z) for z in (upper, band.values, lower))
        if not np.isfinite(area) or lower[-1] == -700:
            return min(least, estimate), np.inf
        # A flexible model's band says little far out, where few units are left to move the mean.
        longest = np.exp(min(bands.LONGEST_ARM * band.multiplier(level) * error / area, 600))
        factor = min(most / area, longest)
        is_bounded = factor < _BOUNDLESS and not most_cure
        return estimate * least / area, estimate * factor if is_bounded else np.inf


class NetCurves(LifeCurves):
    """Each cause as if it acted alone: with its own cumulative hazard."""

    def hazards(self, model: Regression, times: Array, units: Units | None = None) -> Array:
        grid = np.union1d(times, self._times)
        found = super().hazards(model, grid, units)
        # The total's rise in each short step is shared out as the failures in it are.
        gains = np.maximum(np.diff(-np.expm1(-found[:, :-1]), axis=0, prepend=0), 1e-300)
        rises = np.maximum(np.diff(found[:, -1:], axis=0, prepend=0), 1e-300)
        found[:, :-1] = np.cumsum(rises * (gains / gains.sum(axis=1, keepdims=True)), axis=0)
        return found[np.searchsorted(grid, times)]


def _mean_life(log_times: Array, log_hazards: Array) -> float:
    """The area under exp(-exp(z)), where z goes on as a line in log time."""
    further = np.geomspace(1e-3, 100, 200)
    slope = (log_hazards[-1] - log_hazards[-2]) / (log_times[-1] - log_times[-2])
    u = np.append(log_times, log_times[-1] + further)
    z = np.append(log_hazards, log_hazards[-1] + slope * further)
    survival, times = np.exp(-np.exp(np.minimum(z, 600))), np.exp(u)
    area = float(times[0] + np.diff(times) @ (survival[1:] + survival[:-1]) / 2)
    return area if times[-1] * survival[-1] < 1e-6 * area else np.inf


def _shares(q: ArrayLike) -> Array:
    shares = np.atleast_1d(checked_array(q, "q"))
    if shares.ndim > 1 or not len(shares) or not ((shares > 0) & (shares < 1)).all():
        raise ModelError(
            f"q must be shares between 0 and 1, such as 0.1 for the B10 life; got {listed(shares)}."
        )
    return shares


def _single_curves(request: Request) -> list[Request]:
    """The request of a population, or one for each unit."""
    if request.weights is not None:
        if np.ndim(request.since):
            raise DataError("The quantiles of a population take one age in given_survival_to.")
        return [request]
    ages = np.broadcast_to(request.since, len(request.designs)).tolist()
    return [
        request._replace(designs=request.designs[row : row + 1], since=age)
        for row, age in enumerate(ages)
    ]


def life_quantiles(
    result: FitResult,
    q: ArrayLike,
    X: object,
    level: float,
    average: bool | ArrayLike,
    given_survival_to: ArrayLike,
) -> pd.DataFrame:
    """The table of quantiles by cause and in all, with limits."""
    shares, level = _shares(q), bands.checked_level(level)
    request, rows = query(result, "cumulative_incidence", [], X, average, given_survival_to)
    labels, tables = cause_labels(result), []
    for own in _single_curves(request):
        curves = LifeCurves(result, own)
        found = np.empty((3, len(shares), len(labels)))
        found[0] = curves.quantiles(*np.broadcast_arrays(shares[:, None], range(len(labels))))
        for j in range(len(labels)):
            found[1:, :, j] = curves.quantile_limits(shares, found[0, :, j], j, level)
        table = {"q": np.repeat(shares, len(labels)), "cause": np.tile(labels, len(shares))}
        figures = zip(("estimate", "lower", "upper"), found.reshape(3, -1), strict=True)
        tables.append(pd.DataFrame(table | dict(figures)))
    frame = pd.concat(tables, ignore_index=True)
    frame["extrapolated"] = frame["estimate"] > result.description.last_time
    if rows is not None:
        frame.insert(0, "row", np.repeat(rows, len(tables[0])))
    return frame


def _life_limits(result: FitResult, estimates: Array) -> Array:
    """The limits of the mean, the median and the final probabilities."""
    curves = LifeCurves(result, Request(_INCIDENCE, np.empty(0), at_means(result)))
    median = curves.quantile_limits(np.array([0.5]), estimates[1:2], -1, 0.95)
    mean, final = curves.mean_limits(estimates[0], 0.95), curves.final_limits(estimates[2:], 0.95)
    return np.column_stack([mean, median, np.array(final)])


def life_summary(result: Result) -> pd.DataFrame:
    """The mean and median life and the final probabilities, with limits where there are any."""
    model, last = result.model, result.description.last_time
    median = model.quantile(0.5)
    rows = {"mean life": (model.mean(), True), "median life": (median, median > last)}
    is_open = len(model.causes) > 1 or bool(model.survival(last)[0] > 0.01)
    for cause, chance in zip(model.causes, model.cause_probabilities(), strict=True):
        rows[f"final probability of {cause}"] = (chance, is_open or chance < 1)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "extrapolated"])
    lower, upper = np.full((2, len(table)), np.nan)
    if isinstance(result, FitResult):
        lower, upper = _life_limits(result, table["estimate"].to_numpy())
    return table.assign(lower=lower, upper=upper)[["estimate", "lower", "upper", "extrapolated"]]
