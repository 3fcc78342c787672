"""Time lost, contrasts and Gray's test. The reference values are R's survival and cmprsk."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.linalg import expm

import phfit
from phfit.models.regression import Request
from phfit.models.time_lost import statistic_for
from phfit.models.time_odds import TimeOddsRegression
from tests.support import TWO_PHASES, acyclic_models, censored_sample, shared, warnings_allowed

Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def by_age_and_sex():
    frame = phfit.datasets.load_mgus2()
    return phfit.IndependentRisksFitter().fit(frame, hazard_formula="np.log(age) * sex")


def area(model, kind, times, since=0.0):
    regression = TimeOddsRegression.without_effects(model)
    request = Request(kind, np.array(times, dtype=float), since=since)
    return statistic_for(regression, request)(regression)[0]


def errors_in(table):
    """Those of the differences, and of the ratios' logarithms."""
    ends = table[["lower", "upper"]].to_numpy().copy()
    ends[table["measure"] == "ratio"] = np.log(ends[table["measure"] == "ratio"])
    return np.diff(ends)[:, 0] / (2 * Z)


@given(acyclic_models(), st.sampled_from([1e-3, 0.7, 30.0]))
def test_time_lost_equals_the_matrix_formula(model, time):
    m, k = model.exit_rates.shape
    joined = np.zeros((m + 2 * k, m + 2 * k))
    joined[:m, : m + k] = np.hstack([model.subgenerator, model.exit_rates])
    joined[m : m + k, m + k :] = np.eye(k)
    times = [time, 0, time / 7]
    exact = np.array([model.initial @ expm(joined * t)[:m, m + k :] for t in times])
    assert_allclose(area(model, "time_lost", times), exact, rtol=1e-5, atol=1e-8 * time)
    life = area(model, "restricted_mean_life", times)[:, 0]
    assert_allclose(life + exact.sum(axis=1), times, rtol=1e-6)


@pytest.mark.parametrize("shape", [0.2, 1.0, 200.0])
def test_restricted_mean_of_steep_and_sharp_laws(shape):
    law = stats.weibull_min(shape, scale=3)
    times = np.array([1e-6, 2.99, 50, 1e12])
    exact = law.mean() * stats.gamma(1 / shape).cdf(
        np.minimum(times / 3, 10 ** (9 / shape)) ** shape
    )
    exact[0] = integrate.quad(law.sf, 0, times[0], epsabs=0)[0]
    found = area(phfit.IndependentRisks({"a": law}), "restricted_mean_life", times)
    assert_allclose(found[:, 0], exact, rtol=1e-6)


def test_time_lost_in_discrete_time():
    model = phfit.DiscreteSemiMarkov({0: 1}, {(0, "a"): (0.25, 2), (0, "b"): (0.75, 5)})
    assert_allclose(area(model, "time_lost", [1, 2.5, 7]), [[0, 0], [0.125, 0], [1.25, 1.5]])
    assert_allclose(area(model, "restricted_mean_life", [1, 7], since=2.5), [[0], [2.5]])


@pytest.mark.parametrize(
    "asked",
    [
        {"X": pd.DataFrame({"age": [50, 85], "sex": ["F", "M"]})},
        {"X": pd.DataFrame({"age": [50, 85], "sex": "M"}), "given_survival_to": [10, 70]},
        {"X": {"age": 70, "sex": "M"}, "given_survival_to": [10, 70], "average": [1, 3]},
        {"average": True, "given_survival_to": 30},
        {"path": pd.DataFrame({"start": [0, 47.0], "age": [50, 85], "sex": "M"})},
    ],
)
def test_time_lost_is_the_area_under_any_prediction(by_age_and_sex, asked):
    grid = np.arange(0, 120.1, 0.125)
    curves = by_age_and_sex.predict_cumulative_incidence(grid, **asked)
    lost = by_age_and_sex.predict_time_lost([120], **asked)
    assert lost.columns.equals(curves.columns)
    assert_allclose(lost.iloc[0], integrate.trapezoid(curves, grid, axis=0), rtol=2e-5)
    band = by_age_and_sex.confidence_bands([120], kind="time_lost", **asked)
    assert_allclose(band["estimate"], lost.iloc[0])
    assert ((band["lower"] < band["estimate"]) & (band["estimate"] < band["upper"])).all()


def test_bands_of_time_lost_are_near_the_nonparametric_and_the_bootstrap(vhf, vhf_fit):
    for kind in ("time_lost", "restricted_mean_life"):
        band = vhf_fit.confidence_bands([0, 630], kind=kind)
        steps = phfit.AalenJohansenFitter().fit(vhf).confidence_bands([0, 630], kind=kind)
        assert_allclose(band["upper"] - band["lower"], steps["upper"] - steps["lower"], rtol=0.06)
    resampled = vhf_fit.confidence_bands([0, 630], kind=kind, method="bootstrap", n_boot=40)
    assert_allclose(resampled[["lower", "upper"]], band[["lower", "upper"]], rtol=0.04)
    with pytest.raises(phfit.DataError, match="finite"):
        vhf_fit.predict_time_lost([np.inf])


def test_the_cured_lose_no_time():
    frame = censored_sample(TWO_PHASES, 300)
    frame.loc[::2, ["time", "cause"]] = 30, 0
    fit = phfit.CoxianFitter(1, cure=True).fit(frame)
    lost, life = fit.predict_time_lost([1e7]), fit.predict_restricted_mean_life([1e7])
    assert_allclose(lost.iloc[0] / 1e7, fit.model_.cause_probabilities(), rtol=1e-6)
    assert_allclose(life.iloc[0, 0] / 1e7, fit.cure_fraction_, rtol=1e-6)


def test_a_contrast_averages_predictions_and_survives_saving(by_age_and_sex, mgus2, tmp_path):
    fit, times = by_age_and_sex, [0, 120]
    table = fit.contrast("sex", ["F", "M"], times, "time_lost")
    women, men = (
        fit.predict_time_lost(times, mgus2.assign(sex=sex), average=True).T.to_numpy().ravel()
        for sex in "FM"
    )
    with np.errstate(invalid="ignore"):
        assert_allclose(table["estimate"], [*(men - women), *(men / women)], rtol=1e-6)
    loaded = phfit.load(fit.save(tmp_path / "fit.json"))
    pd.testing.assert_frame_equal(loaded.contrast("sex", ["F", "M"], times, "time_lost"), table)
    ages = loaded.contrast("age", [60, 70, 80], 60, "survival", X={"sex": "F"})
    survival = fit.predict_survival_function(60, pd.DataFrame({"age": [60, 70, 80], "sex": "F"}))
    assert_allclose(ages["estimate"][:2], (survival.iloc[0] - survival.iloc[0, 0])[1:])


def test_a_contrast_of_exponentials_has_the_closed_form_error():
    generator = np.random.default_rng(0)
    treated = np.arange(20_000) % 2
    frame = pd.DataFrame({"time": generator.exponential(1 + treated), "cause": 1, "z": treated})
    fit = phfit.IndependentRisksFitter("exponential").fit(frame, formula="z")
    rates = 1 / frame.groupby("z")["time"].mean().to_numpy()
    table = fit.contrast("z", [0, 1], 1.0, "survival")
    assert_allclose(table["estimate"], [*np.diff(np.exp(-rates)), *np.exp(-np.diff(rates))], 1e-5)
    slopes = np.array([rates * np.exp(-rates), rates])
    assert_allclose(errors_in(table), np.linalg.norm(slopes, axis=1) / 100, rtol=0.04)


@pytest.mark.parametrize("sampling", [{}, {"cluster_col": "dxyr"}, {"robust": True}])
def test_a_contrast_allows_for_the_sampling_of_units(mgus2, sampling):
    frame = mgus2.assign(weight=1 + (mgus2.index % 3 == 0))
    fit = phfit.IndependentRisksFitter("exponential").fit(
        frame, hazard_formula="age * sex", weights_col="weight", **sampling
    )
    units = frame.loc[frame.index.repeat(frame["weight"])]
    sampled, fixed = (fit.contrast("sex", ["F", "M"], 120, "survival", X=X) for X in (None, units))
    women, men = (fit.predict_survival_function(120, units.assign(sex=s)).iloc[0] for s in "FM")
    gaps = (men - women - (men - women).mean()).to_numpy() / len(units)
    group = units["dxyr"] if "cluster_col" in sampling else units.index
    totals = pd.Series(gaps).groupby(np.asarray(group)).sum() if sampling else gaps
    added = errors_in(sampled)[0] ** 2 - errors_in(fixed)[0] ** 2
    assert added == pytest.approx((totals**2).sum(), rel=1e-3)


def test_a_contrast_keeps_its_own_copy_of_the_covariates(mgus2):
    fit = phfit.IndependentRisksFitter("exponential").fit(mgus2, hazard_formula="age + sex")
    expected = fit.contrast("sex", ["F", "M"], 60, X=mgus2)["estimate"]
    mgus2.loc[:, "age"] = 20
    assert_allclose(fit.contrast("sex", ["F", "M"], 60)["estimate"], expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("hgb", [1, 2], 60), "not one of this fit's covariates"),
        (("sex", ["F"], 60), "two or more"),
        (("sex", "FM", 60), "two or more"),
        (("sex", ["F", "X"], 60), "has not seen"),
        (("sex", ["F", "M"], 60, "hazard"), "kind must be"),
        (("sex", ["F", "M"], np.inf, "time_lost"), "finite"),
    ],
)
def test_contrasts_refuse_clearly(by_age_and_sex, arguments, message):
    with pytest.raises(ValueError, match=message):
        by_age_and_sex.contrast(*arguments)


def test_contrasts_are_drawn(by_age_and_sex, mgus2):
    for fit in (by_age_and_sex, phfit.AalenJohansenFitter().fit(mgus2)):
        axes = fit.plot_contrast("sex", ["F", "M"], [60, 120], measure="ratio")
        expected = fit.contrast("sex", ["F", "M"], [60, 120])["estimate"][-2:]
        assert_allclose(axes[1].lines[0].get_ydata(), expected)
        assert axes[1].get_yscale() == "log"


def test_grays_test_equals_cmprsk(mgus2):
    table = phfit.gray_test(mgus2, by="sex")
    assert_allclose(table["statistic"], [1.1945078, 11.6512590], atol=1e-7)
    assert_allclose(table["p_value"], stats.chi2(1).sf(table["statistic"]))
    assert list(table.index) == [1, 2] and list(table) == ["statistic", "df", "p_value"]


@pytest.mark.parametrize(
    ("keywords", "expected", "df"),
    [
        ({"by": "disease"}, [2.8623325, 0.4481279], 1),
        ({"by": "phase"}, [14.3585497, 0.5894389], 3),
        ({"by": "phase", "strata": "sex", "rho": 1}, [15.4149952, 0.7480145], 3),
    ],
)
def test_grays_test_on_transplants(keywords, expected, df):
    table = phfit.gray_test(shared("data/bmtcrr.csv"), **keywords)
    assert_allclose(table["statistic"], expected, atol=1e-7)
    assert (table["df"] == df).all()


def test_grays_test_takes_counts_arrays_and_split_rows(mgus2):
    expected = phfit.gray_test(mgus2, "sex")
    counts = mgus2.groupby(["time", "cause", "sex"]).size().reset_index(name="n")
    counts.loc[len(counts)] = 5, 1, "other", 0
    early = mgus2.assign(start=0, time=mgus2["time"] / 2, cause=0)
    rows = pd.concat([early, mgus2.assign(start=early["time"])]).reset_index(names="id")
    for table in (
        phfit.gray_test(counts, counts["sex"].to_numpy(), weights_col="n"),
        phfit.gray_test(rows, "sex", entry_col="start", id_col="id"),
    ):
        pd.testing.assert_frame_equal(table, expected)


def test_groups_without_events(mgus2):
    quiet = mgus2[:40].assign(sex="none", cause=0, time=150)
    gone = mgus2[:5].assign(sex="gone", cause=0, time=0.5)
    frame = pd.concat([mgus2, quiet, gone])
    table = phfit.gray_test(frame, "sex")
    assert_allclose(
        table["statistic"], [4.4398822, 56.9808953], atol=1e-6
    )  # cmprsk, without those gone at once
    assert (table["df"] == 2).all()
    contrast = phfit.AalenJohansenFitter().fit(frame).contrast("sex", ["F", "none"], 120)
    assert (contrast["upper"][:2] < 0).all() and (contrast["estimate"][2:] == 0).all()
    assert contrast["upper"][2:].isna().all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"entry_col": "half"}, "delayed entry"),
        ({"lower_bound_col": "half"}, "exact times"),
        ({"unknown_cause": 1}, "known causes"),
        ({"weights_col": "half"}, "whole counts"),
        ({"cluster_col": "dxyr"}, "clusters"),
        ({"hazard_formula": "age"}, "no formula"),
        ({"by": "one"}, "two groups"),
        ({"by": "hgb"}, "missing group"),
        ({"by": ["sex", "age"]}, "one column"),
    ],
)
def test_grays_test_refuses_clearly(mgus2, keywords, message):
    frame = mgus2.assign(half=mgus2["time"] / 2, one=1)
    with warnings_allowed(), pytest.raises(phfit.DataError, match=message):
        phfit.gray_test(frame, **{"by": "sex"} | keywords)


def test_contrasts_warn_of_changing_covariates_and_unequal_starts(mgus2, tmp_path):
    early = mgus2.assign(start=0, time=mgus2["time"].clip(upper=24), late=0)
    early["cause"] *= mgus2["time"] <= 24
    rows = pd.concat([early, mgus2[mgus2["time"] > 24].assign(start=24, late=1)])
    keywords = {"entry_col": "start", "id_col": rows.index.to_numpy()}
    fit = phfit.IndependentRisksFitter("exponential")
    fit = phfit.load(fit.fit(rows, hazard_formula="sex + late", **keywords).save(tmp_path / "f"))
    with pytest.warns(phfit.DataWarning, match="'late' changes over time"):
        fit.contrast("sex", ["F", "M"], 60)
    assert len(fit.contrast("late", [0, 1], 60)) == 4
    steps = phfit.AalenJohansenFitter().fit(
        rows.query("late == 1 or sex == 'F'"), entry_col="start"
    )
    with pytest.warns(phfit.DataWarning, match="'M', no unit entered before time 24"):
        steps.contrast("sex", ["F", "M"], 60)
