"""Timing, tables, data, and a likelihood that owes nothing to phfit's kernels."""

import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.linalg import expm

import phfit

SHARED = Path(__file__).parents[2] / "shared"
FIVE_PHASES = phfit.CanonicalCoxian(
    [8.0, 4.0, 2.0, 1.0, 0.4], [[0.02, 0.05], [0.1, 0.03], [0.05, 0.25], [0.2, 0.05], [0.15, 0.1]]
)


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The median time in seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def peak_bytes(work: Callable[[], Any]) -> int:
    """The most memory allocated at once. The kernels allocate none, so tracemalloc sees it all."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def row(*cells: object) -> None:
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def censor(frame: pd.DataFrame, limit: Any) -> pd.DataFrame:
    cause = frame["cause"].where(frame["time"] <= limit, 0)
    return frame.assign(time=np.minimum(frame["time"], limit), cause=cause)


def censored_sample(model: Any, n: int, seed: int = 0) -> pd.DataFrame:
    """Distinct times, about a quarter of them censored."""
    generator = np.random.default_rng(seed)
    return censor(model.sample(n, generator), generator.uniform(0, 4 * model.mean(), n))


def inspected_sample(model: Any, n: int) -> pd.DataFrame:
    """Failures between ``lower`` and ``time``: each unit is inspected at its own pace and phase."""
    frame, generator = censored_sample(model, n), np.random.default_rng(1)
    gap = generator.uniform(0.05, 0.5, n)
    start = generator.random(n) * gap
    upper = start + np.ceil((frame["time"] - start) / gap) * gap
    time = upper.where(frame["cause"] > 0, frame["time"])
    return frame.assign(time=time, lower=np.clip(upper - gap, 0, time).where(frame["cause"] > 0))


def real_sets() -> dict[str, pd.DataFrame]:
    """The twenty sets for judging predictions; none where the shared folder is absent."""
    paths = sorted((SHARED / "data" / "prediction").glob("*.csv"))
    if not paths:
        print("Skipped: this needs the shared folder beside the checkout.")
    return {path.stem: pd.read_csv(path) for path in paths}


def _quietly(task: Callable[[int], Any], seed: int) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phfit.ConvergenceWarning)  # a doubtful fit counts too
        return task(seed)


def replicated(task: Callable[[int], Any], seeds: range) -> np.ndarray:
    """A simulation's results for each seed, on all cores."""
    return np.array(joblib.Parallel(-1)(joblib.delayed(_quietly)(task, seed) for seed in seeds))


def band_covers(fit: Any, truth: Any, times: np.ndarray) -> np.ndarray:
    """Whether the default incidence band holds the truth, by cause and time."""
    band, true = fit.confidence_bands(times), truth.cumulative_incidence(times).T
    lower, upper = (band[name].to_numpy().reshape(true.shape) for name in ("lower", "upper"))
    return (lower <= true) & (true <= upper)


def percents(rates: np.ndarray) -> str:
    return ", ".join(f"{100 * rate:.1f}" for rate in rates)


def near_95_percent(rates: np.ndarray) -> str:
    return verdict(rates.min() >= 0.92 and rates.max() <= 0.98)


def processor_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def log_likelihood_by_expm(
    initial: Any, rates: Any, exits: Any, time: Any, cause: Any, weight: Any = 1, step: float = 0
) -> float:
    """Causes are columns of ``exits`` counted from 1, and 0 is censored.

    With a ``step``, each failure lies within that long before its time.
    """
    times, index = np.unique(time, return_inverse=True)
    states = np.array([initial @ expm(rates * t) for t in times])
    failing = states @ exits
    if step:
        before = np.array([initial @ expm(rates * max(t - step, 0)) for t in times])
        failing = (states - before) @ np.linalg.solve(rates, exits)
    values = np.column_stack([states.sum(axis=1), failing])
    return float(np.sum(weight * np.log(values[index, cause])))


def rechecked(model: Any, frame: pd.DataFrame, step: float = 0) -> float:
    cause = frame["cause"].map({label: j + 1 for j, label in enumerate(model.causes)}).fillna(0)
    parts = (model.initial, model.subgenerator, model.exit_rates)
    return log_likelihood_by_expm(
        *parts, frame["time"], cause.to_numpy(int), frame.get("weight", 1), step
    )
