"""Whether the default search finds the best optimum."""

import warnings

import joblib
import numpy as np
import pandas as pd

import phfit
from benchmarks.common import SHARED, censor, header, rechecked, row, verdict

FITTERS = (phfit.CoxianFitter, phfit.CanonicalFitter)


def allowance(m: int) -> float:
    return 0.01 if m <= 4 else 0.1


def reference_sets() -> None:
    if not SHARED.is_dir():
        print("Skipped: the reference data are not beside this checkout.")
        return
    print("The worst of both fitters and five seeds, by expm, less the best known value.\n")
    header("data", *(f"{m} phases" for m in range(1, 7)), "target")
    for name, known in pd.read_csv(SHARED / "reference/best_log_likelihoods.csv").groupby(
        "dataset"
    ):
        frame = pd.read_csv(SHARED / f"data/{name}.csv")
        options = {"weights_col": "weight"} if "weight" in frame else {}
        gaps = {
            m: min(
                rechecked(kind(m, random_state=seed).fit(frame, **options).model_, frame) - best
                for kind in FITTERS
                for seed in range(5)
            )
            for m, best in zip(known["n_phases"], known["log_likelihood"], strict=True)
        }
        row(
            name,
            *(f"{gap:+.3f}" for gap in gaps.values()),
            verdict(all(g >= -allowance(m) for m, g in gaps.items())),
        )


def _varied_sample(seed: int) -> pd.DataFrame:
    """One to three causes with laws of assorted shapes, censored, and sometimes rounded."""
    generator = np.random.default_rng(seed)
    n, causes = generator.choice([60, 300, 1000, 5000, 50_000]), generator.integers(1, 4)

    def law() -> np.ndarray:
        early = generator.random(n) < generator.uniform(0.05, 0.3)
        options = (
            generator.weibull(generator.uniform(0.5, 3), n),
            generator.lognormal(0, generator.uniform(0.3, 1.5), n),
            generator.gamma(generator.uniform(0.5, 5), size=n),
            np.where(early, generator.exponential(0.03, n), generator.weibull(2, n)),
        )
        return generator.lognormal() * options[generator.integers(len(options))]

    latent = np.array([law() for _ in range(causes)])
    cause = latent.argmin(axis=0) if seed % 2 else generator.integers(causes, size=n)
    time = latent[cause, np.arange(n)]
    time = np.ceil(12 * time / np.median(time)) if seed % 5 == 0 else time
    limit = generator.exponential(np.median(time) * generator.uniform(1, 6), n)
    return censor(pd.DataFrame({"time": time, "cause": cause + 1}), limit)


def _shortfalls(seed: int, m: int) -> np.ndarray:
    frame = _varied_sample(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phfit.ConvergenceWarning)
        values = np.array([kind(m).fit(frame).log_likelihood_ for kind in FITTERS])
        long = phfit.CoxianFitter(m, n_starts=150, random_state=1).fit(frame).log_likelihood_
    return max(long, *values) - values


def against_a_long_search() -> None:
    print("Both default fits on 40 simulated sets, against 150 starts at each order.\n")
    header("phases", "fits within the allowance", "largest shortfall")
    for m in (2, 3, 4, 5, 6, 8, 10):
        gaps = np.concatenate(
            joblib.Parallel(-1)(joblib.delayed(_shortfalls)(seed, m) for seed in range(500, 540))
        )
        row(m, f"{np.sum(gaps <= allowance(m))} of {len(gaps)}", f"{gaps.max():.3f}")
