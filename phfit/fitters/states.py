"""The tables and figures of a fit over states."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._types import Array, Label
from phfit.fitters.base import Fitter
from phfit.inference.bands import positive_limits
from phfit.multistate.process import ProcessResult
from phfit.plotting import diagram, states
from phfit.plotting.style import Colours, PlotOptions
from phfit.results import answers
from phfit.results.requests import ages_of, band_frame, query
from phfit.terms.covariates import as_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def limits_table(
    estimate: Array, errors: Array, index: pd.Index, X: object, level: float
) -> pd.DataFrame:
    """The table of positive figures that are given by unit and ``index``."""
    estimate, errors = estimate.ravel(), errors.ravel()
    if X is not None:
        rows = as_rows(X).index.to_flat_index().rename("row")
        index = pd.MultiIndex.from_product([rows, index])
    lower, upper = positive_limits(estimate, errors, level)
    columns = {"estimate": estimate, "se": errors, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)


class StateFitter(Fitter):
    """What a fitter can do once it is fitted to visits or to stays."""

    @property
    def _process(self) -> ProcessResult:
        if not isinstance(result := self._fitted, ProcessResult):
            raise ModelError(
                "This needs a fit over states, from fit_paths or MultiStateFitter; this one is to "
                "times and causes."
            )
        return result

    @property
    def states_(self) -> list[Label]:
        """The states' labels, in the order of all columns."""
        return list(self._fitted.states)

    def mean_sojourns(self, X: object = None, *, level: float = 0.95) -> pd.DataFrame:
        """The mean length of one stay in each state that can be left.

        Parameters
        ----------
        X : DataFrame or dict, optional
            The units' covariates, if the fit has any.
        level : float

        Returns
        -------
        pandas.DataFrame
            A row for each state or, with X, each (row, state). The columns are estimate, se, and
            lower and upper, which are symmetric on the log scale.

        Examples
        --------
        >>> import phfit
        >>> moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
        >>> fit = phfit.MultiStateFitter(moves, exact_states=[4]).fit(phfit.datasets.load_cav())
        >>> fit.mean_sojourns().round(2)
               estimate    se  lower  upper
        state
        1          5.87  0.33   5.26   6.56
        2          1.64  0.13   1.41   1.92
        3          2.29  0.27   1.81   2.89
        """
        result = self._process
        index = pd.Index([s for s in result.states if s not in result.causes], name="state")
        return limits_table(*result.sojourns(result.designs(X)), index, X, level)

    def prevalence(self) -> pd.DataFrame:
        """The share of the fitted units in each state, as observed and as fitted.

        Returns
        -------
        pandas.DataFrame
            The columns time, state, observed and fitted. The observed share is Aalen and
            Johansen's estimate. For visits, time counts from each unit's first, and a move whose
            time is not known is put halfway between its two visits.
        """
        result = self._process
        times, observed, fitted, _ = result.prevalence()
        values = {"estimate": observed[None], "fitted": fitted[None]}
        table = band_frame(times, pd.Index(list(result.states), name="state"), values)
        return table.rename(columns={"estimate": "observed"})

    def plot_state_probabilities(
        self,
        times: ArrayLike | None = None,
        X: object = None,
        *,
        start: Label = None,
        given_survival_to: float = 0,
        ax: "Axes | None" = None,
        color: Colours | None = None,
    ) -> "Axes":
        """Draw the chance of each state against time, as layers that add up to 1.

        Parameters
        ----------
        times : array_like, optional
            By default they span the follow-up.
        X : DataFrame or dict, optional
            The units to average over; by default the fitted ones.
        start, given_survival_to
            As for `predict_state_probabilities`.
        ax : matplotlib Axes, optional
        color : list or dict, optional
            A colour for each state.

        Returns
        -------
        matplotlib Axes
        """
        result = self._fitted
        if times is None:
            since = ages_of(given_survival_to, None, result.description.time_unit)[0]
            if since >= (last := result.description.last_time):
                raise DataError(f"The follow-up ends at {last:g}, so give the times to draw.")
            times = np.linspace(since, last, 400 if result.is_stepped else 101)
        averaged = X is not None or result.covariates is not None
        asked = query(result, "state_probabilities", times, X, averaged, given_survival_to)
        table = answers.prediction(result, asked, start).sort_index()
        order = result.flow_order if isinstance(result, ProcessResult) else list(result.states)
        shown = table.index.to_numpy(), table.to_numpy()
        return states.plot_stacked(
            *shown, result.states, order, ax, color, as_steps=result.is_stepped
        )

    def plot_prevalence(
        self,
        axes: "Sequence[Axes] | None" = None,
        *,
        color: Colours | None = None,
        label: str | None = None,
    ) -> Array:
        """Draw the `prevalence`, on new or given Axes with one for each state, and return them.

        A fitted curve that strays from its steps shows where the model is wrong. Several fits may
        share the Axes, each with its ``label``.
        """
        result = self._process
        return states.plot_prevalence(
            result.prevalence(), result.states, axes, PlotOptions(color, label)
        )

    def plot_graph(self, X: object = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the states, and each move with its fitted rate or chance.

        Parameters
        ----------
        X : dict, Series or one-row DataFrame, optional
            One unit's covariates; by default their means.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        result = self._process
        return diagram.draw(result.picture(None if X is None else result.one_unit(X)), ax)
