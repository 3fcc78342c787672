"""Whether default semi-Markov fits of real data are sound, and the same for every seed."""

import warnings
from itertools import product

import joblib
import numpy as np
import pandas as pd

import phfit
from benchmarks.common import header, real_sets, row
from phfit.semi_markov.family import SPIKE

# The default starts ignore the seed, so agreement alone would say little about the optimum.
LONGER_SEARCH = 150
SEEDS = {2: range(5), 3: range(2)}  # by the number of states


def _contained(n_states: int) -> list[phfit.ParametricFitter]:
    return [
        phfit.SemiMarkovFitter(n_states - 1),
        phfit.SemiMarkovFitter(n_states, sojourn_by="state"),
        phfit.SemiMarkovFitter(n_states, sojourn="exponential"),
        phfit.CoxianFitter(n_states),
    ]


def _study(frame: pd.DataFrame, n_states: int, resolution: int | None) -> dict[str, float]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = [
            phfit.SemiMarkovFitter(n_states, random_state=seed).fit(frame, resolution=resolution)
            for seed in SEEDS[n_states]
        ]
        said = [str(each.message) for each in caught]
        longer = phfit.SemiMarkovFitter(n_states, n_starts=LONGER_SEARCH, random_state=1)
        longer.fit(frame, resolution=resolution)
        smaller = [each.fit(frame, resolution=resolution) for each in _contained(n_states)]
    values = [fit.log_likelihood_ for fit in fits]
    return {
        "is_spike": any(SPIKE in message for message in said),
        "warns": bool(said),
        "spread": np.ptp(values),
        "shortfall": longer.log_likelihood_ - min(values),
        "margin": min(values) - max(fit.log_likelihood_ for fit in smaller),
        "largest_shape": max(fit.summary["estimate"].filter(like="shape").max() for fit in fits),
    }


def _run(n_states: int) -> None:
    if not (frames := real_sets()):
        return
    cases = list(product((None, 1), frames))
    tasks = (joblib.delayed(_study)(frames[name], n_states, step) for step, name in cases)
    index = pd.MultiIndex.from_tuples([(str(step), name) for step, name in cases])
    table = pd.DataFrame(joblib.Parallel(-1)(tasks), index)
    print(f"{len(SEEDS[n_states])} seeds. The margin is over the best contained model.")
    print(table.round(2).to_string(), end="\n\n")
    checks = {
        "spikes": table["is_spike"],
        "below a contained model": table["margin"] < -0.01,
        "seeds within 0.1": table["spread"] <= 0.1,
        f"within 0.1 of {LONGER_SEARCH} starts": table["shortfall"] <= 0.1,
        "with a warning": table["warns"],
    }
    header("resolution", *checks, "largest shortfall")
    for step, own in pd.DataFrame(checks).groupby(level=0):
        counts = (f"{count} of {len(own)}" for count in own.sum())
        row(step, *counts, table["shortfall"][step].max())


def two_states() -> None:
    _run(2)


def three_states() -> None:
    _run(3)
