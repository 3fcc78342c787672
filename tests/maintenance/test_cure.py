"""Where a share of units never fails, no figure may be wrongly finite."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import phfit
from phfit import PeriodicInspection, RestartProcess, best_inspection_interval

CURE = 0.25
MODEL = phfit.CureModel(phfit.CanonicalCoxian([2], [[0.2, 0.8]]), CURE)


def test_restarts_end_with_the_first_cured_unit():
    process, times = RestartProcess(MODEL), np.array([0.1, 3, 1e4])
    exact = (1 - CURE) / CURE * -np.expm1(-2 * CURE * times)
    assert_allclose(process.expected_events(times), np.outer(exact, [0.2, 0.8]), rtol=1e-7)
    assert process.cost_rate([5, 1]) == 0 and np.isinf(process.recurrence_times).all()
    assert_allclose(process.cause_frequencies, [0.2, 0.8])
    counts = [len(process.simulate(1e6, seed)) for seed in range(400)]
    assert np.mean(counts) == pytest.approx(3, abs=0.5)
    with pytest.raises(phfit.ModelError, match="infinite"):
        process.availability(1)


def test_a_discrete_cure_model_restarts():
    steps = phfit.DiscreteSemiMarkov({0: 1}, {(0, 1): (1, stats.geom(0.4))})
    found = RestartProcess(phfit.CureModel(steps, CURE)).expected_events([1, 1.5, 9])
    assert_allclose(found[:, 0], 3 * (1 - (1 - 0.4 * CURE) ** np.array([1, 1, 9])))


def test_inspections_find_nothing_in_the_long_run():
    inspected = PeriodicInspection(MODEL, 2)
    assert (inspected.availability, inspected.cost_rate(1, 5, 7)) == (1, 0.5)
    assert inspected.simulate(500, 0)["cause"][100:].isna().all()
    with pytest.raises(phfit.ModelError, match="25% of units never fail"):
        best_inspection_interval(MODEL, 1, 5, 70)


@pytest.mark.parametrize("interval", [0.3, 1e6])
def test_renewing_at_every_inspection(interval):
    inspected = PeriodicInspection.perfect_repair(MODEL, interval)
    working = CURE + (1 - CURE) * -np.expm1(-2 * interval) / (2 * interval)
    assert inspected.availability == pytest.approx(working, rel=1e-9)
    found = inspected.simulate(4000, 0)["cause"].notna().mean()
    assert found == pytest.approx(1 - MODEL.survival(interval)[0], abs=0.03)
    best = best_inspection_interval(MODEL, 1, 5, 70, maintenance="perfect")
    assert best.cost_rate_without_inspection == pytest.approx(70 * (1 - CURE))


def test_replacement_and_approximation():
    best = phfit.best_replacement_age(MODEL, 1, 100)
    assert (best.age, best.cost_rate, best.failure_probability) == (np.inf, 0, pytest.approx(0.75))
    assert "25% of units never fail" in str(best) and best.plot().get_ylim()[1] > 0
    with pytest.raises(phfit.ModelError, match="susceptible"):
        phfit.approximate(MODEL, 2)
