"""A parametric fit's comparison of the values of one covariate, over a population."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._text import folded, listed
from phfit._types import Array, Label, Seed
from phfit.data.designs import representative_rows
from phfit.data.population import Population
from phfit.inference.bands import checked_level
from phfit.inference.contrasts import Contrast, compared_values, gaps, require_kind
from phfit.models.checks import as_times
from phfit.models.regression import Regression, Request
from phfit.models.time_lost import FOR_ERRORS, PRECISE, Statistic, statistic_for
from phfit.parametric.requests import ages_of
from phfit.parametric.result import FitResult, Fitted, fit_result_of
from phfit.parametric.uncertainty import plan_of, resample
from phfit.plotting import comparisons
from phfit.plotting.style import Colours, PlotOptions
from phfit.terms.covariates import as_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS_FOR_ERRORS = (
    60  # at least; their errors then differ from the whole population's by about 0.2%
)


def _variable(result: FitResult, name: str) -> str:
    variables = () if result.covariates is None else result.covariates.variables
    for variable in sorted(variables, key=lambda each: each != name):
        if folded(variable) == folded(name):
            return variable
    raise ModelError(
        f"{name!r} is not one of this fit's covariates: {listed(variables) or 'it has none'}. Put "
        "it in a formula, or compare groups with AalenJohansenFitter's contrast."
    )


def _population(result: FitResult, name: str, X: object) -> Population:
    if X is not None:
        table = as_rows(X)
        return Population.fixed(table, np.ones(len(table)))
    if result.units is not None:
        if others := [each for each in result.units.changing if each != name]:
            warn(
                f"The covariate {listed(others)} changes over time in the data, but the contrast "
                "holds each unit at its first value throughout. Give X to choose the values, or "
                "predict along a path.",
                DataWarning,
            )
        return result.units
    if result.covariates is not None and result.covariates.variables == (name,):
        return Population.fixed(pd.DataFrame(index=[0]), np.ones(1))
    raise DataError(
        "This fit's file does not hold its units' covariates. Give the population as X, or fit "
        "and save it again."
    )


def _sampling_variance(population: Population, by_unit: Array) -> Array:
    """That of the `gaps` between the means of curves by unit, value, time and column."""
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = by_unit / population.mean(by_unit)
        return np.array(
            [population.variance_of_mean(each[:, 1:] - each[:, :1]) for each in (by_unit, relative)]
        )


def contrast(
    self: Fitted,
    name: str,
    values: Iterable[Label],
    times: ArrayLike,
    kind: str = "cumulative_incidence",
    *,
    X: object = None,
    given_survival_to: float = 0,
    level: float = 0.95,
    method: str = "delta",
    n_boot: int = 200,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """The difference and the ratio between the values of a covariate, over a population.

    Every unit is given each value in turn, and keeps its other covariates. Its predictions are
    averaged, which is called standardisation, and the averages are compared. That is the effect of
    setting the covariate only if the fit holds all that confounds it.

    Parameters
    ----------
    name : str
        The covariate's column.
    values : sequence
        Two or more of its values. Each of the others is compared with the first.
    times : array_like
    kind : {"cumulative_incidence", "time_lost", "survival", "restricted_mean_life"}
    X : DataFrame or dict, optional
        The units to average over, which are taken as fixed. By default they are the fitted units,
        each with its first covariates, and the limits allow for their being a sample.
    given_survival_to : float
        Start every unit at this age, as is natural where units entered late.
    level, method, n_boot, random_state, n_jobs
        As for `confidence_bands`. The bootstrap here gives a standard error.

    Returns
    -------
    pandas.DataFrame
        A row for each time, cause, value and measure ("difference" or "ratio"), with reference,
        estimate, lower, upper, p_value, and the two averages: at_value and at_reference. The
        column extrapolated marks times past the last observation.

    References
    ----------
    Andersen, P. K. (2013). Decomposition of number of life years lost according to causes of
    death. Statistics in Medicine 32, 5278-5285.

    Examples
    --------
    >>> import phfit
    >>> mgus2 = phfit.datasets.load_mgus2()
    >>> fit = phfit.IndependentRisksFitter().fit(mgus2, hazard_formula="age + sex")
    >>> table = fit.contrast("sex", ["F", "M"], [120]).query("cause == 2")
    >>> table[["measure", "estimate", "lower", "upper"]].round(2)
          measure  estimate  lower  upper
    1  difference      0.11   0.06   0.16
    3       ratio      1.23   1.13   1.34
    """
    require_kind(kind)
    if method not in ("delta", "bootstrap"):
        raise ModelError(f"method must be 'delta' or 'bootstrap'; got {method!r}.")
    if np.ndim(given_survival_to):
        raise DataError("For a contrast, given_survival_to is one age for all units.")
    result, level, compared = fit_result_of(self), checked_level(level), compared_values(values)
    name, time_unit, model = (
        _variable(result, name),
        result.description.time_unit,
        result.regression,
    )
    points, since = (
        as_times(times, time_unit),
        float(ages_of(given_survival_to, None, time_unit)[0]),
    )
    population = _population(result, name, X)
    worlds = [result.designs(population.table.assign(**{name: value})) for value in compared]

    def curves_of(units: list[Array], tolerance: float) -> Statistic:
        """The curves by unit, value, time and column."""
        stacked = np.vstack(units)
        of_all = statistic_for(model, Request(kind, points, stacked, None, since), tolerance)
        return lambda other: np.stack(np.split(of_all(other), len(units)), axis=1)

    sample, weights = _few_units(worlds, population.weight)
    by_unit, of_sample = curves_of(worlds, PRECISE)(model), curves_of(sample, FOR_ERRORS)

    def statistic(other: Regression) -> Array:
        return gaps(np.average(of_sample(other), 0, weights))

    attrs = {}
    if method == "delta":
        errors = result.standard_errors(statistic)
    else:
        plan = plan_of(self, n_boot, random_state, n_jobs)
        replicates, attrs["n_failed"] = resample(result, statistic, plan)
        with np.errstate(invalid="ignore"):
            errors = replicates.std(axis=0, ddof=1)
    # The scores have mean 0 whatever the covariates, so the two sources of error are uncorrelated.
    errors = np.sqrt(errors**2 + _sampling_variance(population, by_unit))
    curves, causes = population.mean(by_unit), result.model.causes
    table = Contrast(name, compared, kind, points, causes, curves, errors).table(level, since)
    table["extrapolated"] = table["time"] > result.description.last_time
    table.attrs.update(attrs)
    return table


def _few_units(worlds: list[Array], weight: Array) -> tuple[list[Array], Array]:
    """Units that stand for a population, the same ones under each value, and their weights."""
    joined = np.hstack(worlds)
    sample, weights = representative_rows(joined, weight, _UNITS_FOR_ERRORS + 4 * joined.shape[1])
    return np.hsplit(sample, len(worlds)), weights


def plot_contrast(
    self: Fitted,
    name: str,
    values: Iterable[Label],
    times: ArrayLike | None = None,
    kind: str = "cumulative_incidence",
    *,
    measure: str = "difference",
    X: object = None,
    given_survival_to: float = 0,
    level: float = 0.95,
    axes: "Sequence[Axes] | None" = None,
    color: Colours | None = None,
    label: str | None = None,
) -> Array:
    """Draw a `contrast` against time, with its pointwise band.

    Parameters
    ----------
    name, values, times, kind, X, given_survival_to, level
        As for `contrast`. By default the times span the follow-up.
    measure : {"difference", "ratio"}
    axes : sequence of matplotlib Axes, optional
        One for each cause.
    color, label
        As for `plot`.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
    """
    if times is None:
        description = fit_result_of(self).description
        since = ages_of(given_survival_to, None, description.time_unit)[0]
        times = since + (description.last_time - since) * np.linspace(0, 1, 50) ** 1.5
    table = contrast(
        self, name, values, times, kind, X=X, given_survival_to=given_survival_to, level=level
    )
    return comparisons.plot_contrast(table, measure, axes, PlotOptions(color, label))
