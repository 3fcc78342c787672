"""What answers cost, in fits: `AutoFitter` with two causes and nine covariates."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import phfit
from benchmarks.common import header, peak_bytes, processor_seconds, row, verdict

NAMES = [f"x{k}" for k in range(8)] + ["arm"]
Work = Callable[[phfit.AutoFitter, pd.DataFrame], object]
ANSWERS: dict[str, tuple[Work, float]] = {
    "life_quantiles(0.1, average=True)": (lambda fit, _: fit.life_quantiles(0.1, average=True), 3),
    "forecast at two horizons": (lambda fit, _: fit.forecast([0.2, 0.5]), 3),
    "contrast at two times": (lambda fit, _: fit.contrast("arm", [0, 1], [0.5, 1]), 2),
    "incidences of every row at ten times": (
        lambda fit, frame: fit.predict_cumulative_incidence(np.linspace(0.2, 2, 10), frame),
        0.25,
    ),
}


def table(n: int) -> pd.DataFrame:
    """Weibull and exponential hazards, with about a quarter of the units censored."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(n, 8)), rng.integers(0, 2, n)])
    ratios = np.exp(x @ rng.normal(0, 0.25, (9, 2)))
    first, second = (rng.exponential(size=(n, 2)) / ratios).T
    ends = np.array([rng.uniform(0, 3, n), first ** (1 / 1.5), 2 * second])
    return pd.DataFrame(x, columns=NAMES).assign(time=ends.min(axis=0), cause=ends.argmin(axis=0))


def fitted(frame: pd.DataFrame) -> phfit.AutoFitter:
    return phfit.AutoFitter().fit(frame, hazard_formula=" + ".join(NAMES))


def run(sizes: tuple[int, ...] = (10_000, 100_000)) -> None:
    """Each answer is the first that its fit gives, so it pays for the covariance too."""
    small = table(500)
    for work, _ in ANSWERS.values():
        work(fitted(small), small)
    header("Rows", "Answer", "Fit, s", "Answer, s", "In fits", "Target", "", "Peak bytes a row")
    for n in sizes:
        frame = table(n)
        for name, (work, target) in ANSWERS.items():
            fits: list[phfit.AutoFitter] = []
            fit = processor_seconds(lambda: fits.append(fitted(frame)))  # noqa: B023
            seconds = processor_seconds(ask := partial(work, fits[0], frame))
            ratio, memory = seconds / fit, peak_bytes(ask) // n
            row(f"{n:,}", name, fit, seconds, ratio, target, verdict(ratio <= target), memory)
