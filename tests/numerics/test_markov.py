import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

from phfit.numerics.markov import MarkovFlow


def log_values(rates, start, values, times):
    logs, offset = MarkovFlow(rates).log_expectation(start, values, np.array(times, dtype=float))
    return logs + offset[:, None]


@pytest.mark.parametrize("phases", [60, 250])
def test_a_long_erlang_chain_keeps_its_relative_accuracy_in_both_tails(phases):
    states, law = np.eye(phases + 1), stats.gamma(phases)
    times = [1e-9, 0.7, 1.5, 9, phases / 2, phases, 4 * phases, 1e3 * phases]
    found = log_values(np.eye(phases + 1, k=1), states[0], states[:, [-2]], times)
    assert_allclose(found[:, 0], law.logpdf(times), rtol=1e-12)


def test_many_times_in_any_order_against_expm():
    generator = np.random.default_rng(0)
    rates = generator.exponential(size=(70, 70)) * (generator.random((70, 70)) < 0.05)
    np.fill_diagonal(rates, 0)
    start, values = generator.dirichlet(np.ones(70)), generator.random((70, 3))
    times = np.round(generator.exponential(3, 30_000), 3)
    found = np.exp(log_values(rates, start, values, times))
    for k in range(0, len(times), 3000):
        expected = start @ expm((rates - np.diag(rates.sum(axis=1))) * times[k]) @ values
        assert_allclose(found[k], expected, rtol=1e-12)
