import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import integrate, stats

import phfit
from tests.support import (
    CYCLIC,
    MIXED_OPTIONS,
    THREE_PHASES,
    acyclic_models,
    mixed_sample,
    textbook_log_likelihood,
)

TABLE = [[0.0, 0.1], [0.3, 0.2], [0.4, 0.0]]
HARD_MODELS = {
    "distinct": phfit.CanonicalCoxian([5, 2, 0.3], TABLE),
    "tied": phfit.CanonicalCoxian([2, 2, 2], TABLE),
    "nearly tied": phfit.CanonicalCoxian([2 + 2e-9, 2 + 1e-13, 2], TABLE),
    "stiff": phfit.CanonicalCoxian([1e8, 1e3, 1], TABLE),
    "erlang": phfit.CanonicalCoxian([3] * 6, [0, 0, 0, 0, 0, 1]),
    "cyclic": CYCLIC,
    "fast cycle": phfit.PhaseType([1, 0], [[-1e8 - 1, 1e8], [3e8, -3e8 - 0.5]], [[1, 0], [0, 0.5]]),
}


def exact_state(model, time):
    """The chain's state by mpmath, with the diagonal that makes each row sum to 0 exactly."""
    m, size = model.n_phases, model.n_phases + len(model.causes)
    generator = mpmath.matrix(
        np.pad(np.hstack([model.subgenerator, model.exit_rates]), ((0, size - m), (0, 0))).tolist()
    )
    for i in range(m):
        generator[i, i] = -sum(generator[i, k] for k in range(size) if k != i)
    state = mpmath.matrix([[*model.initial, *[0] * (size - m)]]) * mpmath.expm(generator * time)
    density = state[0, :m] * mpmath.matrix(model.exit_rates.tolist())
    return list(state[0, m:] if size > m + 1 else [state[0, m]]), list(density), sum(state[0, :m])


@pytest.mark.parametrize("name", HARD_MODELS)
def test_curves_agree_with_mpmath(name):
    model, times = HARD_MODELS[name], [1e-14, 1e-7, 0.01, 1.0, 7.3, 60.0]
    with mpmath.workdps(160):
        incidence, density, survival = (
            np.array(x, dtype=float)
            for x in zip(*(exact_state(model, t) for t in times), strict=True)
        )
    assert_allclose(model.cumulative_incidence(times), incidence, rtol=1e-10)
    assert_allclose(model.subdensity(times), density, rtol=1e-10)
    assert_allclose(model.survival(times), survival, rtol=1e-10)
    assert_allclose(model.hazard(times), density / survival[:, None], rtol=1e-10)


@pytest.mark.parametrize("name", ["distinct", "tied", "stiff", "cyclic", "fast cycle"])
def test_tails_where_the_survival_underflows(name):
    model, time = HARD_MODELS[name], 5000.0
    with mpmath.workdps(60):
        _, density, survival = exact_state(model, time)
        expected = float(sum(map(mpmath.log, [*density, survival])))
        hazard = [float(value / survival) for value in density]
    frame = pd.DataFrame({"time": time, "cause": [*model.causes, "censored"]})
    assert model.survival(time) == 0
    assert model.log_likelihood(frame) == pytest.approx(expected, rel=1e-10)
    assert_allclose(model.hazard(time)[0], hazard, rtol=1e-10)


def test_limits_at_zero_and_infinity():
    model = HARD_MODELS["distinct"]
    assert_allclose(model.cumulative_incidence([np.inf, 0]), [[0.7, 0.3], [0, 0]])
    assert_allclose(model.hazard([0, 1e300, np.inf]), [[0, 0.5], [0.3, 0], [0.3, 0]], rtol=1e-12)
    assert model.subdensity([]).shape == (0, 2)


def test_an_unreached_slow_phase_does_not_decide_the_tail():
    model = phfit.PhaseType([1, 0], [[-2, 0], [0, -1e-3]], [2, 1e-3])
    assert_allclose(model.hazard([1e5, np.inf]), 2)


def test_one_cause_is_a_gamma_law():
    model, law = HARD_MODELS["erlang"], stats.gamma(6, scale=1 / 3)
    levels = [1e-20, 0.1, 0.5, 1 - 1e-12]
    assert_allclose(model.quantile(levels), law.ppf(levels), rtol=1e-10)
    assert (model.quantile(0), model.quantile(1)) == (0, np.inf)
    assert (model.mean(), model.var(), model.moment(3)) == pytest.approx((2, 2 / 3, law.moment(3)))
    assert_allclose(model.laplace_transform([0, 2, 1j]), (3 / (3 + np.array([0, 2, 1j]))) ** 6)


def test_moments_and_transform_given_the_cause():
    def integral(function):
        return integrate.quad(lambda t: function(t) * CYCLIC.subdensity(t)[0, 1], 0, 80)[0]

    chance = integral(np.ones_like)
    assert CYCLIC.cause_probabilities()[1] == pytest.approx(chance)
    assert CYCLIC.moment(2, "b") == pytest.approx(integral(np.square) / chance)
    assert CYCLIC.laplace_transform(0.7, by_cause=True)[0, 1] == pytest.approx(
        integral(lambda t: np.exp(-0.7 * t))
    )
    assert_allclose(
        CYCLIC.given_cause("b").subdensity(1.0), [[0, CYCLIC.subdensity(1.0)[0, 1] / chance]]
    )


@pytest.mark.parametrize("name", ["cyclic", "fast cycle"])
def test_samples_follow_the_model(name):
    model = HARD_MODELS[name]
    draws = model.sample(3000, random_state=1)
    assert stats.kstest(draws["time"], lambda t: 1 - model.survival(t)).pvalue > 0.01
    assert (draws["cause"] == model.causes[0]).mean() == pytest.approx(
        model.cause_probabilities()[0], abs=0.03
    )
    assert draws.equals(model.sample(3000, random_state=1))


def test_likelihood_of_every_kind_of_row_is_the_textbook_one():
    frame = mixed_sample(THREE_PHASES, 200)
    assert THREE_PHASES.log_likelihood(frame, **MIXED_OPTIONS) == pytest.approx(
        textbook_log_likelihood(THREE_PHASES, frame), rel=1e-11
    )


def test_intervals_keep_their_accuracy_where_a_plain_difference_would_not():
    model = phfit.CanonicalCoxian([1], [1])
    frame = pd.DataFrame({"lower": [1e-12, 900, 1], "time": [2e-12, 901, 1 + 1e-12], "cause": 1})
    expected = (-frame["lower"] + np.log(-np.expm1(frame["lower"] - frame["time"]))).sum()
    assert model.log_likelihood(frame, lower_bound_col="lower") == pytest.approx(
        expected, rel=1e-12
    )


@given(acyclic_models())
def test_probability_is_conserved_and_incidence_rises(model):
    times = np.geomspace(1e-6, 1e4, 30)
    incidence = model.cumulative_incidence(times)
    assert_allclose(incidence.sum(axis=1) + model.survival(times), 1, rtol=1e-12)
    assert (np.diff(incidence, axis=0) > -1e-14).all() and (incidence.sum(axis=1) <= 1).all()


def test_models_are_immutable_and_own_their_arrays():
    rates = np.array([2.0, 1.0])
    model = pickle.loads(pickle.dumps(phfit.CanonicalCoxian(rates, [0.5, 0.5])))
    rates[0] = 9
    with pytest.raises(AttributeError, match="immutable"):
        model.rates = rates
    with pytest.raises(ValueError, match="read-only"):
        model.rates[0] = 9
    assert model.mean() == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.5, 0.2], [[-1, 0], [0, -1]], [1, 1]), "initial must sum to 1"),
        (([1], [[-1, 0]], [1]), "square"),
        (([1, 0], [[-1, 0], [0, -1]], [1, 2]), "row 1 sums"),
        (([1, 0], [[-1, -1], [0, -1]], [2, 1]), "negative"),
        (([1, 0], [[-1, 1], [1, -1]], [0, 0]), "No cause can be reached"),
        (([1], [[np.nan]], [1]), "finite"),
        (([1], [[-2]], [[1, 1]], ["a", "a"]), "different labels"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(phfit.ModelError, match=message):
        phfit.PhaseType(*arguments)


def test_unordered_rates_are_refused_not_sorted():
    with pytest.raises(phfit.ModelError, match="descending"):
        phfit.CanonicalCoxian([1, 2], [0.5, 0.5])


@pytest.mark.parametrize("times", [-1, [1, np.nan], "soon", [[1, 2]]])
def test_bad_times(times):
    with pytest.raises(phfit.DataError, match="times"):
        CYCLIC.survival(times)
