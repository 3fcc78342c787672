"""Fits of rising orders, and the figures by which one is chosen."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._parallel import progress_bar, run_all, threads_allowed
from phfit._types import Array
from phfit.data.likelihood_terms import terms_shared
from phfit.data.observations import Observations
from phfit.optimize.search import Control, Optimum
from phfit.parametric.component import Component
from phfit.parametric.result import for_held_out
from phfit.results.result import information_criteria
from phfit.validation.folds import fold_weights

FitOrder = Callable[[int, Observations, Control, Optimum | None], Optimum]
"""The optimum of an order, which is at least as good as that of a smaller one."""


def fit_orders(
    fit: FitOrder, data: Observations, control: Control, orders: Sequence[int]
) -> list[Optimum]:
    """Fits of rising orders, each at least as good as the one before."""
    optima: list[Optimum] = []
    with (
        progress_bar(len(orders), "orders", control.progress) as bar,
        terms_shared(data),
        threads_allowed(control.n_jobs),
    ):
        for order in orders:
            smaller = optima[-1] if optima else None
            optima.append(fit(order, data, control._replace(progress=False), smaller))
            bar.update()
    return optima


def criteria(optima: list[Optimum], data: Observations, name: str) -> pd.DataFrame:
    """The table of fits of the orders 1, 2 and so on."""
    rows = [
        {"log_likelihood": each.log_likelihood, "n_parameters": each.family.n_parameters}
        | information_criteria(each.log_likelihood, each.family.n_parameters, data.n_units)
        | {"converged": each.converged}
        for each in optima
    ]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(optima) + 1, name=name))


def _held_out(
    fit: FitOrder, data: Observations, control: Control, orders: Sequence[int], weight: Array
) -> list[float]:
    training, test = data.reweighted(data.weight - weight), data.reweighted(weight)
    if not training.counts()[:-2].all():
        raise DataError("A cause has too few events to be in every training fold. Leave cv out.")
    optima = fit_orders(fit, training, control._replace(n_jobs=1, progress=False), orders)
    models = (for_held_out([Component.at(each)], training.n_units) for each in optima)
    return [float(test.weight @ model.row_logs(test)) for model in models]


def cross_validated(
    fit: FitOrder, data: Observations, control: Control, orders: Sequence[int], folds: int
) -> Array:
    """Each order's log-likelihood on held-out units, summed over the folds."""
    task, weights = (
        partial(_held_out, fit, data, control, orders),
        fold_weights(data, folds, control.generator(0)),
    )
    return np.sum(run_all(task, weights, control.n_jobs, "folds", control.progress), axis=0)
