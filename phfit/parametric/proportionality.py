"""A fit's check that its hazard ratios stay the same over time."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from phfit._errors import DataError, ModelError
from phfit._limits import whole_number
from phfit._text import listed
from phfit._types import Array
from phfit.data.observations import Observations
from phfit.hazards.proportionality import TRANSFORMS, CauseHazard
from phfit.inference.bands import normal_quantile
from phfit.parametric.result import FitResult
from phfit.plotting import comparisons
from phfit.plotting.style import PlotOptions
from phfit.terms.base import HAZARD

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALL = "(all)"


def _checked(result: FitResult) -> tuple[Observations, tuple[str, ...]]:
    """The rows, and the names of the hazards' columns."""
    covariates = result.covariates
    if covariates is None or covariates.roles != {HAZARD}:
        raise ModelError("This check needs a fit whose covariates are all in hazard_formula.")
    if covariates.penalised:
        raise ModelError(
            "This check needs a formula of plain columns. In this fit, write tv(x) for a column "
            "in doubt: the summary then tests whether its ratio changes."
        )
    if not (data := result.rows()).is_complete:
        raise DataError(
            "This check needs exact or rounded times and known causes. With intervals or unknown "
            "causes, compare the fit with the data in each group, as phfit.compare(by=) does."
        )
    return data, covariates.names(HAZARD)


def _term_of(name: str, variables: tuple[str, ...]) -> str:
    """A column's name without its levels. Brackets in a variable's own name are no level."""
    kept = "|".join(map(re.escape, sorted(variables, key=len, reverse=True)))
    return re.sub(
        rf"(?s)(?<![^:])({kept})(?=$|:|\[)|\[.*?\](?=:|$)", lambda found: found[1] or "", name
    )


def check_proportionality(result: FitResult, transform: str) -> pd.DataFrame:
    """The tests by covariate and cause."""
    if transform not in TRANSFORMS:
        raise ModelError(f"transform must be one of {listed(TRANSFORMS)}; got {transform!r}.")
    data, names = _checked(result)
    variables = result.covariates.variables if result.covariates else ()
    codes, terms = pd.factorize(pd.Index([_term_of(name, variables) for name in names]))
    columns = [*(np.flatnonzero(codes == k) for k in range(len(terms))), np.arange(len(names))]
    by_cause = [CauseHazard(data, j).tests(columns, transform) for j in range(len(data.causes))]
    index = pd.MultiIndex.from_product([[*terms, ALL], data.causes], names=["covariate", "cause"])
    rows = [test for of_term in zip(*by_cause, strict=True) for test in of_term]
    return pd.DataFrame(rows, index, ["statistic", "df", "p_value"])


def _fitted_log_ratios(result: FitResult, data: Observations) -> Array:
    """By column and cause, read from the hazards at a typical time."""
    steps = 0.1 * data.designs.std(axis=0)
    designs = np.vstack([0 * steps, np.diag(steps)])
    time = np.median(data.upper[data.is_event & (data.upper > 0)], keepdims=True)[None]
    model = result.regression
    logs = model.log_density(time, designs)[:, 0] - model.log_survival(time, designs)
    return (logs[1:] - logs[0]) / steps[:, None]


def plot_proportionality(
    result: FitResult, axes: "Sequence[Axes] | None", n_periods: int, options: PlotOptions
) -> Array:
    """Draw each hazard ratio within successive periods."""
    data, names = _checked(result)
    count, series = whole_number(n_periods, "n_periods", least=2, most=100), []
    for j, fitted in enumerate(_fitted_log_ratios(result, data).T):
        times, estimates, errors = CauseHazard(data, j).periods(count)
        series.append(
            comparisons.Ratios(
                data.causes[j], times, estimates, normal_quantile(0.95) * errors, fitted
            )
        )
    return comparisons.plot_ratios(series, names, axes, options, result.covariates)
