"""Choosing the number of phases or states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from phfit._errors import ModelError, warn
from phfit._limits import whole_number
from phfit._types import Array, Seed
from phfit.data.options import DataOptions
from phfit.data.tables import Dataset, read_for_fitting
from phfit.fitters.base import cloned
from phfit.fitters.likelihood import control_of
from phfit.fitters.parametric import Orders, ParametricFitter, raise_warnings
from phfit.fitters.phase_type import CoxianFitter
from phfit.inference.bootstrap import BootstrapTest, FailedRefit, Plan, replicate, simulated_test
from phfit.optimize.search import Optimum
from phfit.parametric.simulation import Simulator
from phfit.plotting.diagnostics import plot_orders
from phfit.validation.orders import criteria, cross_validated, fit_orders

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CV = "cv_log_likelihood"


@dataclass(frozen=True, repr=False)
class OrderSelection:
    """The result of `select_order`.

    Attributes
    ----------
    table : pandas.DataFrame
        By order: log_likelihood, n_parameters, AIC, BIC, converged, and cv_log_likelihood if asked.
    fits : dict
        The fitted fitter of each order.
    criterion : str
    """

    table: pd.DataFrame
    fits: dict[int, ParametricFitter]
    criterion: str

    @property
    def order(self) -> int:
        """The order that the criterion prefers."""
        scores = -self.table[_CV] if self.criterion == "CV" else self.table[self.criterion]
        return int(scores.idxmin())

    @property
    def best(self) -> ParametricFitter:
        """The fit of that order."""
        return self.fits[self.order]

    def plot(self, axes: "Sequence[Axes] | None" = None) -> Array:
        """Draw the log-likelihood and the criteria by order on two Axes, and return those."""
        return plot_orders(self.table, axes)

    def __repr__(self) -> str:
        return (
            f"{self.table.round(2)}\n{self.criterion} prefers {self.table.index.name}={self.order}."
        )


def selection_of(
    fitter: ParametricFitter, dataset: Dataset, largest: int, criterion: str, cv: int | None
) -> OrderSelection:
    """Select on data that have been read. No warning is raised."""
    fit, orders, control = (
        Orders(fitter, dataset.covariates),
        range(1, largest + 1),
        control_of(fitter),
    )
    optima = fit_orders(fit, dataset.data, control, orders)
    table = criteria(optima, dataset.data, fit.setting)
    if cv is not None:
        table[_CV] = cross_validated(fit, dataset.data, control, orders, cv)
    pairs = zip(orders, optima, strict=True)
    fits = {order: fit.fitted(order, optimum, dataset, control) for order, optimum in pairs}
    return OrderSelection(table, fits, criterion)


def select_order(
    df: object,
    max_phases: int = 6,
    *,
    criterion: str = "BIC",
    cv: int | None = None,
    fitter: ParametricFitter | None = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **data_options: object,
) -> OrderSelection:
    """Fit every order up to a largest, and choose one. The log-likelihood never falls.

    Parameters
    ----------
    df : DataFrame
    max_phases : int
        The largest number of phases, or of states for a `SemiMarkovFitter`.
    criterion : {"BIC", "AIC", "CV"}
    cv : int, optional
        Folds for the cross-validated log-likelihood; 5 if the criterion needs it.
    fitter : fitter, optional
        Its settings are used for all orders. By default a `CoxianFitter`.
    random_state, n_jobs, progress : optional
        Replace the fitter's.
    **data_options
        As for `ParametricFitter.fit`.

    Returns
    -------
    OrderSelection

    Examples
    --------
    >>> import phfit
    >>> phfit.select_order(phfit.datasets.load_vhf(), 3, criterion="AIC").order
    2
    """
    criterion = str(criterion).upper()
    if criterion not in ("AIC", "BIC", "CV"):
        raise ModelError(f"criterion must be 'AIC', 'BIC' or 'CV'; got {criterion!r}.")
    changes = {"random_state": random_state, "n_jobs": n_jobs, "progress": progress}
    fitter = cloned(
        Orders(fitter or CoxianFitter()).fitter,
        **{name: v for name, v in changes.items() if v is not None},
    )
    Orders(fitter).at(whole_number(max_phases, "max_phases"))
    if cv is not None or criterion == "CV":
        cv = whole_number(5 if cv is None else cv, "cv", least=2, most=100)
    dataset = read_for_fitting(df, DataOptions().changed(data_options))
    selection = selection_of(fitter, dataset, max_phases, criterion, cv)
    if stalled := [order for order, fit in selection.fits.items() if not fit.converged_]:
        warn(
            f"The fits of the orders {stalled} did not converge. Pass a fitter with a larger "
            "max_iter."
        )
    raise_warnings(selection.best)
    return selection


def likelihood_ratio_test(
    df: object,
    null: int,
    alternative: int | None = None,
    *,
    fitter: ParametricFitter | None = None,
    n_boot: int = 199,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    duration_col: object = "time",
    **data_options: object,
) -> BootstrapTest:
    """Test one order against a larger one by parametric bootstrap.

    The smaller model lies on the larger one's boundary, so chi-squared does not hold. Each data set
    is simulated from the smaller fit, with the real entry and censoring, and searched in full.

    Parameters
    ----------
    df : DataFrame
    null, alternative : int
        The orders; the alternative is by default the next.
    fitter : fitter, optional
        As for `select_order`.
    n_boot, random_state, n_jobs, progress
        The number of simulated data sets, their seed, the workers and the progress bar.
    duration_col, **data_options
        As for `ParametricFitter.fit`.

    Returns
    -------
    BootstrapTest
        Its statistic is twice the gain in log-likelihood.

    Examples
    --------
    >>> import phfit
    >>> test = phfit.likelihood_ratio_test(phfit.datasets.load_vhf(), 1, 2, n_boot=19)
    >>> round(test.statistic, 1)
    16.5
    """
    fitter, null = Orders(fitter or CoxianFitter()).fitter, whole_number(null, "null")
    orders = (
        null,
        whole_number(null + 1 if alternative is None else alternative, "alternative", null + 1),
    )
    control = control_of(fitter)._replace(n_jobs=1, progress=False)
    data, covariates, *_ = read_for_fitting(df, DataOptions(duration_col).changed(data_options))
    fit = Orders(fitter, covariates)

    def gain(small: Optimum, large: Optimum) -> float:
        return max(0.0, 2 * (large.log_likelihood - small.log_likelihood))

    def task(generator: np.random.Generator) -> float:
        simulated = simulate(generator)
        if not simulated.is_event.any():
            raise FailedRefit
        fits = fit_orders(fit, simulated, control, orders)
        if not all(each.converged for each in fits):
            raise FailedRefit
        return gain(*fits)

    small, large = fit_orders(fit, data, control, orders)
    if not (small.converged and large.converged):
        warn("A fit to the data did not converge. Pass a fitter with a larger max_iter.")
    simulate = Simulator(data, small.family.regression(small.theta))
    return simulated_test(
        gain(small, large), *replicate(task, Plan(n_boot, random_state, n_jobs, progress))
    )
