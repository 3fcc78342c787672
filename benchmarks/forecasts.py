"""Forecasts and life figures: how often their intervals hold, and what a large fleet costs."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import optimize, stats

import phfit
from benchmarks.common import header, processor_seconds, row

Array = np.ndarray
Fitter = Callable[[], phfit.ParametricFitter]
WEIBULL: Fitter = partial(phfit.IndependentRisksFitter, "weibull")


@dataclass(frozen=True)
class Field:
    """Units with independent Weibull modes, of which a share is expected to have failed.

    They entered service together, or evenly over time in 20 batches.
    """

    name: str
    shapes: tuple[float, ...]
    share_failed: float
    staggered: bool
    fitter: Fitter = WEIBULL

    def hazard(self, ages: Array) -> Array:
        """The cumulative hazard of all the modes."""
        return sum(np.asarray(ages) ** shape for shape in self.shapes) * self.level

    @property
    def ages(self) -> Array:
        return np.arange(1, 21) / 20 if self.staggered else np.ones(1)

    @cached_property
    def level(self) -> float:
        """The cumulative hazard of each mode at the oldest age, 1."""
        powers = sum(self.ages**shape for shape in self.shapes)
        return optimize.brentq(
            lambda x: np.mean(-np.expm1(-x * powers)) - self.share_failed, 1e-9, 1e3
        )

    def sample(self, failures: int, generator: np.random.Generator) -> pd.DataFrame:
        """A table with counts, in which each mode has failed at least twice."""
        ages, level = np.resize(self.ages, round(failures / self.share_failed)), self.level
        while True:
            draws = generator.exponential(size=(len(ages), len(self.shapes)))
            lives = (draws / level) ** (1 / np.array(self.shapes))
            cause = np.where(lives.min(axis=1) <= ages, lives.argmin(axis=1) + 1, 0)
            if np.bincount(cause, minlength=len(self.shapes) + 1)[1:].min() >= 2:
                break
        units = pd.DataFrame({"time": np.minimum(lives.min(axis=1), ages), "cause": cause})
        return units.value_counts().reset_index()


FIELDS = [
    Field("Weibull 2, one batch, 1% failed", (2.0,), 0.01, False),
    Field("Weibull 0.8, one batch, 5% failed", (0.8,), 0.05, False),
    Field("Weibull 2, staggered, 2% failed", (2.0,), 0.02, True),
    Field("Two modes, staggered, 5% failed", (1.0, 3.0), 0.05, True),
]
FLEXIBLE = [
    Field("Two modes, staggered, 5% failed: AutoFitter", (1.0, 3.0), 0.05, True, phfit.AutoFitter),
    Field("The same: CoxianFitter(3)", (1.0, 3.0), 0.05, True, partial(phfit.CoxianFitter, 3)),
]


def _fits(
    field: Field, failures: int, count: int
) -> list[tuple[pd.DataFrame, phfit.ParametricFitter]]:
    generator = np.random.default_rng(failures)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frames = [field.sample(failures, generator) for _ in range(count)]
        return [(frame, field.fitter().fit(frame, weights_col="count")) for frame in frames]


def _law_of_count(chances: Array, counts: Array) -> Array:
    """The exact distribution function of a sum of binomials, from -1 on."""
    law = np.ones(1)
    for chance, count in zip(chances, counts, strict=True):
        law = np.convolve(law, stats.binom.pmf(np.arange(count + 1), count, chance))
    return np.append(0, np.cumsum(law))


def coverage(count: int = 400, fields: list[Field] = FIELDS) -> None:
    """The chance that a 90% interval holds the survivors' failures, averaged over data sets."""
    header("Field", "Failures seen", "Expected", "Covered", "Count below", "Count above", "Plug-in")
    for field in fields:
        for failures in (10, 100):
            ages, hazard = field.ages, field.hazard
            alive = np.exp(-hazard(ages)) * failures / field.share_failed / len(ages)
            targets = (5, 20, 100) if failures == 10 else (20, 300)

            def excess(h: float, target: int, alive: Array = alive, field: Field = field) -> float:
                rise = field.hazard(field.ages + h) - field.hazard(field.ages)
                return float(alive @ -np.expm1(-rise)) - target

            horizons = [optimize.brentq(excess, 0, 1e4, (target,)) for target in targets]
            misses = np.zeros((2, len(targets), 2))
            for frame, fit in _fits(field, failures, count):
                survivors = frame[frame["cause"] == 0]
                ages = survivors["time"].to_numpy()
                laws = [
                    _law_of_count(-np.expm1(hazard(ages) - hazard(ages + h)), survivors["count"])
                    for h in horizons
                ]
                for plug_in in (False, True):
                    table = fit.forecast(horizons, plug_in=plug_in)
                    limits = table.loc[table["cause"] == "all", ["lower", "upper"]].to_numpy(int)
                    for k, (law, (lower, upper)) in enumerate(zip(laws, limits, strict=True)):
                        misses[int(plug_in), k] += law[lower], 1 - law[upper + 1]
            for target, ours, plain in zip(targets, *(misses / count), strict=True):
                shares = (1 - ours.sum(), *ours, 1 - plain.sum())
                row(field.name, failures, target, *(f"{share:.1%}" for share in shares))


LIFE_FIELDS = [
    Field("Weibull 2, staggered, 0.5% failed", (2.0,), 0.005, True),
    Field("Weibull 1, one batch, 20% failed", (1.0,), 0.2, False),
    Field("Weibull 3, all failed", (3.0,), 1 - 1e-9, False),
    Field("Two modes, staggered, 20% failed", (1.0, 3.0), 0.2, True),
]


def _true_lives(field: Field) -> Array:
    """B1, B10, the median, the mean, and the first mode's B10."""
    ages = np.geomspace(1e-8, 1e3, 200_001)
    failed = -np.expm1(-field.hazard(ages))
    survival = 1 - (failed[1:] + failed[:-1]) / 2
    first = np.cumsum(survival * np.diff(field.level * ages ** field.shapes[0]))
    mean = survival @ np.diff(ages)
    return np.array(
        [*np.interp([0.01, 0.1, 0.5], failed, ages), mean, np.interp(0.1, first, ages[1:])]
    )


def life_coverage(count: int = 400, fields: list[Field] = LIFE_FIELDS) -> None:
    """How often 95% limits hold the truth; in brackets, how often the lower one is too high."""
    header("Field", "Failures seen", "B1", "B10", "Median", "Mean", "B10 of the first mode")
    for field in fields:
        truth = _true_lives(field)
        for failures in (6, 30):
            limits = []
            for _, fit in _fits(field, failures, count):
                table = fit.life_quantiles([0.01, 0.1, 0.5])
                rows = [table[table["cause"] == "all"], fit.life_summary.iloc[:1]]
                rows.append(table[table["cause"] == 1].iloc[1:2])
                limits.append(np.vstack([each[["lower", "upper"]] for each in rows]))
            lower, upper = np.moveaxis(limits, 2, 0)
            above, below = (lower > truth).mean(axis=0), (upper < truth).mean(axis=0)
            cells = (f"{1 - a - b:.1%} ({a:.1%})" for a, b in zip(above, below, strict=True))
            row(field.name, failures, *cells)


def speed(n: int = 1_000_000) -> None:
    """A fresh fit's first forecast at three horizons, which pays for its covariance too."""
    generator = np.random.default_rng(0)
    load, ages = generator.normal(size=n), generator.uniform(0, 1000, n)
    lives = generator.weibull([1.0, 3.0], (n, 2)) * [8000, 1500] * np.exp(-0.2 * load)[:, None]
    cause = np.where(lives.min(axis=1) < ages, lives.argmin(axis=1) + 1, 0)
    units = pd.DataFrame(
        {"time": np.minimum(lives.min(axis=1), ages), "cause": cause, "load": load}
    )
    fleet = pd.DataFrame({"age": ages, "rate": generator.uniform(0.5, 2, n), "load": load})
    cases: dict[str, tuple[Fitter, str | None]] = {
        "Independent Weibulls": (WEIBULL, None),
        "CoxianFitter(3)": (partial(phfit.CoxianFitter, 3), None),
        "AutoFitter": (phfit.AutoFitter, None),
        "Independent Weibulls, a continuous covariate": (WEIBULL, "load"),
    }
    header("Model", "Fit, s", "Own survivors / fit", "Fleet with rates / fit", "Replaced too / fit")
    for name, (fitter, formula) in cases.items():
        fitter().fit(units[:2000], hazard_formula=formula).forecast(100, replace=True)  # warm-up
        fit, horizons = fitter(), [100, 200, 300]
        fitting = processor_seconds(partial(fit.fit, units, hazard_formula=formula))
        own = processor_seconds(partial(fit.forecast, horizons))
        covariance = max(own - processor_seconds(partial(fit.forecast, horizons)), 0)
        given = [
            processor_seconds(partial(fit.forecast, horizons, fleet, replace=r))
            for r in (False, True)
        ]
        row(name, fitting, own / fitting, *((each + covariance) / fitting for each in given))
