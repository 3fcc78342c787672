"""The Brier score, the concordance index, and scikit-learn's tools."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.validation import check_is_fitted

import phfit
from phfit.data.observations import Observations
from phfit.nonparametric.goodness import brier_scores, concordance
from tests.support import warnings_allowed

FITTERS = [
    phfit.AalenJohansenFitter(),
    phfit.AutoFitter(),
    phfit.CanonicalFitter(1),
    phfit.CoxianFitter(1),
    phfit.IndependentRisksFitter(),
    phfit.SemiMarkovFitter(1),
]
ROWS = st.lists(
    st.tuples(st.integers(1, 6), st.integers(-1, 1), st.integers(1, 3), st.integers(0, 9)),
    max_size=25,
)


def observed(rows):
    """Times, causes (-1 if censored), counts and risks, with one pair that can be compared."""
    time, cause, weight, risk = np.array([*rows, (1, 0, 1, 4), (6, -1, 1, 5)]).T
    return Observations(time.astype(float), cause, weight.astype(float), ("a", "b")), risk / 10


def uncensored_before(data, time):
    chance = 1.0
    for earlier in np.unique(data.time[data.time < time]):
        lost = data.weight @ ((data.time == earlier) & ~data.is_event)
        chance *= 1 - lost / (lost + data.weight @ (data.time > earlier))
    return chance


@given(ROWS, st.integers(1, 6))
def test_concordance_equals_the_sum_over_pairs(rows, horizon):
    (data, risk), agreeing, total = observed(rows), 0, 0
    time, cause = data.time, data.cause
    for i, j in permutations(range(len(data)), 2):
        outlasts = time[j] > time[i] or (time[j] == time[i] and cause[j] < 0)
        if cause[i] == 0 and time[i] <= horizon and (outlasts or cause[j] == 1):
            seen = uncensored_before(data, time[i]) * uncensored_before(data, time[[i, j]].min())
            total += (weight := data.weight[i] * data.weight[j] / seen)
            agreeing += weight * (1 + np.sign(risk[i] - risk[j])) / 2
    assert concordance(data, risk, 0, horizon) == pytest.approx(agreeing / total)


@given(ROWS, st.integers(1, 6))
def test_brier_score_equals_the_sum_over_rows(rows, horizon):
    (data, risk), total = observed(rows), 0
    for time, cause, weight, chance in zip(data.time, data.cause, data.weight, risk, strict=True):
        if cause >= 0 or time >= horizon:
            error = (cause == 0 and time <= horizon) - chance
            total += weight * error**2 / uncensored_before(data, min(time, horizon))
    found = brier_scores(data, np.array([horizon]), risk[:, None, None], data)
    assert found[0, 0] == pytest.approx(total / data.weight.sum())


def test_aalen_johansen_scores_its_own_variance_to_the_end(vhf):
    fit, times = phfit.AalenJohansenFitter().fit(vhf), [100, 630]
    incidence = fit.predict_cumulative_incidence(times)
    pd.testing.assert_frame_equal(phfit.brier_score(fit, vhf, times), incidence * (1 - incidence))
    assert phfit.concordance_index(fit, vhf, 630, "confirmed") == pytest.approx(0.5)


def test_censoring_does_not_bias_the_scores():
    generator, n = np.random.default_rng(0), 10_000
    x = generator.normal(size=n)
    latent = generator.exponential(size=(2, n)) / np.exp([x, -x / 2])
    whole = pd.DataFrame({"time": latent.min(axis=0), "cause": latent.argmin(axis=0) + 1, "x": x})
    limit = generator.exponential(0.7, n)
    cut = whole.assign(time=whole["time"].clip(upper=limit))
    cut["cause"] *= whole["time"] <= limit
    fit = phfit.IndependentRisksFitter("exponential").fit(whole[:500], hazard_formula="x")
    assert_allclose(*(phfit.brier_score(fit, rows, 0.6) for rows in (whole, cut)), atol=0.005)
    assert_allclose(*(phfit.concordance_index(fit, rows, 0.6, 1) for rows in (whole, cut)), 0.01)


def test_scores_refuse_clearly(vhf, vhf_fit):
    with pytest.raises(phfit.DataError, match="ends at time 630"):
        phfit.brier_score(vhf_fit, vhf, [700])
    with pytest.raises(phfit.DataError, match="from time 0"):
        phfit.brier_score(vhf_fit, vhf, [100], entry_col=vhf["time"] / 2)
    with pytest.raises(phfit.DataError, match="'confirmed', 'unconfirmed'"):
        phfit.concordance_index(vhf_fit, vhf, 100)
    with pytest.raises(phfit.DataError, match="No pair"):
        phfit.concordance_index(vhf_fit, vhf, 0, "confirmed")
    with pytest.raises(phfit.ModelError, match="not been fitted"):
        phfit.brier_score(phfit.CoxianFitter(), vhf)


@pytest.mark.parametrize("fitter", FITTERS, ids=lambda fitter: type(fitter).__name__)
def test_every_fitter_works_in_scikit_learn(fitter, mgus2):
    frame, folds = mgus2[::3], KFold(2, shuffle=True, random_state=0)
    X, y = frame[["age"]], frame[["time", "cause"]].to_records(index=False)
    formula = {} if isinstance(fitter, phfit.AalenJohansenFitter) else {"formula": "age"}
    with pytest.raises(NotFittedError):
        check_is_fitted(fitter)
    with warnings_allowed():
        by_hand = [
            clone(fitter).fit(frame.iloc[train], **formula).score(frame.iloc[test])
            for train, test in folds.split(frame)
        ]
        assert_allclose(cross_val_score(fitter, frame, cv=folds, params=formula), by_hand)
        search = GridSearchCV(make_pipeline(StandardScaler(), fitter), {}, cv=folds).fit(X, y)
    assert search.best_score_ == pytest.approx(np.mean(by_hand))
    check_is_fitted(search.best_estimator_[-1])


def test_a_formula_and_a_scorer_pass_through_a_search(mgus2):
    def by_brier(fit, table):
        return -phfit.brier_score(fit, table, [120]).iloc[0].sum()

    grid = {"law": ["exponential", "weibull"]}
    for scoring in (None, by_brier):
        search = GridSearchCV(phfit.IndependentRisksFitter(), grid, cv=2, scoring=scoring)
        search.fit(mgus2, hazard_formula="age + sex")
        assert np.ptp(search.cv_results_["mean_test_score"]) > 0
        assert "hazard[age, 2]" in search.best_estimator_.summary.index


def test_a_pipeline_is_scored_through_its_transforms(mgus2):
    X, y = mgus2[["age", "sex"]], mgus2[["cause", "time"]]
    columns = make_column_transformer(
        (StandardScaler(), ["age"]), (OneHotEncoder(drop="first"), ["sex"])
    )
    steps = Pipeline([("columns", columns), ("risks", phfit.IndependentRisksFitter())])
    steps.fit(X, y, risks__hazard_formula="x0 + x1")
    plain = phfit.IndependentRisksFitter().fit(mgus2, hazard_formula="age + sex")
    assert_allclose(phfit.brier_score(steps, X, y=y), phfit.brier_score(plain, mgus2), rtol=1e-4)
    assert phfit.concordance_index(steps, X, 120, 2, y=y) == pytest.approx(
        phfit.concordance_index(plain, mgus2, 120, 2)
    )


def test_aalen_johansen_says_that_it_ignores_x(mgus2):
    X, y = mgus2[["age"]], mgus2[["time", "cause"]]
    with pytest.warns(phfit.DataWarning, match=r"ignores X \(age\)"):
        phfit.AalenJohansenFitter().fit(X, y)
    assert phfit.AalenJohansenFitter().fit(X, y, formula="1").causes_ == [1, 2]


@pytest.mark.parametrize("kind", ["near one", "steps", "shared level"])
def test_incidences_that_have_levelled_off_are_still_ranked(kind):
    generator = np.random.default_rng(3)
    x = generator.normal(size=300)
    time = generator.exponential(size=300) / np.exp(1.5 * x)
    cause = generator.integers(1, 3 if kind == "shared level" else 2, 300)
    units = pd.DataFrame({"time": time, "cause": cause, "x": x})
    if kind == "shared level":  # every unit's incidence tends to the same share
        fit = phfit.CoxianFitter(1).fit(units, formula="x", shared_effects=True)
    else:
        fitter = phfit.FineGrayFitter() if kind == "steps" else phfit.IndependentRisksFitter()
        fit = fitter.fit(units, hazard_formula="x")
    pairs = (cause == 1)[:, None] & ((time[:, None] < time) | (cause == 2))
    expected = (x[:, None] > x)[pairs].mean()
    assert phfit.concordance_index(fit, units, time.max(), 1) == pytest.approx(expected, abs=1e-4)
