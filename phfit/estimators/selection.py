"""Choosing the number of phases or states."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import DataError, ModelError, warn
from phfit._limits import whole_number
from phfit._parallel import progress_bar, run_all
from phfit._types import Array, Label, Seed
from phfit.data.observations import Observations
from phfit.estimators.coxian import CoxianFitter
from phfit.estimators.parametric import ParametricFitter, read_data
from phfit.inference.bootstrap import (
    BootstrapTest,
    FailedRefit,
    Plan,
    replicate,
    simulated_test,
)
from phfit.inference.simulation import Simulator
from phfit.optimize.search import Control, Optimum

_CV = "cv_log_likelihood"


def _of_order(fitter: ParametricFitter, order: int) -> ParametricFitter:
    return fitter._clone(**{fitter._order_setting: order})


def fit_orders(
    fitter: ParametricFitter, data: Observations, covariates: Any, control: Control, orders: Any
) -> list[Optimum]:
    """Fits of rising orders, each at least as good as the one before."""
    optima: list[Optimum] = []
    with progress_bar(len(orders), "orders", control.progress) as bar:
        for order in orders:
            smaller = optima[-1] if optima else None
            optima.append(
                _of_order(fitter, order)._estimate(
                    data, covariates, control._replace(progress=False), smaller
                )
            )
            bar.update()
    return optima


def criteria(optima: list[Optimum], data: Observations, name: str) -> pd.DataFrame:
    """The table of fits of the orders 1, 2 and so on."""
    value = np.array([optimum.log_likelihood for optimum in optima])
    count = np.array([optimum.family.n_parameters for optimum in optima])
    table = {
        "log_likelihood": value,
        "n_parameters": count,
        "AIC": 2 * count - 2 * value,
        "BIC": np.log(data.weight.sum()) * count - 2 * value,
        "converged": [optimum.converged for optimum in optima],
    }
    return pd.DataFrame(table, pd.RangeIndex(1, len(optima) + 1, name=name))


def fold_weights(data: Observations, count: int, generator: np.random.Generator) -> Array:
    """Each row's weight in each fold. Whole weights are dealt out as so many units."""
    order = np.lexsort((generator.random(len(data)), data.cause))  # causes are spread evenly
    whole = (data.weight % 1 == 0).all()
    sizes = data.weight[order].astype(int) if whole else np.ones(len(data), dtype=int)
    ends, fold = np.cumsum(sizes), np.arange(count)[:, None]
    dealt = np.empty((count, len(data)))
    dealt[:, order] = (ends - fold - 1) // count - (ends - sizes - fold - 1) // count
    return dealt if whole else dealt * data.weight


def _held_out(
    fitter: ParametricFitter,
    data: Observations,
    covariates: Any,
    control: Control,
    orders: range,
    weight: Any,
) -> list[float]:
    training, test = data.reweighted(data.weight - weight), data.reweighted(weight)
    if not training.counts()[:-2].all():
        raise DataError("A cause has too few events to be in every training fold. Leave cv out.")
    optima = fit_orders(
        fitter, training, covariates, control._replace(n_jobs=1, progress=False), orders
    )
    # A probability of exactly 0 would let one held-out unit decide everything.
    nudge = 0.5 / training.weight.sum()
    return [
        o.family.regression(o.family.off_boundary(o.theta, nudge)).log_likelihood(test)
        for o in optima
    ]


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
    fits: dict[int, Any]
    criterion: str

    @property
    def order(self) -> int:
        """The order that the criterion prefers."""
        scores = -self.table[_CV] if self.criterion == "CV" else self.table[self.criterion]
        return int(scores.idxmin())

    @property
    def best(self) -> Any:
        """The fit of that order."""
        return self.fits[self.order]

    def plot(self, axes: Any = None) -> Any:
        """Draw the log-likelihood and the criteria by order on two Axes, and return those."""
        from phfit.plotting.diagnostics import plot_orders

        return plot_orders(self.table, axes)

    def __repr__(self) -> str:
        return (
            f"{self.table.round(2)}\n{self.criterion} prefers {self.table.index.name}={self.order}."
        )


def _template(fitter: Any) -> ParametricFitter:
    fitter = CoxianFitter() if fitter is None else fitter
    if not isinstance(fitter, ParametricFitter) or getattr(fitter, "transitions", None) is not None:
        raise ModelError(
            "fitter must be a parametric fitter whose order can vary, such as CoxianFitter()."
        )
    return fitter


def selection_of(
    fitter: ParametricFitter,
    read: tuple[Any, Any, Any],
    largest: int,
    criterion: str,
    cv: int | None,
) -> OrderSelection:
    """Select on data that ``read_data`` has validated. No doubt is raised."""
    (data, covariates, layout), orders, control = read, range(1, largest + 1), fitter._control()
    optima = fit_orders(fitter, data, covariates, control, orders)
    table = criteria(optima, data, fitter._order_setting)
    if cv is not None:
        task = partial(_held_out, fitter, data, covariates, control, orders)
        table[_CV] = np.sum(
            run_all(
                task,
                fold_weights(data, cv, control.generator(0)),
                control.n_jobs,
                "folds",
                control.progress,
            ),
            axis=0,
        )
    fits = {
        order: _of_order(fitter, order)._adopt(optimum, data, covariates, layout, control)
        for order, optimum in zip(orders, optima, strict=True)
    }
    return OrderSelection(table, fits, criterion)


def select_order(
    df: Any,
    max_phases: int = 6,
    *,
    criterion: str = "BIC",
    cv: int | None = None,
    fitter: Any = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **data_options: Any,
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
        As for `CoxianFitter.fit`.

    Returns
    -------
    OrderSelection
    """
    criterion = str(criterion).upper()
    if criterion not in ("AIC", "BIC", "CV"):
        raise ModelError(f"criterion must be 'AIC', 'BIC' or 'CV'; got {criterion!r}.")
    changes = {"random_state": random_state, "n_jobs": n_jobs, "progress": progress}
    fitter = _template(fitter)._clone(**{name: v for name, v in changes.items() if v is not None})
    _of_order(fitter, whole_number(max_phases, "max_phases"))
    if cv is not None or criterion == "CV":
        cv = whole_number(5 if cv is None else cv, "cv", least=2, most=100)
    selection = selection_of(fitter, read_data(df, **data_options), max_phases, criterion, cv)
    if stalled := [order for order, fit in selection.fits.items() if not fit.converged_]:
        warn(
            f"The fits of the orders {stalled} did not converge. Pass a fitter with a larger "
            "max_iter."
        )
    selection.best._raise_doubts()
    return selection


def likelihood_ratio_test(
    df: Any,
    null: int,
    alternative: int | None = None,
    *,
    fitter: Any = None,
    n_boot: int = 199,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    duration_col: Label = "time",
    **data_options: Any,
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
        As for `CoxianFitter.fit`.

    Returns
    -------
    BootstrapTest
        Its statistic is twice the gain in log-likelihood.
    """
    fitter, null = _template(fitter), whole_number(null, "null")
    orders = (
        null,
        whole_number(null + 1 if alternative is None else alternative, "alternative", null + 1),
    )
    control = fitter._control()._replace(n_jobs=1, progress=False)
    data, covariates, _ = read_data(df, duration_col, **data_options)

    def gain(small: Optimum, large: Optimum) -> float:
        return max(0.0, 2 * (large.log_likelihood - small.log_likelihood))

    def task(generator: np.random.Generator) -> float:
        simulated = simulate(generator)
        if not simulated.is_event.any():
            raise FailedRefit
        fits = fit_orders(fitter, simulated, covariates, control, orders)
        if not all(fit.converged for fit in fits):
            raise FailedRefit
        return gain(*fits)

    small, large = fit_orders(fitter, data, covariates, control, orders)
    if not (small.converged and large.converged):
        warn("A fit to the data did not converge. Pass a fitter with a larger max_iter.")
    simulate = Simulator(data, small.family.regression(small.theta))
    return simulated_test(
        gain(small, large), *replicate(task, Plan(n_boot, random_state, n_jobs, progress))
    )
