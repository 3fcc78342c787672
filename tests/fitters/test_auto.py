"""The automatic fit, against simulated truths, Aalen-Johansen, Cox fits and flexsurv's scores."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import expon, lognorm, weibull_min

import phfit
from phfit.cli import main
from phfit.inference.averaging import combined_errors
from phfit.persistence.files import checksum
from tests.support import TWO_PHASES, censored, censored_sample, shared

WEIBULLS = phfit.IndependentRisks({1: weibull_min(1.5), 2: weibull_min(0.8, scale=2)})
SHARP = phfit.IndependentRisks({1: lognorm(0.1), 2: lognorm(0.25, scale=1.1)})
TWO_HUMPS = phfit.Mixture(
    [phfit.IndependentRisks({1: lognorm(0.15, scale=s), 2: expon(scale=8)}) for s in (1, 3)],
    [0.4, 0.6],
)
SAMPLE = censored_sample(WEIBULLS, 300)
TIMES = np.array([0.1, 0.5, 1.2])


def fitted(frame, **keywords):
    return phfit.AutoFitter().fit(frame, **keywords)


def largest_error(fit, truth, X=None):
    times = truth.quantile(np.arange(1, 10) / 10)
    found = fit.predict_cumulative_incidence(times, X).to_numpy()
    return np.abs(found - truth.cumulative_incidence(times)).max()


@pytest.fixture(scope="module")
def fit():
    return fitted(SAMPLE)


@pytest.mark.parametrize("truth", [WEIBULLS, SHARP, TWO_HUMPS, TWO_PHASES])
def test_new_rows_are_nearly_as_likely_as_under_the_truth(truth):
    found, new = fitted(censored_sample(truth, 2000)), censored_sample(truth, 5000, 1)
    assert found.score(new) > truth.log_likelihood(new) / len(new) - 0.012
    assert largest_error(found, truth) < 0.03


def test_the_smoothness_follows_the_truth():
    simple, humped = (fitted(censored_sample(t, 2000)).components_ for t in (WEIBULLS, TWO_HUMPS))
    assert simple.n_parameters["Smoothed hazards"] < 9 < 14 < humped.n_parameters.iloc[0]
    assert "Independent Weibull hazards" in simple.index
    assert list(humped.index) == ["Smoothed hazards"]


def test_small_samples_cost_little_against_the_true_family():
    errors = np.zeros(2)
    for seed in range(15):
        frame = censored_sample(WEIBULLS, 30, seed)
        for k, each in enumerate((fitted(frame), phfit.IndependentRisksFitter().fit(frame))):
            found = each.predict_cumulative_incidence(TIMES).to_numpy()
            errors[k] += np.sum((found - WEIBULLS.cumulative_incidence(TIMES)) ** 2)
    assert errors[0] < 1.3 * errors[1]


def test_it_explains_itself(fit, capsys):
    table = fit.components_
    assert table.weight.sum() == pytest.approx(1) and table.weight.is_monotonic_decreasing
    assert fit.n_parameters_ == pytest.approx(table.weight @ table.n_parameters)
    weibull = phfit.IndependentRisksFitter().fit(SAMPLE).log_likelihood_
    assert table.log_likelihood["Independent Weibull hazards"] == pytest.approx(weibull, abs=0.01)
    assert table.index[0] in fit.explanation_ and f"{SAMPLE.time.max():g}" in fit.explanation_
    assert fit.resolution_ is None and "rounded" not in fit.explanation_
    fit.print_summary()
    assert "effective parameters" in " ".join(capsys.readouterr().out.split())
    assert repr(fit) == "AutoFitter()" and repr(phfit.AutoFitter(n_jobs=2)).endswith("(n_jobs=2)")


@pytest.mark.parametrize("unit", [1e-9, 3600.0])
@pytest.mark.parametrize("rounded", [False, True])
def test_the_unit_of_time_and_the_order_of_rows_do_not_matter(unit, rounded):
    frame = SAMPLE.assign(time=np.ceil(10 * SAMPLE.time)) if rounded else SAMPLE
    one, other = fitted(frame), fitted(frame.assign(time=frame.time * unit)[::-1])
    times = frame.time.max() * np.array([0.03, 0.3, 1, 3])
    assert_allclose(
        other.predict_cumulative_incidence(times * unit),
        one.predict_cumulative_incidence(times),
        atol=1e-6,
    )
    assert other.n_parameters_ == pytest.approx(one.n_parameters_, abs=1e-4)


def test_counts_are_repeated_rows_and_survey_weights_are_not(fit):
    counts = 1 + np.arange(len(SAMPLE)) % 3
    counted = fitted(SAMPLE.assign(n=counts), weights_col="n")
    repeated = fitted(SAMPLE.loc[SAMPLE.index.repeat(counts)])
    assert counted.log_likelihood_ == pytest.approx(repeated.log_likelihood_, abs=1e-3)
    survey = fitted(SAMPLE.assign(n=1000.0), weights_col="n", robust=True)
    pd.testing.assert_frame_equal(
        survey.confidence_bands(TIMES),
        fitted(SAMPLE, robust=True).confidence_bands(TIMES),
        atol=1e-3,
    )


def test_evident_rounding_is_read_through_the_steps():
    frame = censored(WEIBULLS.sample(3000, 0), 2.0)
    frame["time"] = np.ceil(4 * frame.time) / 4
    before, found, grid = frame.copy(), fitted(frame), np.arange(1, 9) / 4
    assert found.resolution_ == 0.25 and "rounded to 0.25" in found.explanation_
    steps = [[((frame.time <= t) & (frame.cause == j)).mean() for j in (1, 2)] for t in grid]
    assert_allclose(found.predict_cumulative_incidence(grid), steps, atol=0.008)
    assert found.score(frame) * 3000 == pytest.approx(found.log_likelihood_)
    assert frame.equals(before)
    told = fitted(frame.assign(time=frame.time - 0.25), resolution=0.25, rounding="down")
    assert "seem to be rounded" not in told.explanation_


@pytest.mark.parametrize("truth", [WEIBULLS, SHARP])
@pytest.mark.parametrize("keywords", [{}, {"hazard_formula": "x"}])
def test_a_late_outlier_costs_little_on_either_side_of_the_fit(truth, keywords):
    frame = truth.sample(300, 0).assign(x=np.sin(np.arange(300)))
    outlier = pd.DataFrame({"time": [20 * frame.time.max()], "cause": [1], "x": [0.0]})
    clean, tainted = (fitted(f, **keywords) for f in (frame, pd.concat([frame, outlier])))
    assert clean.score(outlier) > -120
    assert clean.model_.mean() == pytest.approx(frame.time.mean(), rel=0.03)
    assert clean.model_.var() == pytest.approx(frame.time.var(), rel=0.2)
    assert tainted.score(frame) > clean.score(frame) - 0.03


def test_wide_intervals_of_a_sharp_law():
    frame, seen = SHARP.sample(2000, 0), np.random.default_rng(1).uniform(0.5, 1.5, 2000)
    status = pd.DataFrame({"time": seen, "cause": frame.cause.where(frame.time < seen, 0)})
    assert largest_error(fitted(status.assign(lower=0.0), lower_bound_col="lower"), SHARP) < 0.06


def test_a_cure_gets_weight_only_where_the_survival_levels_off(fit):
    truth = phfit.CureModel(phfit.IndependentRisks({1: weibull_min(2)}), 0.4)
    found = fitted(frame := censored(truth.sample(1000, 0), 6.0))
    assert "Cure, with Weibull times" in found.components_.index
    assert found.model_.mean() == np.inf and "levels off" in found.explanation_
    assert found.model_.survival(30)[0] == pytest.approx((frame.time == 6).mean(), abs=0.01)
    assert found.cure_fraction_ == pytest.approx((frame.time == 6).mean(), abs=0.005)
    assert fit.cure_fraction_ == 0 and "levels off" not in fit.explanation_
    with pytest.warns(phfit.ConvergenceWarning, match="levels off"):
        adjusted = fitted(frame.assign(x=frame.index % 2), hazard_formula="x")
    assert "levels off at about 0.44" in adjusted.explanation_
    assert adjusted.life_summary.extrapolated["final probability of 1"]


def test_ties_on_no_grid_are_pointed_out():
    frame = pd.DataFrame({"time": [1, 3, 6, 12, 24], "cause": [1, 1, 1, 1, 0], "n": 100})
    with pytest.warns(phfit.ConvergenceWarning, match="only 4 times.*lower_bound_col"):
        fitted(frame, weights_col="n")
    with pytest.warns(phfit.ConvergenceWarning, match="levels off"):
        told = fitted(
            frame.assign(lower=[0, 1, 3, 6, 24]), weights_col="n", lower_bound_col="lower"
        )
    assert_allclose(told.predict_cumulative_incidence([1, 6]), [[0.2], [0.6]], atol=0.02)


@pytest.mark.parametrize(
    "times, causes",
    [([3.0], [1]), ([3.0, 5], [1, 2]), ([3.0] + [10] * 50, [1] + [0] * 50), ([1.0, 3], [0, 1])],
)
def test_very_few_events_give_wide_bands(times, causes):
    found = fitted(pd.DataFrame({"time": times, "cause": causes}))
    band = found.confidence_bands([4])
    assert found.converged_ and np.isfinite(found.model_.mean())
    assert (band.upper > 3 * band.lower).all()


def test_many_causes():
    truth = phfit.IndependentRisks({j: weibull_min(0.5 + j / 4) for j in range(1, 11)})
    assert largest_error(fitted(truth.sample(1500, 0)), truth) < 0.025


@pytest.mark.parametrize("formula, effect", [("hazard_formula", 2.0), ("formula", -2 / 1.5)])
def test_strong_effects_are_recovered_and_exact(formula, effect):
    truth = phfit.IndependentRisks({1: weibull_min(1.5), 2: weibull_min(1.5, scale=1.3)})
    frame = truth.sample(1000, 0).assign(x=np.random.default_rng(1).normal(size=1000))
    frame["time"] *= np.exp(-2 * frame.x / 1.5)
    found, units = fitted(frame, **{formula: "x"}), pd.DataFrame({"x": [0.0, 1.0]})
    table = found.summary
    assert len(table) == 2 and (np.abs(table.estimate - effect) < 3 * table.se).all()
    assert (table.se < 0.12).all() and largest_error(found, truth, units[:1]) < 0.05
    if formula == "hazard_formula":
        hazards = found.predict_hazard(TIMES, units).to_numpy()
        assert_allclose(hazards[:, 2:] / hazards[:, :2], np.tile(table.ratio, (3, 1)))
    else:
        means = [[found.model_for({"x": x}).mean(j) for j in (1, 2)] for x in (0, 1)]
        assert_allclose(np.divide(means[1], means[0]), table.ratio, rtol=1e-6)


def test_mgus2_hazard_ratios_are_those_of_cox():
    table = fitted(phfit.datasets.load_mgus2(), hazard_formula="age + sex").summary
    table = table.iloc[np.argsort(np.where(table.index.str.contains("age"), 0, 1), kind="stable")]
    found = table.iloc[
        np.append(np.argsort(table.estimate[:2]), 2 + np.argsort(table.estimate[2:]))
    ]
    cox, errors = [0.013039, 0.064824, -0.025138, 0.393226], [0.008259, 0.00362, 0.188456, 0.069698]
    assert (np.abs(found.estimate - cox) < 0.5 * np.array(errors)).all()
    assert_allclose(found.se, errors, rtol=0.05)


@pytest.mark.parametrize("name", ["bmt_km", "icu_pneu", "okiss"])
def test_held_out_rows_are_likelier_than_by_flexsurv(name):
    frame, peer = shared(f"data/prediction/{name}.csv"), shared("reference/prediction.csv")
    total = sum(
        fitted(frame[frame.fold != fold], resolution=1).score(test) * len(test)
        for fold, test in frame.groupby("fold")
    )
    assert total > peer.set_index("name").plain[name]


def test_errors_count_the_disagreement():
    weights, errors = np.array([0.5, 0.5]), np.array([[3.0, 3.0], [3.0, 3.0]])
    assert_allclose(combined_errors(weights, np.array([[0, 0], [0, 8.0]]), errors), [3, 5])


def test_a_saved_fit_is_whole_and_a_damaged_one_is_refused(fit, tmp_path):
    copy = phfit.load(path := fit.save(tmp_path / "fit.json", include_data=True), phfit.AutoFitter)
    assert copy.components_.equals(fit.components_) and copy.explanation_ == fit.explanation_
    bands = [each.confidence_bands([1], method="bootstrap", n_boot=3) for each in (fit, copy)]
    assert bands[0].equals(bands[1])
    content = json.loads(text := path.read_text())
    knots = next(x for x in _objects(content) if "log_knots" in x)["log_knots"]
    knots.reverse()
    assert json.dumps(content) != text
    path.write_text(json.dumps(content | {"checksum": checksum(content["content"])}))
    with pytest.raises(phfit.DataError, match="log_knots"):
        phfit.load(path)


def _objects(content):
    if isinstance(content, dict):
        yield content
    if isinstance(content, dict | list):
        for item in content.values() if isinstance(content, dict) else content:
            yield from _objects(item)


def test_maintenance_and_the_command_line(fit, tmp_path, capsys):
    costs = {"planned_cost": 1, "failure_cost": 5}
    sharp = fitted(censored_sample(SHARP, 2000))
    ages = [phfit.best_replacement_age(model, **costs).age for model in (sharp.model_, SHARP)]
    assert ages[0] == pytest.approx(ages[1], rel=0.05)
    SAMPLE.to_csv(path := tmp_path / "units.csv", index=False)
    assert main(["fit", str(path), "--model", "auto", "-o", str(saved := tmp_path / "f.json")]) == 0
    assert phfit.load(saved).log_likelihood_ == pytest.approx(fit.log_likelihood_)
