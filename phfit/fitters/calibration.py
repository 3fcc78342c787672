"""Whether a fit's predicted risks come true, in new or cross-validated rows."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import ConvergenceWarning, DataError, DataWarning, warn
from phfit._limits import whole_number
from phfit._types import Array, Label, Seed
from phfit.data.arguments import with_named_columns, without_lost_columns
from phfit.data.description import Description
from phfit.data.observations import Observations
from phfit.data.options import FORMULAS, DataOptions
from phfit.data.tables import counted_rows
from phfit.fine_gray.estimation import cause_position
from phfit.fitters.base import cloned
from phfit.fitters.scoring import Scored, parts_of
from phfit.inference.bands import checked_level
from phfit.io.columns import as_frame, with_numbered_names
from phfit.results.model_result import ModelResult
from phfit.validation.calibration import Calibration, calibrated
from phfit.validation.folds import fold_weights

__all__ = ["Calibration", "calibration"]

_MOST_FOLDS = 100


def _row_keys(data: Observations) -> pd.Series:
    columns = np.column_stack([data.time, data.cause, data.designs]).astype(np.float32)
    return pd.util.hash_pandas_object(pd.DataFrame(columns), index=False)


def _were_fitted(scored: Scored) -> bool:
    """Whether the rows are the fitted ones or, where those are kept, partly among them."""
    result = scored.result
    if isinstance(result, ModelResult) and (data := result.data) is not None:
        own, (group, copies) = _row_keys(data), data.independent_groups()
        # New rows match by chance about as often as the fitted ones match each other.
        by_chance = np.mean(own.duplicated(keep=False).to_numpy() | (copies[group] > 1))
        if _row_keys(scored.data).isin(own).mean() > 0.1 + 2 * by_chance:
            return True
    ours, theirs = (
        [each.n_rows, each.n_censored, each.last_time, *each.events]
        for each in (Description.of(scored.data), result.description)
    )
    return np.allclose(ours, theirs, rtol=1e-12, atol=0)


def _rows(table: object, rows: Array) -> object:
    """Some rows by position, in the kind of table that a pipeline's steps were given."""
    if isinstance(table, pd.DataFrame | pd.Series):
        return table.iloc[rows]
    return np.asarray(table)[rows] if isinstance(table, list | tuple) else table[rows]  # type: ignore[index]


class _Refits:
    """Fits of a fitter, or of a whole pipeline, to some of a table's rows."""

    def __init__(self, fit: object, df: object, y: object, options: DataOptions) -> None:
        self._steps, self._fitter = parts_of(fit)
        self._df, self._y = df, y
        table = df if self._steps is None else self._steps.transform(df)
        bare = options.changed(dict.fromkeys(FORMULAS))
        implied = with_named_columns(table, bare, x_as_formula=True)[1].formula
        frame, options = with_named_columns(table, options)
        self._frame = frame.reset_index(drop=True)
        self._options = without_lost_columns(frame, options)
        # A formula that only lists X's columns must follow them, if a refitted step changes them.
        self._implied = [name for name in FORMULAS if implied and vars(options)[name] == implied]
        self.positions = counted_rows(self._frame, self._options).index.to_numpy()

    def _table(self, train: Array) -> tuple[pd.DataFrame, DataOptions]:
        """All rows, through steps that have seen only some."""
        if self._steps is None:
            return self._frame, self._options
        from sklearn.base import clone

        y = None if self._y is None else _rows(self._y, train)
        table = clone(self._steps).fit(_rows(self._df, train), y).transform(self._df)
        frame = as_frame(table).reset_index(drop=True)
        frame = frame if self._y is None else with_numbered_names(frame)
        for name in self._options.columns().values():
            frame[name] = self._frame[name]
        return frame, self._options.changed(dict.fromkeys(self._implied, "."))

    def held_out(self, weight: Array, test: Array) -> Scored:
        """The ``test`` rows, with a fit to the rows as they are weighted."""
        frame, options = self._table(train := self.positions[weight > 0])
        rows, keywords = frame.iloc[train].copy(deep=False), options.given()
        if options.weights_col is not None:
            rows[options.weights_col] = weight[weight > 0]
        fitter = cloned(self._fitter).fit(rows, **keywords)  # type: ignore[attr-defined]
        return Scored.of(fitter, frame.iloc[self.positions[test]], None, {})


def _cross_validated(
    refits: _Refits, scored: Scored, cause: Label, horizon: float, folds: Array
) -> tuple[Observations, Array, list[str]]:
    """Each fold's rows, their risks by a fit to the other folds, and any new warning."""
    data, risks, said = scored.data, [], []
    for k, fold in enumerate(folds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                part = refits.held_out(np.delete(folds, k, axis=0).sum(axis=0), fold > 0)
                column = cause_position(part.result.causes, cause)
                risks.append(part.incidence(np.array([horizon]))[:, 0, column])
            except DataError as error:
                raise DataError(
                    f"In fold {k + 1} of {len(folds)}, the fit to the other folds failed: {error} "
                    "Merge rare categories or causes, or use more folds."
                ) from None
        doubts = [str(each.message) for each in caught if each.category is ConvergenceWarning]
        said += [message for message in doubts if message not in scored.result.warnings][:1]
    fold, row = np.nonzero(folds)
    notes = [f"{len(said)} of {len(folds)} refits warned, the first of them: {x}" for x in said[:1]]
    return replace(data.take(row), weight=folds[fold, row]), np.concatenate(risks), notes


def calibration(
    fit: object,
    df: object,
    time: ArrayLike,
    cause: Label = None,
    *,
    cv: int | None = None,
    level: float = 0.95,
    random_state: Seed = 0,
    y: object = None,
    **data_keywords: object,
) -> Calibration:
    """Set a fit's predicted risks against the observed ones, at one horizon.

    A model is calibrated if, of the units to which it gives a risk of 20%, about 20% do fail from
    the cause by then. A unit that fails from another cause first is one that did not. Censoring may
    depend on the predicted risk, but not otherwise on the outcome.

    Parameters
    ----------
    fit : fitter, or a scikit-learn Pipeline that ends in one
        It must have been fitted, and is not changed.
    df : DataFrame
        Laid out as the fitted one: new rows or, with ``cv``, the fitted ones. Intervals, unknown
        causes and delayed entry are refused.
    time : float
        The horizon, within the follow-up of ``df``.
    cause : label
        It may be left out if the fit predicts only one.
    cv : int, optional
        Deal ``df`` into so many folds, such as 5, and predict each from a copy of the fitter, or of
        the whole pipeline, that is fitted to the others. A cluster stays in one fold.
    level : float
        Of the band and all limits.
    random_state : int, optional
        The seed of the folds.
    y, **data_keywords
        As for `brier_score`.

    Returns
    -------
    Calibration
        With the curve and its band, the ratio of observed to expected, and ``plot``.

    Warns
    -----
    DataWarning
        If the rows were fitted and there is no ``cv``, since a model flatters itself on those.

    Examples
    --------
    >>> import phfit
    >>> mgus2 = phfit.datasets.load_mgus2()
    >>> fit = phfit.FineGrayFitter(cause=2).fit(mgus2[::2], hazard_formula="age + sex")
    >>> phfit.calibration(fit, mgus2[1::2], time=120).summary.round(2)
              estimate  lower  upper
    observed      0.54   0.50   0.58
    expected      0.53    NaN    NaN
    ratio         1.01   0.95   1.08
    slope         0.97   0.76   1.17
    """
    level, scored = checked_level(level), Scored.of(fit, df, y, data_keywords)
    horizon, column = scored.horizon(time), cause_position(scored.result.causes, cause)
    data, notes = scored.data, []
    if cv is None:
        risk = scored.incidence(np.array([horizon]))[:, 0, column]
        if _were_fitted(scored):
            notes.append(
                "Some or all of these rows seem to be the ones that were fitted, on which a model "
                "looks better calibrated than it is. Give new rows, or pass cv=5."
            )
    else:
        count = whole_number(cv, "cv", least=2, most=_MOST_FOLDS)
        folds = fold_weights(data, count, np.random.default_rng(random_state))
        if not folds.any(axis=1).all():
            raise DataError(f"There are too few units or clusters for {count} folds. Lower cv.")
        refits, label = _Refits(fit, df, y, scored.options), scored.result.causes[column]
        data, risk, notes = _cross_validated(refits, scored, label, horizon, folds)
        if scored.result.covariates is None:  # the folds' risks then differ by chance alone
            risk = np.full(len(data), np.average(risk, weights=data.weight))
    found = calibrated(data, risk, scored.codes[column], horizon, level)
    found = replace(found, warnings=(*notes, *found.warnings))
    for message in found.warnings:
        warn(message, DataWarning)
    return found
