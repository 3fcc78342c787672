import numpy as np
import pytest
from numpy.testing import assert_allclose

from phfit.numerics.lanes import LANES
from phfit.numerics.series import DIRECT_LIMIT, START, Network, convolve, new_rows, renew


@pytest.mark.parametrize("n", [50, DIRECT_LIMIT + 500])
def test_direct_and_fft_solutions_satisfy_the_renewal_equation(n):
    generator = np.random.default_rng(0)
    source, target = np.array([0, 1, 1]), np.array([1, 0, 1])
    kernel = generator.dirichlet(np.ones(n), (1, 3)) * np.array([1, 0.6, 0.4])[:, None]
    inflow = generator.random((1, 2, n))
    solution = renew(inflow, kernel, source, target)
    expected = inflow[0].copy()
    for edge in range(3):
        direct = np.convolve(solution[0, source[edge]], kernel[0, edge])[:n]
        assert_allclose(convolve(solution[0, source[edge]], kernel[0, edge]), direct, atol=1e-12)
        expected[target[edge]] += direct
    assert_allclose(solution[0], expected, atol=1e-11)


@pytest.mark.parametrize("n", [32, DIRECT_LIMIT + 16])
@pytest.mark.parametrize("seed", range(3))
def test_the_adjoint_gives_the_slope_of_any_network(n, seed):
    generator = np.random.default_rng(seed)
    pairs = [(i, k) for i in range(3) for k in range(4) if generator.random() < 0.7]
    network = Network([(START, 3), (START, 0), (START, 1), (0, 2), (2, 3), *pairs], 3)
    given, change, outer = (new_rows(1, len(network.row), n) for _ in range(3))
    for rows in (given, change):
        rows[0, :, LANES:-LANES] = generator.dirichlet(np.ones(n), len(network.row)) / 5
    outer[0, 0, LANES:-LANES] = generator.normal(size=n)

    def value(rows):
        network.solve(rows)
        return np.vdot(outer, rows)

    slope = (value(given + 1e-5 * change) - value(given - 1e-5 * change)) / 2e-5
    value(given)
    network.adjoint(given, outer)
    assert np.vdot(outer, change) == pytest.approx(slope, rel=1e-6)
