"""A longer search contains the shorter one, so more starts never give a lower maximum."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import phfit
from benchmarks.panel import CAV_MOVES
from phfit.optimize.search import Control, Optimum, repeated
from tests.support import warnings_allowed


def sample(seed, n=120):
    """Two causes, each a mixture, which gives the likelihood several maxima."""
    generator = np.random.default_rng(seed)
    x, cause = generator.normal(size=n), generator.integers(1, 3, n)
    time = generator.weibull(3, n) * generator.choice([0.1, 1, 4], n) * cause * np.exp(0.3 * x)
    return pd.DataFrame({"time": time.clip(max=6), "cause": cause * (time < 6), "x": x})


@pytest.mark.parametrize(
    ("fitter", "counts", "options"),
    [
        (phfit.CoxianFitter(5), [1, 2, 5, 39, None, 41, 90], {}),
        (phfit.CanonicalFitter(4), [1, 3, None, 70], {"resolution": 0.01}),
        (phfit.CoxianFitter(7), [3, None, 45], {}),
        (phfit.CoxianFitter(2, accelerate=False, tol=1e-5), [1, 3, None, 10], {}),
        (phfit.CoxianFitter(2, cure=True), [None, 12], {}),
        (phfit.CoxianFitter(2), [None, 12], {"formula": "x"}),
        (phfit.IndependentRisksFitter(), [1, 2, None], {}),
        (phfit.SemiMarkovFitter(1, cure=True), [None, 8], {"hazard_formula": "x"}),
        (phfit.SemiMarkovFitter(2), [2, 8, None, 28], {}),
    ],
    ids=str,
)
def test_more_starts_never_give_a_lower_maximum(fitter, counts, options):
    with warnings_allowed():
        fits = [clone(fitter).set_params(n_starts=n).fit(sample(0), **options) for n in counts]
    assert np.diff([fit.log_likelihood_ for fit in fits]).min() > -1e-3
    assert all(n in (None, fit.n_starts_) for n, fit in zip(counts, fits, strict=True))


def test_more_starts_never_lower_a_fit_to_visits():
    visits = phfit.datasets.load_cav().query("id % 4 == 0")
    fitter = phfit.MultiStateFitter(CAV_MOVES, exact_states=[4], n_phases={1: 2})
    with warnings_allowed():
        fits = [clone(fitter).set_params(n_starts=n).fit(visits) for n in (1, 3, None, 16)]
    assert np.diff([fit.log_likelihood_ for fit in fits]).min() > -1e-3


def test_a_further_search_counts_only_if_it_is_higher_and_no_less_sound():
    ends = iter([(-10, 0), (-7, 5), (-9, 0), (-11, 0), (-1, np.inf)])
    seen = []

    def fit(control):
        (value, handicap), count = next(ends), control.starts(24)
        seen.append(control.generator(0).random())
        return Optimum(None, None, value, True, None, n_starts=count, handicap=handicap)

    best = repeated(fit, Control(100, 10, 0, seed=0))
    assert (best.log_likelihood, best.n_starts, best.n_at_best) == (-9, 100, 1)
    assert len(set(seen)) == 5
