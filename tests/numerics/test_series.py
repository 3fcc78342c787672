import numpy as np
import pytest
from numpy.testing import assert_allclose

from phfit.numerics.series import DIRECT_LIMIT, convolve, renew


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
