"""Gray's test that groups have the same cumulative incidence."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._limits import MAX_GROUPS
from phfit._types import Array
from phfit.data.arguments import with_named_columns
from phfit.data.groups import by_label, require_constant, with_column
from phfit.data.observations import Observations
from phfit.data.options import FORMULAS, data_options
from phfit.data.tables import read_for_fitting
from phfit.data.units import consecutive_rows
from phfit.io.columns import column
from phfit.nonparametric.gray_scores import gray_scores
from phfit.numerics.aalen_johansen import weight_from
from phfit.numerics.chi_square import chi_square

_FAILURES_IN_GROUP = 5
_MOST_GROUPS, _MOST_STRATA = 100, 1000
_INSTEAD = "Compare the groups with a fit's contrast instead."


def _has_late_entry(data: Observations) -> bool:
    if data.entry is None:
        return False
    gaps = False
    if data.unit is not None:
        earlier, later = consecutive_rows(data.unit, data.entry, data.time)
        gaps = bool((data.entry[later] > data.time[earlier] * (1 + 1e-12)).any())
    return gaps or bool(np.ptp(data.entry[data.first_and_last[0]]))


def _require_plain(data: Observations) -> None:
    if not data.is_complete:
        raise DataError(f"Gray's test needs exact times and known causes. {_INSTEAD}")
    if _has_late_entry(data):
        raise DataError(
            f"Gray's test does not allow delayed entry or gaps in follow-up. {_INSTEAD}"
        )
    if data.robust or not np.allclose(data.weight, np.round(data.weight), rtol=1e-9, atol=0):
        raise DataError(
            "Gray's test needs independent units, with whole counts as weights: no survey weights "
            f"or clusters. {_INSTEAD}"
        )


def _scores(data: Observations, masks: Sequence[Array], rho: float) -> list[tuple[Array, Array]]:
    """By cause, the groups' scores and their covariance, from one row for each unit."""
    time, last = data.upper, data.first_and_last[1]
    times = np.union1d(time[data.is_event], 0)
    at_risk = np.column_stack(
        [weight_from(time[m & last], data.weight[m & last], times) for m in masks]
    )

    def counts(rows: Array) -> Array:
        cells = [(np.searchsorted(times, time[m & rows]), data.weight[m & rows]) for m in masks]
        return np.column_stack([np.bincount(*cell, minlength=len(times)) for cell in cells])

    failed = counts(data.is_event)
    by_cause = (counts(data.cause == j) for j in range(len(data.causes)))
    return [gray_scores(at_risk, own, failed - own, rho) for own in by_cause]


def gray_table(
    data: Observations, groups: Sequence[Array], strata: Sequence[Array] = (), rho: float = 0.0
) -> pd.DataFrame:
    """The tests, from a mask for each group and for each stratum, if any."""
    _require_plain(data)
    parts = [_scores(data.take(rows), [mask[rows] for mask in groups], rho) for rows in strata]
    tests = []
    for of_cause in zip(*(parts or [_scores(data, groups, rho)]), strict=True):
        scores, covariance = (np.sum(terms, axis=0) for terms in zip(*of_cause, strict=True))
        # A group that is never at risk of a failure adds no degree of freedom.
        tests.append(chi_square(scores, covariance, 1e-10 * max(np.trace(covariance), 1)))
    causes = pd.Index(list(data.causes), name="cause")
    return pd.DataFrame(tests, causes, ["statistic", "df", "p_value"])


def gray_test(
    df: object,
    by: object,
    duration_col: object = "time",
    event_col: object = "cause",
    *,
    strata: object = None,
    rho: float = 0.0,
    **data_keywords: object,
) -> pd.DataFrame:
    """Test, for each cause, that two or more groups have the same cumulative incidence.

    A small p-value says that they differ. The test is weak against curves that cross.

    Parameters
    ----------
    df : DataFrame
        Exact or rounded times with known causes, without delayed entry. Weights are counts.
    by : str or array_like
        The column of groups. A group may have no events.
    duration_col, event_col, **data_keywords
        As for a fitter's ``fit``.
    strata : str or array_like, optional
        A column within whose values the groups are compared, such as a trial's sites.
    rho : float
        Times get the weight (1 - F)**rho, where F is the common incidence. Above 0, early
        differences count for more.

    Returns
    -------
    pandas.DataFrame
        By cause, the chi-square statistic, its degrees of freedom df, and p_value.

    References
    ----------
    Gray, R. J. (1988). A class of K-sample tests for comparing the cumulative incidence of a
    competing risk. Annals of Statistics 16, 1141-1154.

    Examples
    --------
    >>> import phfit
    >>> phfit.gray_test(phfit.datasets.load_mgus2(), by="sex").round(4)
           statistic  df  p_value
    cause
    1         1.1945   1   0.2744
    2        11.6513   1   0.0006
    """
    options = data_options(duration_col, event_col, **data_keywords)
    if options.given().keys() & {*FORMULAS, "shared_effects"}:
        raise DataError(f"Gray's test takes no formula; strata= adjusts for a column. {_INSTEAD}")
    if not isinstance(rho, Real) or not math.isfinite(rho):
        raise ModelError(f"rho must be a finite number; got {rho!r}.")
    table, options = with_named_columns(df, options)
    table, by = with_column(table, by, "by")
    table, strata = with_column(table, strata, "strata")
    data, _, _, frame = read_for_fitting(table, options, has_likelihood=False)

    def masks_of(name: object, option: str, most: int) -> list[Array]:
        require_constant(series := column(frame, name, option), data)
        return list(by_label(series, most).values())

    if len(groups := masks_of(by, "by", _MOST_GROUPS)) < 2:
        raise DataError(f"Column {by!r} has one value, and the test needs two groups or more.")
    if len(groups) > max(MAX_GROUPS, data.weight @ data.is_event / _FAILURES_IN_GROUP):
        warn(
            f"Column {by!r} makes {len(groups)} groups, with under {_FAILURES_IN_GROUP} failures "
            "each on average, so the p-values may be far too small. Cut it into a few groups.",
            DataWarning,
        )
    layers = [] if strata is None else masks_of(strata, "strata", _MOST_STRATA)
    return gray_table(data, groups, layers, float(rho))
