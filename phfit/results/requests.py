"""From a user's times, covariates and ages to a request for curves, and back to a table."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._types import Array
from phfit.io.columns import column, non_negative, refuse_rows
from phfit.models.checks import as_times
from phfit.models.regression import Request
from phfit.results.result import Result
from phfit.terms.base import HAZARD
from phfit.terms.covariates import as_rows


class Query(NamedTuple):
    """A request, and the labels of its units if it has a curve for each."""

    request: Request
    rows: pd.Index | None


def ages_of(given: object, X: object, time_unit: str | None) -> Array:
    """``given_survival_to`` as numbers: one, one for each unit, or a column of X."""
    if isinstance(given, str) and X is not None:
        given = column(as_rows(X), given, "given_survival_to")
    ages = as_times(np.asarray(_in_order_of(X, given)), time_unit)
    if np.isinf(ages).any() or not len(ages):
        raise DataError("given_survival_to must be finite.")
    return ages


def _in_order_of(X: object, given: object) -> object:
    """A Series that has the index of X, as pandas would align the two."""
    if not (isinstance(given, pd.Series) and isinstance(X, pd.DataFrame)):
        return given
    same_rows = X.index.is_unique and len(given) == len(X) and X.index.isin(given.index).all()
    return given.loc[X.index] if same_rows else given


def _averaging_weights(average: object, count: int, of_what: str) -> Array:
    try:
        weights = np.asarray(average, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if (
        weights.shape != (count,)
        or not (np.isfinite(weights) & (weights >= 0)).all()
        or not weights.any()
    ):
        raise DataError(f"average must be True, or a positive weight for each row of {of_what}.")
    return weights


def _fitted_units(result: Result, average: object) -> tuple[Array, Array]:
    if isinstance(average, bool | np.bool_):
        return result.fitted_units(None)
    return result.fitted_units(
        lambda count: _averaging_weights(average, count, "X, or without X of the fitted table")
    )


def _path(result: Result, path: object) -> tuple[Array, Array]:
    covariates, frame = result.covariates, as_rows(path)
    if covariates is None or covariates.roles != {HAZARD}:
        raise ModelError("A path needs a fit whose covariates are all in hazard_formula.")
    name = result.options.entry_col if result.options.entry_col in list(frame) else "start"
    series = column(frame, name, "a column 'start' in path")
    starts = non_negative(series, "start times", result.options.time_unit)
    remedy = "A path is one unit's rows in order of time, the first of which starts at 0."
    refuse_rows(
        series, np.append(starts[0] > 0, np.diff(starts) <= 0), "a start out of place", remedy
    )
    return covariates.designs(frame), starts


def query(
    result: Result,
    kind: str,
    times: ArrayLike,
    X: object = None,
    average: object = False,
    given_survival_to: object = 0,
    path: object = None,
) -> Query:
    """What the arguments of a prediction ask for."""
    time_unit = result.description.time_unit
    points, ages = as_times(times, time_unit), ages_of(given_survival_to, X, time_unit)
    by_unit = np.ndim(np.asarray(given_survival_to)) > 0 or isinstance(given_survival_to, str)
    since = ages if by_unit else float(ages[0])
    averaged = not isinstance(average, bool | np.bool_) or bool(average)
    if path is not None:
        if X is not None or averaged or by_unit:
            raise DataError("A path describes one unit, so give it no X, average or list of ages.")
        designs, starts = _path(result, path)
        return Query(Request(kind, points, designs, None, since, starts), None)
    if averaged and X is None and not by_unit:
        return Query(Request(kind, points, *_fitted_units(result, average), since), None)
    designs = result.designs(X)
    rows = None if X is None else as_rows(X).index.to_flat_index()
    if by_unit and len(designs) == 1 and (rows is None or len(ages) > 1):
        designs, rows = designs[np.zeros(len(ages), dtype=int)], pd.Series(given_survival_to).index
    elif by_unit and len(ages) != len(designs):
        raise DataError(f"given_survival_to has {len(ages)} ages, and X has {len(designs)} rows.")
    if not averaged:
        return Query(Request(kind, points, designs, None, since), rows)
    weights = np.ones(len(designs))
    if not isinstance(average, bool | np.bool_):
        weights = _averaging_weights(_in_order_of(X, average), len(designs), "X")
    kept = weights > 0
    since = ages[kept] if by_unit else since
    return Query(Request(kind, points, designs[kept], weights[kept], since), None)


def wide_frame(
    times: Array, columns: pd.Index, values: Array, rows: pd.Index | None
) -> pd.DataFrame:
    """The table of predictions, from an array by unit, time and column."""
    if rows is not None:
        rows = rows.rename("row")
        by_cause = columns.name is not None
        columns = pd.MultiIndex.from_product([rows, columns]) if by_cause else rows
    flat = values.swapaxes(0, 1).reshape(len(times), len(columns))
    return pd.DataFrame(flat, pd.Index(times, name="time"), columns)


def band_frame(
    times: Array, columns: pd.Index, values: dict[str, Array], rows: pd.Index | None = None
) -> pd.DataFrame:
    """The long table of bands, from arrays by unit, time and column."""
    units, count = len(values["estimate"]), len(columns)
    table = {} if rows is None else {"row": np.repeat(rows, count * len(times))}
    table["time"] = np.tile(times, units * count)
    table[str(columns.name)] = np.tile(np.repeat(columns.to_numpy(), len(times)), units)
    return pd.DataFrame(
        table | {name: array.swapaxes(1, 2).ravel() for name, array in values.items()}
    )
