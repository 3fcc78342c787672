"""How well `AutoFitter` predicts: on held-out rows of real data, and against simulated truths."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import expon, lognorm, weibull_min

import phfit
from benchmarks.common import (
    FIVE_PHASES,
    SHARED,
    band_covers,
    censor,
    censored_sample,
    header,
    near_95_percent,
    percents,
    processor_seconds,
    real_sets,
    replicated,
    row,
    verdict,
)
from phfit._types import Array
from phfit.fitters.parametric import ParametricFitter
from phfit.models.base import Model

REPLICATES = 500
QUARTILES = np.array([0.25, 0.5, 0.75])


def _risks(first: object, second: object) -> Model:
    return phfit.IndependentRisks({1: first, 2: second})


def _bathtub() -> Model:
    """Cause 1 has early failures in a fifth of the units, and wears out in the rest."""
    shock = expon(scale=4)
    weak, strong = (_risks(weibull_min(k, scale=s), shock) for k, s in ((0.5, 0.3), (5, 1.5)))
    return phfit.Mixture([weak, strong], [0.2, 0.8])


def _truths() -> dict[str, tuple[Model, float]]:
    """Each truth, and the end of the range over which censoring times are uniform."""
    failing = _risks(weibull_min(1.5), lognorm(0.8, scale=1.2))
    return {
        "bathtub": (_bathtub(), 4.0),
        "sharp lognormal": (_risks(lognorm(0.1), lognorm(0.25, scale=1.1)), 4.0),
        "plateau": (phfit.CureModel(failing, 0.4), 10.0),
    }


def _sample(truth: Model, n: int, limit: float, seed: int) -> pd.DataFrame:
    generator = np.random.default_rng([n, seed])
    frame = censor(truth.sample(n, generator), generator.uniform(0, limit, n))
    return frame.astype({"cause": int})


def _reference(column: str) -> pd.Series:
    """flexsurv's held-out log-likelihoods."""
    return pd.read_csv(SHARED / "reference" / "prediction.csv", index_col="name")[column].dropna()


def _held_out(fitter: ParametricFitter, frame: pd.DataFrame, **keywords: object) -> float:
    """The log-likelihood of every row, by the fit to the other folds."""
    total = 0.0
    for fold, test in frame.groupby("fold"):
        fit = fitter.fit(frame[frame["fold"] != fold], resolution=1, **keywords)
        total += fit.score(test) * len(test)
    return total


def _tally(gains: pd.DataFrame) -> None:
    row("sets won", *((gains > 0).sum()))
    row("median", *(f"{value:+.1f}" for value in gains.median()))
    row("worst", *(f"{value:+.1f}" for value in gains.min()))


def held_out() -> None:
    """Against flexsurv's splines, beside three phases and the order that BIC chooses."""
    if not (frames := real_sets()):
        return
    reference = _reference("plain")
    fitters = {
        "AutoFitter": phfit.AutoFitter(),
        "three phases": phfit.CoxianFitter(3),
        '"auto" phases': phfit.CoxianFitter("auto"),
    }
    print("Five-fold log-likelihood, less that of flexsurv's splines.\n")
    header("data", *fitters)
    gains = pd.DataFrame(index=reference.index, columns=list(fitters), dtype=float)
    for name, peer in reference.items():
        gains.loc[name] = [_held_out(each, frames[name]) - peer for each in fitters.values()]
        row(name, *(f"{value:+.1f}" for value in gains.loc[name]))
    _tally(gains)
    own = gains["AutoFitter"]
    print(
        f"\n17 won, and none lost by over 5: {verdict((own > 0).sum() >= 17 and own.min() >= -5)}"
    )


def held_out_with_covariates() -> None:
    """Against flexsurv's proportional hazards splines, with every covariate."""
    if not (frames := real_sets()):
        return
    reference = _reference("covariates")
    print("Five-fold log-likelihood with hazard_formula, less that of flexsurv's splines.\n")
    header("data", "AutoFitter")
    gains = pd.Series(index=reference.index, dtype=float)
    for name, peer in reference.items():
        frame = frames[name]
        formula = " + ".join(frame.filter(regex=r"^x\d").columns)
        gains[name] = _held_out(phfit.AutoFitter(), frame, hazard_formula=formula) - peer
        row(name, f"{gains[name]:+.1f}")
    _tally(gains.to_frame())
    met = (gains > 0).sum() >= 12 and gains.min() >= -6
    print(f"\n12 won, and none lost by over 6: {verdict(met)}")


def _covered(truth: Model, n: int, limit: float, times: Array, seed: int) -> Array:
    return band_covers(phfit.AutoFitter().fit(_sample(truth, n, limit, seed)), truth, times)


def coverage(replicates: int = REPLICATES) -> None:
    """The default band's coverage on truths that are not Coxian."""
    print(
        "Coverage of the 95% incidence band, in percent, at the quartiles of the failure times, "
        f"in {replicates} samples.\n"
    )
    header("truth", "rows", "cause 1", "cause 2", "92 to 98")
    for name, (truth, limit) in _truths().items():
        times = truth.quantile(QUARTILES * (1 - truth.cure_fraction))
        for n in (300, 2000):
            task = partial(_covered, truth, n, limit, times)
            rates = replicated(task, range(replicates)).mean(axis=0)
            row(name, n, *map(percents, rates), near_95_percent(rates))


def _squared_errors(truth: Model, n: int, limit: float, times: Array, seed: int) -> Array:
    frame, true = _sample(truth, n, limit, seed), truth.cumulative_incidence(times)
    if frame["cause"][frame["cause"] > 0].nunique() < 2:
        return np.zeros(2)
    fits = phfit.AutoFitter().fit(frame), phfit.IndependentRisksFitter("weibull").fit(frame)
    errors = [fit.predict_cumulative_incidence(times).to_numpy() - true for fit in fits]
    return np.mean(np.square(errors), axis=(1, 2))


def small_samples(replicates: int = REPLICATES) -> None:
    """The price of not knowing that each cause is Weibull."""
    print(
        "Mean squared error of the incidences at the nine deciles, as a multiple of that of "
        f"independent Weibulls, in {replicates} samples with censoring.\n"
    )
    header("Weibull shapes", "30 rows", "100 rows", "at most 1.3")
    for shapes in ((1.5, 0.8), (3.0, 1.0), (6.0, 4.0)):
        truth = _risks(weibull_min(shapes[0]), weibull_min(shapes[1], scale=1.2))
        times, ratios = truth.quantile(np.arange(1, 10) / 10), []
        for n in (30, 100):
            task = partial(_squared_errors, truth, n, 4 * truth.mean(), times)
            automatic, true_family = replicated(task, range(replicates)).mean(axis=0)
            ratios.append(float(automatic / true_family))
        row(f"{shapes[0]:g} and {shapes[1]:g}", *ratios, verdict(max(ratios) <= 1.3))


def _seconds(fitter: ParametricFitter, frame: pd.DataFrame, **keywords: object) -> float:
    """The least processor time of two fits."""
    return min(processor_seconds(partial(fitter.fit, frame, **keywords)) for _ in range(2))


def cost() -> None:
    """A fit's time, against a default six-phase fit of the same rows."""
    header("data", "AutoFitter, s", "six phases, s", "ratio", "at most 10")

    def compare(name: str, seconds: Array) -> None:
        own, six = np.median(seconds, axis=0).tolist()
        ratio = float(np.median(seconds[:, 0] / seconds[:, 1]))
        row(name, own, six, ratio, verdict(ratio <= 10))

    fitters = phfit.AutoFitter(), phfit.CoxianFitter(6)
    for n in (100, 10_000, 1_000_000):
        frame = censored_sample(FIVE_PHASES, n)
        compare(f"{n:,} censored rows", np.array([[_seconds(each, frame) for each in fitters]]))
    frames = real_sets().values()
    real = np.array([[_seconds(each, frame, resolution=1) for each in fitters] for frame in frames])
    if len(real):
        compare("the median real set", real)
        compare("the worst real set", real[[np.argmax(real[:, 0] / real[:, 1])]])
