"""The cost of time ratios and of hazard ratios, beside lifelines' fits for each cause."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import weibull_min

import phfit
from benchmarks.common import censor, header, peak_bytes, row, timed

EFFECTS = np.array([[0.4, -0.3, 0.2, 0.0, 0.1], [-0.2, 0.3, 0.0, 0.25, -0.1]]).T
FORMULA = "x0 + x1 + x2 + x3 + x4"
BASELINE = phfit.CanonicalCoxian([4, 1.5, 0.5], [[0.03, 0.07], [0.35, 0.15], [0.15, 0.25]])


def with_time_ratios(n: int) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    frame, x = BASELINE.sample(n, generator), generator.normal(size=(n, 5))
    frame["time"] *= np.exp((x @ EFFECTS)[np.arange(n), frame["cause"] - 1])
    return censor(frame, generator.uniform(0, 8, n)).join(pd.DataFrame(x).add_prefix("x"))


def with_hazard_ratios(n: int) -> pd.DataFrame:
    generator, shapes = np.random.default_rng(0), np.array([1.3, 1.0])
    x = generator.normal(size=(n, 5))
    latent = weibull_min(shapes, scale=3 * np.exp(-x @ EFFECTS / shapes)).rvs(
        random_state=generator
    )
    frame = pd.DataFrame({"time": latent.min(axis=1), "cause": 1 + latent.argmin(axis=1)})
    return censor(frame, generator.uniform(0, 8, n)).join(pd.DataFrame(x).add_prefix("x"))


def _beside_lifelines(keyword: str, peer: str, sample: Callable[[int], pd.DataFrame]) -> None:
    import lifelines

    def theirs(frame: pd.DataFrame) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for j in (1, 2):
                vars(lifelines)[peer]().fit(
                    frame.assign(cause=frame["cause"] == j), "time", "cause"
                )

    ours = partial(phfit.CoxianFitter(3).fit, **{keyword: FORMULA})
    for warm_up in (ours, theirs):
        warm_up(sample(500))
    header(
        "rows", "seconds", f"two {peer} fits", "ratio", "bytes a row", "largest error of an effect"
    )
    for n in (25_000, 100_000, 400_000):
        frame = sample(n)
        (seconds, fit), other = timed(partial(ours, frame), 1), timed(partial(theirs, frame), 1)[0]
        error = float(np.abs(fit.summary["estimate"][:10] - EFFECTS.T.ravel()).max())
        memory = f"{peak_bytes(partial(ours, frame)) / n:.0f}"
        row(f"{n:,}", seconds, other, seconds / other, memory, error)


def time_ratios() -> None:
    _beside_lifelines("formula", "WeibullAFTFitter", with_time_ratios)


def hazard_ratios() -> None:
    _beside_lifelines("hazard_formula", "CoxPHFitter", with_hazard_ratios)
