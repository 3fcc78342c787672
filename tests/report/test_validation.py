"""The cross-validation, the recommendation that rests on it, and long tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import phfit
from phfit.data.likelihood_terms import likelihood_terms
from phfit.data.options import DataOptions
from phfit.data.tables import observe, read_for_fitting
from phfit.report.baseline import NAME
from phfit.report.binning import binned
from phfit.report.compared import ComparedModel
from phfit.report.validation import cross_validate
from phfit.validation.folds import fold_weights
from tests.support import TWO_PHASES, censored_sample, warnings_allowed

pytestmark = pytest.mark.usefixtures("text_only")

AUTO, ONE_PHASE = "Automatic fit", "Coxian EM, 1 phase"


def folds_of(frame, **options):
    return fold_weights(observe(frame, DataOptions(**options)), 5, np.random.default_rng(0))


def weibull_sample(shape, n):
    return pd.DataFrame({"time": np.random.default_rng(0).weibull(shape, n), "cause": 1})


def test_scores_and_their_errors_against_closed_forms():
    frame = weibull_sample(1.3, 200)
    table = phfit.compare(frame, [phfit.CoxianFitter(1)]).table
    logs = np.zeros((2, len(frame)))
    for test in folds_of(frame) > 0:
        times, mean = frame["time"][test], frame["time"][~test].mean()
        scale, shape = phfit.IndependentRisksFitter().fit(frame[~test]).summary["estimate"]
        hazard = (times / scale) ** shape
        logs[:, test] = -np.log(mean) - times / mean, np.log(shape * hazard / times) - hazard
    assert table["cv_log_likelihood"].tolist() == pytest.approx(logs.sum(axis=1), abs=0.02)
    gaps = logs[0] - logs[1]
    assert table["cv_difference"].tolist() == pytest.approx([gaps.sum(), 0], abs=0.02)
    error = gaps.std(ddof=1) * len(frame) ** 0.5
    assert table["cv_difference_se"].tolist() == pytest.approx([error, 0], rel=0.01)


def test_a_units_rows_are_held_out_together_and_count_once():
    whole = weibull_sample(1.5, 120).assign(id=range(120), start=0.0)
    half = whole["time"] / 2
    split = pd.concat([whole.assign(time=half, cause=0), whole.assign(start=half)])
    one, two = (
        phfit.compare(frame, [phfit.CoxianFitter(1)], entry_col="start", id_col="id").table
        for frame in (whole, split)
    )
    columns = ["BIC", "cv_log_likelihood", "cv_difference_se"]
    np.testing.assert_allclose(two[columns], one[columns], atol=0.02)


def test_counts_are_so_many_units():
    frame = weibull_sample(1.5, 1500).round(1).query("time > 0")
    counted = frame.value_counts().reset_index()
    rows, counts = (
        phfit.compare(table, [phfit.CoxianFitter(1)], resolution=0.1, **options).table.iloc[0]
        for table, options in ((frame, {}), (counted, {"weights_col": "count"}))
    )
    assert counts["cv_difference_se"] == pytest.approx(rows["cv_difference_se"], rel=0.03)
    assert counts["cv_log_likelihood"] < counts["log_likelihood"]


def test_noticed_rounding_leaves_the_rows_comparable(mgus2):
    years = mgus2.assign(time=mgus2["time"] / 12)
    report = phfit.compare(years, [phfit.AutoFitter()], max_phases=1)
    table, fit, events = report.table, report.fits[AUTO], (mgus2["cause"] > 0).sum()
    assert fit.resolution_ == pytest.approx(1 / 12)
    shift = events * np.log(12)
    assert table["log_likelihood"][NAME] == pytest.approx(-6079.855 + shift, abs=1e-3)
    assert table["log_likelihood"][AUTO] == pytest.approx(fit.log_likelihood_ + shift)
    assert -60 < table["cv_log_likelihood"][AUTO] - fit.log_likelihood_ < 0
    assert table["max_distance[2]"][AUTO] < 0.03


def test_the_recommendation():
    models = [phfit.CoxianFitter(1), phfit.AutoFitter()]
    report = phfit.compare(weibull_sample(3, 300), models, max_phases=1)
    assert report.recommended == AUTO and f'the best: "{NAME}"' in report.findings[2]
    report = phfit.compare(censored_sample(TWO_PHASES, 3000), models, max_phases=1)
    assert report.recommended == AUTO and "cannot tell" not in " ".join(report.findings)
    report = phfit.compare(weibull_sample(3, 300), models[:1], max_phases=1)
    assert report.recommended == NAME and "predicts held-out units best" in report.findings[1]


def test_a_rejected_recommendation_is_said_to_be_so():
    report = phfit.compare(weibull_sample(3, 100), [phfit.CoxianFitter(1)], baseline=False)
    assert any(ONE_PHASE in text and ": evidence against" in text for text in report.findings)


def test_a_lone_cause_and_a_tiny_table():
    frame = weibull_sample(1, 100).assign(cause=[2] + [1] * 99)
    with warnings_allowed():
        report = phfit.compare(frame, [phfit.CoxianFitter(1)], baseline=False)
        tiny = phfit.compare(frame[1:6], [phfit.CoxianFitter(1), phfit.AutoFitter()], max_phases=1)
    assert report.table["cv_log_likelihood"].notna().all()
    assert "from 2 were never held out" in " ".join(report.findings)
    assert tiny.recommended == AUTO and "There is no cross-validation" in tiny.to_html()


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.sampled_from([1e-6, 1.0, 1e6]), st.booleans())
def test_binning_keeps_counts_and_the_likelihood(seed, unit, is_rounded):
    frame = censored_sample(TWO_PHASES, 25_000, seed)
    frame["time"] = unit * (np.ceil(frame["time"] * 50) / 50 if is_rounded else frame["time"])
    model = phfit.CoxianFitter(1).fit(frame).model_
    rates = phfit.CanonicalCoxian(TWO_PHASES.rates / unit, TWO_PHASES.probabilities)
    short = binned(data := observe(frame, DataOptions()))
    assert len(short) < len(data) / 4 and (short.counts() == data.counts()).all()
    if is_rounded:
        assert set(short.time[short.is_event]) == set(data.time[data.is_event])
    for law in (model, rates):
        exact, near = (log_likelihood(law, rows) for rows in (data, short))
        assert near == pytest.approx(exact, abs=0.05)


def log_likelihood(model, data):
    terms = likelihood_terms(data)
    values = np.column_stack([model.subdensity(terms.time), model.survival(terms.time)])
    return terms.weight @ np.log(values[np.arange(len(terms)), terms.cause])


def test_a_long_table_says_what_was_thinned():
    frame = censored_sample(TWO_PHASES, 120_000)
    report = phfit.compare(frame, [phfit.CoxianFitter(1)], max_phases=1)
    page, row, fit = report.to_html(), report.table.loc[ONE_PHASE], report.fits[ONE_PHASE]
    assert "were merged" in page and "Distances are taken at" in page and "lifelines agrees" in page
    assert -10 < row["cv_log_likelihood"] - row["log_likelihood"] < 0
    steps = phfit.AalenJohansenFitter().fit(frame).cumulative_incidence_
    gaps = np.abs(fit.predict_cumulative_incidence(steps.index).to_numpy() - steps.to_numpy())
    assert row["max_distance[1]"] == pytest.approx(gaps[:, 0].max(), abs=1e-4)


def test_a_large_hazard_ratio_does_not_magnify_the_nudge_off_the_boundary():
    frame = censored_sample(TWO_PHASES, 300).assign(new=np.arange(300) < 100)
    frame["cause"] = frame["cause"].mask(frame["new"] & (frame["cause"] == 2), 0)
    with warnings_allowed():
        table = phfit.select_order(
            frame, 2, cv=2, hazard_formula="new", fitter=phfit.CoxianFitter(n_starts=1)
        ).table
    assert (table["log_likelihood"] - table["cv_log_likelihood"]).between(0, 25).all()


def test_held_out_incidences_come_from_the_fit_that_did_not_see_the_row():
    frame = weibull_sample(1, 100).assign(x=np.arange(100) % 2)
    dataset = read_for_fitting(frame, DataOptions(hazard_formula="x"))
    fit = phfit.IndependentRisksFitter("exponential").fit(frame, hazard_formula="x")
    found = cross_validate([ComparedModel("one", fit, dataset, 0)], dataset.data, None, False, 0.7)
    for test in folds_of(frame) > 0:
        means = frame[~test].groupby("x")["time"].mean()[frame["x"][test]].to_numpy()
        right = -np.expm1(-0.7 / means)
        np.testing.assert_allclose(found.predicted["one"][test, 0], right, atol=1e-3)
