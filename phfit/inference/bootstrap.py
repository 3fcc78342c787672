"""Replicates, each with its own seed, and what is concluded from them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from phfit._errors import ConvergenceWarning, DataError, ModelError, warn
from phfit._limits import whole_number
from phfit._parallel import run_all
from phfit._types import Array, Seed
from phfit.data.observations import Observations

_MOST_REPLICATES = 1_000_000  # hours of the quickest refits, and every result is kept


class FailedRefit(Exception):
    """A replicate's fit did not converge."""


class Plan(NamedTuple):
    """How many replicates to make, and how."""

    n_boot: int
    random_state: Seed
    n_jobs: int | None
    progress: bool | None


@dataclass(frozen=True)
class BootstrapInterval:
    """A percentile interval for a function of the model.

    Attributes
    ----------
    estimate, lower, upper : float or numpy.ndarray
        The function's value at the fit, and its limits.
    level : float
        The confidence level.
    n_failed : int
        Refits that failed and were left out.
    replicates : numpy.ndarray
        The function's value at each of the other refits.
    """

    estimate: float | Array
    lower: float | Array
    upper: float | Array
    level: float
    n_failed: int
    replicates: Array = field(repr=False)


@dataclass(frozen=True)
class BootstrapTest:
    """A test whose null distribution was simulated from the fitted model.

    Attributes
    ----------
    statistic : float
        Its value on the data.
    p_value : float
        (1 + replicates at least as large) / (1 + replicates).
    n_failed : int
        Refits that failed and were left out.
    replicates : numpy.ndarray
        The statistic on each of the other simulated data sets.
    """

    statistic: float
    p_value: float
    n_failed: int
    replicates: Array = field(repr=False)


def simulated_test(statistic: float, replicates: Array, n_failed: int) -> BootstrapTest:
    """The test that rejects for large values."""
    p_value = (1 + np.sum(replicates >= statistic - 1e-7)) / (1 + len(replicates))
    return BootstrapTest(statistic, float(p_value), n_failed, replicates)


def whole_counts(copies: Array) -> Array:
    """Weights as counts of units."""
    counts = np.round(copies).astype(np.int64)
    if np.abs(counts - copies).max() > 1e-9:
        raise DataError(
            "The bootstrap resamples units, so the weights must be whole counts. For survey "
            "weights, fit with robust=True."
        )
    return counts


def resampled(data: Observations, generator: np.random.Generator) -> Observations:
    """As many units, or clusters, again, drawn with replacement. A count stands for so many."""
    group, copies = data.independent_groups()
    counts = whole_counts(copies)
    drawn = generator.multinomial(counts.sum(), counts / counts.sum())
    return data.reweighted(drawn[group] * (data.weight / copies[group]))


def _attempt(
    task: Callable[[np.random.Generator], float | Array], entropy: int, number: int
) -> float | Array | None:
    seed = np.random.SeedSequence(entropy, spawn_key=(number,))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            return task(np.random.default_rng(seed))
        except FailedRefit:
            return None


def replicate(
    task: Callable[[np.random.Generator], float | Array], plan: Plan
) -> tuple[Array, int]:
    """The results of the replicates that succeeded, and the number that failed."""
    count = whole_number(plan.n_boot, "n_boot", least=2, most=_MOST_REPLICATES)
    entropy = int(np.random.default_rng(plan.random_state).integers(2**63))
    results = run_all(
        partial(_attempt, task, entropy), range(count), plan.n_jobs, "refits", plan.progress
    )
    kept = [result for result in results if result is not None]
    if len(kept) < 2:
        raise ModelError(f"{count - len(kept)} of {count} refits failed. Try a smaller model.")
    if failed := count - len(kept):
        warn(
            f"{failed} of {count} bootstrap refits failed and were left out. If that is more than "
            "a few, raise max_iter or use a smaller model."
        )
    return np.array(kept, dtype=float), failed
