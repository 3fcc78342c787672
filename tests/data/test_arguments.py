"""Columns given by value, scikit-learn's X and y, and arguments of the wrong kind."""

import json
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import phfit

TIME = np.array([3.0, 1.0, 4.0, 1.5, 9.0, 2.5, 6.0, 7.0])
CAUSE, WEIGHT = np.array([1, 2, 0, 1, 0, 1, 2, 1]), np.array([1, 2, 1, 3, 1, 0, 2, 1])
AGE = np.array([50.0, 61, 47, 70, 55, 66, 58, 49])
TABLE = pd.DataFrame({"time": TIME, "cause": CAUSE, "w": WEIGHT, "age": AGE}, index=[*"abcdefgh"])
MEAN = TIME @ WEIGHT / (WEIGHT @ (CAUSE > 0))


def exponential(*arguments, **options):
    return phfit.CoxianFitter(1).fit(*arguments, **options)


@pytest.mark.parametrize(
    "wrap", [np.array, list, tuple, pd.Series, pl.Series, pd.Index, pd.array, pd.DataFrame]
)
def test_values_in_place_of_names(wrap):
    before = TABLE.copy()
    time, cause, weight = wrap(12 * TIME), wrap(CAUSE), wrap(WEIGHT)
    for arguments in ((TABLE, time, cause), (None, time, cause)):
        assert exponential(*arguments, weights_col=weight).model_.mean() == pytest.approx(12 * MEAN)
    pd.testing.assert_frame_equal(TABLE, before)


def test_times_and_events_alone():
    assert exponential(TIME, CAUSE > 0, weights_col=WEIGHT).model_.mean() == pytest.approx(MEAN)
    assert exponential(TABLE["time"], event_col=None).model_.mean() == pytest.approx(TIME.mean())


def test_a_status_without_causes():
    fit = exponential(TABLE, "time", None, status_col=CAUSE > 0, weights_col="w")
    assert fit.model_.mean() == pytest.approx(MEAN)


def test_a_series_in_another_order_is_matched_by_its_index():
    assert exponential(TABLE, weights_col=TABLE["w"][::-1]).model_.mean() == pytest.approx(MEAN)
    numbered = TABLE.reset_index()
    with pytest.warns(phfit.DataWarning, match="matched to it by the index"):
        fit = exponential(numbered[::-1], weights_col=pd.Series(WEIGHT))
    assert fit.model_.mean() == pytest.approx(MEAN)


def test_a_series_does_not_replace_the_column_of_its_name():
    fit = exponential(TABLE, TABLE["age"] + TIME, formula="age", event_col=CAUSE > 0)
    named = exponential(TABLE.assign(time=AGE + TIME, cause=CAUSE > 0), formula="age")
    assert fit.log_likelihood_ == pytest.approx(named.log_likelihood_)


def test_a_saved_fit_does_not_hold_the_arrays(tmp_path):
    times = np.random.default_rng(0).exponential(1, 300)
    fit = exponential(None, times, np.ones(300), weights_col=np.ones(300))
    keywords = re.search(r'"keywords": *(\{.*?\})', fit.save(tmp_path / "a.json").read_text(), re.S)
    names = ("duration_col", "event_col", "weights_col")
    assert json.loads(keywords[1]) == {name: name for name in names}
    assert phfit.load(tmp_path / "a.json").model_.mean() == pytest.approx(times.mean())


def structured(**fields):
    return np.rec.fromarrays(list(fields.values()), names=list(fields))


@pytest.mark.parametrize(
    "y",
    [
        structured(cens=CAUSE > 0, futime=TIME),
        structured(f0=TIME, f1=CAUSE > 0),
        structured(status=np.minimum(CAUSE, 1), days=TIME),
        pd.DataFrame({"cause": CAUSE > 0, "time": TIME}),
        pd.DataFrame({"a": np.where(CAUSE > 0, "worn", "censored"), "b": TIME}),
        pl.DataFrame({"time": TIME, "cause": CAUSE > 0}),
        np.column_stack([CAUSE > 0, TIME]),
    ],
)
def test_x_and_y(y):
    table = TABLE.assign(cause=CAUSE > 0)
    named = exponential(table, formula="age")
    for X, formula in ((TABLE[["age"]], "age"), (AGE[:, None], "x0"), (pd.DataFrame(AGE), None)):
        fit = exponential(X, y, formula=formula)
        assert fit.log_likelihood_ == pytest.approx(named.log_likelihood_)
        assert fit.score(X, y) == pytest.approx(named.score(table))
        np.testing.assert_allclose(
            fit.predict_survival_function([2], X), named.predict_survival_function([2], table), 1e-5
        )
    plain = exponential(table).log_likelihood_
    assert exponential(AGE[:, None], y, formula="1").log_likelihood_ == pytest.approx(plain)
    assert exponential(np.zeros((8, 1)), y).log_likelihood_ == pytest.approx(plain)


def test_y_may_be_none_or_a_keyword_and_x_may_hold_it():
    assert exponential(TABLE, None, weights_col="w").model_.mean() == pytest.approx(MEAN)
    fit = exponential(TABLE, y=structured(failed=CAUSE > 0, days=TIME), weights_col="w")
    assert [name for name in fit.summary.index if "time[" in name] == ["time[age, True]"]


def test_y_may_hold_further_columns():
    fit = exponential(np.zeros((8, 1)), TABLE[["w", "cause", "time"]], weights_col="w")
    assert fit.model_.mean() == pytest.approx(MEAN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights_col": [1, 2]}, "weights_col has 2 values, and the table has 8 rows"),
        ({"duration_col": ["time"]}, "one column's name"),
        ({"entry_col": {"a": 1}}, "entry_col takes a column's name.*dict"),
        ({"entry_col": np.zeros((8, 2))}, "entry_col takes a column's name"),
        ({"event_col": len}, "event_col takes a column's name"),
        ({"duration_col": np.ones((8, 2), int)}, "which of y's columns"),
        ({"robust": "no"}, "robust must be True or False"),
        ({"censored": [[0]]}, "censored takes a label"),
        ({"event_col": None, "censored": 0}, "every unit failed"),
        ({"formula": ["age"]}, "A formula is text"),
        ({"time_unit": ["days"]}, "time_unit must be one of"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(options, message):
    with pytest.raises(phfit.DataError, match=message):
        exponential(TABLE, **options)


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("weight_col", "weights_col"),
        ("sample_weight", "weights_col"),
        ("event_observed", "event_col"),
    ],
)
def test_a_mistyped_keyword_is_corrected(wrong, right):
    with pytest.raises(TypeError, match=f"no keyword '{wrong}'. Did you mean {right}"):
        exponential(TABLE, **{wrong: "w"})
