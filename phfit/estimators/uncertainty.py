"""A parametric fitter's bands, bootstrap and test of fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._text import listed
from phfit._types import Array, Label, Seed
from phfit.data.covariates import as_rows
from phfit.data.observations import Observations
from phfit.estimators.results import Results
from phfit.inference import bands
from phfit.inference.bootstrap import (
    BootstrapInterval,
    BootstrapTest,
    Plan,
    replicate,
    resampled,
    simulated_test,
    whole_weights,
)
from phfit.inference.goodness import distances
from phfit.inference.reference import reference_steps
from phfit.inference.simulation import Simulator
from phfit.models.regression import KINDS


def band_frame(
    times: Array, columns: list[Label], values: dict[str, Array], rows: Any = None
) -> pd.DataFrame:
    """The long table of bands, from arrays by unit, time and column."""
    units, count = len(values["estimate"]), len(columns)
    table = {} if rows is None else {"row": np.repeat(rows, count * len(times))}
    table["time"] = np.tile(times, units * count)
    table["cause"] = np.tile(np.repeat(pd.Series(columns).to_numpy(), len(times)), units)
    return pd.DataFrame(
        table | {name: array.swapaxes(1, 2).ravel() for name, array in values.items()}
    )


class Uncertainty(Results):
    """How sure a fit is."""

    n_jobs: int | None
    progress: bool | None

    def _plan(self, n_boot: int, random_state: Seed, n_jobs: int | None) -> Plan:
        return Plan(n_boot, random_state, self.n_jobs if n_jobs is None else n_jobs, self.progress)

    def _resample(self, statistic: Callable[[Array], Any], plan: Plan) -> tuple[Array, int]:
        fitted = self._fit()
        whole_weights(data := fitted.rows())
        return replicate(
            lambda generator: statistic(fitted.refitted(resampled(data, generator))), plan
        )

    def confidence_bands(
        self,
        times: ArrayLike,
        X: Any = None,
        *,
        kind: str = "cumulative_incidence",
        level: float = 0.95,
        method: str = "delta",
        simultaneous: bool = False,
        average: Any = False,
        given_survival_to: float = 0,
        n_boot: int = 200,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Confidence limits for a curve.

        Parameters
        ----------
        times, X, average, given_survival_to
            As for `predict_cumulative_incidence`.
        kind : {"cumulative_incidence", "survival", "hazard", "subdensity"}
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
        """
        if kind not in KINDS:
            raise ModelError(f"kind must be one of {listed(KINDS)}; got {kind!r}.")
        if method not in ("delta", "bootstrap"):
            raise ModelError(f"method must be 'delta' or 'bootstrap'; got {method!r}.")
        if simultaneous and method != "bootstrap":
            raise ModelError('A simultaneous band needs method="bootstrap".')
        fitted, request = self._fit(), self._request(kind, times, X, average, given_survival_to)
        estimate, level, attrs = fitted.curves(request), bands.checked_level(level), {}
        if method == "delta":
            lower, upper = fitted.delta_limits(request, estimate, level)
        else:
            curves, attrs["n_failed"] = self._resample(
                fitted.near(request), self._plan(n_boot, random_state, n_jobs)
            )
            lower, upper = bands.percentile_limits(curves, level)
            if simultaneous:
                bounded = kind in ("cumulative_incidence", "survival")
                lower, upper = bands.simultaneous_limits(estimate, curves, level, bounded)
        values = {
            "estimate": estimate,
            "lower": np.minimum(lower, estimate),
            "upper": np.maximum(upper, estimate),
        }
        rows = None if X is None or average is not False else as_rows(X).index.to_flat_index()
        frame = band_frame(
            request.times, ["all"] if kind == "survival" else self.causes_, values, rows
        )
        frame.attrs.update(attrs)
        return frame

    def bootstrap(
        self,
        function: Callable[[Any], Any],
        X: Any = None,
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
        fitted, unit, level = self._fit(), self._one_unit(X), bands.checked_level(level)
        family = fitted.optimum.family.on(None)

        def statistic(theta: Array) -> Array:
            value = function(family.regression(theta).unit(*unit))
            try:
                return np.asarray(value, dtype=float)
            except (TypeError, ValueError):
                raise ModelError(
                    f"function must return a number or an array, not a {type(value).__name__}."
                ) from None

        estimate = statistic(fitted.optimum.theta)
        values, failed = self._resample(statistic, self._plan(n_boot, random_state, n_jobs))
        point, lower, upper = (
            x if x.ndim else float(x) for x in (estimate, *bands.percentile_limits(values, level))
        )
        return BootstrapInterval(point, lower, upper, level, failed, values)

    def goodness_of_fit(
        self, *, n_boot: int = 199, random_state: Seed = 0, n_jobs: int | None = None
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
        fitted = self._fit()
        simulate, request = (
            Simulator(fitted.rows(), fitted.regression),
            fitted.observed_request(KINDS[0], np.empty(0)),
        )
        budget = 4000 if fitted.covariates is None else 60

        def distance(theta: Array, data: Observations) -> float:
            model, steps = fitted.smooth(theta), reference_steps(data, bare=True)
            gaps = distances(
                lambda times: model.curves(request._replace(times=times))[0], steps, budget
            )
            return float(gaps[0].max())

        def task(generator: np.random.Generator) -> float:
            data = simulate(generator)
            return distance(fitted.refitted(data), data)

        values, failed = replicate(task, self._plan(n_boot, random_state, n_jobs))
        return simulated_test(distance(fitted.optimum.theta, fitted.rows()), values, failed)
