"""Calibration, against outcomes that are fully seen, and against models whose faults are known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import phfit
from phfit.data.observations import Observations
from phfit.nonparametric.reference import product_limit
from phfit.validation.calibration import calibrated, pseudo_values
from tests.support import warnings_allowed


def cohort(n, seed=0, censoring=0.5, by_risk=0):
    """Units with constant hazards, and their true risk of cause 1 by time 1."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=n)
    rates = np.array(
        [censoring * np.exp(by_risk * x) + 1e-12, 0.5 * np.exp(0.8 * x), np.full(n, 0.4)]
    )
    ends, total = generator.exponential(1 / rates), rates[1:].sum(axis=0)
    frame = pd.DataFrame({"time": ends.min(axis=0), "cause": ends.argmin(axis=0), "x": x})
    return frame, rates[1] / total * -np.expm1(-total)


def judged(frame, risk):
    rows = frame["time"].to_numpy(), frame["cause"].to_numpy() - 1, np.ones(len(frame))
    return calibrated(Observations(*rows, (1, 2)), risk, 0, 1.0)


def assert_same(first, second):
    for name in ("summary", "curve", "groups"):
        assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-5, atol=1e-9)
    assert first.p_value == pytest.approx(second.p_value, rel=1e-5)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(-1, 1), st.integers(1, 3)), min_size=1))
def test_pseudo_values_are_derivatives_of_aalen_johansen(rows):
    time, cause, weight = np.array(rows).T
    data = Observations(time * 1.0, cause, weight * 1.0, (1, 2))

    def incidence(change):
        found = product_limit(data.reweighted(weight + change))
        return found.incidence[found.times <= 3, 0].max(initial=0)

    slopes = [(incidence(d) - incidence(-d)) / 2e-5 for d in 1e-5 * np.eye(len(data))]
    assert_allclose(
        pseudo_values(data, 0, 3), incidence(0) + weight.sum() * np.array(slopes), atol=1e-6
    )


def test_without_censoring_it_is_a_logistic_regression():
    frame, risk = cohort(2000, censoring=0)
    found, happened = judged(frame, risk), (frame["time"] <= 1) & (frame["cause"] == 1)
    assert (found.observed, found.expected) == pytest.approx((happened.mean(), risk.mean()))
    assert found.ratio == pytest.approx(happened.sum() / risk.sum())
    slope = LogisticRegression(C=1e12, tol=1e-8).fit(logit(risk)[:, None], happened).coef_[0, 0]
    assert found.summary["estimate"]["slope"] == pytest.approx(slope, abs=1e-3)
    tenths = happened.groupby(pd.qcut(risk, 10), observed=True).mean()
    assert_allclose(found.groups["observed"], tenths)


def test_a_true_model_is_within_its_band_and_wrong_ones_are_found():
    samples = [cohort(600, seed) for seed in range(60)]
    right = [judged(*each) for each in samples]
    inside = [each.curve.eval("lower <= predicted <= upper").mean() for each in right]
    assert 0.91 < np.mean(inside) < 0.99 and sum(each.p_value < 0.05 for each in right) <= 7
    frame, risk = cohort(3000)
    too_low, too_extreme = judged(frame, 0.7 * risk), judged(frame, expit(2 * logit(risk)))
    assert 1 < too_low.summary["lower"]["ratio"] < 1 / 0.7 < too_low.summary["upper"]["ratio"]
    assert too_extreme.summary["lower"]["slope"] < 0.5 < too_extreme.summary["upper"]["slope"] < 1
    assert max(too_low.p_value, too_extreme.p_value) < 1e-6
    assert too_low.mean_error == pytest.approx(0.3 * risk.mean(), abs=0.02)


def test_censoring_may_depend_on_the_risk():
    found, uncensored = judged(*cohort(20_000, by_risk=0.8)), judged(*cohort(20_000, censoring=0))
    assert "Censoring depends" in found.warnings[0]
    assert found.ratio == pytest.approx(uncensored.ratio, abs=0.02)  # pooled, it is 0.08 lower
    assert_allclose(found.curve["observed"], uncensored.curve["observed"], atol=0.03)


@pytest.mark.parametrize("risk", [[0.0], [0.0, 1.0], [0.2, 0.2, 0.2, 0.6]])
def test_few_distinct_and_certain_predictions(risk):
    frame, _ = cohort(300)
    found = judged(frame, np.resize(risk, 300))
    assert len(found.groups) == len(set(risk)) and found.p_value < 0.05
    assert (found.groups["lower"] < found.observed + 0.05).all() and found.curve.notna().all(
        axis=None
    )


def test_no_events_by_the_horizon():
    frame, risk = cohort(100, censoring=0)
    found = judged(frame.assign(time=frame["time"] + 1), risk)
    assert found.observed == found.ratio == 0 and "too few" in found.warnings[0]
    assert found.summary["upper"]["observed"] == pytest.approx(1 - 0.025**0.01)


def test_it_judges_a_fits_own_predictions(mgus2):
    fit = phfit.FineGrayFitter(2).fit(mgus2[::2], hazard_formula="age + sex")
    found = phfit.calibration(fit, new := mgus2[1::2], 120)
    steps = phfit.AalenJohansenFitter().fit(new).confidence_bands([120]).iloc[1]
    assert_allclose(found.summary.loc["observed"], steps[["estimate", "lower", "upper"]].tolist())
    assert found.expected == pytest.approx(
        fit.predict_cumulative_incidence([120], new).mean(axis=None)
    )
    ax = found.plot(label="Fine-Gray")
    assert_allclose(ax.lines[1].get_ydata(), found.curve["observed"])
    assert ax.get_xlim() == ax.get_ylim() and "ratio" in str(found)


def test_counts_order_and_the_scale_of_survey_weights_change_nothing():
    fit, frame = phfit.FineGrayFitter(1).fit(cohort(200)[0], hazard_formula="x"), cohort(300, 1)[0]
    frame["w"] = np.arange(300) % 3 + 1
    repeated = frame.loc[frame.index.repeat(frame["w"])].sample(frac=1, random_state=0)
    assert_same(
        phfit.calibration(fit, frame, 1, weights_col="w"), phfit.calibration(fit, repeated, 1)
    )
    surveys = [frame.assign(w=frame["w"] * scale) for scale in (1, 1e-3)]
    found = [phfit.calibration(fit, x, 1, weights_col="w", robust=True) for x in surveys]
    assert_allclose(found[0].curve, found[1].curve, rtol=1e-5)


def test_fitted_rows_are_noticed(mgus2, tmp_path):
    fit = phfit.FineGrayFitter(2).fit(mgus2, hazard_formula="age + sex")
    loaded, steps = (
        phfit.load(fit.save(tmp_path / "fit.json")),
        phfit.AalenJohansenFitter().fit(mgus2),
    )
    for model, rows in ((fit, mgus2[:400]), (loaded, mgus2[::-1]), (steps, mgus2)):
        with pytest.warns(phfit.DataWarning, match="cv=5"):
            phfit.calibration(model, rows, 120, cause=2)
    found = phfit.calibration(steps, mgus2, 120, cause=2, cv=5)
    assert found.ratio == pytest.approx(1, abs=0.005) and len(found.curve) == 1


def test_cross_validation_exposes_overfitting():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 30))).add_prefix("z")
    frame = cohort(300)[0].join(noise).assign(w=np.arange(300) % 7 > 0).astype({"w": int})
    with warnings_allowed():
        fit = phfit.FineGrayFitter(1).fit(frame, hazard_formula=".", weights_col="w")
        before, summary = frame.copy(), fit.summary
        own, held_out = (phfit.calibration(fit, frame, 1, cv=cv) for cv in (None, 5))
    assert held_out.summary["upper"]["slope"] < 0.8 < own.summary["estimate"]["slope"]
    assert held_out.groups["units"].sum() == pytest.approx(frame["w"].sum())
    assert frame.equals(before) and fit.summary.equals(summary)


def test_a_pipeline_is_refitted_whole(mgus2):
    X, y, sizes = mgus2[["age", "sex"]], mgus2[["time", "cause"]], []

    class Scaler(StandardScaler):
        def fit(self, X, y=None):
            sizes.append(len(X))
            return super().fit(X)

    steps = make_column_transformer((Scaler(), ["age"]), (OneHotEncoder(drop="first"), ["sex"]))
    pipeline = make_pipeline(steps, phfit.FineGrayFitter(2)).fit(X, y)
    plain = phfit.FineGrayFitter(2).fit(mgus2, hazard_formula="age + sex")
    expected = phfit.calibration(plain, mgus2, 120, cv=2)
    assert_same(phfit.calibration(pipeline, X, 120, y=y, cv=2), expected)
    assert sizes == [1384, 692, 692]
    whole = make_pipeline(
        FunctionTransformer(lambda d: d.assign(age=d.age / 10)), phfit.FineGrayFitter(2)
    )
    whole.fit(mgus2, finegrayfitter__hazard_formula="age + sex")
    assert_same(phfit.calibration(whole, mgus2, 120, cv=2), expected)


def test_a_parametric_fit_with_counts_is_cross_validated():
    frame = cohort(300)[0].assign(w=2)
    fit = phfit.IndependentRisksFitter().fit(frame, hazard_formula="x", weights_col="w")
    found = phfit.calibration(fit, frame, 1, cause=1, cv=3)
    assert found.groups["units"].sum() == 600 and found.ratio == pytest.approx(1, abs=0.1)


def test_refusals():
    frame = cohort(200)[0].assign(g=["rare", *np.resize(["a", "b"], 199)], site=np.arange(200) % 3)
    steps = phfit.AalenJohansenFitter().fit(frame)
    for message, keywords in [
        ("cause must be one of 1, 2", {"time": 1}),
        ("follow-up of these rows", {"time": 1e3, "cause": 1}),
        ("one time", {"time": [1, 2], "cause": 1}),
        ("from time 0", {"time": 1, "cause": 1, "entry_col": frame["time"] / 2}),
        ("too few units or clusters", {"time": 1, "cause": 1, "cv": 5, "cluster_col": "site"}),
    ]:
        with pytest.raises(phfit.DataError, match=message):
            phfit.calibration(
                steps, frame.assign(cause=frame["cause"].mask(frame["time"] > 2, 0)), **keywords
            )
    with pytest.raises(phfit.ModelError, match="cv"):
        phfit.calibration(steps, frame, 1, 1, cv=1)
    with warnings_allowed(), pytest.raises(phfit.DataError, match=r"In fold \d of 5.*'rare'"):
        phfit.calibration(phfit.FineGrayFitter(1).fit(frame, hazard_formula="g"), frame, 1, cv=5)
