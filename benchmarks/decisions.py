"""Phase-type approximations, and the curves of long chains."""

from functools import partial

import numpy as np
from scipy import stats
from scipy.linalg import expm

import phfit
from benchmarks.common import header, processor_seconds, row

LAWS = {
    "lognormal, shape 0.6": stats.lognorm(0.6),
    "lognormal, shape 1.5": stats.lognorm(1.5),
    "Weibull, shape 0.5": stats.weibull_min(0.5),
    "Weibull, shape 3": stats.weibull_min(3),
    "Lomax, shape 1.5": stats.lomax(1.5),
    "uniform": stats.uniform(),
}


def approximation() -> None:
    """The largest error in survival, measured on a grid of its own."""
    orders = (3, 6, 12)
    header("Law", *(f"{n} phases" for n in orders), "Three moments (phases)")
    for name, law in LAWS.items():
        times = law.ppf(np.linspace(0, 1 - 1e-9, 20_001))

        def error(model: phfit.PhaseType, law=law, times=times) -> str:
            return f"{np.abs(model.survival(times) - law.sf(times)).max():.2g}"

        try:
            matched = phfit.approximate(law, method="moments")
            by_moments = f"{error(matched)} ({matched.n_phases})"
        except phfit.ModelError:
            by_moments = "none exists"
        row(name, *(error(phfit.approximate(law, n, n_jobs=1)) for n in orders), by_moments)


def long_chains() -> None:
    """Survival of a Coxian whose rates span three decades, against expm for one time."""
    header("Phases", "Times", "Seconds", "In calls of scipy.linalg.expm")
    for phases, count in ((160, 2), (160, 100_000), (1000, 2)):
        model = phfit.CanonicalCoxian(np.geomspace(1000, 1, phases), np.full(phases, 1 / phases))
        times = np.linspace(0.1, 3, count) * phases / 50
        seconds = processor_seconds(partial(model.survival, times))
        one_expm = processor_seconds(partial(expm, model.subgenerator * times[-1]))
        row(phases, f"{count:,}", seconds, seconds / one_expm)
