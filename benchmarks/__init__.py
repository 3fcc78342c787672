"""Benchmarks. Run ``python -m benchmarks [SECTION ...]`` from the checkout."""

import os

# One thread, set before NumPy loads; child processes such as R inherit it.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[name] = "1"
