"""The cost of semi-Markov fits and of the bootstrap."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import weibull_min

import phfit
from benchmarks.common import (
    censored_sample,
    header,
    row,
    timed,
    verdict,
)

TWO_STATES = phfit.SemiMarkov(
    {"new": 1},
    {
        ("new", "worn"): (0.7, weibull_min(2.5, scale=1.0)),
        ("new", 1): (0.2, weibull_min(0.9, scale=0.5)),
        ("new", 2): (0.1, weibull_min(1.5, scale=1.0)),
        ("worn", 1): (0.3, weibull_min(1.2, scale=1.0)),
        ("worn", 2): (0.7, weibull_min(2.0, scale=1.5)),
    },
)


def semi_markov() -> None:
    vhf = phfit.datasets.load_vhf()
    phfit.SemiMarkovFitter(2, n_starts=1, max_iter=3).fit(vhf)
    coxian = timed(partial(phfit.CoxianFitter(3).fit, vhf), 5)[0]
    base, fit = timed(partial(phfit.SemiMarkovFitter(2).fit, vhf))
    allowed, moved = (
        max(5, 30 * coxian),
        abs(fit.model_.refined(4).log_likelihood(vhf) - fit.log_likelihood_),
    )
    print(
        f"Two states on VHF take {base:.3g} s, {base / coxian:.0f} times three phases "
        f"({allowed:.3g} s: {verdict(base <= allowed)}). A fourfold grid moves the log-likelihood "
        f"by {moved:.0e}.\n"
    )
    header("data, two states", "seconds", "with 100 times the rows", "ratio", "target")
    pairs = {
        "VHF, repeated": (vhf, pd.concat([vhf] * 100)),
        "simulated, 1,000 distinct times": tuple(
            censored_sample(TWO_STATES, n) for n in (1000, 100_000)
        ),
    }
    for name, frames in pairs.items():
        few, many = (timed(partial(phfit.SemiMarkovFitter(2).fit, frame))[0] for frame in frames)
        row(name, few, many, many / few, f"3: {verdict(many <= 3 * few)}")
    print()
    header("lattice cells", "seconds for one curve", "microseconds for each N log2 N")
    for factor in (1, 4, 16):
        model = TWO_STATES.refined(16).refined(factor)
        seconds, cells = timed(partial(model.cumulative_incidence, [3.0]))[0], 128 * 16 * factor
        row(f"{cells:,}", seconds, 1e6 * seconds / cells / np.log2(cells))


def bootstrap() -> None:
    one, fit = timed(partial(phfit.CoxianFitter(3).fit, phfit.datasets.load_vhf()), 7)
    many, bands = timed(
        partial(fit.confidence_bands, [100, 300, 630], method="bootstrap", n_boot=200)
    )
    print(
        f"200 refits of VHF take {many:.3g} s, or {many / one:.1f} default fits; "
        f"{bands.attrs['n_failed']} failed."
    )
