"""Observed stays: growth with the rows, the fit to real data, and the bands' coverage."""

import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import weibull_min

import phfit
from benchmarks.common import (
    SHARED,
    header,
    near_95_percent,
    peak_bytes,
    percents,
    processor_seconds,
    row,
)

STOPS = {"duration_col": "stop", "entry_col": "start"}
KINDS = ("state_probabilities", "time_in_state", "visits", "first_passage")
# Each move's chance (where the clock is reset), Weibull shape and scale.
MOVES = {
    ("well", "ill"): (0.75, 1.6, 5),
    ("well", "dead"): (0.25, 0.8, 12),
    ("ill", "well"): (0.6, 1.3, 4),
    ("ill", "dead"): (0.4, 0.7, 8),
}
_SURVFIT = """
library(survival); d <- read.csv(commandArgs(TRUE)[1])
d$cause <- factor(d$cause, c("censored", "dead", "ill", "well"))
cat(sum(system.time(survfit(Surv(start, stop, cause) ~ 1, d, id = id, istate = from_state))[1:2]))
"""


def _running_paths(n, generator, until):
    """Whole paths whose hazards are those of the Weibull laws, on a clock that runs on."""
    units, now, parts = np.arange(n), np.zeros(n), []
    state = np.where(generator.random(n) < 0.8, "well", "ill")
    while len(units):
        stop, cause = np.full(len(units), float(until)), np.full(len(units), "censored")
        for (source, target), (_, shape, scale) in MOVES.items():
            time = scale * ((now / scale) ** shape + generator.exponential(size=len(now))) ** (
                1 / shape
            )
            is_first = (state == source) & (time < stop)
            stop[is_first], cause[is_first] = time[is_first], target
        parts.append(
            pd.DataFrame(
                {"id": units, "from_state": state, "start": now, "stop": stop, "cause": cause}
            )
        )
        going = np.isin(cause, ["well", "ill"])
        units, now, state = units[going], stop[going], cause[going]
    return pd.concat(parts, ignore_index=True)


def simulate(n, seed, clock="reset", follow_up=(4, 20)):
    """Start and stop rows of illness with recovery, censored at random."""
    generator = np.random.default_rng(seed)
    if clock == "reset":
        laws = {move: (p, weibull_min(k, scale=scale)) for move, (p, k, scale) in MOVES.items()}
        model = phfit.SemiMarkov({"well": 0.8, "ill": 0.2}, laws)
        table = model.sample_paths(n, follow_up[1], generator)
        table["stop"] = table["start"] + table.pop("time")
    else:
        table = _running_paths(n, generator, follow_up[1])
    end = generator.uniform(*follow_up, n)[table["id"]]
    cause = table["cause"].where(table["stop"] < end, "censored")
    return table.assign(stop=np.minimum(table["stop"], end), cause=cause)[table["start"] < end]


def _survfit_seconds(table):
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "stays.csv"), index=False)
        done = subprocess.run(["Rscript", "-e", _SURVFIT, path], capture_output=True, check=True)
    return float(done.stdout)


def growth():
    """Aalen-Johansen with its errors at every move, and a smoothed fit with one prediction."""

    def steps(table):
        fit = phfit.AalenJohansenFitter().fit_paths(table, **STOPS)
        return fit.confidence_bands([5], kind="state_probabilities")

    def smoothed(table):
        return phfit.AutoFitter().fit_paths(table, **STOPS).predict_state_probabilities([5])

    steps(simulate(200, 0)), smoothed(simulate(200, 0))
    header("Stays", "Aalen-Johansen, s", "Bytes a stay", "survfit, s", "AutoFitter, s")
    for n in (4000, 40_000, 400_000):
        table = simulate(n, 0)
        peer = _survfit_seconds(table) if n < 10_000 and shutil.which("Rscript") else ""
        own, auto = (processor_seconds(partial(each, table)) for each in (steps, smoothed))
        row(f"{len(table):,}", own, peak_bytes(partial(steps, table)) // len(table), peer, auto)


def real_data():
    """The largest gap from Aalen-Johansen's chances, over every day of five years."""
    if not SHARED.is_dir():
        print("Skipped: this needs the shared folder beside the checkout.")
        return
    header("Data", "Automatic, reset", "Automatic, forward", "Semi-Markov Weibull")
    days, names = np.arange(1826), {"event_col": "to", "from_col": "from"} | STOPS
    for path in sorted((SHARED / "data" / "histories").glob("stays_*.csv")):
        with warnings.catch_warnings(action="ignore", category=phfit.DataWarning):
            fits = [
                fitter.fit_paths(pd.read_csv(path), **names, **keywords)
                for fitter, keywords in (
                    (phfit.AalenJohansenFitter(), {}),
                    (phfit.AutoFitter(), {}),
                    (phfit.AutoFitter(), {"clock": "forward"}),
                    (phfit.SemiMarkovFitter(), {}),
                )
            ]
        steps, *curves = (fit.predict_state_probabilities(days).to_numpy() for fit in fits)
        row(path.stem, *(float(np.abs(each - steps).max()) for each in curves))


def _truth(paths, kind, times, start=None, given_survival_to=0):
    """The mean over whole paths, by state and time."""
    since, found = given_survival_to, []
    dead = paths[paths["cause"] == "dead"]
    dead = dead.assign(from_state="dead", start=dead["stop"], stop=np.inf, cause="censored")
    paths = pd.concat([paths, dead], ignore_index=True)
    if start is not None:
        is_there = (
            (paths["from_state"] == start) & (paths["start"] <= since) & (since < paths["stop"])
        )
        paths = paths[paths["id"].isin(paths["id"][is_there])]
    for state in ("dead", "ill", "well"):
        inside, entries = paths[paths["from_state"] == state], paths[paths["cause"] == state]
        for time in times:
            if kind == "state_probabilities":
                found.append(((inside["start"] <= time) & (time < inside["stop"])).sum())
            elif kind == "time_in_state":
                found.append(
                    (inside["stop"].clip(since, time) - inside["start"].clip(since, time)).sum()
                )
            else:
                ids = entries["id"][entries["stop"].between(since, time, "right")]
                found.append(len(ids) if kind == "visits" else ids.nunique())
    return np.array(found) / paths["id"].nunique()


_LATER = ("state_probabilities", {"start": "ill", "given_survival_to": 2})
_ALL = [*((kind, {}) for kind in KINDS), _LATER]
DESIGNS = {
    "Aalen-Johansen, Markov": (phfit.AalenJohansenFitter(), "forward", _ALL, 600),
    "Aalen-Johansen, semi-Markov": (phfit.AalenJohansenFitter(), "reset", _ALL[:3], 600),
    "Weibull, reset": (phfit.SemiMarkovFitter(), "reset", _ALL, 200),
    "Weibull, forward": (phfit.IndependentRisksFitter(), "forward", _ALL, 200),
    "Automatic, reset": (phfit.AutoFitter(), "reset", _ALL[:1], 80),
    "Automatic, forward": (phfit.AutoFitter(), "forward", _ALL[:1], 80),
}


def coverage(names=tuple(DESIGNS), times=(4, 10)):
    """How often 95% limits hold the truth, over three states and two times, with 300 units."""
    header("Fit", "Samples", "Curve", "Coverage, %", "Least and most", "92% to 98%")
    for name in names:
        fitter, clock, questions, count = DESIGNS[name]
        paths, hits = simulate(400_000, 10**6, clock, (11, 11)), []
        truths = [_truth(paths, kind, times, **given) for kind, given in questions]
        keywords = STOPS | ({"clock": clock} if isinstance(fitter, phfit.ParametricFitter) else {})
        for seed in range(count):
            with warnings.catch_warnings(action="ignore"):  # a doubtful fit counts too
                fit = fitter.fit_paths(simulate(300, seed, clock), **keywords)
                bands = [fit.confidence_bands(times, kind=k, **given) for k, given in questions]
            hits.append(
                [(x["lower"] <= y) & (y <= x["upper"]) for x, y in zip(bands, truths, strict=True)]
            )
        for (kind, given), rates in zip(questions, np.mean(hits, axis=0), strict=True):
            mean, ends = rates.mean(keepdims=True), np.array([rates.min(), rates.max()])
            curve = kind + ", from a later time" * bool(given)
            row(name, count, curve, percents(mean), percents(ends), near_95_percent(mean))


if __name__ == "__main__":
    growth()
    real_data()
    coverage()
