"""Smooth, changing and random effects: their bands and tests in simulation, and their cost."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import phfit
from benchmarks.common import header, peak_bytes, processor_seconds, replicated, row, verdict

REPLICATES = 200
TIMES = np.linspace(0.1, 1.9, 10)
CURVES = {
    "line": lambda x: 0.4 * x,
    "bowl": lambda x: 0.2 * x**2,
    "wave": lambda x: 0.5 * np.sin(2 * x),
}
CHANGES = {
    "constant": lambda t: 0.5 + 0 * t,
    "fading": lambda t: np.exp(-1.5 * t),
    "hump": lambda t: 0.7 * np.sin(np.pi * t / 2) - 0.2,
}
BAM = """
suppressMessages({library(mgcv); library(survival)})
a <- commandArgs(TRUE); d <- read.csv(a[1]); d$site <- factor(d$site)
seconds <- system.time({
    cuts <- quantile(d$time[d$cause > 0], 1:9 / 10)
    rows <- survSplit(Surv(time, cause) ~ ., d, cut = cuts, episode = "period")
    rows$middle <- (c(0, cuts) + c(cuts, max(d$time)))[rows$period] / 2
    fit <- bam(cause ~ s(middle, bs = "cr", k = 8) + s(x, bs = "cr") + arm + s(site, bs = "re"),
               poisson, rows, offset = log(time - tstart), discrete = TRUE)})
cat(seconds[1] + seconds[2], coef(fit)["arm"], 1 / sqrt(fit$sp[3] / fit$smooth[[3]]$S.scale))
"""


def simulated(log_ratio, n: int, generator: np.random.Generator) -> pd.DataFrame:
    """Weibull lives whose log hazard ratio is a function of time, by unit; censored by time 3."""
    edges = np.linspace(0, 3, 301)
    hazards = 0.7 * np.diff(edges**1.3) * np.exp(log_ratio((edges[1:] + edges[:-1]) / 2))
    passed = np.pad(np.cumsum(np.broadcast_to(hazards, (n, 300)), axis=1), ((0, 0), (1, 0)))
    life = np.array(
        [
            np.interp(x, own, edges)
            for x, own in zip(generator.exponential(size=n), passed, strict=True)
        ]
    )
    end = generator.uniform(1, 3, n)
    return pd.DataFrame({"time": np.minimum(life, end), "cause": (life < end).astype(int)})


def _replicate(curve: str, change: str, n: int, seed: int) -> list[float]:
    generator = np.random.default_rng([n, seed])
    x, noise, other = generator.uniform(-2, 2, (3, n))
    arm, site = generator.integers(0, 2, n), generator.integers(0, 25, n)
    smooth, changing = CURVES[curve], CHANGES[change]
    frame = simulated(lambda t: smooth(x)[:, None] + arm[:, None] * changing(t), n, generator)
    frame = frame.assign(x=x, arm=arm, noise=noise, other=other, site=site)
    formula = "s(x) + tv(arm) + s(noise) + tv(other) + re(site)"
    fit = phfit.AutoFitter().fit(frame, hazard_formula=formula)
    table = fit.hazard_ratios(TIMES)
    of_x, of_arm = (table[table["term"] == term] for term in ("s(x)", "tv(arm)"))
    truths = smooth(of_x["value"].astype(float)) - smooth(x).mean(), changing(of_arm["time"])
    covers = [
        float(np.exp(truth).between(own["lower"], own["upper"]).mean())
        for truth, own in zip(truths, (of_x, of_arm), strict=True)
    ]
    nulls = [f"hazard[{term}, 1]" for term in ("s(noise)", "tv(other)", "re(site)")]
    return [*covers, *(fit.summary.loc[nulls, "p"] < 0.05)]


def coverage() -> None:
    header("curve, change", "rows", "s covers", "tv covers", "null s", "null tv", "null re", "")
    for curve, change, n in zip([*CURVES] * 2, [*CHANGES] * 2, [300] * 3 + [2000] * 3, strict=True):
        rates = replicated(partial(_replicate, curve, change, n), range(REPLICATES)).mean(axis=0)
        met = ((rates[:2] >= 0.92) & (rates[:2] <= 0.98)).all() and (rates[2:] <= 0.08).all()
        row(f"{curve}, {change}", n, *(f"{rate:.1%}" for rate in rates), verdict(met))


def many_groups() -> None:
    """A thousand groups on 100,000 rows, beside mgcv's bam on the rows split into ten periods."""
    generator, n = np.random.default_rng(0), 100_000
    x, arm, site = (
        generator.normal(size=n),
        generator.integers(0, 2, n),
        generator.integers(0, 1000, n),
    )
    logs = 0.5 * np.sin(x) + 0.4 * arm + generator.normal(0, 0.5, 1000)[site]
    life, end = (
        (generator.exponential(size=n) / np.exp(logs)) ** (1 / 1.3),
        generator.uniform(0, 3, n),
    )
    frame = pd.DataFrame(
        {
            "time": np.minimum(life, end),
            "cause": (life < end).astype(int),
            "x": x,
            "arm": arm,
            "site": site,
        }
    )
    fitter = phfit.AutoFitter()
    fit = partial(fitter.fit, frame, hazard_formula="s(x) + arm + re(site)")
    fitter.fit(frame[:2000], hazard_formula="s(x)")
    seconds, peak = processor_seconds(fit), peak_bytes(fit)
    header("fitter", "seconds", "effect (0.4)", "deviation (0.5)", "peak GB")
    row(
        "phfit", seconds, *fitter.summary["estimate"][["hazard[arm, 1]", "sd[site, 1]"]], peak / 1e9
    )
    if shutil.which("Rscript") is None:
        return print("Skipped: bam needs R with mgcv and survival.")
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(data := Path(folder, "rows.csv"), index=False)
        (script := Path(folder, "bam.R")).write_text(BAM)
        theirs = subprocess.check_output(["Rscript", script, data], text=True).split()
    row("bam", *map(float, theirs), "")
    ratio = float(theirs[0]) / seconds
    print(f"\nbam takes {ratio:.0f} times as long: {verdict(ratio >= 5)}.")
