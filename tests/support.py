"""Data, and calculations that owe nothing to phfit's kernels."""

import contextlib
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import weibull_min

import phfit

ROOT = Path(__file__).parents[1]
TWO_PHASES = phfit.CanonicalCoxian([3.0, 0.5], [[0.25, 0.1], [0.25, 0.4]])
THREE_PHASES = phfit.CanonicalCoxian([4, 1.5, 0.5], [[0.03, 0.07], [0.35, 0.15], [0.15, 0.25]])
CYCLIC = phfit.PhaseType(
    [0.6, 0.3, 0.1],
    [[-3, 2, 0.5], [1, -2.5, 1], [0.4, 0.3, -1.5]],
    [[0.5, 0], [0.2, 0.3], [0, 0.8]],
    ["a", "b"],
)
MIXED_OPTIONS = {
    "entry_col": "entry",
    "weights_col": "weight",
    "lower_bound_col": "lower",
    "unknown_cause": 9,
}


def shared(name):
    """A data set or a file of reference values: the project's own copy, where it may ship one."""
    own = ROOT / name.replace("data/", "datasets/").replace("reference/", "tests/reference/")
    path = own if own.exists() else ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs the reference file shared/{name} beside the checkout")
    return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)


def reference_kernel(name):
    kernel = shared("reference/semi_markov.json")[name]
    edges = {
        (e["source"], e["target"]): (e["probability"], weibull_min(e["shape"], scale=e["scale"]))
        for e in kernel["transitions"]
    }
    return phfit.SemiMarkov(kernel["initial"], edges), kernel


@contextlib.contextmanager
def warnings_allowed():
    with warnings.catch_warnings():
        for category in (phfit.ConvergenceWarning, phfit.DataWarning):
            warnings.simplefilter("ignore", category)
        yield


def censored(frame, limit):
    label = 0 if frame["cause"].dtype.kind == "i" else "censored"
    return frame.assign(
        time=np.minimum(frame["time"], limit),
        cause=frame["cause"].where(frame["time"] <= limit, label),
    )


def censored_sample(model, n, seed=0):
    generator = np.random.default_rng(seed)
    return censored(model.sample(n, generator), generator.uniform(0, 4 * model.mean(), n))


def mixed_sample(model, n, seed=0):
    """Every kind of observation at once, for a model with the causes 1 and 2."""
    generator, frame = np.random.default_rng(seed), censored_sample(model, n, seed)
    frame["entry"] = generator.uniform(-0.6, 0.4, n).clip(0)
    frame["weight"] = generator.integers(1, 4, n)
    frame = frame[frame["time"] > frame["entry"]].reset_index(drop=True)
    failed = frame["cause"] > 0
    coarse = failed & (generator.random(len(frame)) < 0.4)
    start = np.floor(frame["time"] * 2) / 2
    frame["lower"] = np.maximum(start, frame["entry"]).where(coarse)
    frame["time"] = frame["time"].mask(coarse, start + 0.5)
    frame.loc[failed & (generator.random(len(frame)) < 0.15), "cause"] = 9
    return frame


def textbook_log_likelihood(model, frame, unknown=9):
    """Row by row, from scipy.linalg.expm."""
    p, Q, L = model.initial, model.subgenerator, model.exit_rates
    total = 0.0
    for row in frame.to_dict("records"):
        state = p @ expm(Q * row["time"])
        if row["cause"] == unknown or row["cause"] in model.causes:
            exits = (
                L.sum(axis=1) if row["cause"] == unknown else L[:, model.causes.index(row["cause"])]
            )
            if row.get("lower", np.nan) < row["time"]:
                value = (state - p @ expm(Q * row["lower"])) @ np.linalg.solve(Q, exits)
            else:
                value = state @ exits
        else:
            value = state.sum()
        total += row.get("weight", 1) * np.log(value / (p @ expm(Q * row.get("entry", 0))).sum())
    return total


@st.composite
def acyclic_models(draw, most=5):
    """Any numbering, with tied and far-apart rates and many zeros."""
    m, causes = draw(st.integers(1, most)), draw(st.integers(1, 3))
    rates = np.array(
        draw(st.lists(st.sampled_from([0.01, 0.5, 1, 1 + 1e-9, 2, 7, 1e4]), min_size=m, max_size=m))
    )
    generator = np.random.default_rng(draw(st.integers(0, 10_000)))
    shares = generator.random((m, m + causes)) * (generator.random((m, m + causes)) < 0.7)
    shares[:, :m] = np.triu(shares[:, :m], 1)
    shares[shares.sum(axis=1) == 0, -1] = 1
    flows = shares / shares.sum(axis=1, keepdims=True) * rates[:, None]
    order = generator.permutation(m)
    subgenerator = (flows[:, :m] - np.diag(rates))[np.ix_(order, order)]
    return phfit.PhaseType(generator.dirichlet(np.ones(m)), subgenerator, flows[order, m:])
