"""Observed against predicted risk at a horizon, from observations and one prediction for each.

Each row gets a pseudo-value: its outcome if nothing is censored, and otherwise a number with the
same mean. The curve is a logistic regression of those on a spline in the predictions' log odds.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit, logit, ndtr, ndtri

from phfit._errors import DataError
from phfit._text import amount, counted
from phfit._types import Array, Label
from phfit.data.observations import Observations
from phfit.inference.bands import normal_quantile, probability_limits
from phfit.nonparametric.reference import product_limit
from phfit.plotting.calibration import plot_calibration
from phfit.plotting.style import Colours, PlotOptions
from phfit.results.text import as_text, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGE = 1e-6  # how near to 0 and 1 a prediction is taken to come
_PRIOR = 1 / 5**2  # the precision of the curve's log odds; it matters only where nothing happened
_MOST_STRATA, _UNITS_IN_STRATUM, _LEFT_IN_STRATUM = 10, 100, 10
_FEW_EVENTS = 20


@dataclass(frozen=True)
class Calibration:
    """How a model's predicted risks compare with what happened. `phfit.calibration` makes one.

    Attributes
    ----------
    time, cause, level
        The horizon, the cause, and the level of all limits.
    summary : pandas.DataFrame
        The estimate, lower and upper limit of the ``observed`` risk, the ``expected`` (the mean
        prediction), their ``ratio``, and the ``slope`` of the observed log odds on the predicted.
        The last two are ideally 1. A slope below 1 means that the predictions are too extreme.
    curve : pandas.DataFrame
        At each ``predicted`` risk from the 1st to the 99th percentile, the smoothed ``observed``
        one, with its pointwise ``lower`` and ``upper`` limits.
    groups : pandas.DataFrame
        The same columns without smoothing, and ``units``, for up to ten groups of about equal size.
    mean_error : float
        The units' mean distance between the curve and their prediction, also called the integrated
        calibration index. Chance alone makes it positive.
    p_value : float
        Of the hypothesis that the true curve is the diagonal.
    warnings : tuple of str
    """

    time: float
    cause: Label
    level: float
    summary: pd.DataFrame
    curve: pd.DataFrame = field(repr=False)
    groups: pd.DataFrame = field(repr=False)
    mean_error: float
    p_value: float
    warnings: tuple[str, ...] = ()

    @property
    def observed(self) -> float:
        """The risk in these rows, by Aalen and Johansen's estimate."""
        return float(self.summary["estimate"]["observed"])

    @property
    def expected(self) -> float:
        """The mean of the predicted risks."""
        return float(self.summary["estimate"]["expected"])

    @property
    def ratio(self) -> float:
        """Observed over expected. Above 1, the model predicts too little risk."""
        return float(self.summary["estimate"]["ratio"])

    def __str__(self) -> str:
        test = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.2g}"
        closing = [
            f"The curve is on average {self.mean_error:.3f} from the predictions ({test} if they "
            "are right).",
            *(f"Warning: {message}" for message in self.warnings),
        ]
        title = f"Calibration for cause {self.cause} by time {self.time:g}, {self.level:.0%} limits"
        return "\n".join([title, as_text(self.summary.round(3)), *wrapped(closing)])

    def plot(
        self, ax: "Axes | None" = None, *, color: Colours | None = None, label: str | None = None
    ) -> "Axes":
        """Draw the curve with its band, the groups, and the diagonal on which both should lie.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Several models may share one.
        color, label : str, optional
            This model's colour, and its name in the legend.

        Returns
        -------
        matplotlib Axes
        """
        options = PlotOptions(color, label)
        return plot_calibration(
            self.curve, self.groups, self.cause, self.time, self.level, ax, options
        )


def pseudo_values(data: Observations, cause: int, horizon: float) -> Array:
    """The Aalen-Johansen incidence, plus each row's influence on it."""
    found = product_limit(data)
    if not (count := np.searchsorted(found.times, horizon, "right")):
        return np.zeros(len(data))
    at_risk, events, incidence = (
        x[:count] for x in (found.at_risk, found.events, found.incidence[:, cause])
    )
    left = at_risk - events.sum(axis=1)
    # A failure of the cause adds to the incidence, and any failure takes from all later gains.
    gain = np.append(1, found.survival[: count - 1]) / at_risk
    loss = (incidence[-1] - incidence) / np.where(left > 0, left, 1)
    expected = np.cumsum((gain * events[:, cause] - loss * events.sum(axis=1)) / at_risk)
    last = np.minimum(np.searchsorted(found.times, data.upper), count - 1)
    own = (data.upper <= horizon) * (
        (data.cause == cause) * gain[last] - data.is_event * loss[last]
    )
    return incidence[-1] + data.weight.sum() * (own - expected[last])


class _Sample:
    """Predicted risks, with the weights and the independent groups of their rows."""

    def __init__(self, data: Observations, risk: Array) -> None:
        self.risk, self.log_odds = risk, logit(np.clip(risk, _EDGE, 1 - _EDGE))
        self.weight = data.weight
        self._group, self._copies = data.independent_groups()
        self._order = np.argsort(risk)

    def quantiles(self, shares: Array) -> Array:
        """Of the risks."""
        passed = np.cumsum(self.weight[self._order])
        return self.risk[self._order[np.searchsorted(passed, (shares - 1e-9) * passed[-1])]]

    def split(self, count: int, spread: float = 1) -> list[Array]:
        """The rows of up to ``count`` groups by risk. Equal risks stay together.

        A ``spread`` above 1 makes the outer groups, whose risks differ most, the smaller.
        """
        shares = ndtr(spread * ndtri(np.arange(1, count) / count))
        part = np.searchsorted(self.quantiles(shares), self.risk)
        return [np.flatnonzero(part == k) for k in np.unique(part)]

    def products(self, columns: Array) -> Array:
        """The sandwich covariance of the weighted sums of columns whose mean is 0."""
        totals = np.array([np.bincount(self._group, self.weight * each) for each in columns.T])
        return totals / self._copies @ totals.T

    def error(self, deviations: Array) -> float:
        """The standard error of a mean."""
        return float(np.sqrt(self.products(deviations[:, None])[0, 0]) / self.weight.sum())


def _stratified_values(data: Observations, sample: _Sample, cause: int, horizon: float) -> Array:
    """Pseudo-values within groups of like risk, so that censoring may differ between those."""
    is_left, is_lost = data.upper >= horizon, (data.upper < horizon) & ~data.is_event

    def is_followed(rows: Array) -> bool:
        left, lost = (float(sample.weight[rows] @ each[rows]) for each in (is_left, is_lost))
        return left >= min(_LEFT_IN_STRATUM, lost) - 1e-9

    values = np.empty(len(data))
    most = min(_MOST_STRATA, int(sample.weight.sum() / _UNITS_IN_STRATUM + 1e-9))
    splits = (sample.split(count, 1.5) for count in range(most, 1, -1))
    for rows in next((x for x in splits if all(map(is_followed, x))), sample.split(1)):
        values[rows] = pseudo_values(data.take(rows), cause, horizon)
    return values


class _Departure(NamedTuple):
    """How far the observed log odds are from the predicted, in terms of a basis."""

    coefficients: Array
    covariances: Array  # the sandwich, and a floor that holds where events are too few for one

    @classmethod
    def of(cls, sample: _Sample, values: Array, basis: Array) -> "_Departure":
        def objective(at: Array) -> float:
            linear = sample.log_odds + basis @ at
            return (
                sample.weight @ (values * linear - np.logaddexp(0, linear)) - _PRIOR * at @ at / 2
            )

        at, prior = np.zeros(basis.shape[1]), _PRIOR * np.eye(basis.shape[1])
        for _ in range(100):
            mean = expit(sample.log_odds + basis @ at)
            inverse = np.linalg.inv((basis.T * (sample.weight * mean * (1 - mean))) @ basis + prior)
            step = inverse @ (sample.weight * (values - mean) @ basis - prior @ at)
            if np.abs(step).max() < 1e-7:
                break
            least = (value := objective(at)) - 1e-12 * abs(value)
            while objective(at + step) < least:
                step /= 2
            at = at + step
        products = sample.products(basis * (values - mean)[:, None]) + prior
        return cls(at, np.array([inverse @ products @ inverse, inverse]))

    def at(self, basis: Array, level: float) -> Array:
        """The estimate, and its lower and upper limits, for each row of a basis."""
        variance = np.einsum("ri,cij,rj->cr", basis, self.covariances, basis).max(axis=0)
        arms = np.outer([0, -1, 1], normal_quantile(level) * np.sqrt(variance))
        return basis @ self.coefficients + arms


def _knots(sample: _Sample, n_events: float) -> Array:
    """Log odds: more where there are more events, but no more than the predictions have values."""
    count = 2 + int(np.searchsorted([40, 150, 1000], n_events))
    edge = 0.1 if count < 4 else 0.05
    if len(knots := np.unique(sample.log_odds.round(6))) <= count:
        return knots
    risks = sample.quantiles(np.linspace(edge, 1 - edge, count))
    found = np.unique(logit(np.clip(risks, _EDGE, 1 - _EDGE)).round(6))
    return found if len(found) > 1 else knots[[0, -1]]


def _natural_spline(knots: Array, points: Array) -> Array:
    """The basis whose coefficients are the values at the knots. It is straight beyond them."""
    if len(knots) == 1:
        return np.ones((len(points), 1))
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(points, knots[0], knots[-1])
    return spline(inside) + (points - inside)[:, None] * spline(inside, 1)


def _p_value(sample: _Sample, values: Array, basis: Array) -> float:
    """The score test of no departure, by the more cautious of the two covariances."""
    risk = expit(sample.log_odds)
    score = sample.weight * (values - risk) @ basis
    binomial = (basis.T * (sample.weight * risk * (1 - risk))) @ basis
    # The sandwich includes the square of the score itself, and so errs on the safe side.
    covariances = sample.products(basis * (values - risk)[:, None]), binomial
    statistic = min(score @ np.linalg.pinv(each, hermitian=True) @ score for each in covariances)
    return float(chdtrc(basis.shape[1], statistic))


def _mean_with_limits(sample: _Sample, values: Array, rows: Array, level: float) -> Array:
    """The mean of some rows' pseudo-values. If none or all failed, the limit is the binomial's."""
    size, deviations = sample.weight[rows].sum(), np.zeros(len(values))
    mean = sample.weight[rows] @ values[rows] / size
    if not 1e-9 < mean < 1 - 1e-9:
        reach = 1 - ((1 - level) / 2) ** (1 / size)
        return np.array([0, 0, reach] if mean < 0.5 else [1, 1 - reach, 1])
    deviations[rows] = (values[rows] - mean) * sample.weight.sum() / size
    return np.array([mean, *probability_limits(mean, np.array(sample.error(deviations)), level)])


def _summary(sample: _Sample, overall: Array, values: Array, level: float) -> pd.DataFrame:
    """From the pseudo-values for the overall risk, and those for the curve."""
    observed = _mean_with_limits(sample, overall, np.arange(len(overall)), level)
    expected = np.average(sample.risk, weights=sample.weight)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = observed / expected
    if 0 < observed[0] < 1 and expected > 0:
        error = sample.error(overall / observed[0] - sample.risk / expected)
        ratio = ratio[0] * np.exp(normal_quantile(level) * error * np.array([0, -1, 1]))
    slope = np.full(3, np.nan)
    if np.ptp(sample.log_odds) > 1e-6 and 0 < observed[0] < 1:
        centred = sample.log_odds - np.average(sample.log_odds, weights=sample.weight)
        spread = np.sqrt(np.average(centred**2, weights=sample.weight))
        line = _Departure.of(sample, values, np.vander(centred / spread, 2))
        slope = 1 + line.at(np.array([[1 / spread, 0]]), level)[:, 0]
    rows = np.array([observed, [expected, np.nan, np.nan], ratio, slope])
    names = ["observed", "expected", "ratio", "slope"]
    return pd.DataFrame(rows, names, ["estimate", "lower", "upper"])


def _overall_values(sample: _Sample, plain: Array, within: Array) -> tuple[Array, list[str]]:
    """The pseudo-values of all rows together, unless those within strata show them to be biased."""
    pooled, stratified = (np.average(each, weights=sample.weight) for each in (plain, within))
    noise = max(sample.error(plain - pooled) / 2, 3 * sample.error(plain - within), 1e-9)
    if abs(pooled - stratified) <= noise:
        return plain, []
    return within, [
        "Censoring depends on the predicted risk, so the observed risk was estimated within groups "
        f"of like risk. It is {stratified:.3g}, where Aalen-Johansen on all rows gives "
        f"{pooled:.3g}."
    ]


def calibrated(
    data: Observations, risk: Array, cause: int, horizon: float, level: float = 0.95
) -> Calibration:
    """Judge each row's predicted ``risk`` of the cause with this code. No warning is raised.

    The rows must be complete, and followed from time 0.
    """
    if unknown := int((~np.isfinite(risk)).sum()):
        raise DataError(f"The fit predicts no risk for {amount(unknown)} of these rows.")
    sample = _Sample(data, risk)
    values = _stratified_values(data, sample, cause, horizon)
    overall, doubts = _overall_values(sample, pseudo_values(data, cause, horizon), values)
    is_case = (data.cause == cause) & (data.upper <= horizon)
    is_control = ~is_case & (data.is_event | (data.upper >= horizon))
    n_events = round(min(sample.weight @ is_case, sample.weight @ is_control), 6)
    if n_events < _FEW_EVENTS:
        doubts.append(
            f"These rows have only {counted(round(n_events), 'unit')} known to have had the rarer "
            "outcome by then, which is too few to judge calibration. The limits are rough."
        )

    knots = _knots(sample, n_events)
    departure = _Departure.of(sample, values, basis := _natural_spline(knots, sample.log_odds))
    low, high = np.clip(sample.quantiles(np.array([0.01, 0.99])), _EDGE, 1 - _EDGE)
    grid = np.linspace(low, high, 100 if len(knots) > 1 and low < high else 1)
    band = expit(logit(grid) + departure.at(_natural_spline(knots, logit(grid)), level))
    distances = np.abs(expit(sample.log_odds + basis @ departure.coefficients) - risk)

    columns, units = ["predicted", "observed", "lower", "upper"], data.in_population().weight
    groups = [
        [
            np.average(risk[rows], weights=data.weight[rows]),
            *_mean_with_limits(sample, values, rows, level),
            units[rows].sum(),
        ]
        for rows in sample.split(int(np.clip(n_events // 10, 3, 10)))
    ]
    return Calibration(
        horizon,
        data.causes[cause],
        level,
        _summary(sample, overall, values, level),
        pd.DataFrame(np.column_stack([grid, *band]), columns=columns),
        pd.DataFrame(groups, columns=[*columns, "units"]),
        float(np.average(distances, weights=data.weight)),
        _p_value(sample, values, basis),
        tuple(doubts),
    )
