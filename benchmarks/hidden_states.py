"""Whether default semi-Markov fits of real data reach the best maximum that any search finds."""

import time
import warnings
from itertools import product

import joblib
import pandas as pd

import phfit
from benchmarks.common import header, processor_seconds, real_sets, row, verdict
from phfit.semi_markov.family import SPIKE

# The default search ignores the seed, so it is judged against itself and several random searches.
LONGER_SEARCH = {2: 192, 3: 72}
_WITHIN = {2: 18, 3: 15}  # the sets, of 20, that should come within 0.1
_COXIAN_FITS = {2: 30, 3: 155}


def _contained(n_states: int) -> list[phfit.ParametricFitter]:
    return [
        phfit.SemiMarkovFitter(n_states - 1),
        phfit.SemiMarkovFitter(n_states, sojourn_by="state"),
        phfit.SemiMarkovFitter(n_states, sojourn="exponential"),
        phfit.CoxianFitter(n_states),
    ]


def _study(frame: pd.DataFrame, n_states: int, resolution: int | None) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phfit.ConvergenceWarning)  # they are counted below
        start = time.process_time()
        fit = phfit.SemiMarkovFitter(n_states).fit(frame, resolution=resolution)
        seconds = time.process_time() - start
        longer = phfit.SemiMarkovFitter(n_states, n_starts=LONGER_SEARCH[n_states], random_state=1)
        longer.fit(frame, resolution=resolution)
        smaller = [each.fit(frame, resolution=resolution) for each in _contained(n_states)]
    return {
        "log_likelihood": fit.log_likelihood_,
        "shortfall": longer.log_likelihood_ - fit.log_likelihood_,
        "margin": fit.log_likelihood_ - max(each.log_likelihood_ for each in smaller),
        "AIC_of_one_state_fewer": smaller[0].AIC_ - fit.AIC_,
        "largest_shape": fit.summary["estimate"].filter(like="shape").max(),
        "is_spike": any(SPIKE in message for message in fit.warnings_),
        "warns": bool(fit.warnings_),
        "seconds": seconds,
    }


def _speed(n_states: int) -> None:
    vhf = phfit.datasets.load_vhf()
    fitters = phfit.CoxianFitter(3), phfit.SemiMarkovFitter(n_states)
    coxian, own = (
        min(processor_seconds(lambda each=each: each.fit(vhf)) for _ in range(repeats))
        for each, repeats in zip(fitters, (10, 3), strict=True)
    )
    met = verdict(own <= _COXIAN_FITS[n_states] * coxian)
    print(
        f"VHF costs {own / coxian:.0f} three-phase Coxian fits ({_COXIAN_FITS[n_states]}: {met})."
    )


def _run(n_states: int) -> None:
    _speed(n_states)
    if not (frames := real_sets()):
        return
    cases = list(product((None, 1), frames))
    tasks = (joblib.delayed(_study)(frames[name], n_states, step) for step, name in cases)
    index = pd.MultiIndex.from_tuples([(str(step), name) for step, name in cases])
    table = pd.DataFrame(joblib.Parallel(-1)(tasks), index)
    print(f"\nThe shortfall is from {LONGER_SEARCH[n_states]} starts.", end=" ")
    print("The margin is over the best contained model.")
    print(table.round(2).to_string(), end="\n\n")
    checks = {
        "spikes": table["is_spike"],
        "below a contained model": table["margin"] < -0.01,
        "above the longer search": table["shortfall"] < -1e-6,
        "with a warning": table["warns"],
        "within 0.1": table["shortfall"] <= 0.1,
    }
    header("resolution", *checks, "largest shortfall", f"{_WITHIN[n_states]} within, none 2 short")
    for step, own in pd.DataFrame(checks).groupby(level=0):
        counts, worst = (f"{n} of {len(own)}" for n in own.sum()), table["shortfall"][step].max()
        met = own["within 0.1"].sum() >= _WITHIN[n_states] and worst <= 2
        row(step, *counts, worst, verdict(met))


def two_states() -> None:
    _run(2)


def three_states() -> None:
    _run(3)
