"""How well a fit predicts other rows: the Brier score, and the concordance index for a cause."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._text import listed
from phfit._types import Array, Label
from phfit.data.observations import Observations
from phfit.data.options import FORMULAS, DataOptions
from phfit.data.tables import read_for_scoring
from phfit.fine_gray.estimation import cause_position
from phfit.fitters.base import Fitter, result_of
from phfit.models.checks import as_times
from phfit.models.regression import Request
from phfit.nonparametric.goodness import brier_scores, concordance
from phfit.results.result import Result

_EARLIER = 0.25 ** np.arange(1, 16)  # shares of a horizon


@runtime_checkable
class Pipeline(Protocol):
    """scikit-learn's, and a slice of one."""

    steps: list[tuple[str, object]]

    def __getitem__(self, part: slice) -> "Transformer": ...


class Transformer(Protocol):
    """The steps of a pipeline before its fitter."""

    def transform(self, X: object) -> object: ...


def parts_of(fit: object) -> tuple[Transformer | None, Fitter]:
    """A pipeline's earlier steps, if there are any, and the fitter."""
    steps = None
    if isinstance(fit, Pipeline):
        steps, fit = fit[:-1] if len(fit.steps) > 1 else None, fit.steps[-1][1]
    if not isinstance(fit, Fitter):
        raise ModelError(f"fit must be a fitter, or a Pipeline that ends in one; got {fit!r:.80}.")
    return steps, fit


class Scored(NamedTuple):
    """A fit, and the rows on which it is judged, with the options by which they were read."""

    result: Result
    data: Observations
    options: DataOptions

    @classmethod
    def of(cls, fit: object, df: object, y: object, keywords: Mapping[str, object]) -> "Scored":
        """Read a table as the fit read its own."""
        steps, fitter = parts_of(fit)
        if formulas := keywords.keys() & FORMULAS:
            raise TypeError(f"A score uses the fit's own {min(formulas)}, so it takes none.")
        result = result_of(fitter)
        if result.kind == "paths" or "state_probabilities" in result.kinds:
            raise ModelError("This needs a fit to times and causes, not one to paths.")
        options = result.options.changed(keywords if y is None else {"duration_col": y, **keywords})
        table = df if steps is None else steps.transform(df)
        data = read_for_scoring(table, options, result.description.causes, result.covariates)
        if data.time_unit is not None and result.description.time_unit is None:
            raise DataError("The fit's unit of time is not known, so give the times as numbers.")
        if not data.is_complete or (data.entry is not None and data.entry.any()):
            raise DataError(
                "The Brier score, the concordance index and calibration need exact or rounded "
                "times, known causes, and one row for each unit, from time 0. A parametric fit's "
                "score takes any rows."
            )
        return cls(result, data, options)

    def times(self, given: ArrayLike) -> Array:
        """Times within the rows' follow-up."""
        times, data = as_times(given, self.result.description.time_unit), self.data
        last = data.upper.max()
        if (times > last).any() and not data.is_event[data.upper == last].all():
            raise DataError(
                f"The follow-up of these rows ends at time {last:g}, so predictions for "
                f"{listed(times[times > last], 3)} cannot be scored. Give earlier times."
            )
        return times

    def horizon(self, given: ArrayLike) -> float:
        """One such time."""
        if len(times := self.times(given)) != 1:
            raise DataError(f"time takes one time; got {len(times)}.")
        return float(times[0])

    @property
    def codes(self) -> list[int]:
        """The rows' code for each cause that the fit predicts."""
        return [self.data.causes.index(cause) for cause in self.result.causes]

    def incidence(self, times: Array, designs: Array | None = None) -> Array:
        """The predictions for the rows, or for other covariates, by row, time and cause."""
        result, designs = self.result, self.data.designs if designs is None else designs
        if result.is_stepped:  # steps stay level past their own follow-up
            times = np.minimum(times, result.description.last_time)
        units = designs if result.covariates else result.designs(None)
        values = result.curves(Request("cumulative_incidence", times, units))
        return np.broadcast_to(values, (len(designs), *values.shape[1:]))

    def ranks(self, horizon: float, column: int) -> Array:
        """The order of the rows' incidences, with ties only for units that the fit treats alike.

        Incidences that have levelled off at one value, such as 1, differ by less than rounding
        error. Those that got there first are then the higher.
        """
        designs = self.data.designs
        risk = _rounded(self.incidence(np.array([horizon]))[:, 0, column])
        _, first, rank = np.unique(risk, return_index=True, return_inverse=True)
        is_tied = np.isin(rank, rank[(designs != designs[first[rank]]).any(axis=1)])
        if not is_tied.any():
            return rank
        tied, index = np.unique(designs[is_tied], axis=0, return_inverse=True)
        earlier = _rounded(self.incidence(horizon * _EARLIER, tied)[..., column])
        rank = rank * len(tied)
        rank[is_tied] += np.unique(earlier, axis=0, return_inverse=True)[1][index]
        return rank


def _rounded(values: Array) -> Array:
    """Without the digits that depend on the order of a sum, or on the grid of an integral."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(mantissa.round(8), exponent)


def brier_score(
    fit: object,
    df: object,
    times: ArrayLike | None = None,
    *,
    y: object = None,
    **data_keywords: object,
) -> pd.DataFrame:
    """The mean squared error of each cause's predicted incidence. Lower is better.

    A unit whose state at a time is known counts inversely to its chance of being uncensored, which
    is estimated from ``df``. So censoring must not depend on the covariates.

    Parameters
    ----------
    fit : fitter, or a scikit-learn Pipeline that ends in one
    df : DataFrame
        Laid out as the fitted one; for an honest score, rows that were not fitted. Intervals,
        unknown causes and delayed entry are refused.
    times : array_like, optional
        Within the follow-up. By default, the quartiles of the failure times in ``df``.
    y : structured array or DataFrame, optional
        The times and causes, where scikit-learn keeps them apart from the covariates.
    **data_keywords
        Keywords of ``fit`` that differ for this table.

    Returns
    -------
    pandas.DataFrame
        A row for each time, and a column for each cause that the fit predicts.

    References
    ----------
    Schoop, R., Beyersmann, J., Schumacher, M. and Binder, H. (2011). Quantifying the predictive
    accuracy of time-to-event models in the presence of competing risks. Biometrical Journal 53,
    88-112.

    Examples
    --------
    >>> import phfit
    >>> mgus2 = phfit.datasets.load_mgus2()
    >>> fit = phfit.IndependentRisksFitter().fit(mgus2[::2], hazard_formula="age + sex")
    >>> phfit.brier_score(fit, mgus2[1::2], [120]).round(3)
    cause      1      2
    time
    120.0  0.064  0.205
    """
    scored = Scored.of(fit, df, y, data_keywords)
    data = scored.data
    if times is None:
        rows = data.is_event if data.is_event.any() else ~data.is_event
        order = np.argsort(ends := data.upper[rows])
        passed = np.cumsum(data.weight[rows][order])
        times = np.unique(ends[order][np.searchsorted(passed, passed[-1] * np.arange(1, 4) / 4)])
    points = scored.times(times)
    scores = brier_scores(data, points, scored.incidence(points), data)[:, scored.codes]
    return pd.DataFrame(
        scores, pd.Index(points, name="time"), pd.Index(list(scored.result.causes), name="cause")
    )


def concordance_index(
    fit: object,
    df: object,
    time: float,
    cause: Label = None,
    *,
    y: object = None,
    **data_keywords: object,
) -> float:
    """How often the unit that fails first from a cause had the higher predicted incidence.

    A unit that fails from the cause by ``time`` is paired with each that outlasts it or fails from
    another cause. Pairs are weighted for censoring, as in `brier_score`. Chance gives 0.5, as do
    equal predictions, and a perfect ranking gives 1.

    Parameters
    ----------
    fit, df, y, **data_keywords
        As for `brier_score`.
    time : float
        The horizon of the predictions and of the failures that count.
    cause : label
        It may be left out if the fit predicts only one.

    Returns
    -------
    float

    References
    ----------
    Wolbers, M., Blanche, P., Koller, M. T., Witteman, J. C. M. and Gerds, T. A. (2014).
    Concordance for prognostic models with competing risks. Biostatistics 15, 526-539.

    Examples
    --------
    >>> import phfit
    >>> mgus2 = phfit.datasets.load_mgus2()
    >>> fit = phfit.IndependentRisksFitter().fit(mgus2[::2], hazard_formula="age + sex")
    >>> round(phfit.concordance_index(fit, mgus2[1::2], time=120, cause=2), 2)
    0.66
    """
    scored = Scored.of(fit, df, y, data_keywords)
    horizon, column = scored.horizon(time), cause_position(scored.result.causes, cause)
    return concordance(scored.data, scored.ranks(horizon, column), scored.codes[column], horizon)
