"""Each family's objective is its model's log-likelihood, and its gradient is that of its value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from phfit.cure.family import CureFamily
from phfit.data.likelihood_terms import likelihood_terms
from phfit.data.options import DataOptions
from phfit.data.tables import read_for_fitting
from phfit.effects.choice import with_effects
from phfit.hazards.independent_family import IndependentFamily
from phfit.models.sojourns import name_shape_and_scale
from phfit.phase_type.family import CoxianFamily
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.structure import Values, chain, structure_of
from tests.support import MIXED_OPTIONS, THREE_PHASES, mixed_sample, reference_kernel

LOOP = [("a", "b"), ("a", 1), ("b", "a"), ("b", "b"), ("b", 2)]
SEMI_MARKOV = {
    "one state": (chain(1, (1, 2)), "weibull", False, ()),
    "chain by state": (chain(2, (1, 2)), "gamma", True, ()),
    "mixed loop": (LOOP, {("a", "b"): "lognormal", ("b", 2): "exponential"}, False, ()),
    "fixed": (LOOP, "weibull", False, (("probability[b->a]", 0.2), ("shape[a->b]", 0.7))),
    "discrete": (LOOP, "discrete_weibull", False, ()),
}


INDEPENDENT = {"usual": ("weibull", "lognormal"), "other": ("gamma", "exponential")}


def family_and_theta(name, terms, cure=False):
    if cure:
        family, theta = family_and_theta(name, terms)
        return CureFamily(family), np.append(0.4, theta)
    if name in INDEPENDENT:
        family = IndependentFamily((1, 2), INDEPENDENT[name], 1.0)
        return family, np.array([0.3, 0.6, 0.4, -0.2])[: family.n_parameters]
    generator = np.random.default_rng(1)
    if name == "coxian":
        return CoxianFamily.for_terms((1, 2), 4, terms), np.append(
            [0.2, 6, 0.2, -1], generator.uniform(0.1, 1, 8)
        )
    edges, sojourn, by_state, fixed = SEMI_MARKOV[name]
    structure = structure_of(edges, (1, 2), sojourn, by_state, None)
    family = SemiMarkovFamily(structure, fixed, (10.0,) * len(structure.kinds), *terms.span())
    return family, generator.uniform(0.1, 0.5, family.size)


def check(family, theta, data, tolerance):
    terms = likelihood_terms(data)
    objective = family.objective(terms, 2)
    value, gradient = objective(theta)
    exact = family.regression(theta).log_likelihood(terms, data.designs)
    assert value == pytest.approx(exact, abs=tolerance)
    steps = [
        (objective(theta + d)[0] - objective(theta - d)[0]) / 2e-5
        for d in 1e-5 * np.eye(len(theta))
    ]
    assert_allclose(gradient, steps, rtol=1e-6, atol=1e-5)
    values = family.parameter_values(theta)
    assert_allclose(family.parameter_values(family.coordinates(values)), values, rtol=1e-10)


@pytest.mark.parametrize("cure", [False, True])
@pytest.mark.parametrize("name", ["coxian", *SEMI_MARKOV])
def test_plain_families(name, cure):
    frame = mixed_sample(THREE_PHASES, 400)
    if name == "discrete":
        frame = frame.assign(
            time=np.ceil(4 * frame.time),
            lower=np.floor(4 * frame.lower),
            entry=np.floor(4 * frame.entry),
        )
    data = read_for_fitting(frame, DataOptions(**MIXED_OPTIONS)).data
    family, theta = family_and_theta(name, likelihood_terms(data), cure)
    check(family, theta, data, 1e-9 if name in ("coxian", "one state", "discrete") else 1e-4)


@pytest.mark.parametrize("name", INDEPENDENT)
def test_independent_risks(name):
    data = read_for_fitting(mixed_sample(THREE_PHASES, 400), DataOptions(**MIXED_OPTIONS)).data
    check(*family_and_theta(name, likelihood_terms(data)), data, 1e-4)


def check_effects(name, cure, **formulas):
    frame = mixed_sample(THREE_PHASES, 300)
    frame = frame.assign(x=np.sin(frame.index), g=np.where(frame.index % 3, "a", "b"))
    data, covariates, *_ = read_for_fitting(frame, DataOptions(**formulas, **MIXED_OPTIONS))
    baseline, theta = family_and_theta(name, likelihood_terms(data), cure)
    family = with_effects(baseline, covariates, 1.0).with_rows(data)
    check(family, np.append(theta, np.linspace(-0.4, 0.3, family.n_effects)), data, 1e-4)


@pytest.mark.parametrize(("shared", "cure"), [(False, False), (True, False), (False, True)])
@pytest.mark.parametrize("name", ["coxian", "mixed loop"])
@pytest.mark.parametrize(
    "formulas", [{"formula": "x + g", "cause_formula": "x"}, {"hazard_formula": "x + g"}], ids=str
)
def test_effects(name, shared, cure, formulas):
    check_effects(name, cure, shared_effects=shared, **formulas)


@pytest.mark.parametrize("name", INDEPENDENT)
def test_both_effects_on_independent_risks(name):
    check_effects(name, False, formula="x", hazard_formula="x + g")


@pytest.mark.parametrize("name", ["chain by state", "mixed loop", "one state"])
def test_a_batch_of_semi_markov_models_gives_what_each_does_alone(name):
    data = read_for_fitting(mixed_sample(THREE_PHASES, 100), DataOptions(**MIXED_OPTIONS)).data
    family, theta = family_and_theta(name, terms := likelihood_terms(data))
    thetas = theta + np.random.default_rng(0).normal(0, 0.05, (5, len(theta)))
    objective, values, gradients = family.objective(terms, 0.5), np.empty(5), np.empty(thetas.shape)
    objective.fill(thetas, np.ones(5, bool), values, gradients)
    for point, value, gradient in zip(thetas, values, gradients, strict=True):
        assert_allclose(np.append(*objective(point)), np.append(value, gradient), atol=1e-8)
    assert values[0] == pytest.approx(family.exact(thetas[0], terms), abs=0.01)


@pytest.mark.parametrize("name", ["ageing", "early_failures"])
def test_the_lattices_of_a_fit_against_laplace_inversion(name):
    model, kernel = reference_kernel(name)
    edges, (chances, laws) = list(model.transitions), zip(*model.transitions.values(), strict=True)
    structure = structure_of(edges, model.causes, "weibull", False, dict(model.initial))
    family = SemiMarkovFamily(structure, (), (10.0,) * len(edges), 0.1, 10.0)
    shapes, scales = np.log([name_shape_and_scale(law)[1:] for law in laws]).T
    theta = family.theta_of(Values(np.array(structure.initial), np.array(chances), scales, shapes))
    curves = np.exp(family.curves(np.array(kernel["times"], float), 8)(theta)[0])
    assert_allclose(curves[2].T, pd.DataFrame(kernel["cumulative_incidence"]), atol=1e-9)
    assert_allclose(curves[0].T, pd.DataFrame(kernel["subdensity"]), rtol=1e-6)
