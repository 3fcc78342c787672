"""How well a fit predicts other rows: the Brier score, and the concordance index for a cause."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._text import listed
from phfit._types import Array, Label
from phfit.data.observations import Observations
from phfit.data.options import FORMULAS
from phfit.data.tables import read_for_scoring
from phfit.fitters.base import Fitter, result_of
from phfit.models.checks import as_times
from phfit.models.regression import Request
from phfit.nonparametric.goodness import brier_scores, concordance


@runtime_checkable
class _Pipeline(Protocol):
    """scikit-learn's, and a slice of one."""

    steps: list[tuple[str, object]]

    def __getitem__(self, part: slice) -> "_Transformer": ...


class _Transformer(Protocol):
    def transform(self, X: object) -> object: ...


class _Scored(NamedTuple):
    """The rows, their unit of time, and their incidences at any times, by row, time and cause."""

    data: Observations
    time_unit: str | None
    incidence: Callable[[Array], Array]

    def times(self, given: ArrayLike) -> Array:
        times, data = as_times(given, self.time_unit), self.data
        last = data.upper.max()
        if (times > last).any() and not data.is_event[data.upper == last].all():
            raise DataError(
                f"The follow-up of these rows ends at time {last:g}, so predictions for "
                f"{listed(times[times > last], 3)} cannot be scored. Give earlier times."
            )
        return times


def _scored(fit: object, df: object, y: object, keywords: Mapping[str, object]) -> _Scored:
    if isinstance(fit, _Pipeline):
        df, fit = fit[:-1].transform(df) if len(fit.steps) > 1 else df, fit.steps[-1][1]
    if not isinstance(fit, Fitter):
        raise ModelError(f"fit must be a fitter, or a Pipeline that ends in one; got {fit!r:.80}.")
    if formulas := keywords.keys() & FORMULAS:
        raise TypeError(f"A score uses the fit's own {min(formulas)}, so it takes none.")
    result = result_of(fit)
    if result.kind == "paths" or "state_probabilities" in result.kinds:
        raise ModelError("This needs a fit to times and causes, not one to paths.")
    options = result.options.changed(keywords if y is None else {"duration_col": y, **keywords})
    data = read_for_scoring(df, options, result.description.causes, result.covariates)
    if data.time_unit is not None and result.description.time_unit is None:
        raise DataError("The fit's unit of time is not known, so give the times as numbers.")
    if not data.is_complete or (data.entry is not None and data.entry.any()):
        raise DataError(
            "The Brier score and the concordance index need exact or rounded times, known causes, "
            "and one row for each unit, from time 0. A parametric fit's score takes any rows."
        )

    def incidence(times: Array) -> Array:
        designs = data.designs if result.covariates else result.designs(None)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The follow-up ends")  # the steps then stay level
            return result.curves(Request("cumulative_incidence", times, designs))

    return _Scored(data, result.description.time_unit, incidence)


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
        A row for each time, and a column for each cause.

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
    scored = _scored(fit, df, y, data_keywords)
    data = scored.data
    if times is None:
        rows = data.is_event if data.is_event.any() else ~data.is_event
        order = np.argsort(ends := data.upper[rows])
        passed = np.cumsum(data.weight[rows][order])
        times = np.unique(ends[order][np.searchsorted(passed, passed[-1] * np.arange(1, 4) / 4)])
    points = scored.times(times)
    scores = brier_scores(data, points, scored.incidence(points), data)
    return pd.DataFrame(
        scores, pd.Index(points, name="time"), pd.Index(list(data.causes), name="cause")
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
        It may be left out if there is only one.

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
    scored = _scored(fit, df, y, data_keywords)
    data, causes, horizon = scored.data, scored.data.causes, scored.times(time)
    if len(horizon) != 1:
        raise DataError("The concordance index takes one time.")
    if cause not in causes and not (cause is None and len(causes) == 1):
        raise DataError(f"cause must be one of {listed(causes)}; got {cause!r}.")
    j = 0 if cause is None else causes.index(cause)
    # Rounded, so that units which a model treats alike are tied whatever the order of its sums.
    risk = np.frexp(np.broadcast_to(scored.incidence(horizon)[:, 0, j], len(data)))
    return concordance(data, np.ldexp(risk[0].round(12), risk[1]), j, float(horizon[0]))
