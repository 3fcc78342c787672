"""Restarts and inspections of models that have no phases."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import phfit
from phfit import PeriodicInspection, RestartProcess, best_inspection_interval
from phfit.maintenance.lives import law_table
from phfit.maintenance.policies import InspectedLives, InspectedPhases, checked_policy
from phfit.maintenance.renewal_function import expected_failures
from tests.maintenance.laws import WeibullAndExponential, single
from tests.support import acyclic_models

TWO_MODES = phfit.SemiMarkov(
    {0: 1},
    {(0, "a"): (0.3, stats.weibull_min(0.6)), (0, "b"): (0.7, stats.weibull_min(4, scale=2))},
)
DISCRETE = phfit.DiscreteSemiMarkov(
    {0: 1}, {(0, "a"): (0.3, stats.poisson(1.5)), (0, "b"): (0.7, phfit.discrete_weibull(0.99, 3))}
)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    acyclic_models(), st.floats(-7, 7), st.sampled_from([(None, 1), (None, 0.4), ("perfect", 1)])
)
def test_the_law_alone_gives_what_the_phases_do(model, log_interval, arguments):
    policy, interval = checked_policy(model, None, *arguments), 10**log_interval
    law, phases = (
        kind(model, policy).long_run(interval) for kind in (InspectedLives, InspectedPhases)
    )
    assert_allclose(law.before[1:], phases.before[model.n_phases :], rtol=1e-7, atol=1e-10)
    assert_allclose(law.downtime, phases.downtime, rtol=1e-6, atol=1e-10 * interval)
    assert law.uptime == pytest.approx(phases.uptime, rel=1e-7)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(acyclic_models())
def test_renewals_from_curves_match_the_matrix_exponential(model):
    times = model.mean() * np.array([0, 0.01, 1, 7, 3000])
    expected = RestartProcess(model).expected_events(times)
    assert_allclose(expected_failures(law_table(model), times), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("model", [TWO_MODES, DISCRETE])
@pytest.mark.parametrize("options", [{}, {"maintenance": "perfect"}, {"success": [0.5, 0.9]}])
def test_inspection_against_simulation(model, options):
    inspected, n = PeriodicInspection(model, 2, **options), 40_000
    history = inspected.simulate(n, random_state=0)
    assert_allclose(np.bincount(history["before"]) / n, inspected.before_inspection, atol=0.01)
    assert_allclose(
        np.bincount(history["after"], minlength=3) / n, inspected.after_inspection, atol=0.01
    )
    assert_allclose(history.groupby("cause")["downtime"].sum() / n, inspected.downtime, rtol=0.06)


@pytest.mark.parametrize("interval", [0.03, 150, 5000])
def test_availability_is_the_mean_life_over_the_mean_cycle(interval):
    model = WeibullAndExponential()
    cycle = interval * model.survival(np.arange(0, 6000, interval)).sum()
    assert 1 - PeriodicInspection(model, interval).availability == pytest.approx(
        1 - model.mean() / cycle, rel=1e-7
    )


def test_a_failure_at_an_inspection_is_found_by_it():
    assert PeriodicInspection(single(0.9), 0.3).downtime == 0
    assert PeriodicInspection(single(0.9), 0.4).availability == pytest.approx(0.75)
    best = best_inspection_interval(single(5), 1, 3, 10)
    assert (best.interval, best.cost_rate) == pytest.approx((5, 0.8))


@pytest.mark.parametrize("options", [{}, {"maintenance": "perfect"}, {"success": 0.7}])
def test_the_best_discrete_interval_is_whole(options):
    rates = [PeriodicInspection(DISCRETE, k, **options).cost_rate(4, 1, 3) for k in range(1, 15)]
    best = best_inspection_interval(DISCRETE, 4, 1, 3, **options)
    assert (best.interval, best.cost_rate) == (1 + np.argmin(rates), pytest.approx(min(rates)))


def test_the_best_interval_of_a_regular_life_among_its_many_minima():
    law, intervals = stats.weibull_min(40), np.linspace(0.05, 1.5, 20_000)
    spans = law.sf(np.outer(intervals, np.arange(30))).sum(axis=1)
    rates = (0.1 * spans + 50 * (spans * intervals - law.mean())) / (spans * intervals)
    best = best_inspection_interval(single(law), 0.1, 0, 50)
    assert best.interval == pytest.approx(intervals[rates.argmin()], abs=1e-4)
    assert best.cost_rate == pytest.approx(rates.min(), rel=1e-6)


def test_an_infinite_mean_life():
    model = single(stats.lomax(0.8))
    assert PeriodicInspection(model, 2).cost_rate(1, 5, 7) == 0.5
    assert RestartProcess(model).cost_rate(5) == 0
    with pytest.raises(phfit.ModelError, match="mean life is infinite"):
        best_inspection_interval(model, 1, 5, 70)


@pytest.mark.parametrize("shape", [0.2, 3, 400])
def test_gamma_renewals(shape):
    times = shape * np.array([0.01, 0.98, 2.5, 40.3])
    exact = stats.gamma(shape * np.arange(1, 400)[:, None]).cdf(times).sum(axis=0)
    found = RestartProcess(single(stats.gamma(shape))).expected_events(times)
    assert_allclose(found[:, 0], exact, rtol=1e-7, atol=1e-9)


def test_a_first_life_of_another_law():
    life, first = (law_table(single(stats.gamma(shape))) for shape in (2.5, 0.7))
    times = np.array([0, 0.3, 4, 60])
    exact = stats.gamma(0.7 + 2.5 * np.arange(100)[:, None]).cdf(times).sum(axis=0)
    assert_allclose(expected_failures(life, times, first)[:, 0], exact, rtol=1e-7)


def test_renewals_with_a_fixed_duration():
    model = phfit.SemiMarkov(
        {0: 1}, {(0, "timer"): (0.5, 0.75), (0, "wear"): (0.5, stats.gamma(2))}
    )
    times, exact = np.array([0.749, 0.75, 1.5, 3.5]), np.zeros(4)
    for n in range(1, 40):
        for worn in range(n + 1):
            left = times - 0.75 * (n - worn)
            ended = stats.gamma.cdf(left, 2 * worn) if worn else left >= 0
            exact += stats.binom.pmf(worn, n, 0.5) * ended
    assert_allclose(RestartProcess(model).expected_events(times).sum(axis=1), exact, rtol=1e-6)


def test_discrete_renewals():
    model = phfit.DiscreteSemiMarkov({0: 1}, {(0, "a"): (1, stats.geom(0.2, loc=-1))})
    times = np.array([0, 1, 2.5, 5000])
    found = RestartProcess(model).expected_events(times)
    assert_allclose(found[:, 0], 0.25 * (np.floor(times) + 1), rtol=1e-7)


def test_a_model_without_states_restarts():
    process = RestartProcess(model := WeibullAndExponential())
    gained = np.diff(process.expected_events([20_000, 30_000]), axis=0)[0]
    assert_allclose(gained, 10_000 * model.cause_probabilities() / model.mean(), rtol=1e-7)
    with pytest.raises(phfit.ModelError, match="no phases"):
        process.availability(1)
