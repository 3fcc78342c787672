"""Fine-Gray beside cmprsk, the coverage of its bands, and the level and power of calibration."""

import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

import phfit
from benchmarks.common import censor, header, peak_bytes, processor_seconds, row, verdict
from phfit.data.options import DataOptions
from phfit.data.tables import observe
from phfit.validation.calibration import calibrated

EFFECTS = pd.Series([0.5, -0.5, 0.3, 0.0, 0.2], ["x1", "x2", "x3", "x4", "x5"])
FORMULA = " + ".join(EFFECTS.index)
_CRR = """
d <- read.csv(commandArgs(TRUE)[1])
took <- system.time(fit <- cmprsk::crr(d$time, d$cause, as.matrix(d[paste0("x", 1:5)])))
cat(format(c(took[1] + took[2], fit$coef, sqrt(diag(fit$var))), digits = 12))
"""


def true_incidence(units: pd.DataFrame, time: float) -> np.ndarray:
    return 1 - (1 + 0.3 * np.expm1(-time)) ** np.exp(units[EFFECTS.index] @ EFFECTS).to_numpy()


def sample(n: int, seed: int = 0, in_cluster: int = 1, by_risk: float = 0) -> pd.DataFrame:
    """Units with `true_incidence`, alike in a cluster, and censored sooner ``by_risk``."""
    generator, site = np.random.default_rng(seed), np.arange(n) // in_cluster
    units = pd.DataFrame(generator.normal(size=(n, 5)), columns=EFFECTS.index)
    linear = (units @ EFFECTS).to_numpy()
    draw = ndtr(0.6 * generator.normal(size=n)[site] + 0.8 * generator.normal(size=n))
    is_first = draw < true_incidence(units, np.inf)
    share = (1 - (1 - draw) ** np.exp(-linear)) / 0.3
    time = np.where(is_first, -np.log1p(-share * is_first), generator.exponential(size=n))
    units = units.assign(time=time, cause=2 - is_first, site=site)
    return censor(units, generator.exponential(2.5, n) * np.exp(-by_risk * linear))


def _fit(units: pd.DataFrame, **keywords: object) -> phfit.FineGrayFitter:
    return phfit.FineGrayFitter(1).fit(units, hazard_formula=FORMULA, **keywords)


def against_cmprsk() -> None:
    """Processor time for 8,000 rows and five covariates, errors included."""
    if shutil.which("Rscript") is None:
        return print("Skipped: this needs R with cmprsk.")
    table = _fit(units := sample(8000)).summary
    ours = np.median([processor_seconds(partial(_fit, units)) for _ in range(5)])
    with tempfile.TemporaryDirectory() as folder:
        units.to_csv(path := Path(folder) / "units.csv", index=False)
        printed = subprocess.check_output(["Rscript", "-e", _CRR, path], text=True)
    theirs, *values = map(float, printed.split())
    gap = np.abs(np.append(table["estimate"], table["se"]) - values).max()
    header("crr, seconds", "phfit, seconds", "Ratio", "At least 500", "Largest difference")
    row(theirs, ours, f"{theirs / ours:,.0f}", verdict(theirs >= 500 * ours), gap)


def rows() -> None:
    """A fit from the table with its errors, and then one unit's band at 100 times."""
    _fit(sample(500))
    header("Rows", "Fit, seconds", "Band, seconds", "Peak MB of the fit")
    for n in (10_000, 100_000, 1_000_000):
        units, fitter = sample(n), phfit.FineGrayFitter(1)
        fit = partial(fitter.fit, units, hazard_formula=FORMULA)
        band = partial(fitter.confidence_bands, np.linspace(0, 3, 100), units[:1])
        row(f"{n:,}", *map(processor_seconds, (fit, band)), round(peak_bytes(fit) / 1e6))


def coverage(count: int = 250) -> None:
    """The percent of 95% limits that hold the truth: the least and the most over the targets."""
    new = pd.DataFrame([[0.0] * 5, [1, -1, 0, 1, 0], [-1, 1, 0, 0, 0]], columns=EFFECTS.index)
    times, grid = [0.1, 0.5, 1, 2], np.linspace(0, 2, 401)
    incidence = np.array([true_incidence(new, time) for time in times]).T.ravel()
    lost = np.trapezoid([true_incidence(new, time) for time in grid], grid, axis=0)

    def surveyed(seed: int) -> pd.DataFrame:
        units = sample(1500, seed)
        weight = np.where(units["cause"] == 1, 1, 2 + (units["x1"] > 0))
        return units.assign(w=weight)[np.random.default_rng([seed, 1]).random(1500) < 1 / weight]

    designs = {
        "200 units": (partial(sample, 200), {}),
        "1,000 units": (partial(sample, 1000), {}),
        "100 clusters of 10": (partial(sample, 1000, in_cluster=10), {"cluster_col": "site"}),
        "A weighted survey": (surveyed, {"weights_col": "w", "robust": True}),
    }
    header("Sample", "Effects", "Incidences", "Time lost")
    for name, (draw, keywords) in designs.items():
        held: list[list[np.ndarray]] = [[], [], []]
        for fit in (_fit(draw(seed), **keywords) for seed in range(count)):
            areas = fit.confidence_bands([2], new, kind="time_lost")
            tables = fit.summary, fit.confidence_bands(times, new), areas
            for found, table, truth in zip(held, tables, (EFFECTS, incidence, lost), strict=True):
                found.append(
                    (table["lower"] <= np.array(truth)) & (np.array(truth) <= table["upper"])
                )
        rates = [100 * np.mean(each, axis=0) for each in held]
        row(name, *(f"{x.mean():.1f} ({x.min():.1f} to {x.max():.1f})" for x in rates))


def calibration(count: int = 300) -> None:
    """Percents of samples in which limits hold the truth, and in which the test rejects at 5%."""
    studies = {
        "True, 200 units": (200, {}, 1.0, 0, 1),
        "True, 1,000 units": (1000, {}, 1.0, 0, 1),
        "True, 1,000 units, early horizon": (1000, {}, 0.1, 0, 1),
        "True, 100 clusters of 10": (1000, {"in_cluster": 10}, 1.0, 0, 1),
        "True, 3,000 units, censored by risk": (3000, {"by_risk": 0.7}, 1.0, 0, 1),
        "Log odds 0.4 too high, 1,000 units": (1000, {}, 1.0, 0.4, 1),
        "Log odds 1.5 times too spread, 1,000 units": (1000, {}, 1.0, 0.7, 1.5),
    }
    header("Model", "Band holds", "Ratio holds", "Slope holds", "Rejected", "Warned")
    for name, (n, design, time, shift, stretch) in studies.items():
        results, options = [], DataOptions(cluster_col="site" if "in_cluster" in design else None)
        population = true_incidence(sample(200_000, count), time)
        ratio = population.mean() / expit(shift + stretch * logit(population)).mean()
        for units in (sample(n, seed, **design) for seed in range(count)):
            risk = expit(shift + stretch * logit(true_incidence(units, time)))
            found = calibrated(observe(units, options), risk, 0, time)
            curve, limits = found.curve, found.summary
            truth = expit((logit(curve["predicted"]) - shift) / stretch)
            results.append(
                [
                    truth.between(curve["lower"], curve["upper"]).mean(),
                    limits["lower"]["ratio"] <= ratio <= limits["upper"]["ratio"],
                    limits["lower"]["slope"] <= 1 / stretch <= limits["upper"]["slope"],
                    found.p_value < 0.05,
                    bool(found.warnings),
                ]
            )
        row(name, *(f"{100 * rate:.1f}" for rate in np.mean(results, axis=0)))


def cross_validated_calibration(count: int = 40) -> None:
    """How often ``cv=5`` rejects a model of the right form, and one with 30 columns of noise."""
    header("Model, 500 units", "Mean slope", "Rejected")
    for name, width in (("The right form", 0), ("With 30 columns of noise", 30)):
        results = []
        for seed in range(count):
            noise = np.random.default_rng([seed, 1]).normal(size=(500, width))
            units = sample(500, seed).drop(columns="site").join(pd.DataFrame(noise).add_prefix("z"))
            with warnings.catch_warnings(action="ignore"):  # of too few events for the columns
                fit = phfit.FineGrayFitter(1).fit(units, hazard_formula=".")
                found = phfit.calibration(fit, units, 1.0, cv=5)
            results.append([found.summary["estimate"]["slope"], 100 * (found.p_value < 0.05)])
        row(name, *np.mean(results, axis=0))
