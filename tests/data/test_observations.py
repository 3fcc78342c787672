import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import phfit

TIMES = [3.0, 1.0, 4.0, 1.5, 9.0, 2.5]
CODES = [1, 2, 0, 1, 0, 1]


def exponential(frame, **options):
    return phfit.CoxianFitter(1).fit(frame, **options)


def assert_is_the_plain_fit(fit):
    assert_allclose(np.sort(fit.model_.exit_rates[0]), np.array([1, 3]) / sum(TIMES), rtol=1e-6)


@pytest.mark.parametrize(
    ("labels", "options", "causes"),
    [
        (CODES, {}, [1, 2]),
        (np.array(CODES, dtype=float), {}, [1, 2]),
        (pd.array(CODES, dtype="Int64"), {}, [1, 2]),
        (pd.array(CODES, dtype="int32[pyarrow]"), {}, [1, 2]),
        (["w", "c", "Suspended", "w", "CENS", "w"], {}, ["c", "w"]),
        (pd.array(["w", "c", "0", "w", "0", "w"], dtype="string[pyarrow]"), {}, ["c", "w"]),
        (
            pd.Categorical(["w", "c", "ok", "w", "ok", "w"], ["w", "ok", "c"]),
            {"censored": "ok"},
            ["w", "c"],
        ),
        ([0, 2, -1, 0, -1, 0], {"censored": "-1"}, [0, 2]),
        ([10, "x", 0, 10, "censored", 10], {}, [10, "x"]),
    ],
)
def test_labels_of_any_type(labels, options, causes):
    fit = exponential(pd.DataFrame({"time": TIMES, "cause": labels}), **options)
    assert fit.causes_ == causes and [type(c) for c in fit.causes_] == [type(c) for c in causes]
    assert_is_the_plain_fit(fit)


def test_booleans():
    fit = exponential(pd.DataFrame({"time": TIMES, "cause": np.array(CODES) > 0}))
    assert fit.causes_ == [True] and fit.model_.rates[0] == pytest.approx(4 / sum(TIMES))


@pytest.mark.parametrize(
    "times",
    [
        pd.array(TIMES, dtype="Float64"),
        pd.array(TIMES, dtype="double[pyarrow]"),
        pd.to_timedelta(TIMES, unit="D"),
        pd.to_timedelta(TIMES, unit="D").astype("timedelta64[s]"),
        pd.Series(pd.to_timedelta(TIMES, unit="D")).astype("duration[us][pyarrow]"),
        list(map(str, TIMES)),
    ],
)
def test_times_of_any_type(times):
    assert_is_the_plain_fit(exponential(pd.DataFrame({"time": times, "cause": CODES})))


def test_time_spans_in_a_named_unit_also_predict():
    fit = exponential(
        pd.DataFrame({"time": pd.to_timedelta(TIMES, unit="h"), "cause": CODES}), time_unit="hours"
    )
    assert_is_the_plain_fit(fit)
    assert fit.predict_survival_function(pd.to_timedelta(["90min"])).equals(
        fit.predict_survival_function([1.5])
    )


def test_polars_and_dicts():
    table = {"time": TIMES, "cause": CODES}
    assert_is_the_plain_fit(exponential(pl.DataFrame(table)))
    assert_is_the_plain_fit(exponential(table))


def test_order_and_index_do_not_matter_and_nothing_is_touched(vhf, vhf_fit):
    shuffled = vhf.sample(frac=1, random_state=1).set_axis([7] * len(vhf))
    before, state = shuffled.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    fit = phfit.CoxianFitter(3).fit(shuffled)
    assert_allclose(fit.model_.rates, vhf_fit.model_.rates, rtol=1e-9)
    assert shuffled.equals(before) and (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_weights_are_repeated_rows(vhf, vhf_fit):
    counted = vhf.value_counts().reset_index()
    counted.loc[len(counted)] = [5, "never seen", 0]
    fit = phfit.CoxianFitter(3).fit(counted, weights_col="count")
    assert (fit.log_likelihood_, fit.BIC_) == pytest.approx(
        (vhf_fit.log_likelihood_, vhf_fit.BIC_), abs=1e-6
    )


def test_a_status_column_beside_the_causes():
    frame = pd.DataFrame(
        {
            "time": TIMES,
            "failed": ["yes", "yes", "No", "yes", "no", "yes"],
            "cause": ["w", "c", None, "w", "", "w"],
        }
    )
    assert_is_the_plain_fit(exponential(frame, status_col="failed"))
    with pytest.raises(phfit.DataError, match="status_col"):
        exponential(frame)
    with pytest.raises(phfit.DataError, match="contradicts column 'failed'"):
        exponential(frame.assign(cause="w"), status_col="failed")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"time": [3, -1, 4, 1, 9, 2]}, {}, r"'time' has negative times in 1 row \(index 1\)"),
        ({"time": [3, 1, np.nan, 1, None, 2]}, {}, r"missing times in 2 rows \(index 2, 4\)"),
        ({"time": [3, 1, np.inf, 1, 9, 2]}, {}, "infinite times"),
        ({"time": [3, 1, "4 h", 1, 9, 2]}, {}, "not a number.*'4 h'"),
        ({"time": pd.date_range("2020", periods=6)}, {}, "start_col"),
        ({"time": 0}, {}, "Every time"),
        ({"cause": [1, np.nan, 0, 1, 0, 1]}, {}, "'cause' has a missing cause"),
        ({"cause": TIMES}, {}, "neither whole numbers nor text"),
        ({"cause": 0}, {}, "no events"),
        ({"cause": 9}, {"unknown_cause": 9}, "no events of a known cause"),
        ({"e": [0, 2, 0, 0, 0, 0]}, {"entry_col": "e"}, "'e' has an entry after the exit"),
        ({"e": [3, 0, 0, 0, 0, 0]}, {"entry_col": "e"}, "entry at the failure time"),
        ({"w": [1, -1, 1, 1, 1, 1]}, {"weights_col": "w"}, "negative weights"),
        ({"w": 0}, {"weights_col": "w"}, "no rows of positive weight"),
        ({"l": 2}, {"lower_bound_col": "l"}, "lower bound above the time in 2 rows"),
        ({}, {"duration_col": "tme"}, "columns found are 'time', 'cause'. Did you mean 'time'"),
        ({}, {"resolution": -1}, "resolution"),
    ],
)
def test_bad_data_is_named(changes, options, message):
    frame = pd.DataFrame({"time": TIMES, "cause": CODES}).assign(**changes)
    for fitter in (phfit.CoxianFitter(), phfit.SemiMarkovFitter(), phfit.AalenJohansenFitter()):
        with pytest.raises(phfit.DataError, match=message):
            fitter.fit(frame, **options)


def test_an_id_as_the_cause_is_refused():
    with pytest.raises(phfit.DataError, match="100,000 different labels, above the limit of 50"):
        exponential(pd.DataFrame({"time": 1.0, "cause": np.arange(100_000)}))


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (pd.Categorical(CODES, [0, 1, 2, 3]), {}, "categories 3 .* have no events"),
        (["w", "c", "alive", "w", "alive", "w"], {}, "'alive' .* read as a cause"),
        (["w", "W ", 0, "w", 0, "w"], {}, "differ only in spelling"),
        ([1, 2, 3, 1, 3, 1], {"censored": "runing"}, "No row has the censoring label"),
    ],
)
def test_suspicious_labels_are_pointed_out(labels, options, message):
    with pytest.warns(phfit.DataWarning, match=message) as caught:
        exponential(pd.DataFrame({"time": TIMES, "cause": labels}), **options)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("slip", ["censored.", "Censord", "suspendet", "wear.", "\uff57ear"])
def test_a_slip_of_the_pen_does_not_become_a_cause_in_silence(slip):
    frame = pd.DataFrame({"time": range(1, 5), "cause": ["wear", "sensor", "uncensored", slip]})
    phfit.AalenJohansenFitter().fit(frame[:3])
    with pytest.warns(phfit.DataWarning, match=slip):
        phfit.AalenJohansenFitter().fit(frame)


@pytest.mark.parametrize(
    ("last", "options", "message"),
    [
        ("censored", {"censored": 0}, "'censored' in column 'cause' was read as a cause"),
        (0, {"censored": "censored"}, "0 in column 'cause' was read as a cause"),
        ("S", {}, "'S' in column"),
        (-1, {}, "-1 in column"),
        ("no failure", {}, "'no failure' in column"),
        ("not noted", {"unknown_cause": "not notd"}, "Check the spelling"),
        ("censored", {"lower_bound_col": "lower"}, "below the time in 1 censored row"),
        ("wear", {"weights_col": "share"}, "Give counts"),
    ],
)
def test_doubtful_readings_are_announced(last, options, message):
    frame = pd.DataFrame({"time": [1, 2, 9], "cause": ["wear", "wear", last], "share": 0.01})
    with pytest.warns(phfit.DataWarning, match=message):
        phfit.AalenJohansenFitter().fit(frame.assign(lower=[None, None, 3]), **options)


def test_a_status_column_needs_a_censoring_label():
    frame = pd.DataFrame({"time": [1, 2], "cause": ["a", None], "state": ["dead", "alive"]})
    with pytest.raises(phfit.DataError, match="No label in column 'state'"):
        phfit.CoxianFitter(1).fit(frame, status_col="state", unknown_cause="?")
