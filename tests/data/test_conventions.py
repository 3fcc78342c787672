"""Inspections, rounding and weights as other tools write them."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import phfit

START, END, COUNT = np.array([0, 100, 200, 300]), [100, 200, 300], np.array([30, 21, 15, 34])
COLUMNS = {"lower_bound_col": "start", "weights_col": "n"}


def exponential(table, *columns, **options):
    return phfit.CoxianFitter(1).fit(table, *columns, **options)


def inspected(last_end, last_cause):
    return pd.DataFrame(
        {"start": START, "time": [*END, last_end], "cause": [1, 1, 1, last_cause], "n": COUNT}
    )


@pytest.fixture(scope="module")
def mean_life():
    def loss(mean):
        return -COUNT @ np.log(np.exp(-START / mean) - np.exp(-np.array([*END, np.inf]) / mean))

    return minimize_scalar(loss, bounds=(10, 1000), method="bounded").x


@pytest.mark.parametrize("end", [None, "", "*", "NA", np.inf, "Inf"])
@pytest.mark.parametrize("cause", [0, None, "*"])
def test_a_survivors_end_may_be_open(mean_life, end, cause):
    fit = exponential(inspected(end, cause), **COLUMNS)
    assert fit.model_.mean() == pytest.approx(mean_life, rel=1e-5)


def test_open_ends_need_no_column_of_causes(mean_life):
    table = inspected(np.inf, 1).replace({"start": {0: -np.inf}})
    assert exponential(table, "time", None, **COLUMNS).model_.mean() == pytest.approx(
        mean_life, rel=1e-5
    )
    with pytest.warns(phfit.DataWarning, match="no end in 1 row with the label of a failure"):
        assert exponential(table, **COLUMNS).model_.mean() == pytest.approx(mean_life, rel=1e-5)
    with pytest.raises(phfit.DataError, match=r"no end for a failure in 1 row \(index 3\)"):
        exponential(inspected(None, 2), **COLUMNS)


@pytest.mark.parametrize(
    ("start", "time", "cause"),
    [
        ([None, 1, 2], [3, 2, None], [1, 1, 0]),
        ([None, 1, 2], [3, 4, 2], [1, 1, 1]),
        (["*", 1, 2], [3, 4, 5], [1, 1, 1]),
        ([None, 1, 2], [1, 2, 3], [1, 1, 1]),
        ([None, None, 2], [1, 3, 2], [1, 1, 0]),
    ],
)
def test_an_empty_lower_bound_that_may_mean_left_censoring(start, time, cause):
    with pytest.warns(phfit.DataWarning, match="read as exact.*left censoring.*write 0"):
        exponential({"start": start, "time": time, "cause": cause}, lower_bound_col="start")


@pytest.mark.parametrize("time", [None, "*", np.inf, "100+", ">100", "running"])
@pytest.mark.parametrize("options", [{}, {"lower_bound_col": [0, 1, None]}])
def test_no_message_advises_removing_a_possible_survivor(time, options):
    with pytest.raises(phfit.DataError, match=r"last seen|censoring label") as refusal:
        exponential({"time": [1, 2, time], "cause": [1, 1, 0]}, **options)
    assert "remove" not in str(refusal.value).lower()


@pytest.mark.parametrize("options", [{}, {"resolution": 1}])
def test_failures_at_time_0_suggest_completed_units(options):
    fitter = phfit.CoxianFitter(1)
    months = np.floor(np.random.default_rng(0).exponential(4, 400))
    with pytest.warns(phfit.DataWarning, match="rounding='down'"):
        fitter.fit(months, event_col=None, **options)
    fit = fitter.fit(months, event_col=None, resolution=1, rounding="down")
    assert fit.model_.mean() == pytest.approx(1 / np.log1p(1 / months.mean()), rel=1e-5)


@pytest.mark.parametrize("fitter", [phfit.CoxianFitter(1), phfit.AalenJohansenFitter()])
def test_fractional_weights_are_announced_unless_errors_are_robust(fitter):
    table = {"time": [1, 2, 3, 4], "cause": [1, 1, 0, 1], "w": [120.5, 80, 99.25, 7]}
    with pytest.warns(phfit.DataWarning, match="survey weights.*robust=True"):
        fitter.fit(table, weights_col="w")
    fitter.fit(table, weights_col="w", robust=True)
    fitter.fit(table, weights_col=[1.0, 0.1 * 30, 2, 5])


def test_columns_that_seem_to_be_forgotten():
    cages, fit = phfit.datasets.load_bearing_cage(), phfit.CoxianFitter(1).fit
    with pytest.warns(phfit.DataWarning, match="weights_col='count'"):
        fit(cages)
    expanded = fit(cages.loc[cages.index.repeat(cages["count"])])
    with pytest.warns(phfit.DataWarning, match="'Qty' counts the units"):
        expanded.forecast(100, {"age": [10], "Qty": [500]})
    rows = pd.DataFrame({"start": [0, 1, 0], "stop": [1, 3, 2], "cause": [0, 1, 1]})
    with pytest.warns(phfit.DataWarning, match="entry_col='start'"):
        fit(rows, "stop")


def test_too_few_clusters_and_too_many_groups(mgus2):
    with pytest.warns(phfit.DataWarning, match="only 2 clusters"):
        phfit.CoxianFitter(1).fit(mgus2, cluster_col="sex")
    with pytest.warns(phfit.DataWarning, match="under 5 failures each"):
        phfit.gray_test(mgus2[:150], by="age")
