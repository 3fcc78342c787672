"""phfit beside whichever peers are installed: mapfit, matrixdist, msm, flexsurv and phasedist.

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
    real_sets,
    rechecked,
    row,
    timed,
    verdict,
)

# Each defines run(data, m), which returns the initial law, then Q and L by rows. Failure times are
# rounded up to `step`, unless that is 0.
R_CALLS = {
    "mapfit": """run <- function(d, m) {
        r <- phfit.point(ph = cf1(m), x = d$time)
        q <- diag(-r$rate); q[cbind(1:(m - 1), 2:m)] <- r$rate[-m]
        c(r$alpha, t(q), -rowSums(q)) }""",
    "matrixdist": """run <- function(d, m) {
        seen <- d$cause > 0; start <- ph(structure = "coxian", dimension = m)
        r <- fit(start, y = d$time[seen], rcen = d$time[!seen])@pars
        c(r$alpha, t(r$S), -rowSums(r$S)) }""",
    "msm": """run <- function(d, m) {
        k <- max(d$cause); n <- nrow(d); q <- matrix(0, m + k, m + k)
        for (i in 1:m)
            q[i, c(if (i < m) i + 1, m + 1:k)] <- runif(k + (i < m), 0.5, 1.5) / mean(d$time)
        long <- data.frame(id = rep(1:n, each = 2), time = c(rbind(0, d$time)),
                           state = c(rbind(1, ifelse(d$cause == 0, 99, m + d$cause))))
        late <- which(step > 0 & d$cause > 0 & d$time > step)
        working <- data.frame(id = late, time = d$time[late] - step, state = rep(99, length(late)))
        long <- rbind(long, working); long <- long[order(long$id, long$time), ]
        r <- msm(state ~ time, subject = id, data = long, qmatrix = q,
                 deathexact = if (step) FALSE else m + 1:k,
                 censor = 99, censor.states = 1:m, use.deriv = FALSE, hessian = FALSE,
                 control = list(fnscale = n))
        q <- unclass(qmatrix.msm(r, ci = "none"))
        c(1, rep(0, m - 1), t(q[1:m, 1:m]), t(q[1:m, m + 1:k])) }""",
}
R_DRIVER = """
a <- commandArgs(TRUE); d <- read.csv(a[1]); m <- as.integer(a[2]); set.seed(as.integer(a[4]))
step <- as.numeric(a[5])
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
FLEXSURV = """
library(flexsurv); a <- commandArgs(TRUE)
run <- function(d) for (j in setdiff(unique(d$cause), 0)) {
    d$t <- d$time - 0.5 * (d$cause > 0); d$event <- d$cause == j
    for (k in 0:5) try(AIC(flexsurvspline(Surv(t, event) ~ 1, data = d, k = k)), silent = TRUE) }
run(head(read.csv(a[1]), 60))
for (path in a) cat(system.time(run(read.csv(path)))[3], "\\n")
"""
WEIBULL_WORK = [(1000, 5), (1000, 10), (10_000, 5), (10_000, 10), (100_000, 5)]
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


def peer_fit(
    peer: str, frame: pd.DataFrame, m: int, step: float = 0, seed: int = 1
) -> tuple[float, float] | str:
    """Seconds and log-likelihood, or why there are none."""
    with tempfile.TemporaryDirectory() as folder:
        data, script, output = (Path(folder) / name for name in ("data.csv", "script", "fit.txt"))
        frame[["time", "cause"]].to_csv(data, index=False)
        is_r = peer in R_CALLS
        script.write_text(f"library({peer})\n{R_CALLS[peer]}{R_DRIVER}" if is_r else PHASEDIST)
        command = [
            "Rscript" if is_r else sys.executable,
            script,
            data,
            str(m),
            output,
            str(seed),
            str(step),
        ]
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
        *parts, frame["time"], frame["cause"].to_numpy(), step=step
    )


def _best_of_starts(frame: pd.DataFrame, m: int, step: float) -> tuple[float, float] | str:
    """msm's least time and best value over three random starts, since some fail."""
    runs = [peer_fit("msm", frame, m, step, seed) for seed in range(3)]
    ended = [run for run in runs if not isinstance(run, str)]
    return (min(r[0] for r in ended), max(r[1] for r in ended)) if ended else runs[0]


def contest(work: str, frame: pd.DataFrame, m: int, peers: list[str], step: float = 0) -> list[str]:
    """Print each peer against the slower and the worse EM fitter. Return those that ended."""
    fitters = phfit.CoxianFitter(m), phfit.CanonicalFitter(m)
    ours = [timed(partial(each.fit, frame, resolution=step or None), 5) for each in fitters]
    seconds = max(taken for taken, _ in ours)
    value = f"{min(rechecked(fit.model_, frame, step) for _, fit in ours):.3f}"
    ended = []
    for peer in filter(installed, peers):
        result = _best_of_starts(frame, m, step) if peer == "msm" else peer_fit(peer, frame, m)
        if isinstance(result, str):
            row(work, m, peer, result, seconds, "", "", value)
        else:
            ended.append(peer)
            row(work, m, peer, result[0], seconds, result[0] / seconds, f"{result[1]:.3f}", value)
    return ended


def _header() -> None:
    print("Not installed:", ", ".join(p for p in TIME_LIMITS if not installed(p)) or "none", "\n")
    times, values = ("peer, s", "phfit, s", "times faster"), ("peer's log-likelihood", "phfit's")
    header("data", "phases", "peer", *times, *values)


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


def exact_times() -> None:
    """One cause and no censoring. A peer that passes its time limit gets no larger work."""
    _header()
    peers = ["mapfit", "matrixdist", "phasedist"]
    for n, m in WEIBULL_WORK:
        frame = pd.DataFrame({"time": np.random.default_rng(n).weibull(1.5, n), "cause": 1})
        peers = contest(f"Weibull(1.5), {n:,} rows", frame, m, peers)


def incomplete_data() -> None:
    """Censoring, two causes and rounding, against the peers that can take them."""
    _header()
    frame, mgus2 = censored_sample(FIVE_PHASES, 1000), phfit.datasets.load_mgus2()
    one_cause = frame.assign(cause=frame["cause"].clip(upper=1))
    contest("censored, 1,000 rows", one_cause, 3, ["matrixdist", "msm"])
    contest("mgus2: censored, two causes", mgus2, 3, ["msm"])
    contest("mgus2, as rounded to months", mgus2, 3, ["msm"], step=1)
    aalen_johansen()


def splines() -> None:
    """AutoFitter against flexsurv's choice among 0 to 5 knots for each cause, on the real sets."""
    if not installed("flexsurv"):
        print("Skipped: flexsurv is not installed.")
    elif frames := real_sets():
        with tempfile.TemporaryDirectory() as folder:
            (script := Path(folder, "script")).write_text(FLEXSURV)
            paths = [Path(folder, f"{name}.csv") for name in frames]
            for frame, path in zip(frames.values(), paths, strict=True):
                frame.to_csv(path, index=False)
            done = subprocess.run(["Rscript", script, *paths], capture_output=True, check=True)
        theirs = np.array(done.stdout.split(), float)
        fit = partial(phfit.AutoFitter().fit, resolution=1)
        ours = np.array([timed(partial(fit, frame))[0] for frame in frames.values()])
        header(
            "median flexsurv, s", "median AutoFitter, s", "times faster: least", "median", "most"
        )
        row(np.median(theirs), np.median(ours), *np.quantile(theirs / ours, [0, 0.5, 1]))
