"""A table as it comes: what is done with each column, and how well the result predicts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

import phfit
from phfit.additive.pooling import POOLS, Pooling
from tests.fitters import test_contract as contract


def automatic(frame, covariates="all", **keywords):
    return phfit.AutoFitter(covariates=covariates).fit(frame, **keywords)


def raw(n=1200, seed=0):
    """The hazard is exp(log_ratio), which bends in load and depends on the make and on gaps."""
    generator = np.random.default_rng(seed)
    load, make = generator.normal(size=n), generator.choice(["a", "b", "c"], n)
    unmeasured = generator.random(n) < 0.2
    log_ratio = np.abs(load) + 0.8 * (make == "b") + 0.8 * unmeasured - 1.5
    life, end = generator.exponential(size=n) / np.exp(log_ratio), generator.uniform(0.5, 4, n)
    frame = pd.DataFrame(
        {
            "time": np.minimum(life, end),
            "cause": (life < end).astype(int),
            "load": load,
            "make": make,
            "width": np.where(unmeasured, np.nan, generator.normal(size=n)),
            "flag": pd.array(generator.choice([True, False, None], n), dtype="boolean"),
            "band": pd.cut(generator.normal(size=n), [-9, 0, 1, 9]),
            "typed": np.where(np.arange(n) % 50, generator.normal(size=n).round(2), "n/a"),
            "built": pd.Timestamp("2020-01-01")
            + pd.to_timedelta(generator.integers(0, 900, n), "D"),
            "plant": 7,
            "empty": np.nan,
            "unit_id": generator.permutation(n) * 17,
            "serial": [f"S{k}" for k in range(n)],
            "note": [f"seen by the crew on visit {k % 400}" for k in range(n)],
        }
    )
    return frame.assign(twice=2 * frame["width"]), log_ratio


@pytest.fixture(scope="module")
def fit():
    return automatic(raw()[0])


def test_it_says_what_it_did_with_each_column(fit):
    table = fit.importance_
    assert set(table.index) == set(raw(5)[0].columns[2:])
    assert list(table.index[:2]) == ["load", "make"] and "bends" in table["shape"]["load"]
    aside = table.reading[table.reading.str.startswith("set aside")].str[11:].to_dict()
    assert aside == {
        "plant": "constant",
        "empty": "constant",
        "unit_id": "an id",
        "serial": "an id",
        "note": "free text",
    }
    assert "'n/a'" in table.reading["typed"] and table.reading["built"].startswith("dates")
    assert_allclose(table.importance[list(aside)], 0, atol=1e-12)
    assert table.importance[["flag", "band", "typed", "built"]].max() < 0.1
    assert not hasattr(phfit.AutoFitter().fit(raw(50)[0]), "importance_")


def test_new_rows_are_predicted_near_the_truth_also_when_loaded(fit, tmp_path):
    frame, log_ratio = raw(200, seed=1)
    predicted = fit.predict_survival_function([1], frame).iloc[0]
    assert np.abs(predicted - np.exp(-np.exp(log_ratio))).mean() < 0.04
    loaded = phfit.load(fit.save(tmp_path / "fit.json"))
    needed = frame.drop(columns=["time", "cause", "note", "serial"])
    assert_allclose(loaded.predict_survival_function([1], needed).iloc[0], predicted, rtol=1e-12)
    pd.testing.assert_frame_equal(loaded.importance_, fit.importance_)
    assert loaded.plot_effects()[0].get_title() == "load"
    table = loaded.contrast("make", ["a", "b"], [1]).iloc[0]
    assert 0.1 < table.lower < table.upper < 0.35


@pytest.mark.parametrize(
    ("name", "value", "like", "message"),
    [
        ("make", "z", ["a", "b"], "has not seen"),
        ("load", 1e9, [2, 4], "far outside"),
        ("load", np.inf, [2, 4], "far outside"),
        ("load", "heavy", [0, 2], "not a number"),
    ],
)
def test_a_surprise_gets_a_sober_prediction_and_a_warning(fit, name, value, like, message):
    unit = raw(5)[0].iloc[[1]]
    ends = sorted(
        fit.predict_survival_function([1], unit.assign(**{name: x})).iloc[0, 0] for x in like
    )
    with pytest.warns(phfit.DataWarning, match=f"'{name}'.*{message}"):
        found = fit.predict_survival_function([1], unit.assign(**{name: value})).iloc[0, 0]
    assert ends[0] - 1e-12 <= found <= ends[1] + 1e-12


@pytest.mark.parametrize("leak", ["days", "died", "status", "last_seen"])
def test_a_column_that_gives_the_outcome_away(leak):
    frame = raw(300)[0][["time", "cause", "load", "built"]]
    ended = frame.built + pd.to_timedelta(np.ceil(30 * frame.time), "D")
    leaks = {
        "days": (365 * frame.time).round(),
        "died": ended.where(frame.cause == 1),
        "status": np.where(frame.cause, "failed", "running"),
        "last_seen": ended,
    }
    with pytest.warns(phfit.DataWarning, match=f"'{leak}' gives the outcome away"):
        found = automatic(frame.assign(**{leak: leaks[leak]}))
    assert found.log_likelihood_ == pytest.approx(automatic(frame).log_likelihood_)
    with pytest.raises(phfit.DataError, match="is the outcome"):
        automatic(frame, ["load", "time"])


@pytest.mark.parametrize(("n", "width"), [(600, 10), (50, 55)])
def test_noise_is_as_good_as_no_covariates_even_with_more_columns_than_rows(n, width):
    generator = np.random.default_rng(1)
    frame = pd.DataFrame(generator.normal(size=(n + 500, width))).add_prefix("z")
    frame = frame.assign(time=generator.weibull(1.5, n + 500), cause=np.arange(n + 500) % 2)
    shrunk = automatic(frame[:n]).score(frame[n:])
    # That is the price of about one wasted parameter.
    assert shrunk > phfit.AutoFitter().fit(frame[:n]).score(frame[n:]) - 1 / n


def test_effects_combine_and_change_on_evidence():
    generator = np.random.default_rng(0)
    a, b, c = generator.normal(size=(3, 3000))
    life = (generator.exponential(size=3000) / np.exp(0.5 * (a + b + a * b))) ** np.exp(0.3 * c)
    shapes = automatic(
        pd.DataFrame({"time": life, "cause": 1, "a": a, "b": b, "c": c})
    ).importance_["shape"]
    assert "combines with b" in shapes["a"] and "changes with time" in shapes["c"]
    assert "changes" not in shapes["a"] and "combines" not in shapes["c"]


def test_only_useless_columns_leave_the_plain_curves():
    frame = raw(300)[0][["time", "cause", "plant"]]
    plain = phfit.AutoFitter().fit(frame).predict_survival_function([1]).iloc[0, 0]
    assert_allclose(automatic(frame).predict_survival_function([1], frame[:2]), plain, atol=0.02)


def test_beside_a_formula_and_in_a_search():
    frame = raw(300)[0][["time", "cause", "load", "make", "width"]]
    both = automatic(frame, hazard_formula="make")
    assert set(both.importance_.index) == {"load", "width"}
    assert both.summary.p["hazard[make[T.b], 1]"] < 0.01
    X, y = frame.iloc[:, 2:], frame[["time", "cause"]]
    search = GridSearchCV(phfit.AutoFitter(), {"covariates": [["width"], "all"]}, cv=2).fit(X, y)
    assert search.best_params_ == {"covariates": "all"}
    array = X[["load", "width"]].to_numpy()
    assert (
        phfit.AutoFitter(covariates="all").fit(array, y).score(array, y) > search.best_score_ - 0.2
    )


def test_every_kind_of_observation_and_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(contract, "has_x", lambda options: True)
    contract.check_fit(phfit.AutoFitter(covariates=["x"]), "mixed", tmp_path)


def test_the_doubt_about_shrinkage_is_that_of_the_mixture_of_priors():
    # With no information, the estimate per unit of score is the prior variance itself.
    mean, error = Pooling(np.array([0]), ["linear"]).variances(np.zeros(1), np.zeros(1))
    generator, pool = np.random.default_rng(0), POOLS["linear"]
    typical = pool.scale * np.abs(generator.standard_cauchy(400_000))
    own = typical * np.exp(pool.spread * generator.normal(size=len(typical)))
    drawn = own[own < 6] ** 2 * generator.integers(0, 2, np.sum(own < 6))
    assert_allclose([mean[0], (mean * error)[0] ** 2], [drawn.mean(), drawn.var()], rtol=0.15)


def test_its_risks_are_calibrated_in_new_rows(fit):
    table = phfit.calibration(
        fit, raw(3000, seed=4)[0][["time", "cause", *fit.importance_.index]], 1.0, 1
    ).summary
    assert_allclose(table.loc[["ratio", "slope"], "estimate"], 1, atol=0.12)
