"""Forecasts and fleets, against closed forms and simulated fleets."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

import phfit
from phfit.cli import main
from phfit.reliability.counts import katz_cdf
from tests.support import censored, censored_sample

MODES = phfit.IndependentRisks({1: stats.weibull_min(3), 2: stats.weibull_min(0.8, scale=3)})
FLEET = pd.DataFrame({"age": [0, 0.4, 1.1], "count": [60, 30, 10], "rate": [1, 2, 0.5]})


@pytest.fixture(scope="module")
def cages():
    frame = phfit.datasets.load_bearing_cage()
    return phfit.IndependentRisksFitter().fit(frame, weights_col="count")


@pytest.fixture(scope="module")
def fit():
    return phfit.IndependentRisksFitter().fit(censored_sample(MODES, 400))


def total(table):
    return table[table["cause"] == "all"].iloc[-1]


def test_bearing_cages(cages):
    ours, plain = (total(cages.forecast(300, plug_in=each)) for each in (False, True))
    assert ours.expected == pytest.approx(5.0582, abs=1e-3)
    assert (plain.lower, plain.upper) == (2, 9) and ours.lower < 2 and ours.upper > 9


def simulated_failures(model, horizon, replace, runs=3000):
    """By run and cause."""
    pool = model.sample(400_000, 0)
    times, causes = pool["time"].to_numpy(), pool["cause"].to_numpy()
    generator, counts = np.random.default_rng(1), np.zeros((runs, 2))
    for age, count, rate in FLEET.itertuples(index=False):
        run = np.repeat(np.arange(runs), count)
        drawn = generator.choice(np.flatnonzero(times > age), len(run))
        clock = times[drawn] - age
        while (within := clock <= rate * horizon).any():
            run = run[within]
            np.add.at(counts, (run, causes[drawn[within]] - 1), 1)
            drawn = generator.integers(len(times), size=len(run))
            clock = clock[within] + (times[drawn] if replace else np.inf)
    return counts


@pytest.mark.parametrize(("horizon", "replace"), [(0.3, False), (0.3, True), (4, True)])
def test_plug_in_figures_are_those_of_simulated_fleets(fit, horizon, replace):
    counts = simulated_failures(fit.model_, horizon, replace)
    spent, counts = counts @ [10, 3], np.column_stack([counts, counts.sum(axis=1)])
    table = fit.forecast(
        horizon, FLEET, replace=replace, plug_in=True, service_level=0.99, cost={1: 10, 2: 3}
    )
    assert_allclose(table.expected, counts.mean(axis=0), rtol=0.015)
    quantiles = np.quantile(counts, [0.05, 0.95, 0.99], axis=0).T
    assert_allclose(table[["lower", "upper", "spares"]], quantiles, atol=1, rtol=0.01)
    found = total(table)[["cost", "cost_lower", "cost_upper"]].to_numpy(float)
    assert_allclose(found, [spent.mean(), *np.quantile(spent, [0.05, 0.95])], rtol=0.05)


def test_exponential_lives_give_the_gamma_mixture_of_poissons():
    frame = pd.DataFrame({"time": [10.0, 100], "cause": [1, 0], "n": [40, 10_000]})
    fit = phfit.IndependentRisksFitter("exponential").fit(frame, weights_col="n")
    found, exposure = total(fit.forecast(500, replace=True)), frame.time @ frame.n
    law = stats.nbinom(40, exposure / (exposure + 500 * 10_000))
    assert found.expected == pytest.approx(law.mean(), rel=1e-3)
    assert_allclose([found.lower, found.upper], law.ppf([0.05, 0.95]), rtol=0.03)


@pytest.mark.parametrize("law", [stats.binom(12, 0.3), stats.poisson(4.5), stats.nbinom(3, 0.25)])
def test_the_laws_of_a_count(law):
    counts = np.arange(15.0)
    found = katz_cdf(counts, np.array(law.mean()), np.array(law.var() / law.mean()))
    assert_allclose(found, law.cdf(counts), atol=1e-6)


@given(
    ages=st.lists(st.floats(0, 3), min_size=1, max_size=4),
    horizons=st.lists(st.floats(0, 5), min_size=1, max_size=3),
)
def test_limits_are_ordered_and_within_the_fleet(fit, ages, horizons):
    table, plain = (fit.forecast(sorted(horizons), ages, plug_in=each) for each in (False, True))
    assert ((table.lower >= 0) & (table.lower <= table.upper) & (table.upper <= len(ages))).all()
    by_cause = table.expected.to_numpy().reshape(-1, 3)
    assert_allclose(by_cause[:, :2].sum(axis=1), by_cause[:, 2], atol=1e-12)
    assert (np.diff(by_cause, axis=0) >= -1e-12).all() and plain.expected.equals(table.expected)


def test_the_share_past_the_data():
    fit = phfit.IndependentRisksFitter().fit(censored(MODES.sample(300, 0), 0.5))
    alive = fit.model_.survival([0.2, 0.5, 1.2])
    found = fit.forecast([0.1, 1], [0.2]).query("cause == 'all'").extrapolated
    assert_allclose(found, [0, (alive[1] - alive[2]) / (alive[0] - alive[2])])


def test_a_fleet_is_ranked_with_its_remaining_lives(fit):
    table, survival = fit.rank_fleet(0.2, FLEET), lambda t: fit.model_.survival(t)[0]
    assert table.risk.is_monotonic_decreasing and sorted(table.index) == [0, 1, 2]
    for label, (age, _, rate) in FLEET.iterrows():
        unit = table.loc[label]
        assert unit.risk == pytest.approx(1 - survival(age + 0.2 * rate) / survival(age))
        median = survival(age + unit.median_remaining * rate) / survival(age)
        assert median == pytest.approx(0.5, abs=1e-5)
        mean = quad(survival, age, 10)[0] / survival(age) / rate
        assert unit.mean_remaining == pytest.approx(mean, rel=1e-4)


def test_cured_units_have_no_mean_remaining_life_and_never_all_fail():
    truth = phfit.CureModel(phfit.IndependentRisks({1: stats.weibull_min(2)}), 0.4)
    fit = phfit.SemiMarkovFitter(1, cure=True).fit(censored(truth.sample(500, 0), 5.0))
    ranking = fit.rank_fleet(1, [0, 2]).sort_index()
    assert np.isinf(ranking.mean_remaining).all()
    assert np.isinf(ranking.median_remaining).tolist() == [False, True]
    ever = total(fit.forecast(np.inf, {"age": [0], "count": [100]}))
    assert ever.expected == pytest.approx(100 * (1 - fit.cure_fraction_))


def test_the_default_fleet_is_the_survivors_with_their_covariates(mgus2):
    fit = phfit.IndependentRisksFitter().fit(mgus2, hazard_formula="age + sex")
    alive = mgus2[mgus2["cause"] == 0]
    chances = [
        1 - np.divide(*fit.model_for(unit).survival([unit["time"] + 12, unit["time"]]))
        for unit in alive.iloc[::40].to_dict("records")
    ]
    assert total(fit.forecast(12, alive.iloc[::40])).expected == pytest.approx(sum(chances))
    assert_allclose(fit.forecast(12).expected, fit.forecast(12, alive).expected)
    with pytest.raises(phfit.DataError, match="failed"):
        fit.forecast(12, mgus2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizons": -1}, "negative"),
        ({"fleet": {"age": [1, np.nan]}}, "age"),
        ({"fleet": {"hours": [1]}}, "age"),
        ({"fleet": {"age": [1], "count": [-2]}}, "count"),
        ({"level": 90}, "level"),
        ({"service_level": 95}, "service_level"),
        ({"cost": {1: 5}}, "one entry for each cause"),
        ({"horizons": np.inf, "replace": True}, "finite horizons"),
    ],
)
def test_bad_arguments(fit, arguments, message):
    with pytest.raises((phfit.DataError, phfit.ModelError), match=message):
        fit.forecast(**({"horizons": 1} | arguments))


def test_the_command_line(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.json")
    FLEET.to_excel("fleet.xlsx", index=False)
    command = ["forecast", "fit.json", "--horizons", "0.2", "--cost", "1=10", "2=3"]
    assert main(command) and "--fleet" in capsys.readouterr().err
    outputs = ["-o", "out.csv", "--plot", "out.png", "--ranking", "units.csv"]
    assert main([*command, "--fleet", "fleet.xlsx", *outputs]) == 0
    expected = fit.forecast(0.2, FLEET, cost={1: 10, 2: 3}).drop(columns="cause")
    assert_allclose(pd.read_csv("out.csv").drop(columns="cause"), expected)
    assert len(pd.read_csv("units.csv")) == 3 and (tmp_path / "out.png").stat().st_size > 5000


def test_a_discrete_unit_between_two_steps():
    frame = pd.DataFrame({"time": [2, 3, 5, 4, 7, 9, 6, 1, 8, 5, 4, 6], "cause": 1})
    fit = phfit.SemiMarkovFitter(1, sojourn="discrete_weibull").fit(frame)
    between, whole = (fit.forecast(17 - age, [age], replace=True) for age in (4.5, 4))
    assert_allclose(between.expected, whole.expected)


def test_a_replacement_age_says_how_much_is_extrapolated(cages):
    best = phfit.best_replacement_age(cages, planned_cost=1, failure_cost=50)
    assert best.extrapolated == pytest.approx(np.exp(-((2050 / 11792.18) ** 2.035319)), abs=1e-5)
    assert "97% of the units outlive" in repr(best)
