"""Spline hazards, against SciPy's B-splines, quadrature and differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import BSpline

from phfit.hazards.spline import NO_ONSET, SplineFamily
from phfit.hazards.spline_basis import SplineBasis
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL

SEEDS = st.integers(0, 10_000)
QUICK = settings(max_examples=10, deadline=None, derandomize=True)


def random_family(seed, onset=NO_ONSET):
    generator = np.random.default_rng(seed)
    basis = SplineBasis(np.cumsum(generator.uniform(0.1, 0.6, 12)) - 3)
    loadings = tuple(generator.normal(0, 0.3, (basis.size, count)) for count in (3, 2))
    family = SplineFamily(
        ("a", "b"), basis, np.log([0.7, 0.4]), loadings, np.ones(5), np.full(2, onset)
    )
    return family, generator.normal(size=5)


def hazard_by_scipy(family, theta, cause):
    knots = family.basis.knots
    own = family.levels[cause] + family.loadings[cause] @ np.split(theta, [3])[cause]
    spline = BSpline(np.pad(knots, 3, mode="edge"), np.pad(own, 2, mode="edge"), 3)
    return lambda t: np.exp(spline(np.clip(np.log(t), knots[0], knots[-1])))


@QUICK
@given(SEEDS)
def test_hazards_are_the_spline_and_its_integral(seed):
    family, theta = random_family(seed)
    times, breaks = np.array([1e-3, 0.1, 0.4, 1.3, 30]), np.exp(family.basis.knots)
    rate, cumulative = family.hazards(theta)(np.log(times))
    for j in range(2):
        hazard = hazard_by_scipy(family, theta, j)
        areas = [quad(hazard, 0, t, points=breaks[breaks < t], epsrel=1e-11)[0] for t in times]
        assert_allclose(np.exp(rate[:, j]), times * hazard(times), rtol=1e-11)
        assert_allclose(np.exp(cumulative[:, j]), areas, rtol=1e-7)


def test_a_line_in_log_time_is_reproduced():
    basis = random_family(0)[0].basis
    u = np.linspace(basis.knots[2], basis.knots[-3], 30)
    assert_allclose(basis.matrix(u) @ basis.centres, u, atol=1e-12)


@pytest.mark.parametrize("onset", [NO_ONSET, 1.5])
def test_curves_match_quadrature(onset):
    family, theta = random_family(1, onset)
    times = np.array([0.02, 0.3, 1.0, 4.0])

    def density(t, j):
        rate, cumulative = family.hazards(theta)(np.log([t]))
        return np.exp(rate[0, j] - np.exp(cumulative).sum()) / t

    curves = np.exp(family.curves(times, 16)(theta)[0])
    for j in range(2):
        risen = [quad(density, 0, t, (j,), epsabs=1e-8, limit=200)[0] for t in times]
        left = quad(density, times[-1], np.inf, (j,), epsabs=1e-8, limit=200)[0]
        assert_allclose(curves[DENSITY, j], [density(t, j) for t in times], rtol=1e-10)
        assert_allclose(curves[INCIDENCE, j], risen, atol=2e-6)
        assert curves[TAIL, j, -1] == pytest.approx(left, abs=2e-5)
    assert_allclose(curves[[TAIL, INCIDENCE]].sum(axis=(0, 1)), 1, rtol=1e-12)


@QUICK
@given(SEEDS, st.sampled_from([NO_ONSET, 1.5]), st.booleans())
def test_pullbacks_match_differences(seed, onset, integrated):
    family, theta = random_family(seed, onset)
    times = np.array([5.0, 1e-3, 0.2, 0.7, 0.7, 40])
    curves = family.curves(times, 1) if integrated else family.hazard_curves(np.log(times))
    with np.errstate(all="ignore"):
        logs, pull = curves(theta)
        outer = np.random.default_rng(seed).normal(size=logs.shape)
        changes = [curves(theta + d)[0] - curves(theta - d)[0] for d in 1e-6 * np.eye(5)]
        assert_allclose(pull(outer), [np.vdot(outer, c) / 2e-6 for c in changes], atol=1e-5)


def test_the_long_tail_starts_past_the_data_and_keeps_its_hazard_consistent():
    family, theta = random_family(2)
    tailed, u = family.with_long_tail(theta, 3.0), np.linspace(-2, 12, 57)
    (_, plain), (rate, slowed) = family.hazards(theta)(u), tailed.hazards(theta)(u)
    early = np.exp(plain).sum(axis=1) < 10
    assert early[u <= np.log(3)].all() and (slowed[early] == plain[early]).all()
    assert np.exp(slowed[-1]).sum() < 200 < 1e4 < np.exp(plain[-1]).sum()
    later, earlier = (np.exp(tailed.hazards(theta)(u + d)[1]) for d in (1e-6, -1e-6))
    assert_allclose((later - earlier) / 2e-6, np.exp(rate), rtol=1e-5)


def test_a_flat_spline_is_the_exponential_law():
    family = replace(random_family(3)[0], levels=np.log([1.5, 0.5]))
    model = family.model(np.zeros(5))
    assert model.mean() == pytest.approx(0.5) and model.var() == pytest.approx(0.25)
    assert_allclose(family.cause_probabilities(np.zeros(5)), [0.75, 0.25])
