import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import phfit
from tests.support import (
    MIXED_OPTIONS,
    THREE_PHASES,
    TWO_PHASES,
    censored,
    mixed_sample,
    textbook_log_likelihood,
    warnings_allowed,
)

UNITS = pd.DataFrame({"age": [60, 80], "sex": ["F", "M"]}, index=["young", "old"])


def test_mgus2(mgus2_regression):
    table = mgus2_regression.summary
    assert mgus2_regression.log_likelihood_ == pytest.approx(-5901.274, abs=1e-3)
    assert_allclose(
        table["estimate"][:6] * ([10, 1] * 3),
        [-0.6012, 0.1184, -0.5136, -0.3726, 0.5511, 0.2507],
        atol=2e-4,
    )
    assert_allclose(table["ratio"][:6], np.exp(table["estimate"][:6]))


def test_one_weibull_is_lifelines_aft(mgus2):
    from lifelines import WeibullAFTFitter

    frame = mgus2[["time", "cause", "age", "sex"]].assign(cause=mgus2["cause"] > 0)
    theirs = WeibullAFTFitter().fit(frame, "time", "cause", formula="age + sex")
    ours = phfit.SemiMarkovFitter(1).fit(frame, formula="age + sex")
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_, abs=1e-5)
    expected = theirs.summary.loc["lambda_"].loc[["age", "sex[T.M]"], ["coef", "se(coef)"]]
    assert_allclose(ours.summary[["estimate", "se"]][:2], expected, rtol=1e-3)
    assert_allclose(
        ours.predict_survival_function([50, 200], UNITS),
        theirs.predict_survival_function(UNITS, times=[50, 200]),
        atol=1e-4,
    )


@pytest.mark.parametrize("kind", [phfit.CoxianFitter, phfit.CanonicalFitter])
def test_known_effects_on_three_phases_are_recovered(kind):
    generator, n = np.random.default_rng(0), 15_000
    x, treated = generator.normal(size=n), generator.random(n) < 0.5
    second = generator.random(n) < expit(np.log(0.47 / 0.53) + 0.7 * x)
    first_time, second_time = (
        THREE_PHASES.given_cause(j).sample(n, generator)["time"] for j in (1, 2)
    )
    time = np.where(
        second, second_time * np.exp(-0.3 * x), first_time * np.exp(0.5 * x + 0.4 * treated)
    )
    frame = censored(
        pd.DataFrame({"time": time, "cause": 1 + second, "x": x, "treated": treated}),
        generator.uniform(0, 10, n),
    )
    effects = kind(3).fit(frame, formula="x + treated", cause_formula="x").summary[:5]
    assert (np.abs(effects["estimate"] - [0.5, 0.4, -0.3, 0, 0.7]) < 3 * effects["se"]).all() and (
        effects["se"] < 0.04
    ).all()


@pytest.mark.parametrize("shared", [False, True])
def test_the_likelihood_is_that_of_each_units_own_phase_type_model(shared):
    frame = mixed_sample(TWO_PHASES, 300)
    frame["g"] = np.array(list("abc"))[frame.index % 3]
    fit = phfit.CoxianFitter(2).fit(
        frame, formula="g", cause_formula="g", shared_effects=shared, **MIXED_OPTIONS
    )
    total = sum(
        textbook_log_likelihood(fit.model_for({"g": g}), rows) for g, rows in frame.groupby("g")
    )
    assert (
        fit.log_likelihood_
        == pytest.approx(total, abs=1e-7)
        == pytest.approx(fit.score(frame) * frame["weight"].sum())
    )
    assert fit.n_parameters_ == 5 + 2 + (2 if shared else 4)
    assert fit.log_likelihood_ >= phfit.CoxianFitter(2).fit(frame, **MIXED_OPTIONS).log_likelihood_


def test_rescaling_or_shifting_a_covariate_changes_nothing(mgus2):
    first, second = (
        phfit.CoxianFitter(2).fit(
            mgus2.assign(age=mgus2["age"] * a + b), formula="age", cause_formula="age"
        )
        for a, b in ((1, 0), (-1e-4, 3000))
    )
    assert first.log_likelihood_ == pytest.approx(second.log_likelihood_, abs=1e-5)
    assert_allclose(
        first.predict_hazard([50], {"age": 70}),
        second.predict_hazard([50], {"age": 3000 - 7e-3}),
        rtol=1e-4,
    )


def test_predictions(mgus2_regression, mgus2):
    fit, times = mgus2_regression, [0, 60, 240, np.inf]
    incidence = fit.predict_cumulative_incidence(times, UNITS)
    assert incidence.columns.tolist() == [("young", 1), ("young", 2), ("old", 1), ("old", 2)]
    old = fit.model_for(UNITS.loc["old"])
    assert_allclose(incidence["old"], old.cumulative_incidence(times))
    assert_allclose(fit.predict_hazard([60], UNITS)["old"], old.hazard([60]))
    assert_allclose(
        fit.predict_cumulative_incidence(times, UNITS, average=[3, 1]),
        0.75 * incidence["young"] + 0.25 * incidence["old"],
    )
    everyone = fit.predict_cumulative_incidence([120], average=True)
    assert_allclose(everyone, fit.predict_cumulative_incidence([120], mgus2, average=True))
    assert everyone.loc[120, 2] == pytest.approx(0.5318, abs=0.02)  # Aalen-Johansen, by R
    bands = fit.confidence_bands([60], UNITS)
    assert bands["row"].tolist() == ["young", "young", "old", "old"]
    assert (
        (bands["lower"] < bands["estimate"])
        & (bands["estimate"] < bands["upper"])
        & (bands["upper"] - bands["lower"] < 0.1)
    ).all()
    assert phfit.RestartProcess(old).mean_cycle_length == pytest.approx(old.mean())
    with pytest.raises(phfit.DataError, match="give X"):
        fit.predict_hazard([1])
    with pytest.raises(phfit.ModelError, match="model_for"):
        phfit.RestartProcess(fit)


def test_averages_use_every_fitted_unit():
    frame = TWO_PHASES.sample(4000, 0).assign(x=np.random.default_rng(1).normal(size=4000))
    fit = phfit.CoxianFitter(1).fit(
        frame.assign(time=frame["time"] * np.exp(frame["x"])), formula="x"
    )
    assert_allclose(
        fit.predict_survival_function([1], average=True),
        fit.predict_survival_function([1], frame, average=True),
        rtol=1e-12,
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + hgb", "'hgb' has missing values in 13 rows"),
        ("age + same", "'same' is constant"),
        ("age + months", "'months' is collinear with 'age'"),
        ("agee", "no column 'agee'"),
        ("np.log(age - 24)", "not finite"),
        ("age +", "could not be read"),
        ("time ~ age", "covariates only"),
        ("name", "'name' is text with 1,384 different values"),
    ],
)
def test_bad_covariates_are_named(mgus2, formula, message):
    frame = mgus2.assign(same="x", months=12 * mgus2["age"] + 1, name=mgus2.index.astype(str))
    with pytest.raises(phfit.DataError, match=message):
        phfit.CoxianFitter(1).fit(frame, formula=formula)


def test_an_unseen_category_is_named(mgus2_regression):
    with pytest.raises(
        phfit.DataError, match=r"'sex' has a category that the fit has not seen.*'X'"
    ):
        mgus2_regression.predict_hazard([1], {"age": 70, "sex": "X"})


def test_separation_is_named(mgus2):
    frame = mgus2.assign(marker=np.where(mgus2["cause"] == 1, 2, -2) + np.sin(mgus2.index))
    with pytest.warns(phfit.ConvergenceWarning) as caught:
        fit = phfit.CoxianFitter(1).fit(frame, cause_formula="marker + age")
    assert any("'marker' separates the causes" in str(warning.message) for warning in caught)
    assert np.isnan(fit.summary.loc["odds[marker, 2]", "se"])


def test_hidden_states_take_covariates(mgus2):
    with warnings_allowed():
        small, large = (
            phfit.SemiMarkovFitter(n, sojourn_by="state").fit(mgus2[::4], formula="age")
            for n in (1, 2)
        )
    assert large.log_likelihood_ > small.log_likelihood_
    assert_allclose(
        large.predict_cumulative_incidence([100], {"age": 70}),
        large.model_for({"age": 70}).cumulative_incidence([100]),
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "term", ["I(age - age.mean())", "I(age > np.median(age))", "I(age / np.std(age))"]
)
def test_a_term_that_pools_rows_is_refused(mgus2, term):
    with pytest.raises(phfit.DataError, match="depends on the other rows"):
        phfit.CoxianFitter(1).fit(mgus2, formula=f"sex + {term}")


def test_powers_are_powers(mgus2):
    whole, real = (
        phfit.CoxianFitter(1).fit(mgus2.assign(a=mgus2["age"] * k), formula="I(a**3)")
        for k in (100_000, 1.0)
    )
    assert whole.log_likelihood_ == pytest.approx(real.log_likelihood_, abs=1e-5)
    with pytest.raises(phfit.DataError, match=r"Write I\(age\*\*2\)"):
        phfit.CoxianFitter(1).fit(mgus2, formula="age + age^2")
    assert phfit.CoxianFitter(1).fit(mgus2, formula="(age + sex)**2").n_parameters_ == 8


@pytest.mark.parametrize("kind", [int, float])
def test_numbers_as_categories(mgus2, kind, tmp_path):
    frame = mgus2.assign(dose=(mgus2["age"] // 35).astype(kind))
    fit = phfit.load(phfit.CoxianFitter(1).fit(frame, formula="C(dose)").save(tmp_path / "f"))
    named = phfit.CoxianFitter(1).fit(frame.assign(d=frame["dose"].map("{:g}".format)), formula="d")
    expected = named.predict_cumulative_incidence([60], {"d": "2"})
    for dose in (2, 2.0):
        assert_allclose(fit.predict_cumulative_incidence([60], {"dose": dose}), expected, rtol=1e-5)


def test_gaps_in_a_column_of_text(mgus2):
    with pytest.raises(phfit.DataError, match="'sex' has missing values in 753 rows"):
        phfit.CoxianFitter(1).fit(mgus2.replace("M", " "), formula="sex")
    with pytest.warns(phfit.DataWarning, match="'NA' in column 'sex' was read as a category"):
        phfit.CoxianFitter(1).fit(mgus2.replace("M", "NA"), formula="sex")
