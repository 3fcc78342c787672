import io
import os
import signal
import subprocess
import sys

import joblib
import pytest

import phfit
from phfit._parallel import progress_bar

ENDLESS = """
import phfit
fit = phfit.CoxianFitter(2).fit(phfit.datasets.load_vhf())
try:
    fit.bootstrap(lambda model: print("working", flush=True) or 0, n_boot=50_000, n_jobs=2)
except KeyboardInterrupt:
    print("stopped")
"""


def numbers(frame, n_jobs):
    fit = phfit.CoxianFitter(2, n_jobs=n_jobs).fit(frame)
    folds = phfit.select_order(frame, 2, cv=2, n_jobs=n_jobs).table
    return (
        fit.history_.tolist(),
        fit.bootstrap(lambda m: m.mean(), n_boot=8).replicates.tolist(),
        folds.to_dict(),
    )


def test_the_same_numbers_for_any_workers(vhf):
    expected = numbers(vhf, 1)
    assert numbers(vhf, 2) == expected
    with joblib.parallel_config("threading"):
        assert numbers(vhf, 3) == expected


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::DeprecationWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)
def test_the_same_numbers_on_a_dask_cluster(vhf, vhf_fit):
    from distributed import Client, LocalCluster

    expected = numbers(vhf, 1)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster), joblib.parallel_config("dask"):
        assert numbers(vhf, -1) == expected
        assert (
            os.getpid()
            not in vhf_fit.bootstrap(lambda _: os.getpid(), n_boot=4, n_jobs=-1).replicates
        )


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_stops_the_workers():
    # A shell that runs the tests in the background hands down an ignored SIGINT.
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen(
        [sys.executable, "-c", code],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        assert "working" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(
            timeout=60
        )  # the pipes close only when the workers have gone
    assert "stopped" in out and "Traceback" not in err and process.returncode == 0


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_a_bar_only_where_someone_is_watching(monkeypatch, terminal, progress, shown):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    with progress_bar(3, "starts", progress) as bar:
        assert bar.disable != shown
