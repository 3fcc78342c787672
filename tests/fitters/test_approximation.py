import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy import stats

import phfit
from phfit.fitters.approximation import approximate
from tests.support import CYCLIC, acyclic_models


@pytest.mark.parametrize("scale", [1, 3e7])
def test_twelve_phases_match_a_lognormal(scale):
    law = stats.lognorm(0.6, scale=scale)
    model, times = approximate(law, 12, n_jobs=1), scale * np.linspace(0, 20, 20_000)
    error = np.abs(model.survival(times) - law.sf(times)).max()
    assert isinstance(model, phfit.CanonicalCoxian) and model.n_phases == 12
    assert error < 0.001 and model.error == pytest.approx(error, rel=0.01)
    assert model.mean() == pytest.approx(law.mean(), rel=1e-4)
    assert pickle.loads(pickle.dumps(model)).error == model.error


def test_a_model_keeps_its_causes_even_one_that_never_occurs():
    exits = np.column_stack([np.zeros(3), CYCLIC.exit_rates])
    target = phfit.PhaseType(CYCLIC.initial, CYCLIC.subgenerator, exits, ["z", "censored", "a"])
    model, times = approximate(target, 4, n_jobs=1), np.linspace(0, 30, 3000)
    error = np.abs(model.cumulative_incidence(times) - target.cumulative_incidence(times)).max()
    assert model.causes == target.causes
    assert error < 1e-3 and model.incidence_error == pytest.approx(error, rel=0.05)


def test_a_fixed_time_becomes_an_erlang_law_with_its_true_error():
    model = approximate(5, 4, n_jobs=1)
    assert_allclose(model.rates, 0.8, rtol=1e-3)
    assert model.error == pytest.approx(stats.gamma(4).cdf(4), rel=1e-3)


def test_a_law_without_a_mean():
    model = approximate(stats.lomax(0.7), 6, n_jobs=1)
    assert model.error < 0.02 and model.mean_error == -1


@pytest.mark.parametrize(
    ("law", "order"),
    [
        (stats.expon(scale=3), 1),
        (stats.gamma(7, scale=1e-4), 7),
        (stats.gamma(0.3), 2),
        (stats.lognorm(2), 2),
        (stats.lognorm(0.6), 4),
        (stats.lognorm(0.2), 26),
        (stats.uniform(), 9),
    ],
)
def test_three_moments(law, order):
    """The orders are the least that the bounds of Bobbio, Horvath and Telek allow."""
    model = approximate(law, method="moments")
    assert_allclose([model.moment(k) / law.moment(k) for k in (1, 2, 3)], 1, rtol=1e-7)
    assert model.n_phases == order


@settings(max_examples=25, deadline=None, derandomize=True)
@given(acyclic_models())
def test_the_moments_of_any_chain_are_matched_by_one_no_longer(target):
    merged = phfit.PhaseType(target.initial, target.subgenerator, target.exit_rates.sum(axis=1))
    assert approximate(merged, method="moments").n_phases <= target.n_phases
    model = approximate(target, method="moments")
    for cause in np.array(target.causes)[target.cause_probabilities() > 0]:
        assert_allclose([model.moment(k, cause) / target.moment(k, cause) for k in (1, 2, 3)], 1)


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (stats.norm(10), {}, "no negative values"),
        ("lognorm", {}, "got str"),
        (stats.poisson(2), {}, "0 with probability 0.135"),
        (stats.expon(), {"n_phases": 0}, "n_phases"),
        (stats.expon(), {"method": "em"}, "method must be"),
        (stats.lomax(2.5), {"method": "moments"}, "third moment is infinite"),
        (5, {"method": "moments"}, "no variance"),
        (stats.gamma(400), {"method": "moments"}, "at least 400 phases"),
        (stats.randint(1, 3), {"method": "moments", "n_phases": 5}, "moment"),
        (stats.gamma(7), {"method": "moments", "n_phases": 5}, "takes 7 phases"),
    ],
)
def test_refusals(law, options, message):
    with pytest.raises(phfit.ModelError, match=message):
        approximate(law, **options)
