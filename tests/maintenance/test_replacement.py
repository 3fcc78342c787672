import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import phfit
from phfit.maintenance.replacement import best_replacement_age
from tests.maintenance.laws import WeibullAndExponential, single

ERLANG = phfit.CanonicalCoxian([1, 1, 1], [0, 0, 1])


def test_the_reference_example():
    best = best_replacement_age(WeibullAndExponential(), 100, {"shock": 150, "wear": 900})
    assert best.age == pytest.approx(402.892, abs=5e-4)
    assert best.cost_rate == pytest.approx(0.40207227, abs=5e-9)
    assert float(best) == best.age and "Replace at age 402.89" in str(best)
    assert pickle.loads(pickle.dumps(best)).curve.equals(best.curve)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(1.5, 40), st.floats(-6, 9), st.floats(2, 1e5))
def test_a_weibull_life_meets_the_classical_condition(shape, log_scale, ratio):
    law, scale = stats.weibull_min(shape), 10**log_scale

    def condition(age):
        lived = integrate.quad(law.sf, 0, age)[0]
        return shape * age ** (shape - 1) * lived - law.cdf(age) - 1 / (ratio - 1)

    age = optimize.brentq(condition, 1e-9, law.isf(1e-9), xtol=1e-14)
    best = best_replacement_age(single(stats.weibull_min(shape, scale=scale)), 1, ratio)
    rate = (ratio - 1) * shape * age ** (shape - 1)
    assert best.age / scale == pytest.approx(age, rel=1e-4)
    assert best.cost_rate * scale == pytest.approx(rate, rel=1e-7)
    assert best.saving * scale == pytest.approx(ratio / law.mean() - rate, rel=1e-5)
    assert best.failure_probability == pytest.approx(law.cdf(age), rel=1e-2)


def test_the_lower_of_two_minima():
    early, late = stats.weibull_min(12), stats.weibull_min(12, scale=10)
    model = phfit.SemiMarkov({0: 1}, {(0, "a"): (0.2, early), (0, "b"): (0.8, late)})
    assert best_replacement_age(model, 1, [10, 10]).age > 5
    assert best_replacement_age(model, 1, [1000, 10]).age < 1


def test_a_fixed_life_is_replaced_just_before_its_end():
    best = best_replacement_age(single(5), 1, 9)
    assert best.age < 5 and (best.age, best.cost_rate) == pytest.approx((5, 0.2))


def test_a_discrete_age_is_whole():
    law = phfit.discrete_weibull(0.9999, 3)
    left = law.sf(np.arange(80))
    rates = (left[1:] + 9 * (1 - left[1:])) / np.cumsum(left[:-1])
    best = best_replacement_age(phfit.DiscreteSemiMarkov({0: 1}, {(0, 1): (1, law)}), 1, 9)
    assert (best.age, best.cost_rate) == (1 + rates.argmin(), pytest.approx(rates.min()))


@pytest.mark.parametrize(
    ("model", "failure_cost", "rate", "reason"),
    [
        (phfit.CanonicalCoxian([2], [1]), 9, 18, "does not rise"),
        (single(stats.lognorm(2)), 9, 9 / np.exp(2), "does not rise"),
        (ERLANG, 1, 1 / 3, "at least as much"),
        (single(stats.lomax(0.8)), 9, 0, "mean life is infinite"),
    ],
)
def test_where_replacing_never_pays(model, failure_cost, rate, reason):
    best = best_replacement_age(model, 1, failure_cost)
    assert (best.age, best.cost_rate, best.saving) == (np.inf, pytest.approx(rate), 0)
    assert reason in str(best) and "never pays" in best.plot().get_title()


def test_a_bootstrap_interval_holds_the_true_age():
    fit = phfit.CoxianFitter(3).fit(ERLANG.sample(400, 0))
    best = best_replacement_age(fit, 1, 10, n_boot=20, n_jobs=1)
    lower, upper = best.intervals.loc["age", ["lower", "upper"]]
    assert 0.5 < lower < best_replacement_age(ERLANG, 1, 10).age < upper < 2
    assert best.intervals.loc["saving", "lower"] > 0 and "95% bootstrap" in str(best)
    assert best.plot().patches[0].get_x() == lower


def test_a_fit_with_covariates_needs_a_unit(mgus2_regression):
    unit = {"age": 70, "sex": "F"}
    with pytest.raises(phfit.ModelError, match="model_for"):
        best_replacement_age(mgus2_regression, 1, 10)
    assert best_replacement_age(mgus2_regression, 1, 10, X=unit).cost_rate == (
        best_replacement_age(mgus2_regression.model_for(unit), 1, 10).cost_rate
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"planned_cost": 0}, "planned_cost must be a finite positive"),
        ({"failure_cost": -1}, "failure_cost must not be negative"),
        ({"failure_cost": {"other": 1}}, "the causes are 1"),
        ({"n_boot": 20}, "needs the fitter"),
        ({"X": {"age": 1}}, "needs none"),
        ({"model": stats.expon()}, "Expected a model"),
        ({"model": phfit.CoxianFitter}, "Expected a model"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(phfit.ModelError, match=message):
        best_replacement_age(**{"model": ERLANG, "planned_cost": 1, "failure_cost": 5} | arguments)
