"""Effects that run off to infinity get the one limit that the data support."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import phfit
from tests.support import warnings_allowed

NEW, EXACT = {"new": 1}, 1 - 0.025 ** (1 / 40)  # Clopper and Pearson's limit for 0 of 40


def old_units(n=100):
    rng = np.random.default_rng(0)
    life, end = 10 * rng.weibull(1.5, n), rng.uniform(2, 25, n)
    return pd.DataFrame({"time": np.minimum(life, end), "cause": 1 * (life < end), "new": 0})


def with_survivors(frame, count=40):
    new = pd.DataFrame({"time": np.full(count, 10.0), "cause": 0, "new": 1})
    return pd.concat([frame, new], ignore_index=True)


def fitted(fitter, frame, **keywords):
    with pytest.warns(phfit.ConvergenceWarning) as said:
        fitter.fit(frame, **keywords)
    assert any("runs off to infinity" in str(each.message) for each in said)
    return fitter


@pytest.mark.parametrize("effect", ["hazard_formula", "formula"])
@pytest.mark.parametrize(
    "fitter",
    [
        phfit.AutoFitter(),
        phfit.IndependentRisksFitter(),
        phfit.CoxianFitter(2, n_starts=2),
        phfit.SemiMarkovFitter(1),
    ],
    ids=repr,
)
def test_a_group_with_no_events(fitter, effect, tmp_path):
    fit = fitted(fitter, with_survivors(old_units()), **{effect: "new"})
    fit = phfit.load(fit.save(tmp_path / "fit.json"))
    row = fit.summary.iloc[0]
    assert row.status == "not determined" and row.p < 1e-6
    if effect == "formula":
        assert 3 < row.ratio_lower < 8 and row.ratio_upper == np.inf
    else:
        assert row.ratio_lower == 0 and 0.08 < row.ratio_upper < 0.16
    for level in (0.8, 0.95, 0.99):
        band = fit.confidence_bands([10], NEW, level=level).iloc[0]
        exact = 1 - ((1 - level) / 2) ** (1 / 40)
        assert band.lower < 1e-6 and band.upper == pytest.approx(exact, rel=0.06)
    life = fit.life_quantiles(EXACT, NEW).iloc[-1]
    assert life.lower == pytest.approx(10, rel=0.06) and life.upper == np.inf
    failures = fit.forecast(10, {"age": [0], "count": [1000], "new": [1]}, 0.95).iloc[-1]
    assert failures.lower == 0 and failures.upper == pytest.approx(1000 * EXACT, rel=0.06)
    difference, ratio = fit.contrast("new", [0, 1], [10]).itertuples()
    assert ratio.lower == 0 and ratio.upper == pytest.approx(EXACT / ratio.at_reference, rel=0.1)
    assert difference.upper - difference.estimate > 1.2 * (difference.estimate - difference.lower)
    assert ratio.p_value < 1e-6


def test_the_limit_of_a_rate_ratio_against_its_closed_profile():
    frame = with_survivors(old_units(), 5)
    fit = fitted(phfit.IndependentRisksFitter("exponential"), frame, hazard_formula="new")
    events, (old, new) = frame.cause.sum(), frame.groupby("new").time.sum()
    limit = brentq(lambda ratio: events * np.log1p(ratio * new / old) + np.log(0.025), 0, 100)
    assert fit.summary.ratio_upper.iloc[0] == pytest.approx(limit, rel=0.02)
    resampled = fit.confidence_bands([10], NEW, method="bootstrap", n_boot=5).iloc[0]
    assert resampled.upper == pytest.approx(1 - 0.025 ** (1 / 5), rel=0.06)


def test_an_empty_reference_level_leaves_the_other_levels_as_they_were():
    frame = with_survivors(old_units(200).assign(new=2 + np.arange(200) % 2))
    fit = fitted(phfit.IndependentRisksFitter(), frame, hazard_formula="C(new)")
    rest = phfit.IndependentRisksFitter().fit(frame[frame.new > 1], hazard_formula="C(new)")
    assert (fit.summary.ratio_upper[:2] == np.inf).all() and (fit.summary.ratio_lower[:2] > 4).all()
    assert fit.confidence_bands([10], NEW).upper[0] == pytest.approx(EXACT, rel=0.06)
    with_it, without = (
        each.contrast("new", [2, 3], [10])[["lower", "upper"]] for each in (fit, rest)
    )
    assert_allclose(with_it, without, atol=0.01)


@pytest.mark.parametrize("effects", [["cause_formula"], ["formula", "cause_formula"]])
def test_a_group_that_lacks_one_cause(effects):
    frame = with_survivors(old_units().assign(cause=lambda d: d.cause * (1 + d.index % 2)))
    frame.loc[100:104, ["time", "cause"]] = [[3, 1], [5, 1], [7, 1], [8, 1], [9, 1]]
    fit = fitted(phfit.SemiMarkovFitter(1), frame, **dict.fromkeys(effects, "new"))
    assert fit.confidence_bands([10], NEW).upper[1] == pytest.approx(EXACT, rel=0.15)


def test_a_group_that_had_all_failed_by_its_first_inspection():
    new = pd.DataFrame({"time": np.full(40, 5.0), "lower": 0.0, "cause": 1, "new": 1})
    frame = pd.concat([old_units(), new], ignore_index=True)
    fit = fitted(phfit.AutoFitter(), frame, hazard_formula="new", lower_bound_col="lower")
    band = fit.confidence_bands([5], NEW).iloc[0]
    assert 1 - band.lower == pytest.approx(EXACT, rel=0.15) and band.upper > 1 - 1e-6


def test_one_event_is_enough_for_two_limits():
    frame = with_survivors(old_units(), 400)
    frame.loc[100, "cause"] = 1
    row = phfit.IndependentRisksFitter().fit(frame, hazard_formula="new").summary.iloc[0]
    assert row.status == "" and row.se == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("formula", ["year * new", "year + I(year**2)"])
def test_a_status_does_not_depend_on_a_shift(formula):
    frame = old_units(300).assign(year=np.arange(300) % 11 - 5, new=np.arange(300) % 2)
    near, far = (
        phfit.AutoFitter()
        .fit(frame.assign(year=frame.year + shift), hazard_formula=formula)
        .summary
        for shift in (0, 2015)
    )
    assert (far.status == "").all() and far.se.iloc[-1] == pytest.approx(near.se.iloc[-1], rel=1e-3)


def test_columns_that_are_nearly_the_same_are_still_not_determined():
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    with warnings_allowed():
        fit = phfit.AutoFitter().fit(
            old_units().assign(x=x, y=x + 1e-3 * noise), hazard_formula="x + y"
        )
    assert (fit.summary.status == "not determined").all() and "infinity" not in fit.warnings_[-1]


@pytest.mark.parametrize("formula", ["new + s(x)", "tv(new)"])
def test_a_group_with_no_events_beside_penalised_terms(formula, tmp_path):
    frame = with_survivors(old_units()).assign(x=np.sin(np.arange(140)))
    fit = fitted(phfit.AutoFitter(), frame, hazard_formula=formula)
    band = phfit.load(fit.save(tmp_path / "fit.json")).confidence_bands([10], NEW | {"x": 0})
    assert band.upper[0] == pytest.approx(EXACT, rel=0.06)
    assert fit.summary.loc["hazard[new, 1]", "ratio_lower"] == 0


def test_a_level_that_a_fold_lacks():
    frame = old_units().assign(new=lambda d: 1 * (d.index == d.cause.argmax()))
    with warnings_allowed():
        table = phfit.compare(frame, [phfit.AutoFitter()], hazard_formula="new", max_phases=1).table
    assert np.isfinite(table["cv_log_likelihood"]).all()
