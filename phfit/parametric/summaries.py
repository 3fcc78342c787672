"""A parametric fit in tables and words."""

import math

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.models.parameters import AT_BOUND, TIED, UNDETERMINED
from phfit.models.regression import Request
from phfit.parametric.result import FitResult, Fitted, Result, result_of
from phfit.reliability.lives import LifeCurves, at_means
from phfit.results.text import as_text, print_wrapped


def information_criteria(
    log_likelihood: float, n_parameters: float, n_units: float
) -> dict[str, float]:
    """AIC and BIC, by name."""
    prices = {"AIC": 2, "BIC": math.log(n_units)}
    return {name: price * n_parameters - 2 * log_likelihood for name, price in prices.items()}


def criteria_of(result: Result) -> dict[str, float]:
    """A fit's AIC and BIC."""
    return information_criteria(*result.statistics[:2], result.description.n_units)


def _life_limits(result: FitResult, estimates: Array) -> Array:
    """The limits of the mean, the median and the final probabilities."""
    curves = LifeCurves(result, Request("cumulative_incidence", np.empty(0), at_means(result)))
    return np.column_stack(
        [
            curves.mean_limits(estimates[0], 0.95),
            curves.quantile_limits(np.array([0.5]), estimates[1:2], -1, 0.95),
            curves.final_limits(estimates[2:], 0.95),
        ]
    )


def life_summary(self: Fitted) -> pd.DataFrame:
    """Mean and median life and final cause probabilities, with 95% limits.

    ``extrapolated`` marks those that rest on time past the last observation. With covariates they
    are for a unit at their means. A fit to paths has no limits.
    """
    result = result_of(self)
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


def remarks(result: Result) -> list[str]:
    """What the table of parameters does not say by itself."""
    table, found = result.summary, list(result.notes)
    if isinstance(result, FitResult) and not (only := result.components[0]).name:
        found += only.family.remarks(only.theta)
    if len(vague := table.index[table["status"] == UNDETERMINED]):
        found.append(f"Not determined by the data: {', '.join(vague)}.")
    if table["status"].isin([TIED, AT_BOUND]).any():
        found.append(
            "The intervals take the tied or bounded parameters as known to be so, and can be too "
            "narrow. The curves' bands do not."
        )
    if "ratio" in table:
        found.append("All but the effects are for a unit at the covariates' means.")
    if result.options.robust or result.options.cluster_col is not None:
        found.append("The errors and bands are robust (sandwich) ones.")
    return found


def print_summary(self: Fitted) -> None:
    """Print the data's description, the fit, its parameters and every warning."""
    result = result_of(self)
    figures, criteria, has_rows = (
        result.statistics,
        criteria_of(result),
        isinstance(result, FitResult),
    )
    print(result.title)
    print_wrapped(result.description.sentences("unit" if has_rows else "sojourn"))
    print(
        f"Log-likelihood {figures.log_likelihood:.4f}, "
        f"{round(figures.n_parameters, 1)} parameters, "
        f"AIC {criteria['AIC']:.2f}, BIC {criteria['BIC']:.2f}.\n"
        f"{'Converged' if figures.converged else 'NOT converged'}; {figures.n_at_best} of "
        f"{figures.n_starts} starts reached the best value.\n"
    )
    if len(result.summary):
        print(f"{as_text(result.summary)}\n")
    if has_rows:
        life = life_summary(self)
        life["extrapolated"] = np.where(life["extrapolated"], "extrapolated", "")
        life = life.rename(columns={"extrapolated": ""})
        print(life.to_string(float_format=lambda value: f"{value:.5g}"))
        print(
            "Extrapolated figures rest on time past the last observation, "
            f"{result.description.last_time:g}."
        )
    print_wrapped(remarks(result) + [f"Warning: {message}" for message in result.warnings])
