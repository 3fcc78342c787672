"""Whether the default search finds the best optimum."""

from functools import partial

import numpy as np
import pandas as pd

import phfit
from benchmarks.common import SHARED, censor, header, rechecked, replicated, row, timed, verdict
from benchmarks.release import by_version

FITTERS = (phfit.CoxianFitter, phfit.CanonicalFitter)
_SEEDS = range(500, 540)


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


def _default_fits(m: int) -> tuple[list[list[float]], float]:
    """Both fitters' log-likelihoods on each set, and the seconds that all took."""
    frames = list(map(_varied_sample, _SEEDS))
    for kind in FITTERS:
        kind(2).fit(frames[0])
    seconds, values = timed(
        lambda: [[kind(m).fit(frame).log_likelihood_ for kind in FITTERS] for frame in frames], 1
    )
    return values, seconds


def _long_search(m: int, seed: int) -> float:
    fitter = phfit.CoxianFitter(m, n_starts=150, random_state=1)
    return fitter.fit(_varied_sample(seed)).log_likelihood_


def against_a_long_search(orders: tuple[int, ...] = (3, 5, 6, 8, 10)) -> None:
    print("Both default fits on 40 simulated sets, against the best of them and of 150 starts.\n")
    header("phases", "code", "fits within the allowance", "largest shortfall", "seconds")
    for m in orders:
        found = by_version(_default_fits, m)
        known = [np.max(values, axis=1) for values, _ in found.values()]
        best = np.max([*known, replicated(partial(_long_search, m), _SEEDS)], axis=0)
        for version, (values, seconds) in found.items():
            gaps = best[:, None] - values
            within = f"{np.sum(gaps <= allowance(m))} of {gaps.size}"
            row(m, version, within, f"{gaps.max():.3f}", seconds)
