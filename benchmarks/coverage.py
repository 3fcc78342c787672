"""Simulation studies: the default band's coverage, and the level and power of the test of fit."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import weibull_min

import phfit
from benchmarks.common import (
    SHARED,
    band_covers,
    censor,
    censored_sample,
    header,
    near_95_percent,
    percents,
    replicated,
    row,
)
from benchmarks.features import TWO_STATES

REPLICATES, TESTS = 600, 1000
INTERIOR = phfit.CanonicalCoxian([3.0, 0.5], [[0.25, 0.1], [0.25, 0.4]])
ONE_STATE = phfit.SemiMarkov(
    {"S": 1},
    {("S", 1): (0.6, weibull_min(0.8, scale=1.0)), ("S", 2): (0.4, weibull_min(2.0, scale=2.0))},
)


def _vhf_truth() -> Any:
    model = phfit.CoxianFitter(3).fit(phfit.datasets.load_vhf()).model_
    return phfit.CanonicalCoxian(model.rates, model.probabilities)


def _covered(truth: Any, fitter: Any, n: int, times: np.ndarray, seed: int) -> np.ndarray:
    return band_covers(fitter.fit(censored_sample(truth, n, seed)), truth, times)


def bands() -> None:
    print(
        "Coverage of the default 95% incidence band, in percent, at the quartiles of the event "
        "times.\n"
    )
    header("truth", "rows", "replicates", "cause 1", "cause 2", "92 to 98")
    studies = {
        "Coxian, interior": (INTERIOR, phfit.CoxianFitter(2), REPLICATES),
        "Coxian, boundary (the VHF fit)": (_vhf_truth(), phfit.CoxianFitter(3), REPLICATES),
        "semi-Markov, one state": (ONE_STATE, phfit.SemiMarkovFitter(1), REPLICATES),
        "semi-Markov, two states": (TWO_STATES, phfit.SemiMarkovFitter(2), REPLICATES // 2),
    }
    for name, (truth, fitter, count) in studies.items():
        times = (
            censored_sample(truth, 200_000)
            .query("cause > 0")["time"]
            .quantile([0.25, 0.5, 0.75])
            .to_numpy()
        )
        for n in (300, 2000):
            task = partial(_covered, truth, fitter, n, times)
            rates = replicated(task, range(n * count, (n + 1) * count)).mean(axis=0)
            row(name, n, count, *map(percents, rates), near_95_percent(rates))


def _p_value(truth: Any, late: bool, seed: int) -> float:
    generator = np.random.default_rng(seed)
    frame = truth.sample(1000, generator)
    frame["entry"] = late * generator.uniform(-0.5, 1, len(frame)).clip(0) * truth.mean()
    frame = frame[frame["time"] > frame["entry"]].head(300)
    frame = censor(frame, frame["entry"] + generator.uniform(0, 4 * truth.mean(), len(frame)))
    fit = phfit.CoxianFitter(truth.n_phases).fit(frame, entry_col="entry")
    return fit.goodness_of_fit(n_boot=39, random_state=seed).p_value


def test_of_fit() -> None:
    print(
        f"Rejections of a true model, in percent: {TESTS:,} samples of 300 rows, 39 refits each.\n"
    )
    header("truth", "at 5%", "at 10%")
    studies = (
        ("interior, censored", INTERIOR, False),
        ("interior, censored, delayed entry", INTERIOR, True),
        ("boundary (the VHF fit), censored", _vhf_truth(), False),
    )
    for study, (name, truth, late) in enumerate(studies):
        p = replicated(partial(_p_value, truth, late), range(study * TESTS, (study + 1) * TESTS))
        row(name, *(f"{100 * np.mean(p <= level):.1f}" for level in (0.05, 0.1)))
    if SHARED.is_dir():
        test = phfit.CoxianFitter(1).fit(pd.read_csv(SHARED / "data/hoel.csv")).goodness_of_fit()
        print(
            f"\nAn exponential fit of hoel.csv: distance {test.statistic:.3f}, p = "
            f"{test.p_value:.3f}."
        )
