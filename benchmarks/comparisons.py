"""Simulation studies of hazard ratios, contrasts, Gray's test and the check of proportionality."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

import phfit
from benchmarks.common import censor, header, near_95_percent, percents, replicated, row
from phfit import ParametricFitter
from phfit._types import Array

UNITS, HORIZON = 400, 1.0
LOG_RATIOS = np.array([[0.5, -0.4], [0.7, 0.3]])  # of the treatment z and of x, by cause
_GRID = np.append(0, np.geomspace(1e-7, 4, 4000))


@cache
def _baseline(name: str) -> Array:
    """The cumulative hazards on the grid, by cause, from formulas of their own."""
    if name == "Weibull":
        return np.column_stack([0.4 * _GRID**1.4, 0.5 * _GRID**0.8])
    # Two phases: the first is left at the rate 3, half of the time for the second.
    first, second = np.exp(-3 * _GRID), 0.6 * (np.exp(-0.5 * _GRID) - np.exp(-3 * _GRID))
    rates = (np.outer(first, [1.1, 0.4]) + np.outer(second, [0.2, 0.3])) / (first + second)[:, None]
    gains = np.diff(_GRID)[:, None] * (rates[1:] + rates[:-1]) / 2
    return np.vstack([np.zeros(2), np.cumsum(gains, axis=0)])


def _failures(name: str, x: Array, switch: Array, generator: np.random.Generator) -> pd.DataFrame:
    """By inversion, for units whose treatment starts at ``switch``."""
    latent = []
    for hazard, (of_z, of_x) in zip(_baseline(name).T, LOG_RATIOS.T, strict=True):
        target = generator.exponential(size=len(x)) / np.exp(of_x * x)
        untreated = np.minimum(np.interp(switch, _GRID, hazard), target)
        latent.append(np.interp(untreated + (target - untreated) / np.exp(of_z), hazard, _GRID))
    return pd.DataFrame({"time": np.min(latent, axis=0), "cause": np.argmin(latent, axis=0) + 1})


def sample(name: str, changing: bool, seed: int) -> pd.DataFrame:
    """Censored (start, time] rows. Units with a high x are treated more often, or sooner."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=UNITS)
    switch = np.where(generator.logistic(size=UNITS) < x, 0, np.inf)
    if changing:
        switch = generator.exponential(0.5 * np.exp(-x / 2))
    units = censor(_failures(name, x, switch, generator), generator.uniform(0, 3.9, UNITS))
    units = units.assign(id=units.index, x=x)
    before = censor(units, switch).assign(start=0.0, z=0)[switch > 0]
    after = units.assign(start=switch, z=1)[switch < units["time"]]
    return pd.concat([before, after], ignore_index=True)


@cache
def true_contrasts(name: str) -> Array:
    """Differences and then ratios by cause, in incidence and then in time lost, by quadrature."""
    nodes, weights = hermegauss(30)
    times = np.append(_GRID[_GRID < HORIZON], HORIZON)
    baseline = np.column_stack([np.interp(times, _GRID, each) for each in _baseline(name).T])
    means = []
    for z in (0, 1):
        hazard = np.exp(z * LOG_RATIOS[0] + np.outer(nodes, LOG_RATIOS[1]))[:, None] * baseline
        rise = np.diff(hazard, axis=1)
        lost = -np.diff(np.exp(-hazard.sum(axis=2, keepdims=True)), axis=1)
        gains = np.average(lost * rise / rise.sum(axis=2, keepdims=True), 0, weights)
        means.append([gains.sum(axis=0), (HORIZON - (times[1:] + times[:-1]) / 2) @ gains])
    untreated, treated = np.array(means)
    return np.hstack([treated - untreated, treated / untreated]).ravel()


def _fitted(fitter: ParametricFitter, frame: pd.DataFrame, **keywords: object) -> ParametricFitter:
    if frame["start"].any():
        keywords |= {"entry_col": "start", "id_col": "id"}
    return fitter.fit(frame, hazard_formula="z + x", **keywords)


def _covered(name: str, changing: bool, fitter: ParametricFitter, seed: int) -> Array:
    fit = _fitted(fitter, sample(name, changing, seed))
    ratios = fit.summary.loc[[f"hazard[{term}, {cause}]" for term in "zx" for cause in (1, 2)]]
    kinds = ("cumulative_incidence", "time_lost")
    limits = pd.concat([ratios, *(fit.contrast("z", [0, 1], HORIZON, kind) for kind in kinds)])
    truth = np.append(LOG_RATIOS, true_contrasts(name))
    return ((limits["lower"] <= truth) & (truth <= limits["upper"])).to_numpy()


def _rates(task: Callable[[int], Array], count: int, study: int) -> Array:
    return replicated(task, range(10_000 * study, 10_000 * study + count)).mean(axis=0)


def _coverage(name: str, fitter: ParametricFitter, count: int, study: int) -> None:
    print(
        f"Coverage of 95% intervals, in percent: {type(fitter).__name__} on {count:,} samples of "
        f"{UNITS} units with {name} hazards. Ratios are of the treatment and then of a confounder, "
        "and contrasts are differences and then ratios, each for two causes.\n"
    )
    header("treatment", "hazard ratios", "incidence", "time lost", "mean", "92 to 98")
    for changing in (False, True):
        rates = _rates(partial(_covered, name, changing, fitter), count, 2 * study + changing)
        cells = map(percents, rates.reshape(3, -1))
        row("changing" if changing else "fixed", *cells, 100 * rates.mean(), near_95_percent(rates))


def weibull_intervals(count: int = 400) -> None:
    _coverage("Weibull", phfit.IndependentRisksFitter(progress=False), count, 0)


def coxian_intervals(count: int = 400) -> None:
    _coverage("Coxian", phfit.CoxianFitter(2, n_jobs=1, progress=False), count, 1)


def automatic_intervals(count: int = 400) -> None:
    _coverage("Coxian", phfit.AutoFitter(n_jobs=1, progress=False), count, 2)


def _drifting(seed: int) -> pd.DataFrame:
    """The treatment's hazard ratio for cause 1 grows as the square root of time."""
    frame, generator = sample("Weibull", False, seed), np.random.default_rng([seed, 1])
    risks = np.exp(np.outer(frame["x"], LOG_RATIOS[1])) * [0.4, 0.5]
    shapes = np.column_stack([1 + frame["z"] / 2, np.ones(UNITS)])
    latent = (generator.exponential(size=(UNITS, 2)) / risks) ** (1 / shapes)
    frame = frame.assign(time=latent.min(axis=1), cause=latent.argmin(axis=1) + 1)
    return censor(frame, generator.uniform(0, 3.9, UNITS))


def _rounded(seed: int) -> pd.DataFrame:
    frame = sample("Coxian", False, seed)
    return frame.assign(time=np.ceil(frame["time"] * 10))


def _copied(seed: int) -> pd.DataFrame:
    """Clusters of two units that are exactly alike."""
    return pd.concat([sample("Weibull", False, seed)] * 2, ignore_index=True)


def _rejected(draw: Callable[[int], pd.DataFrame], keywords: dict[str, object], seed: int) -> Array:
    fit = _fitted(phfit.IndependentRisksFitter("exponential"), draw(seed), **keywords)
    return fit.check_proportionality()["p_value"].to_numpy() < 0.05


def proportionality(count: int = 500) -> None:
    print(
        f"Rejections at 5%, in percent, for two causes: {count:,} samples of {UNITS} units. The "
        "fitted baseline is exponential, which is wrong.\n"
    )
    header("hazards", "treatment", "confounder", "both")
    studies: dict[str, tuple[Callable[[int], pd.DataFrame], dict[str, object]]] = {
        "proportional": (partial(sample, "Weibull", False), {}),
        "proportional, changing treatment": (partial(sample, "Weibull", True), {}),
        "proportional, times rounded coarsely": (_rounded, {"resolution": 1}),
        "proportional, each unit twice in a cluster": (_copied, {"cluster_col": "id"}),
        "the treatment's ratio for cause 1 grows as the root of time": (_drifting, {}),
    }
    for k, (name, (draw, keywords)) in enumerate(studies.items()):
        rates = _rates(partial(_rejected, draw, keywords), count, 10 + k)
        row(name, *map(percents, rates.reshape(3, -1)))


def _groups_differ(seed: int) -> Array:
    frame = sample("Weibull", False, seed)
    group = np.random.default_rng([seed, 1]).integers(3, size=UNITS)
    frame = censor(frame.assign(group=group), np.where(group == 0, 1.5, np.inf))
    fit = phfit.AalenJohansenFitter().fit(frame)
    kinds = ("cumulative_incidence", "time_lost")
    tests = [fit.contrast("group", [0, 1], HORIZON, kind) for kind in kinds]
    return pd.concat([phfit.gray_test(frame, "group"), *tests])["p_value"].to_numpy() < 0.05


def groups(count: int = 1000) -> None:
    print(
        f"Rejections at 5%, in percent: {count:,} samples of {UNITS} units, in three groups that "
        "differ only in their censoring.\n"
    )
    header("Gray's test", "Aalen-Johansen contrast in incidence", "in time lost")
    row(*map(percents, np.split(_rates(_groups_differ, count, 20), [2, 6])))
