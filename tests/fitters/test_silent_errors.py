"""Answers that were once wrong without a word, each against its right value."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import phfit
from tests.support import TWO_PHASES, censored_sample, warnings_allowed


def test_a_far_scale_is_estimated_and_not_held_by_a_bound():
    times = 1000 * ((np.arange(30) + 0.5) / 30) ** 5.5
    frame = pd.DataFrame({"time": [*times, 1000], "cause": [1] * 30 + [0], "n": [1] * 30 + [4000]})

    def profile(shape):  # the Weibull log-likelihood at its best scale
        exposure = frame.n @ frame.time**shape
        return 30 * np.log(30 * shape / exposure) + (shape - 1) * np.log(times).sum() - 30

    shape = optimize.minimize_scalar(lambda k: -profile(k), bounds=(0.05, 1), method="bounded").x
    error = 1e-3 / np.sqrt(2 * profile(shape) - profile(shape + 1e-3) - profile(shape - 1e-3))
    for fitter in (phfit.SemiMarkovFitter(1), phfit.IndependentRisksFitter()):
        with warnings_allowed():
            row = fitter.fit(frame, weights_col="n").summary.iloc[-1]
        assert_allclose([row.estimate, row.se], [shape, error], rtol=5e-3)


@pytest.mark.parametrize("method", ["delta", "bootstrap"])
def test_a_discrete_hazards_band_is_the_binomial_one(method):
    frame = pd.DataFrame({"time": np.random.default_rng(0).geometric(0.6, 3000), "cause": 1})
    fit = phfit.SemiMarkovFitter(1, sojourn="discrete_weibull").fit(frame)
    band = fit.confidence_bands([1, 1.5], kind="hazard", method=method, n_boot=300)
    arm = 1.96 * np.sqrt(0.24 / 3000)
    assert_allclose(
        band.loc[0, ["lower", "upper"]].astype(float),
        band.estimate[0] + np.array([-arm, arm]),
        atol=0.008,
    )
    assert band.upper[1] == 0


@pytest.mark.parametrize("keyword", ["formula", "hazard_formula"])
def test_a_rare_level_in_a_large_table_has_its_own_error(keyword):
    time = np.random.default_rng(0).exponential(1, 40_000)
    frame = pd.DataFrame({"time": time, "cause": 1, "rare": np.arange(40_000) < 200})
    fit = phfit.CoxianFitter(1).fit(frame, **{keyword: "rare"})
    band, rate = fit.confidence_bands([1], {"rare": True}).iloc[0], 1 / time[:200].mean()
    assert band.estimate == pytest.approx(-np.expm1(-rate), rel=1e-4)
    assert band.upper - band.lower == pytest.approx(
        2 * 1.96 * rate * np.exp(-rate) / 200**0.5, rel=0.2
    )


def test_an_average_is_over_all_units_and_a_files_sample_is_close(tmp_path):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(22_000, 2))
    frame = pd.DataFrame(x, columns=["a", "b"]).assign(
        time=generator.exponential(np.exp(x[:, 1])), cause=1
    )
    fit = phfit.CoxianFitter(1).fit(frame, formula="a + b")
    each = fit.predict_survival_function([1], frame).to_numpy()[0]
    assert fit.predict_survival_function([1], average=True).iloc[0, 0] == pytest.approx(each.mean())
    weights = (frame.b > 1).astype(float)
    found = fit.predict_survival_function([1], average=weights).iloc[0, 0]
    assert found == pytest.approx(each[frame.b > 1].mean())
    loaded = phfit.load(fit.save(tmp_path / "fit.json"))
    assert loaded.predict_survival_function([1], average=True).iloc[0, 0] == pytest.approx(
        each.mean(), abs=3e-4
    )


def test_settings_are_kept_and_reported(mgus2, tmp_path):
    fitter = phfit.CoxianFitter(np.int64(2), n_starts=30, random_state=np.int64(7))
    fit = fitter.fit(mgus2[::4], formula="age", shared_effects=True)
    assert fit.n_starts_ == 30 and 1 < fit.n_starts_at_best_ <= 30
    assert phfit.load(fit.save(tmp_path / "fit.json")).get_params() == fit.get_params()


@pytest.mark.parametrize(
    ("rounding", "record", "ends"),
    [("up", np.ceil, (-1, 0)), ("down", np.floor, (0, 1)), ("nearest", np.round, (-0.5, 0.5))],
)
def test_rounding_is_the_interval_that_it_names(rounding, record, ends):
    frame = pd.DataFrame(
        {"time": record(np.random.default_rng(1).exponential(2, 4000)), "cause": 1}
    )
    fit = phfit.CoxianFitter(1).fit(frame, resolution=1, rounding=rounding)
    spelt = frame.assign(lower=(frame.time + ends[0]).clip(0), time=frame.time + ends[1])
    assert fit.log_likelihood_ == pytest.approx(
        fit.model_.log_likelihood(spelt, lower_bound_col="lower")
    )
    assert fit.model_.mean() == pytest.approx(2, abs=0.07)
    assert fit.goodness_of_fit(n_boot=19).p_value > 0.05
    steps = phfit.AalenJohansenFitter().fit(frame, resolution=1, rounding=rounding)
    assert steps.cumulative_incidence_.iloc[0, 0] == pytest.approx(
        fit.model_.cumulative_incidence(steps.cumulative_incidence_.index[0]).item(), abs=0.02
    )


def test_survey_weights_get_the_error_that_resampling_gives():
    frame = censored_sample(TWO_PHASES, 400).assign(
        w=np.random.default_rng(1).uniform(50, 400, 400)
    )
    fit = phfit.CoxianFitter(2).fit(frame, weights_col="w", robust=True)
    delta, resampled = (fit.confidence_bands([1], method=m) for m in ("delta", "bootstrap"))
    assert_allclose(delta.upper - delta.lower, resampled.upper - resampled.lower, rtol=0.2)


def test_an_age_for_each_unit(mgus2_regression, vhf_fit):
    units = pd.DataFrame({"age": [60, 80], "sex": ["F", "M"], "months": [12, 48]}, ["p", "q"])
    together = mgus2_regression.predict_survival_function(
        [24, 90], units, given_survival_to="months"
    )
    for name, unit in units.iterrows():
        alone = mgus2_regression.model_for(unit).survival([unit.months, max(24, unit.months), 90])
        assert_allclose(together[name], alone[1:] / alone[0])
    bands = vhf_fit.confidence_bands([400], given_survival_to=[0, 300])
    assert_allclose(bands.upper[2:], vhf_fit.confidence_bands([400], given_survival_to=300).upper)


def test_any_joblib_backend(vhf):
    with joblib.parallel_config("multiprocessing"):
        assert phfit.CoxianFitter(2).fit(vhf).log_likelihood_ == pytest.approx(-2378.87, abs=0.01)


def test_too_many_phases_are_refused_before_their_matrix_is_made():
    with pytest.raises(phfit.ModelError, match="above the limit"):
        phfit.CanonicalCoxian(np.ones(200_000), np.full(200_000, 5e-6))


def test_the_chosen_order_and_the_reading_of_ties_ignore_the_scale_of_survey_weights(vhf):
    survey = {"weights_col": "w", "robust": True}
    plain = phfit.select_order(vhf, 2, cv=2).table
    pd.testing.assert_frame_equal(
        phfit.select_order(vhf.assign(w=1000), 2, cv=2, **survey).table, plain
    )
    untied = pd.DataFrame({"time": [3, 4, 6, 9, 10, 14, 15, 20, 25], "cause": [1] * 8 + [0]})
    assert (
        phfit.AutoFitter().fit(untied.assign(w=[50, 900] * 4 + [1]), **survey).resolution_ is None
    )


def test_a_survey_is_described_and_forecast_in_the_populations_units(vhf, capsys):
    fit = phfit.CoxianFitter(1).fit(vhf.assign(w=1000), weights_col="w", robust=True)
    fit.print_summary()
    text = capsys.readouterr().out
    assert "369,000 units in 369 rows" in text and "information of 325 events" in text
    assert fit.forecast(100).attrs["n_units"] == 44_000


def test_intervals_determine_no_more_parameters_than_there_are_of_them():
    cells = pd.DataFrame({"lower": range(5), "time": [1, 2, 3, 4, 4], "cause": [1, 1, 1, 1, 0]})
    counts = [3000, 500, 2500, 800, 3200]
    with warnings_allowed():
        fit = phfit.AutoFitter().fit(cells, lower_bound_col="lower", weights_col=counts)
    assert fit.n_parameters_ <= 4


@pytest.mark.parametrize("codes", [[-9999], [999, 999, 9999]])
def test_a_code_among_a_covariates_values_is_named(mgus2, codes):
    frame = mgus2[:200].copy()
    frame.loc[: len(codes) - 1, "age"] = codes
    with warnings_allowed():
        fit = phfit.IndependentRisksFitter("exponential").fit(frame, hazard_formula="age")
    assert f"'age' has {codes[0]}" in fit.warnings_[0] and "(index 0" in fit.warnings_[0]
    assert "infinity" not in " ".join(fit.warnings_)
