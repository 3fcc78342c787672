from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import phfit
from tests.support import CYCLIC, THREE_PHASES, acyclic_models

SLIDE_A = phfit.PhaseType([1, 0], [[-4, 1], [0, -5]], [[2, 1], [3, 2]])
SLIDE_B = phfit.PhaseType([1, 0], [[-5, 2], [0, -4]], [[2, 1], [2.5, 1.5]])
TIMES = np.geomspace(1e-6, 300, 25)


def assert_same_curves(first, second):
    assert_allclose(
        first.cumulative_incidence(TIMES), second.cumulative_incidence(TIMES), rtol=1e-10
    )
    assert_allclose(first.subdensity(TIMES), second.subdensity(TIMES), rtol=1e-10, atol=1e-300)


def test_the_slides_models():
    assert SLIDE_A.is_equivalent(SLIDE_B)
    assert_allclose(SLIDE_A.similarity_to(SLIDE_B), [[1, 0], [-1, 2]], atol=1e-12)
    assert_allclose(SLIDE_A.to_canonical().subgenerator, SLIDE_B.subgenerator)
    assert_allclose(SLIDE_A.to_canonical().probabilities, SLIDE_B.to_canonical().probabilities)
    canonical, other = SLIDE_A.equivalent_coxians()
    assert_allclose(canonical.exit_rates, SLIDE_B.exit_rates)
    assert_allclose(other.exit_rates, SLIDE_A.exit_rates)
    assert SLIDE_A.n_parameters == 5 and not SLIDE_A.is_redundant()


@given(acyclic_models())
def test_both_canonical_forms_keep_the_curves(model):
    canonical = model.to_canonical()
    assert (canonical.probabilities >= 0).all() and (np.diff(canonical.rates) <= 0).all()
    assert_same_curves(model, canonical)
    assert_same_curves(model, canonical.to_starting_form())


@given(acyclic_models(most=4))
def test_every_listed_ordering_and_reduction_has_the_same_law(model):
    for other in [*model.equivalent_coxians(), model.reduce()]:
        assert_allclose(
            other.cumulative_incidence(TIMES), model.cumulative_incidence(TIMES), atol=1e-9
        )


@pytest.mark.parametrize("seed", range(8))
def test_pruning_misses_no_ordering(seed):
    generator = np.random.default_rng(seed)
    table = generator.dirichlet([12, 12, 4, 4, 2, 2, 1, 1]).reshape(4, 2)
    model, valid = phfit.CanonicalCoxian([4, 3, 2.5, 2], table), set()
    for rates in permutations(model.rates):
        state, rows = model.initial, []
        for rate in rates:  # the probabilities of this ordering, from the Newton form of exp(Q t)
            rows.append(state @ model.exit_rates / rate)
            state = state + state @ model.subgenerator / rate
        valid |= {rates} if np.min(rows) >= 0 else set()
    assert {tuple(-np.diag(form.subgenerator)) for form in model.equivalent_coxians()} == valid


def test_similarity_of_a_cyclic_model():
    B = np.array([[0.95, 0.05, 0], [0.02, 0.96, 0.02], [0, 0, 1]])
    inverse = np.linalg.inv(B)
    Q, L = inverse @ CYCLIC.subgenerator @ B, inverse @ (CYCLIC.exit_rates + 0.2)
    first = phfit.PhaseType(
        CYCLIC.initial, CYCLIC.subgenerator - 0.4 * np.eye(3), CYCLIC.exit_rates + 0.2
    )
    assert_allclose(
        first.similarity_to(phfit.PhaseType(CYCLIC.initial @ B, Q - 0.4 * np.eye(3), L)),
        B,
        atol=1e-10,
    )


def test_different_laws_are_told_apart():
    nudged = phfit.PhaseType([1, 0], [[-4, 1], [0, -5]], [[2.00001, 0.99999], [3, 2]])
    renamed = phfit.PhaseType([1, 0], SLIDE_A.subgenerator, SLIDE_A.exit_rates[:, ::-1], [2, 1])
    assert not SLIDE_A.is_equivalent(nudged) and not SLIDE_A.is_equivalent(CYCLIC)
    assert SLIDE_A.is_equivalent(renamed)
    with pytest.raises(phfit.ModelError, match="not equivalent"):
        SLIDE_A.similarity_to(nudged)


@pytest.mark.parametrize(
    ("model", "order"),
    [
        (phfit.PhaseType([0.3, 0.7], [[-3, 1], [0, -2]], [2, 2]), 1),
        (phfit.PhaseType([0.3, 0.7], [[-3, 1], [4, -6]], [2, 2]), 1),
        (phfit.PhaseType([0.5, 0.5], [[-3, 1], [1, -3]], [[1.5, 0.5], [0.5, 1.5]]), 1),
        (phfit.CanonicalCoxian([3, 2, 1], [0.5, 0.5, 0]), 2),
        (THREE_PHASES.to_starting_form(), 3),
    ],
)
def test_redundant_phases_are_dropped(model, order):
    assert model.is_redundant() and model.reduce().n_phases == order
    assert_allclose(
        model.reduce().cumulative_incidence(TIMES), model.cumulative_incidence(TIMES), atol=1e-10
    )


def test_phases_that_only_the_causes_need_are_kept():
    model = phfit.PhaseType([1, 0], [[-3, 1], [0, -2]], [[2, 0], [0, 2]])  # T alone is exponential
    for needed in (model, CYCLIC):
        assert not needed.is_redundant() and needed.reduce() is needed


def test_refusals():
    with pytest.raises(phfit.ModelError, match="cycle"):
        CYCLIC.to_canonical()
    with pytest.raises(phfit.ModelError, match="limit of 8"):
        phfit.CanonicalCoxian(np.arange(9, 0, -1), np.full(9, 1 / 9)).equivalent_coxians()
    with pytest.raises(phfit.ModelError, match="reduce"):
        THREE_PHASES.similarity_to(THREE_PHASES.to_starting_form())


@pytest.mark.parametrize("seed", range(40))
def test_the_similarity_to_the_canonical_form(seed):
    generator, m = np.random.default_rng(seed), 1 + seed % 4
    moves = np.triu(generator.random((m, m)), 1) * (generator.random((m, m)) < 0.5)
    exits = generator.random((m, 2)) * 3.0 ** np.arange(m)[:, None]
    rates = moves - np.diag(moves.sum(axis=1) + exits.sum(axis=1))
    model = phfit.PhaseType(generator.dirichlet(np.ones(m)), rates, exits)
    B = model.similarity_to(other := model.to_canonical())
    assert_allclose(model.initial @ B, other.initial, atol=1e-9)
    assert_allclose(rates @ B, B @ other.subgenerator, atol=1e-8)
    assert_allclose(exits, B @ other.exit_rates, atol=1e-8)


def test_a_rare_phase_that_carries_the_mean_is_kept():
    model = phfit.PhaseType([1 - 1e-10, 1e-10], [[-1, 0], [0, -1e-10]], [1, 1e-10])
    assert model.reduce().mean() == pytest.approx(2)
