"""phfit beside whichever peers are installed: R's mapfit, matrixdist and msm, and phasedist.

Each runs with its default settings, and times itself after its library is loaded and warmed up.
msm is the exception: its analytic gradient overflows on this model, so it takes numerical ones.
Every log-likelihood is recomputed here from the fitted matrices with scipy.linalg.expm.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import phfit
from benchmarks.common import (
    FIVE_PHASES,
    censored_sample,
    header,
    log_likelihood_by_expm,
    rechecked,
    row,
    timed,
    verdict,
)

# Each defines run(data, m), which returns the initial law, then Q and L by rows.
R_CALLS = {
    "mapfit": """run <- function(d, m) {
        r <- phfit.point(ph = cf1(m), x = d$time)
        q <- diag(-r$rate); q[cbind(1:(m - 1), 2:m)] <- r$rate[-m]
        c(r$alpha, t(q), -rowSums(q)) }""",
    "matrixdist": """run <- function(d, m) {
        r <- fit(ph(structure = "coxian", dimension = m), y = d$time)@pars
        c(r$alpha, t(r$S), -rowSums(r$S)) }""",
    "msm": """run <- function(d, m) {
        k <- max(d$cause); n <- nrow(d); q <- matrix(0, m + k, m + k)
        for (i in 1:m)
            q[i, c(if (i < m) i + 1, m + 1:k)] <- runif(k + (i < m), 0.5, 1.5) / mean(d$time)
        long <- data.frame(id = rep(1:n, each = 2), time = c(rbind(0, d$time)),
                           state = c(rbind(1, ifelse(d$cause == 0, 99, m + d$cause))))
        r <- msm(state ~ time, subject = id, data = long, qmatrix = q, deathexact = m + 1:k,
                 censor = 99, censor.states = 1:m, use.deriv = FALSE, hessian = FALSE,
                 control = list(fnscale = n))
        q <- unclass(qmatrix.msm(r, ci = "none"))
        c(1, rep(0, m - 1), t(q[1:m, 1:m]), t(q[1:m, m + 1:k])) }""",
}
R_DRIVER = """
a <- commandArgs(TRUE); d <- read.csv(a[1]); m <- as.integer(a[2]); set.seed(as.integer(a[4]))
try(run(head(d, 60), 2), silent = TRUE)
seconds <- system.time(result <- run(d, m))[3]
writeLines(format(c(seconds, result), digits = 17), a[3])
"""
PHASEDIST = """
import sys, time, numpy as np, phasedist
times, m = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)[:, 0], int(sys.argv[2])
start = time.perf_counter()
fit = phasedist.fit(obs=times, nphases=m, dtype="coxian", seed=int(sys.argv[4]))
parts = [time.perf_counter() - start, fit.getinitdist(), fit.getphasegen(), fit.getexitrates()]
np.savetxt(sys.argv[3], np.concatenate([np.ravel(np.asarray(part)) for part in parts]))
"""
WEIBULL_TARGETS = [
    (1000, 5, 3),
    (1000, 10, 3),
    (10_000, 5, 15),
    (10_000, 10, 15),
    (100_000, 5, 100),
]
TIME_LIMITS = {"mapfit": 1200, "matrixdist": 60, "msm": 120, "phasedist": 60}


@cache
def installed(peer: str) -> bool:
    if peer == "phasedist":
        return importlib.util.find_spec(peer) is not None
    command = ["Rscript", "-e", f"library({peer})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def peer_fit(peer: str, frame: pd.DataFrame, m: int, seed: int = 1) -> tuple[float, float] | str:
    """Seconds and log-likelihood, or why there are none."""
    with tempfile.TemporaryDirectory() as folder:
        data, script, output = (Path(folder) / name for name in ("data.csv", "script", "fit.txt"))
        frame[["time", "cause"]].to_csv(data, index=False)
        is_r = peer in R_CALLS
        script.write_text(f"library({peer})\n{R_CALLS[peer]}{R_DRIVER}" if is_r else PHASEDIST)
        command = ["Rscript" if is_r else sys.executable, script, data, str(m), output, str(seed)]
        try:
            subprocess.run(command, capture_output=True, timeout=TIME_LIMITS[peer], check=True)
        except subprocess.CalledProcessError as failure:
            print(f"{peer} failed:\n{failure.stderr.decode(errors='replace')}", file=sys.stderr)
            return "failed"
        except subprocess.TimeoutExpired:
            return f"over {TIME_LIMITS[peer]} s"
        seconds, initial, rates, exits = np.split(np.loadtxt(output), np.cumsum([1, m, m * m]))
    parts = (initial, rates.reshape(m, m), exits.reshape(m, -1))
    return float(seconds[0]), log_likelihood_by_expm(
        *parts, frame["time"], frame["cause"].to_numpy()
    )


def contest(work: str, frame: pd.DataFrame, m: int, results: dict, target: int) -> None:
    """Print phfit's rows, and each peer's against the slower and the worse of them."""
    ours = [
        timed(partial(kind(m).fit, frame)) for kind in (phfit.CoxianFitter, phfit.CanonicalFitter)
    ]
    values = [rechecked(fit.model_, frame) for _, fit in ours]
    for (seconds, fit), value in zip(ours, values, strict=True):
        row(work, type(fit).__name__, seconds, f"{value:.3f}", "", "")
    for peer, result in results.items():
        if isinstance(result, str):
            row(work, peer, result, "", "", "")
            continue
        ratio = result[0] / max(seconds for seconds, _ in ours)
        met = ratio >= target and min(values) >= result[1] - 0.01
        goal = f"{target}: {verdict(met)}" if peer.startswith(("mapfit", "msm")) else ""
        row(work, peer, result[0], f"{result[1]:.3f}", ratio, goal)


def aalen_johansen() -> None:
    from lifelines import AalenJohansenFitter

    frame = censored_sample(FIVE_PHASES, 100_000)

    def theirs() -> list:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [AalenJohansenFitter().fit(frame["time"], frame["cause"], j) for j in (1, 2)]

    ours, fit = timed(lambda: phfit.AalenJohansenFitter().fit(frame), 5)
    seconds, fits = timed(theirs, 1)
    last = [each.cumulative_density_.iloc[-1, 0] for each in fits]
    gap = np.abs(fit.cumulative_incidence_.iloc[-1].to_numpy() - last).max()
    print(
        f"\nAalen-Johansen with errors, 100,000 rows, 2 causes: {ours:.3g} s against lifelines' "
        f"{seconds:.3g} s, {seconds / ours:.0f} times faster (30: "
        f"{verdict(seconds >= 30 * ours)}); final values differ by {gap:.0e}."
    )


def run() -> None:
    print(
        "Not installed:",
        ", ".join(peer for peer in TIME_LIMITS if not installed(peer)) or "none",
        "\n",
    )
    header("work", "fitter", "seconds", "log-likelihood", "times phfit's", "target")
    too_slow = set()
    for n, m, target in WEIBULL_TARGETS:
        frame = pd.DataFrame({"time": np.random.default_rng(n).weibull(1.5, n), "cause": 1})
        present = [
            p for p in ("mapfit", "matrixdist", "phasedist") if installed(p) and p not in too_slow
        ]
        results = {peer: peer_fit(peer, frame, m) for peer in present}
        too_slow |= {peer for peer, result in results.items() if str(result).startswith("over")}
        contest(f"Weibull, {n:,} rows, {m} phases", frame, m, results, target)
    frame, results = phfit.datasets.load_mgus2(), {}
    if installed("msm"):
        runs = [
            result
            for seed in range(5)
            if not isinstance(result := peer_fit("msm", frame, 3, seed), str)
        ]
        label = f"msm (least time and best value of the {len(runs)} of 5 starts that ended)"
        results[label] = (min(r[0] for r in runs), max(r[1] for r in runs)) if runs else "failed"
    contest("mgus2, 3 phases", frame, 3, results, 10)
    aalen_johansen()
