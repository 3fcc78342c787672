"""`AutoFitter(covariates="all")`: its skill on real tables, its cost, and its bands."""

import importlib.util
import runpy
import warnings
from functools import partial

import numpy as np
import pandas as pd

import phfit
from benchmarks.common import (
    SHARED,
    header,
    peak_bytes,
    processor_seconds,
    replicated,
    row,
    verdict,
)

REPLICATES = 60
FITTER = phfit.AutoFitter(covariates="all")


def _tables() -> dict[str, pd.DataFrame]:
    paths = sorted((SHARED / "data" / "tables").glob("*.csv"))
    if not paths:
        print("Skipped: this needs the shared folder beside the checkout.")
    warnings.simplefilter("ignore", phfit.DataWarning)  # of levels that a fold has not seen
    return {path.stem: pd.read_csv(path) for path in paths}


def skill() -> None:
    """The percent of Aalen-Johansen's Brier score that is removed, in five folds."""
    if not (tables := _tables()):
        return
    score = runpy.run_path(str(SHARED / "reference" / "skill.py"))["skill"]
    peers = pd.read_csv(SHARED / "reference" / "tables.csv", index_col="name")
    header("table", "phfit", "ridge Cox", "forest")
    for name, table in tables.items():
        peers.loc[name, "phfit"] = score(table, FITTER, peers.loc[name, "null_brier"])
        row(name, *(f"{x:.2f}" for x in peers.loc[name, ["phfit", "ridge_cox", "forest"]]))
    lead = peers["phfit"] - peers[["ridge_cox", "forest"]].max(axis=1)
    met = (
        (lead > 0).sum() >= 19
        and lead.mean() >= 0.4
        and lead.min() >= -3.5
        and peers["phfit"].min() >= -2
    )
    print(
        f"\nAhead of the better peer on {(lead > 0).sum()}, by {lead.mean():.2f} on average and "
        f"{lead.median():.2f} at the median; at worst {lead.min():.2f}. The lowest skill is "
        f"{peers['phfit'].min():.2f}: {verdict(met)}."
    )


def _forest_seconds(table: pd.DataFrame) -> float:
    """A forest for each cause, of 100 trees with leaves of 10, on dummies and filled gaps."""
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.util import Surv

    X = pd.get_dummies(table.drop(columns=["time", "cause"]), dtype=float)
    X = pd.concat([X.fillna(X.median()), X.loc[:, X.isna().any()].isna()], axis=1).to_numpy(float)
    forest = RandomSurvivalForest(100, min_samples_leaf=10, random_state=0)
    outcomes = (
        Surv.from_arrays(table["cause"] == j, table["time"])
        for j in range(1, table["cause"].max() + 1)
    )
    return sum(processor_seconds(partial(forest.fit, X, y)) for y in outcomes)


def against_a_forest() -> None:
    if importlib.util.find_spec("sksurv") is None:
        return print("Skipped: this needs scikit-survival.")
    FITTER.fit(phfit.datasets.load_mgus2())
    header("table", "seconds", "forest", "ratio")
    ratios = []
    for name, table in _tables().items():
        rows = table[table["fold"] > 0].drop(columns="fold")
        ours, theirs = processor_seconds(partial(FITTER.fit, rows)), _forest_seconds(rows)
        ratios.append(theirs / ours)
        row(name, ours, theirs, ratios[-1])
    if ratios:
        print(f"\nThe median ratio is {np.median(ratios):.1f}: {verdict(np.median(ratios) >= 3)}.")


def _sample(n: int, width: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A table with text and gaps, and the true log ratios of its two exponential causes."""
    generator = np.random.default_rng(seed)
    x, kind = generator.normal(size=(n, width - 1)), generator.integers(0, 4, n)
    first = 0.6 * x[:, 0] + 0.4 * np.abs(x[:, 1]) + 0.3 * (kind == 1) + 0.2 * x[:, 0] * x[:, 2] - 1
    logs = np.column_stack([first, 0.3 * x[:, 2] - 0.2 * x[:, 3] - 1])
    lives = np.column_stack(
        [generator.uniform(0, 4, n), generator.exponential(size=(n, 2)) / np.exp(logs)]
    )
    x[generator.random(n) < 0.1, 4] = np.nan
    frame = pd.DataFrame(x).add_prefix("x").assign(kind=np.array(list("abcd"))[kind])
    return frame.assign(time=lives.min(axis=1), cause=lives.argmin(axis=1)), logs


def rows() -> None:
    FITTER.fit(_sample(500, 30, 0)[0])
    header("rows by 30 columns", "seconds", "bytes a row")
    for n in (10_000, 100_000, 1_000_000):
        fit, peaks = partial(FITTER.fit, _sample(n, 30, 0)[0]), []
        seconds = processor_seconds(lambda: peaks.append(peak_bytes(fit)))  # noqa: B023
        row(f"{n:,}", seconds, f"{peaks[0] / n:,.0f}")


def _covered(n: int, seed: int) -> float:
    (frame, logs), times = _sample(n + 40, 8, seed), np.array([0.3, 1, 2.5])
    band = FITTER.fit(frame[:n]).confidence_bands(times, frame[n:])
    rates = np.exp(logs[n:])[..., None]
    total = rates.sum(axis=1, keepdims=True)
    truth = pd.Series((rates / total * -np.expm1(-total * times)).ravel())
    return float(truth.between(band["lower"], band["upper"]).mean())


def coverage() -> None:
    """How often a new unit's 95% band holds its true incidence."""
    warnings.simplefilter("ignore", phfit.DataWarning)
    header("rows", "covered", "")
    for n in (200, 1000, 5000):
        rate = replicated(partial(_covered, n), range(REPLICATES)).mean()
        row(n, f"{rate:.1%}", verdict(rate >= 0.9))
