"""Fine-Gray, against cmprsk's values and against its formulas written out with dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize
from sklearn.model_selection import cross_val_score

import phfit
from phfit.cli import main
from tests.support import warnings_allowed

UNITS = pd.DataFrame({"x": [-1.0, 0.7], "z": [0, 1]})


def trial(n=150, seed=0, grid=None):
    generator = np.random.default_rng(seed)
    x, z = generator.normal(size=n), generator.integers(0, 2, n)
    ends = generator.exponential(size=(3, n)) * [np.full(n, 2), np.exp(z / 2 - x / 2), 1 + z]
    time = ends.min(axis=0) if grid is None else np.ceil(ends.min(axis=0) / grid) * grid
    return pd.DataFrame({"time": time, "cause": ends.argmin(axis=0), "x": x, "z": z})


def fitted(frame, formula="x + z", **keywords):
    return phfit.FineGrayFitter(1).fit(frame, hazard_formula=formula, **keywords)


def answers(fit):
    """Every kind of number that a fit gives."""
    tables = [
        fit.summary[["estimate", "se"]],
        fit.confidence_bands([0.2, 0.9], UNITS)[["estimate", "lower", "upper"]],
        fit.confidence_bands([0.9], average=True, kind="time_lost")[["estimate", "lower", "upper"]],
        fit.contrast("z", [0, 1], [0.9], X=UNITS)[["estimate", "lower", "upper"]],
    ]
    return np.concatenate([table.to_numpy().ravel() for table in tables])


class Dense:
    """The definitions, with a weight for every pair of a row and a failure time."""

    def __init__(self, frame, columns, weight=None):
        time, cause = frame["time"].to_numpy(), frame["cause"].to_numpy()
        self.x, self.times = frame[columns].to_numpy(float), np.unique(time[cause == 1])
        self.w = w = np.ones(len(time)) if weight is None else weight
        ends = np.unique(time[cause == 0])
        kept = 1 - (w * (cause == 0)) @ (time[:, None] == ends) / (w @ (time[:, None] >= ends))
        at_own, at_failures = (
            np.where(ends < t[:, None], kept, 1).prod(1) for t in (time, self.times)
        )
        stays = (cause == 2)[:, None] * at_failures / at_own[:, None]
        self.at_risk = w[:, None] * np.where(time[:, None] >= self.times, 1, stays)
        self.failed = (w * (cause == 1))[:, None] * (time[:, None] == self.times)

    def value(self, b):
        totals = np.exp(self.x @ b) @ self.at_risk
        return self.failed.sum(1) @ self.x @ b - self.failed.sum(0) @ np.log(totals)

    def solved(self, b):
        for _ in range(4):
            shares = np.exp(self.x @ b)[:, None] * self.at_risk
            shares, counts = shares / shares.sum(0), self.failed.sum(0)
            means = shares.T @ self.x
            information = (self.x.T * (shares @ counts)) @ self.x - (means.T * counts) @ means
            b = b + np.linalg.solve(information, self.failed.sum(1) @ self.x - counts @ means)
        return b

    def incidence(self, b, times, units):
        jumps = self.failed.sum(0) / (np.exp(self.x @ b) @ self.at_risk)
        return 1 - np.exp(-np.outer(np.exp(units @ b), jumps @ (self.times[:, None] <= times)))


@pytest.mark.parametrize(
    ("cause", "expected"),
    [
        (1, [[-0.0173382, 0.00573710], [-0.260038, 0.185681]]),
        (2, [[0.0585844, 0.00367942], [0.370797, 0.0667895]]),
    ],
)
def test_mgus2_equals_cmprsk(mgus2, cause, expected):
    fit = phfit.FineGrayFitter(cause).fit(mgus2, hazard_formula="age + sex")
    assert_allclose(fit.summary[["estimate", "se"]], expected, rtol=4e-6)
    assert fit.causes_ == [cause] and not fit.warnings_
    if cause == 1:
        found = fit.predict_cumulative_incidence([120], {"age": 70, "sex": "M"})
        assert found.iloc[0, 0] == pytest.approx(0.0554352, rel=2e-6)


def test_heavy_ties_and_time_zero_equal_cmprsk():
    k = np.arange(120)
    frame = pd.DataFrame({"time": k % 5, "cause": k**2 % 7 % 4, "x": np.sin(k), "z": k % 3 // 2})
    expected = [[-0.0095554592, 0.23300489], [-0.046954356, 0.34582307]]  # by crr
    assert_allclose(fitted(frame).summary[["estimate", "se"]], expected, rtol=1e-6)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([None, 0.1, 0.5]))
def test_estimates_follow_the_definition(seed, grid):
    frame = trial(80, seed, grid)
    frame["w"] = np.random.default_rng(seed).uniform(0.5, 2, 80)
    with warnings_allowed():
        fit = fitted(frame, weights_col="w", robust=True)
    dense, times = Dense(frame, ["x", "z"], frame["w"].to_numpy()), np.array([0, 0.3, 0.5, 1])
    assert_allclose(b := fit.summary["estimate"].to_numpy(), dense.solved(b), atol=1e-8)
    found = fit.predict_cumulative_incidence(times, UNITS).to_numpy().T
    assert_allclose(found, dense.incidence(b, times, UNITS.to_numpy()), atol=1e-9)


@pytest.mark.parametrize("in_cluster", [1, 5])
def test_errors_are_those_of_reweighting_each_cluster(in_cluster):
    frame = (
        trial(200).sort_values("time", ignore_index=True).assign(site=np.arange(200) // in_cluster)
    )
    frame["w"] = 1 + np.arange(200) % 3 / 2
    with warnings_allowed():
        fit = fitted(frame, weights_col="w", cluster_col="site", robust=True)
    b, grid = fit.summary["estimate"].to_numpy(), np.linspace(0, 1, 1001)

    def figures(weight):
        dense = Dense(frame, ["x", "z"], weight.to_numpy())
        curves = dense.incidence(own := dense.solved(b), grid, UNITS.to_numpy())
        return np.array([*own, *curves[:, [150, 400, 1000]].ravel(), *np.trapezoid(curves, grid)])

    at_fit = figures(frame["w"])
    moved = [figures(frame["w"] * (1 + 1e-5 * (frame["site"] == k))) for k in set(frame["site"])]
    errors = np.linalg.norm(moved - at_fit, axis=0) / 1e-5
    bands = [
        fit.confidence_bands([0.15, 0.4, 1], UNITS),
        fit.confidence_bands([1], UNITS, kind="time_lost"),
    ]
    estimate, upper = pd.concat(bands)[["estimate", "upper"]].to_numpy().T
    assert_allclose(estimate, at_fit[2:], rtol=2e-3)
    arm = np.log(upper / (1 - upper) * (1 - estimate) / estimate) * estimate * (1 - estimate)
    assert_allclose(fit.summary["se"], errors[:2], rtol=0.01)
    assert_allclose(arm / 1.96, errors[2:], rtol=0.04)


def test_time_lost_is_the_area_under_very_many_steps():
    frame = trial(8000)
    fit, times = fitted(frame), np.append(0, np.sort(frame["time"][frame["time"] < 2]))
    area = np.diff(times, append=2) @ fit.predict_cumulative_incidence(times, UNITS)
    assert_allclose(fit.predict_time_lost([2], UNITS).iloc[0], area, rtol=1e-5)


def test_counts_orders_scales_and_cuts_change_nothing():
    frame = trial(grid=0.1).assign(w=np.arange(150) % 3 + 1, site=np.arange(150) % 50)
    repeated = (
        frame.loc[frame.index.repeat(frame["w"])].drop(columns="w").sample(frac=1, random_state=0)
    )
    for keywords in ({}, {"cluster_col": "site"}):
        counted = answers(fitted(frame, weights_col="w", **keywords))
        assert_allclose(counted, answers(fitted(repeated, **keywords)), rtol=1e-6)
    surveys = [fitted(frame.assign(w=frame.w * k), weights_col="w", robust=True) for k in (1, 1e3)]
    assert_allclose(*map(answers, surveys), rtol=1e-6)
    whole = trial()
    halves = [
        whole.assign(start=0.0, time=whole.time / 2, cause=0),
        whole.assign(start=whole.time / 2),
    ]
    cut = fitted(pd.concat(halves).reset_index(names="id"), entry_col="start", id_col="id")
    assert_allclose(answers(cut), answers(plain := fitted(whole)), rtol=1e-6)
    shifted = fitted(whole.assign(x=1e4 + whole.x / 100, time=whole.time * 365))
    assert_allclose(shifted.summary["se"] / [100, 1], plain.summary["se"], rtol=1e-6)


def test_the_bootstrap_agrees_with_the_sandwich():
    fit = fitted(trial(300))
    delta, again = (
        fit.confidence_bands([0.9], UNITS, method=x, n_jobs=1) for x in ("delta", "bootstrap")
    )
    assert_allclose(again[["lower", "upper"]], delta[["lower", "upper"]], atol=0.025)


def test_without_covariates_it_is_near_aalen_johansen(mgus2):
    ours = phfit.FineGrayFitter(1).fit(mgus2).confidence_bands([60, 240])
    steps = phfit.AalenJohansenFitter().fit(mgus2).confidence_bands([60, 240])[:2]
    assert_allclose(ours, steps[ours.columns], rtol=0.01)


def with_empty_group(name):
    frame = trial(300).assign(g=np.tile(["b", "c", "d"], 100))
    frame.loc[(frame["cause"] != 1) & (frame.index < 40), "g"] = name
    return frame


def test_a_group_without_events_gets_the_poisson_limit():
    frame = with_empty_group("e").assign(e=lambda d: 1 * (d["g"] == "e"))
    with pytest.warns(phfit.ConvergenceWarning, match=r"hazard\[e, 1\].*no events"):
        fit = fitted(frame, "x + e")
    row, dense = fit.summary.iloc[1], Dense(frame, ["x", "e"])

    def profile(effect):
        return -minimize(lambda b: -dense.value(np.append(b, effect)), [0.0]).fun

    limit = brentq(lambda b: profile(-40) - profile(b) + np.log(0.025), -5, 2)
    assert (row["lower"], row["status"]) == (-np.inf, "not determined") and np.isnan(row["se"])
    assert row["p"] == pytest.approx(2 * np.exp(profile(0) - profile(-40)), rel=1e-4)
    assert row["upper"] == pytest.approx(limit, abs=1e-4)
    rest = fitted(frame[frame["e"] == 0], "x").summary.iloc[0]
    assert_allclose(
        fit.summary.iloc[0][["estimate", "se"]].tolist(),
        rest[["estimate", "se"]].tolist(),
        rtol=0.05,
    )


@pytest.mark.parametrize("name", ["a", "e"])  # the reference level, or another
def test_its_band_and_contrast_reach_that_limit(name, tmp_path):
    frame = with_empty_group(name)
    with warnings_allowed():
        fit = phfit.load(fitted(frame, "g").save(tmp_path / "fit.json"))
    last = frame["time"][frame["cause"] == 1].max()
    band = fit.confidence_bands([last], pd.DataFrame({"g": [name, "b"]}))
    assert band["lower"][0] < 1e-6 and 3 < band["upper"][0] * (frame["g"] == name).sum() < 12
    assert band["upper"][1] - band["lower"][1] < 0.35
    difference, ratio = (row for _, row in fit.contrast("g", ["b", name], [last]).iterrows())
    assert difference["upper"] - difference["estimate"] > band["upper"][0]
    assert ratio["lower"] == 0 and 0.1 < ratio["upper"] < 1


@pytest.mark.parametrize("kind", ["ordered", "first", "unseen"])
def test_other_separations_give_no_finite_limits(kind):
    frame = trial(60)
    early = frame["time"] < frame["time"][frame["cause"] == 1].nsmallest(4).max()
    frame["x"] = {
        "ordered": -frame["time"].rank() - 100 * (frame["cause"] == 2),
        "first": 1 * (early & (frame["cause"] == 1)),
        "unseen": 1 * (frame.index == 0),
    }[kind]
    if kind == "unseen":  # its only unit left before any failure
        frame.loc[0, ["time", "cause"]] = 1e-9, 0
    with pytest.warns(phfit.ConvergenceWarning, match=r"hazard\[x, 1\]"):
        fit = fitted(frame, "x")
    assert not np.isfinite(fit.summary[["se", "lower", "upper"]].to_numpy()).any()
    band = fit.confidence_bands([0.5], {"x": frame["x"].max()})
    assert_allclose(band[["lower", "upper"]], [[0, 1]], atol=1e-9)
    gap = fit.contrast("x", [frame["x"].min(), frame["x"].max()], [0.5])
    assert gap[["lower", "upper", "p_value"]].isna().all(axis=None)


def test_a_wild_value_is_not_separation():
    frame = trial()
    wild = frame.index[frame["cause"] == 2][0]
    frame.loc[wild, "x"] = -99999
    with warnings_allowed():
        found = fitted(frame).summary
    assert_allclose(found["estimate"], fitted(frame.drop(wild)).summary["estimate"], rtol=0.01)
    assert (found["status"] == "").all()


def test_an_error_that_rests_on_one_unit_is_doubted():
    frame = trial().sort_values("time", ignore_index=True)
    frame["z"] = 1 * (frame.index == frame.index[frame["cause"] == 1][20])
    with pytest.warns(phfit.ConvergenceWarning, match=r"errors of 'hazard\[z, 1\]' are under half"):
        fitted(frame)


def test_refusals():
    frame = trial()
    halves = [
        frame.assign(start=0.0, time=frame.time / 2, cause=0),
        frame.assign(start=frame.time / 2),
    ]
    cut, by_unit = pd.concat(halves).reset_index(names="id"), {"entry_col": "start", "id_col": "id"}
    for message, table, keywords in [
        ("entered late", frame.assign(start=frame.time / 2), {"entry_col": "start"}),
        ("interval", frame.assign(low=frame.time / 2), {"lower_bound_col": "low"}),
        ("unknown cause", frame, {"unknown_cause": 2}),
        ("change over time", cut.assign(x=cut.x + cut.start), by_unit),
        ("gaps", cut.assign(start=cut.start * 1.1), by_unit),
    ]:
        with warnings_allowed(), pytest.raises(phfit.DataError, match=f"{message}.*AutoFitter"):
            fitted(table, **keywords)
    for cause in (None, 0, 3, [1, 2]):
        with pytest.raises(phfit.DataError, match="cause must be one of 1, 2"):
            phfit.FineGrayFitter(cause).fit(frame)
    with pytest.raises(phfit.ModelError, match="in hazard_formula"):
        phfit.FineGrayFitter(1).fit(frame, formula="x")
    for term in ("s(x)", "z + tv(x)", "x + strata(z)", "x + re(g)", "x + offset(z)"):
        with pytest.raises(phfit.ModelError, match="AutoFitter"):
            fitted(frame.assign(g=frame.index % 10), term)
    fit = fitted(frame)
    with pytest.raises(phfit.ModelError, match="kind must be one of"):
        fit.predict_survival_function([1], UNITS)
    with pytest.raises(phfit.ModelError, match="no given_survival_to"):
        fit.predict_cumulative_incidence([1], UNITS, given_survival_to=0.5)
    with pytest.warns(phfit.DataWarning, match="follow-up ends"):
        fit.predict_cumulative_incidence([99], UNITS)


@pytest.mark.parametrize("formula", ["x + z", None])
def test_saving_and_plots(formula, tmp_path, capsys):
    fit, X = fitted(trial(), formula), UNITS if formula else None
    for copy in (phfit.load(fit.save(tmp_path / "fit.json")), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == "FineGrayFitter(cause=1)" and copy.summary.equals(fit.summary)
        assert copy.confidence_bands([1], X).equals(fit.confidence_bands([1], X))
        assert not formula or (answers(copy) == answers(fit)).all()
        steps, line = copy.plot(bands=True).lines[:2]
        assert line.get_ydata()[-1] == pytest.approx(steps.get_ydata()[-1], abs=0.03)
    fit.print_summary()
    assert "subdistribution hazards" in capsys.readouterr().out
    assert not formula or "subdistribution hazard ratio" in fit.plot_forest().get_xlabel()


def test_scores_are_those_of_its_own_cause(mgus2):
    fit = phfit.FineGrayFitter(2).fit(mgus2, hazard_formula="age + sex")
    seen = mgus2[mgus2["cause"] > 0]
    risk = fit.predict_cumulative_incidence([120], seen).to_numpy()[0]
    errors = ((seen["time"] <= 120) & (seen["cause"] == 2)) - risk
    assert phfit.brier_score(fit, seen, [120]).to_dict() == {
        2: {120: pytest.approx(np.mean(errors**2))}
    }
    assert 0.63 < phfit.concordance_index(fit, mgus2, 120) < 0.69
    with pytest.raises(phfit.DataError, match="cause must be one of 2"):
        phfit.concordance_index(fit, mgus2, 120, cause=1)
    X, y = mgus2[["age", "sex"]], mgus2[["time", "cause"]]
    assert phfit.FineGrayFitter(2).fit(X, y).summary.equals(fit.summary)
    assert cross_val_score(phfit.FineGrayFitter(2), X, y, cv=2).mean() > -0.25


def test_the_command_line_finds_a_cause_by_name(tmp_path, capsys):
    frame = trial().replace({"cause": {0: "censored", 1: "Non-relapse death", 2: "Relapse"}})
    frame.to_csv(path := tmp_path / "units.csv", index=False)
    model = ["--model", "fine_gray:Non-relapse death", "--hazard-formula", "x + z"]
    assert main(["fit", str(path), *model, "-o", str(tmp_path / "fit.json")]) == 0
    saved = phfit.load(tmp_path / "fit.json")
    assert_allclose(saved.summary["estimate"], fitted(trial()).summary["estimate"])


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_tiny_sample_gives_bands_and_no_wild_effect_in_silence(seed):
    with warnings_allowed():
        frame = trial(8, seed, 0.2)
        frame.loc[[0, 1], ["cause", "z"]] = [[1, 0], [0, 1]]
        fit = fitted(frame)
        band = fit.confidence_bands([0.4], UNITS)
    assert band.eval("0 <= lower <= estimate <= upper <= 1").all()
    assert fit.warnings_ or (fit.summary["estimate"].abs() < 12).all()
