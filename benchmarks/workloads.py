"""Rounded, censored and large data, and high orders: today's code beside the last release's."""

from functools import partial

import numpy as np
import pandas as pd

import phfit
from benchmarks.common import (
    FIVE_PHASES,
    censored_sample,
    header,
    inspected_sample,
    real_sets,
    rechecked,
    row,
    timed,
)
from benchmarks.release import by_version


def _show(columns: list[str], found: dict[str, list[float]]) -> None:
    header("code", *columns)
    for version, cells in found.items():
        row(version, *cells)


def _rounded() -> list[float]:
    fit = phfit.CoxianFitter(6).fit
    seconds = np.array(
        [
            [timed(partial(fit, frame, **keywords))[0] for keywords in ({}, {"resolution": 1})]
            for frame in real_sets().values()
        ]
    )
    ratios, (exact, rounded) = seconds[:, 1] / seconds[:, 0], seconds.sum(axis=0)
    return [exact, rounded, np.median(ratios), ratios.max()]


def rounded() -> None:
    """Six phases with resolution=1, against exact times, on the real sets."""
    if real_sets():
        _show(["exact, s", "rounded, s", "median ratio", "largest ratio"], by_version(_rounded))


def _added_by_rows(kind: str, n_jobs: int) -> list[float]:
    sample = censored_sample if kind == "censored" else inspected_sample
    keywords = {} if kind == "censored" else {"lower_bound_col": "lower"}
    frames = [sample(FIVE_PHASES, n) for n in (10_000, 1_000_000)]
    fit = partial(phfit.CoxianFitter(5, n_jobs=n_jobs).fit, **keywords)
    few, many = (timed(partial(fit, frame), 5)[0] for frame in frames)
    sort = timed(partial(np.argsort, frames[1]["time"].to_numpy()), 7)[0]
    return [few, many, (many - few) / sort]


def million_rows() -> None:
    """What a million rows add to a five-phase fit, and what a second core takes off."""
    header("rows", "code", "10,000 rows, s", "1,000,000 rows, s", "added, in argsorts")
    for kind in ("censored", "intervals"):
        for version, cells in by_version(_added_by_rows, kind, 1).items():
            row(kind, version, *cells)
        row(kind, "today, n_jobs=2", *_added_by_rows(kind, 2))


def _fifty_phases() -> list[object]:
    frame = pd.DataFrame({"time": np.random.default_rng(0).weibull(1.5, 10_000), "cause": 1})
    phfit.CoxianFitter(3).fit(frame)
    seconds, fit = timed(partial(phfit.CoxianFitter(50).fit, frame), 1)
    return [seconds, f"{rechecked(fit.model_, frame):.3f}"]


def fifty_phases() -> None:
    """A Weibull(1.5) sample of 10,000 rows."""
    _show(["seconds", "log-likelihood by expm"], by_version(_fifty_phases))


def _two_states() -> list[object]:
    frame = real_sets()["ebmt2"]
    phfit.SemiMarkovFitter(2).fit(phfit.datasets.load_vhf(), resolution=1)
    seconds, fit = timed(partial(phfit.SemiMarkovFitter(2).fit, frame, resolution=1), 1)
    return [seconds, f"{fit.log_likelihood_:.2f}"]


def two_states() -> None:
    """Two Weibull states on ebmt2, with resolution=1."""
    if real_sets():
        _show(["seconds", "log-likelihood"], by_version(_two_states))


def _large_report() -> list[float]:
    phfit.compare(censored_sample(FIVE_PHASES, 300), max_phases=2).to_html()
    frame = censored_sample(FIVE_PHASES, 1_000_000)
    seconds, page = timed(lambda: phfit.compare(frame).to_html(), 1)
    return [seconds, len(page.encode()) / 1e6]


def large_report() -> None:
    """The default report with its page, on a million rows."""
    _show(["seconds", "page, MB"], by_version(_large_report))
