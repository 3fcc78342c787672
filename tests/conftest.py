import os

os.environ.setdefault("MPLBACKEND", "Agg")
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the test workers fill the cores
    os.environ.setdefault(name, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import phfit  # noqa: E402

settings.register_profile("phfit", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("phfit")


@pytest.fixture
def vhf():
    return phfit.datasets.load_vhf()


@pytest.fixture
def mgus2():
    return phfit.datasets.load_mgus2()


@pytest.fixture(scope="session")
def vhf_fit():
    return phfit.CoxianFitter(3).fit(phfit.datasets.load_vhf())


@pytest.fixture(scope="session")
def mgus2_regression():
    frame = phfit.datasets.load_mgus2()
    return phfit.SemiMarkovFitter(1).fit(frame, formula="age + sex", cause_formula="age + sex")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
