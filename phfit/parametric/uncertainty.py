"""A parametric fit's bands, bootstrap and test of fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._text import listed
from phfit._types import Array, Seed
from phfit.data.designs import representative_rows
from phfit.data.observations import Observations
from phfit.inference import bands
from phfit.inference.bootstrap import (
    BootstrapInterval,
    BootstrapTest,
    Plan,
    replicate,
    resampled,
    simulated_test,
    whole_counts,
)
from phfit.models.base import Model
from phfit.models.regression import KINDS, Regression, Request
from phfit.models.time_lost import AREAS, FOR_ERRORS, OF_ALL_CAUSES, horizons, statistic_for
from phfit.nonparametric.goodness import distances
from phfit.nonparametric.reference import reference_steps
from phfit.parametric.requests import band_frame, query
from phfit.parametric.result import DRAWN_UNITS, FitResult, Fitted, combined, fit_result_of
from phfit.parametric.simulation import Simulator

_ANCHORS = np.append(0.5 ** np.arange(10, 4, -1), np.arange(1, 17) / 16)  # of the follow-up


def plan_of(fitter: Fitted, n_boot: int, random_state: Seed, n_jobs: int | None) -> Plan:
    """A bootstrap's settings, with the fitter's where a call gives none."""
    return Plan(n_boot, random_state, fitter.n_jobs if n_jobs is None else n_jobs, fitter.progress)


def resample(
    result: FitResult, statistic: Callable[[Regression], Array], plan: Plan, quick: bool = True
) -> tuple[Array, int]:
    """A function of the model on refits to resampled units, and the number that failed."""
    data = result.rows()
    whole_counts(data.independent_groups()[1])
    return replicate(lambda rng: statistic(result.refitted(resampled(data, rng), quick)), plan)


def for_errors(request: Request) -> Request:
    """A request whose curves vary as this one's do, with a large population cut to a sample."""
    if request.weights is None or np.ndim(request.since) or len(request.designs) <= 2 * DRAWN_UNITS:
        return request
    designs, weights = representative_rows(request.designs, request.weights, 2 * DRAWN_UNITS)
    return request._replace(designs=designs, weights=weights)


def delta_limits(
    result: FitResult, request: Request, estimate: Array, level: float
) -> tuple[Array, Array]:
    """Limits for a curve by the delta method."""
    request = for_errors(request)
    if request.kind in ("hazard", "subdensity"):
        errors = result.standard_errors(lambda model: model.curves(request))
        return bands.positive_limits(estimate, errors, level)
    if request.kind in AREAS:  # as a share of its horizon, an area is a probability
        errors = result.standard_errors(statistic_for(result.regression, request, FOR_ERRORS))
        most = np.maximum(horizons(request), 1e-300)
        lower, upper = bands.probability_limits(estimate / most, errors / most, level)
        return lower * most, upper * most
    # Fixed anchors, so that a limit does not depend on which other times are asked for.
    anchors = _ANCHORS * result.description.last_time
    times = np.append(request.times, anchors)
    errors = result.standard_errors(lambda model: model.curves(request._replace(times=times)))
    at_anchors = combined(result.components, quick=True).curves(request._replace(times=anchors))
    limits = bands.probability_limits(np.hstack([estimate, at_anchors]), errors, level)
    order = -times if request.kind == "survival" else times
    lower, upper = bands.rising_limits(*limits, order, len(request.times))
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def confidence_bands(
    self: Fitted,
    times: ArrayLike,
    X: object = None,
    *,
    kind: str = "cumulative_incidence",
    level: float = 0.95,
    method: str = "delta",
    simultaneous: bool = False,
    average: bool | ArrayLike = False,
    given_survival_to: ArrayLike = 0,
    path: object = None,
    n_boot: int = 200,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Confidence limits for a curve.

    Parameters
    ----------
    times, X, average, given_survival_to, path
        As for `predict_cumulative_incidence`.
    kind : str
        "cumulative_incidence", "survival", "hazard", "subdensity", "time_lost" or
        "restricted_mean_life".
    level : float
    method : {"delta", "bootstrap"}
        The delta method on the logit or log scale, which lets boundary parameters vary too; or
        percentiles of warm-started refits to resampled units.
    simultaneous : bool
        With the bootstrap, cover each cause's whole curve over ``times`` at once.
    n_boot, random_state, n_jobs
        The number of refits, their seed, and the workers (by default the fitter's).

    Returns
    -------
    pandas.DataFrame
        The columns time, cause ("all" for survival), estimate, lower and upper; with X, also
        row. After a bootstrap, ``attrs["n_failed"]`` counts the refits that were left out.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.CoxianFitter(3).fit(phfit.datasets.load_vhf())
    >>> fit.confidence_bands([300]).round(2)
        time        cause  estimate  lower  upper
    0  300.0    confirmed      0.41   0.37   0.46
    1  300.0  unconfirmed      0.23   0.19   0.27
    """
    if kind not in (kinds := (*KINDS, *AREAS)):
        raise ModelError(f"kind must be one of {listed(kinds)}; got {kind!r}.")
    if method not in ("delta", "bootstrap"):
        raise ModelError(f"method must be 'delta' or 'bootstrap'; got {method!r}.")
    if simultaneous and method != "bootstrap":
        raise ModelError('A simultaneous band needs method="bootstrap".')
    result, level, attrs = fit_result_of(self), bands.checked_level(level), {}
    request, rows = query(result, kind, times, X, average, given_survival_to, path)
    if kind == "hazard" and np.isinf(request.times).any():
        raise DataError("Bands for a hazard are given at finite times only.")
    statistic = statistic_for(result.regression, request)
    estimate = statistic(result.regression)
    if method == "delta":
        lower, upper = delta_limits(result, request, estimate, level)
    else:
        plan = plan_of(self, n_boot, random_state, n_jobs)
        curves, attrs["n_failed"] = resample(result, statistic, plan)
        lower, upper = bands.percentile_limits(curves, level)
        if simultaneous:
            bounded = kind in ("cumulative_incidence", "survival")
            lower, upper = bands.simultaneous_limits(estimate, curves, level, bounded)
    values = {
        "estimate": estimate,
        "lower": np.minimum(lower, estimate),
        "upper": np.maximum(upper, estimate),
    }
    columns = ["all"] if kind in OF_ALL_CAUSES else result.model.causes
    frame = band_frame(request.times, list(columns), values, rows)
    frame.attrs.update(attrs)
    return frame


def bootstrap(
    self: Fitted,
    function: Callable[[Model], ArrayLike],
    X: object = None,
    *,
    level: float = 0.95,
    n_boot: int = 200,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> BootstrapInterval:
    """A bootstrap interval for any function of the model.

    Parameters
    ----------
    function : callable
        Takes a model and returns a number or an array, such as ``lambda m: m.quantile(0.1)``.
    X : dict, Series or one-row DataFrame, optional
        The unit whose model it takes, if the fit has covariates.
    level, n_boot, random_state, n_jobs
        As for `confidence_bands`.

    Returns
    -------
    BootstrapInterval
    """
    result, level = fit_result_of(self), bands.checked_level(level)
    unit = result.one_unit(X)

    def statistic(regression: Regression) -> Array:
        value = function(regression.unit(unit))
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(
                f"function must return a number or an array, not a {type(value).__name__}."
            ) from None

    estimate, plan = statistic(result.regression), plan_of(self, n_boot, random_state, n_jobs)
    values, failed = resample(result, statistic, plan, quick=False)
    point, lower, upper = (
        x if x.ndim else float(x) for x in (estimate, *bands.percentile_limits(values, level))
    )
    return BootstrapInterval(point, lower, upper, level, failed, values)


def goodness_of_fit(
    self: Fitted, *, n_boot: int = 199, random_state: Seed = 0, n_jobs: int | None = None
) -> BootstrapTest:
    """Test the largest distance from Aalen-Johansen, over all causes, by parametric bootstrap.

    Data are simulated from the fit with the real data's entry, censoring and rounding, and
    refitted. A small p-value says that the model does not fit.

    Parameters
    ----------
    n_boot, random_state, n_jobs
        As for `confidence_bands`.

    Returns
    -------
    BootstrapTest
    """
    result = fit_result_of(self)
    simulate = Simulator(result.rows(), result.regression)
    request = result.observed_request("cumulative_incidence", np.empty(0))
    budget = 4000 if result.covariates is None else 60

    def distance(model: Regression, data: Observations) -> float:
        steps = reference_steps(data, bare=True)
        gaps = distances(lambda t: model.curves(request._replace(times=t))[0], steps, budget)
        return float(gaps[0].max())

    def task(generator: np.random.Generator) -> float:
        data = simulate(generator)
        return distance(result.refitted(data), data)

    values, failed = replicate(task, plan_of(self, n_boot, random_state, n_jobs))
    observed = distance(combined(result.components, quick=True), result.rows())
    return simulated_test(observed, values, failed)
