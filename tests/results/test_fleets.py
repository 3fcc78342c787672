"""The rows of a fleet's table that are not units in service."""

import numpy as np
import pandas as pd
import pytest

import phfit

UNITS = pd.DataFrame(
    {
        "id": range(60),
        "start": 0.0,
        "time": np.random.default_rng(0).weibull(1.5, 60),
        "cause": ["seal", "shaft", "?", "censored"] * 15,
    }
)
ALIVE = UNITS[UNITS.cause == "censored"]
CUT = pd.concat([ALIVE.assign(start=ALIVE.time / 2), ALIVE.assign(time=ALIVE.time / 2)])


@pytest.fixture(scope="module")
def fit():
    return phfit.CoxianFitter(1).fit(UNITS, entry_col="start", id_col="id", unknown_cause="?")


def test_earlier_rows_of_a_unit(fit):
    with pytest.warns(phfit.DataWarning, match="without 15 earlier rows"):
        pd.testing.assert_frame_equal(fit.forecast(1, CUT), fit.forecast(1))
    with pytest.warns(phfit.DataWarning, match="keep only its latest"):
        fit.rank_fleet(1, CUT.drop(columns="id"))


def test_failures_of_unknown_or_new_causes(fit):
    with pytest.raises(phfit.DataError, match="failed units in 15 rows"):
        fit.forecast(1, UNITS[UNITS.cause.isin(["?", "censored"])])
    with pytest.warns(phfit.DataWarning, match="'rust'.*taken to be in service"):
        fit.forecast(1, ALIVE.assign(cause="rust"))


def test_a_row_of_totals(fit):
    fleet = pd.DataFrame({"site": [*"abc", "Total"], "age": [1, 2, 3, 2], "count": [4, 5, 6, 15]})
    with pytest.warns(phfit.DataWarning, match="totals"):
        fit.forecast(1, fleet)


def test_ages_under_serial_numbers_and_one_unit_as_a_series(fit):
    ages = pd.Series([1.0, 4.0, 9.0], ["SN1", "SN2", "SN3"])
    for fleet in (ages, ages.to_dict()):
        assert fit.rank_fleet(1, fleet)["age"].sort_index().equals(ages)
    assert fit.forecast(1, pd.Series({"age": 2, "count": 7})).attrs["n_units"] == 7


def test_a_horizon_of_very_many_lives(fit):
    expected = fit.forecast(1e6, replace=True)["expected"].iloc[-1]
    assert expected == pytest.approx(15e6 / fit.model_.mean(), rel=1e-3)
    with pytest.raises(phfit.DataError, match="spans over 10,000,000 lives"):
        fit.forecast(1e16, replace=True)
