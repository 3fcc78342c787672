"""Each family's objective is its model's log-likelihood, and its gradient is that of its value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from phfit.data.terms import likelihood_terms
from phfit.effects.mixture import RegressionFamily, whitening
from phfit.estimators.parametric import read_data
from phfit.families.coxian import CoxianFamily
from phfit.families.semi_markov import SemiMarkovFamily
from phfit.families.structure import chain, structure_of
from tests.support import MIXED_OPTIONS, THREE_PHASES, mixed_sample

LOOP = [("a", "b"), ("a", 1), ("b", "a"), ("b", "b"), ("b", 2)]
SEMI_MARKOV = {
    "one state": (chain(1, (1, 2)), "weibull", False, ()),
    "chain by state": (chain(2, (1, 2)), "gamma", True, ()),
    "mixed loop": (LOOP, {("a", "b"): "lognormal", ("b", 2): "exponential"}, False, ()),
    "fixed": (LOOP, "weibull", False, (("probability[b->a]", 0.2), ("shape[a->b]", 0.7))),
    "discrete": (LOOP, "discrete_weibull", False, ()),
}


def family_and_theta(name, terms):
    generator = np.random.default_rng(1)
    if name == "coxian":
        return CoxianFamily.for_terms((1, 2), 4, terms), np.append(
            [0.2, 6, 0.2, -1], generator.uniform(0.1, 1, 8)
        )
    edges, sojourn, by_state, fixed = SEMI_MARKOV[name]
    structure = structure_of(edges, (1, 2), sojourn, by_state, None)
    family = SemiMarkovFamily(structure, fixed, (10.0,) * len(structure.kinds), *terms.span())
    return family, generator.uniform(0.1, 0.5, len(family._slots[0]))


def check(family, theta, data, tolerance):
    objective = family.objective(likelihood_terms(data), 2)
    value, gradient = objective(theta)
    assert value == pytest.approx(family.regression(theta).log_likelihood(data), abs=tolerance)
    steps = [
        (objective(theta + d)[0] - objective(theta - d)[0]) / 2e-5
        for d in 1e-5 * np.eye(len(theta))
    ]
    assert_allclose(gradient, steps, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("name", ["coxian", *SEMI_MARKOV])
def test_plain_families(name):
    frame = mixed_sample(THREE_PHASES, 400)
    if name == "discrete":
        frame = frame.assign(
            time=np.ceil(4 * frame.time),
            lower=np.floor(4 * frame.lower),
            entry=np.floor(4 * frame.entry),
        )
    data = read_data(frame, **MIXED_OPTIONS)[0]
    check(
        *family_and_theta(name, likelihood_terms(data)),
        data,
        1e-9 if name in ("coxian", "one state", "discrete") else 1e-4,
    )


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ["coxian", "mixed loop"])
def test_regression(name, shared):
    frame = mixed_sample(THREE_PHASES, 300)
    frame = frame.assign(x=np.sin(frame.index), g=np.where(frame.index % 3, "a", "b"))
    data, covariates, _ = read_data(
        frame, formula="x + g", cause_formula="x", shared_effects=shared, **MIXED_OPTIONS
    )
    terms = likelihood_terms(data)
    baseline, theta = family_and_theta(name, terms)
    family = RegressionFamily(
        baseline, covariates, *(whitening(d, data.weight) for d in data.designs), data
    )
    check(family, np.append(theta, np.linspace(-0.4, 0.3, family.n_effects)), data, 1e-4)
