"""phfit leaves the rest of its user's program alone, and needs little of the machine."""

import os
import subprocess
import sys

import joblib
import numba
import numpy as np
import pytest
from numba.experimental import jitclass

import phfit
from phfit.numerics import jit


def test_the_users_own_numba_classes_compile():
    @jitclass([("x", numba.float64)])
    class Point:
        def __init__(self, x):
            self.x = x + 1.0

    assert Point(1.0).x == 2.0


def double(values):
    return 2 * values[0]


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """A kernel as a new process finds it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_checksum", lambda module: 0)

    def new_kernel():
        jit._announce.cache_clear()
        double.__qualname__ = "double"
        return jit.jit(double)

    return new_kernel


def test_compiling_is_announced_once_for_a_cache(new_kernel, capsys):
    for dtype in (float, int):
        assert new_kernel()(np.ones(1, dtype)) == 2
    assert capsys.readouterr().err.count("compiling") == 1


def test_a_damaged_cache_is_replaced(new_kernel, tmp_path):
    new_kernel()(np.ones(1))
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert new_kernel()(np.ones(1)) == 2
    assert (kernel := new_kernel())(np.ones(1)) == 2 and kernel.stats.cache_hits


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the size of files")
def test_a_cache_that_cannot_be_written(tmp_path):
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
        "from phfit.numerics.series import convolve, np; print(convolve(np.ones(2), np.ones(2))[1])"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0 and float(done.stdout) == 2


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "sequential"])
def test_joblibs_other_back_ends(vhf, backend):
    fit = phfit.CoxianFitter(1).fit(vhf)
    expected = fit.bootstrap(lambda model: model.mean(), n_boot=4, n_jobs=1).replicates
    with joblib.parallel_config(backend):
        found = fit.bootstrap(lambda model: model.mean(), n_boot=4, n_jobs=2).replicates
    np.testing.assert_array_equal(found, expected)
    with pytest.raises(phfit.ModelError, match="above the limit"):
        fit.bootstrap(lambda model: model.mean(), n_boot=10**9)
