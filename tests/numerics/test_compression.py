import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from phfit.data.recombination import compress_plane
from phfit.numerics.compression import compress_line


@given(st.integers(0, 1000), st.integers(1, 400), st.sampled_from([1, 3, 12]))
def test_gauss_nodes_keep_nine_moments_of_log_time(seed, n, digits):
    generator = np.random.default_rng(seed)
    times, weights = (
        np.round(generator.lognormal(size=n), digits) + 0.1,
        generator.gamma(0.3, size=n) + 1e-9,
    )
    nodes, masses = compress_line(times, weights, 0.7)
    assert (masses >= 0).all()
    for power in range(10):
        size = weights @ np.abs(np.log(times)) ** power
        assert masses @ np.log(nodes) ** power == pytest.approx(
            weights @ np.log(times) ** power, abs=1e-10 * size
        )


@pytest.mark.parametrize("constant_width", [False, True])
def test_kept_intervals_have_the_same_moments(constant_width):
    generator = np.random.default_rng(0)
    lower, weights = generator.uniform(1, 3, 50_000), generator.uniform(1, 2, 50_000)
    upper = lower + (1 if constant_width else generator.exponential(size=len(lower)))
    kept, masses = compress_plane(lower, upper, weights, 1.0)
    assert len(kept) < 200 and (masses > 0).all()
    for a, b in [(0, 0), (1, 0), (2, 1), (0, 3)]:
        values = np.log(lower) ** a * np.log(upper) ** b
        assert_allclose(masses @ values[kept], weights @ values, rtol=1e-9)
    chances = np.log((np.exp(-lower) - np.exp(-upper)) / (upper - lower))
    assert_allclose(masses @ chances[kept], weights @ chances, rtol=1e-6)
