"""The parts of the semi-Markov search: its lattices, its starts, and its rules for extreme laws."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import weibull_min

import phfit
from phfit.data.likelihood_terms import likelihood_terms
from phfit.data.options import DataOptions
from phfit.data.tables import read_for_fitting
from phfit.semi_markov.extremes import is_instant
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.starts import Starts
from phfit.semi_markov.structure import Values, chain, structure_of
from tests.support import TWO_PHASES, censored_sample

GRAPHS = {
    "chain": (chain(3, (1, 2)), "weibull", False),
    "by state": (chain(2, (1, 2)), "gamma", True),
    "side by side": ([("a", 1), ("b", 1), ("b", 2)], "weibull", False),
    "loop": ([("a", "b"), ("a", 1), ("b", "a"), ("b", "b"), ("b", 2)], "lognormal", False),
}


def family_and_terms(frame, edges, sojourn="weibull", by_state=False):
    data = read_for_fitting(frame, DataOptions()).data
    structure, terms = (
        structure_of(edges, data.causes, sojourn, by_state, None),
        likelihood_terms(data),
    )
    return SemiMarkovFamily(structure, (), (10.0,) * len(structure.kinds), *terms.span()), terms


@pytest.mark.parametrize(("refinement", "error"), [(0.5, 0.2), (2, 1e-4)])
def test_short_sharp_laws_in_a_row_leave_little_error_for_a_search_to_feed_on(refinement, error):
    frame = pd.DataFrame({"time": np.geomspace(20, 400, 60), "cause": 1})
    family, terms = family_and_terms(frame, [("a", "b"), ("b", "c"), ("c", 1), ("a", 1)])
    chances, scales, shapes = [0.97, 1, 1, 0.03], [3.8, 3.8, 2.0, 150], [5, 5, 5, 1]
    theta = family.theta_of(Values(np.eye(3)[0], np.array(chances), *np.log([scales, shapes])))
    # The three short sojourns are over long before the first time.
    expected = np.log(0.03 / 150) - terms.time / 150
    assert_allclose(family.log_likelihood(terms, refinement).term_logs(theta), expected, atol=error)


@pytest.mark.parametrize("graph", GRAPHS)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
def test_every_start_is_a_model_whatever_it_came_from(graph, seed):
    family, terms = family_and_terms(censored_sample(TWO_PHASES, 40), *GRAPHS[graph])
    generator = np.random.default_rng(seed)
    starts = Starts(family.extremes(terms), terms, [], generator)
    wild = generator.normal(0, 8, (6, family.size)) * (generator.random((6, family.size)) > 0.1)
    parents = family.values(family.theta_of(family.values(wild + 1e-30)))
    starts.offer(-np.arange(6.0), parents)
    values = family.values(family.theta_of(starts.take(100)[0], 0.02))
    assert np.isfinite(np.hstack(values)).all()
    assert family.structure.usage(values).min() > 0
    leaves = np.eye(len(family.structure.states))[family.structure.source]
    assert_allclose(values.probability @ leaves, 1)


def test_a_spike_is_made_instant_and_a_narrow_law_is_held():
    times = np.append(weibull_min(8, scale=2).ppf(np.arange(0.5, 100) / 100), [0.3] * 2)
    family, terms = family_and_terms(pd.DataFrame({"time": times, "cause": 1}), chain(2, (1,)))
    chances, scales = np.array([[0.98, 0.02, 1]] * 2), np.log([[0.01, 0.3, 2]] * 2)
    values = Values(np.eye(2)[[0, 0]], chances, scales, np.log([[1, 10, 8], [1, 1, 9.5]]))
    handicaps = (extremes := family.extremes(terms)).handicaps(values)
    assert handicaps.tolist() == [[0, np.inf, 0], [0, 0, 5]]
    repaired, is_new = extremes.repaired(values, handicaps)
    assert is_new.all() and extremes.handicaps(repaired).tolist() == [[0, 0, 0], [0, 0, 1]]
    assert is_instant(repaired, family.shortest).tolist() == [[0, 1, 0], [0, 0, 0]]
    free = extremes.released(repaired)
    assert not is_instant(free, family.shortest).any() and not extremes.is_held(free).any()


def test_a_short_minimum_stay_before_a_slow_failure_is_found():
    edges = {
        ("S1", "S2"): (0.95, weibull_min(6, scale=0.1)),
        ("S1", 1): (0.05, weibull_min(2, scale=0.05)),
        ("S2", 1): (0.6, weibull_min(0.8, scale=2)),
        ("S2", 2): (0.4, weibull_min(1.5, scale=1)),
    }
    frame = censored_sample(truth := phfit.SemiMarkov({"S1": 1}, edges), 1000)
    assert phfit.SemiMarkovFitter(2).fit(frame).log_likelihood_ >= truth.log_likelihood(frame)
