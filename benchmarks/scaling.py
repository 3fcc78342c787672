"""How the cost grows with rows, stiffness and phases, and what it is at the start."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

import phfit
from benchmarks.common import (
    FIVE_PHASES,
    censored_sample,
    header,
    inspected_sample,
    peak_bytes,
    rechecked,
    row,
    timed,
    verdict,
)
from benchmarks.release import ROOT
from phfit._text import counted
from phfit.data.likelihood_terms import likelihood_terms
from phfit.data.options import DataOptions
from phfit.data.tables import observe
from phfit.phase_type.family import CoxianFamily
from phfit.phase_type.likelihood import pack


def kernel() -> None:
    frame = FIVE_PHASES.sample(10_000, 0)
    terms = likelihood_terms(observe(frame, DataOptions()))
    objective = CoxianFamily.for_terms((1, 2), 5, terms).objective(terms)
    ours, (value, _) = timed(
        partial(objective, pack(FIVE_PHASES.rates, FIVE_PHASES.probabilities)), 50
    )
    loop, expected = timed(partial(rechecked, FIVE_PHASES, frame))
    print(
        f"Likelihood and gradient at 10,000 distinct times, 5 phases: {1e3 * ours:.3g} ms. An "
        f"expm loop, likelihood alone: {1e3 * loop:.3g} ms, {loop / ours:.0f} times as long (50: "
        f"{verdict(loop >= 50 * ours)}). They differ by {abs(value - expected):.0e}."
    )


def _observed(kind: str, n: int) -> tuple[pd.DataFrame, dict]:
    if kind == "interval":
        return inspected_sample(FIVE_PHASES, n), {"lower_bound_col": "lower"}
    if kind == "entry":
        generator = np.random.default_rng(1)
        frame = censored_sample(FIVE_PHASES, 2 * n).assign(
            entry=generator.uniform(-0.2, 0.5, 2 * n).clip(0)
        )
        return frame[frame["time"] > frame["entry"]].head(n), {"entry_col": "entry"}
    return censored_sample(FIVE_PHASES, n), {}


def rows() -> None:
    header("data, 5 phases", "rows", "seconds", "times 10,000 rows", "bytes a row", "converged")
    for kind, sizes in (("censored", (4, 6, 7)), ("interval", (4, 6)), ("entry", (4, 6))):
        first = None
        for n in (10**power for power in sizes):
            frame, options = _observed(kind, n)
            work = partial(phfit.CoxianFitter(5).fit, frame, **options)
            seconds, fit = timed(work, 3 if n < 1e7 else 1)
            first = first or seconds
            row(
                kind,
                f"{n:,}",
                seconds,
                seconds / first,
                f"{peak_bytes(work) / n:.0f}",
                fit.converged_,
            )


def phases() -> None:
    times = {}
    for ratio in (10, 1e6):
        model = phfit.CanonicalCoxian([ratio, ratio**0.5, 1], [[0.2, 0.1], [0.1, 0.2], [0.2, 0.2]])
        frame = censored_sample(model, 10_000)
        times[ratio], fit = timed(partial(phfit.CoxianFitter(3).fit, frame))
        assert fit.log_likelihood_ >= rechecked(model, frame)
    slower = times[1e6] / times[10]
    print(
        f"Rates 1e6 apart take {times[1e6]:.3g} s, {slower:.2g} times rates 10 apart (5: "
        f"{verdict(slower <= 5)}).\n"
    )
    header("phases, Weibull(1.5), 10,000 rows", "seconds", "log-likelihood", "by expm", "converged")
    frame = pd.DataFrame({"time": np.random.default_rng(0).weibull(1.5, 10_000), "cause": 1})
    for m in (5, 10, 20):
        seconds, fit = timed(partial(phfit.CoxianFitter(m).fit, frame), 1)
        row(
            m,
            seconds,
            f"{fit.log_likelihood_:.4f}",
            f"{rechecked(fit.model_, frame):.4f}",
            fit.converged_,
        )


def _process(words: Sequence[str], cache: str) -> tuple[float, str]:
    """The processor time of a whole Python process, and what it said on standard error."""
    # Byte code is kept, as after an installation.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    before = os.times()
    done = subprocess.run(
        [sys.executable, *words],
        cwd=ROOT,
        env=environment | {"NUMBA_CACHE_DIR": cache},
        capture_output=True,
        text=True,
        check=True,
    )
    return sum(os.times()[2:4]) - sum(before[2:4]), done.stderr


def startup() -> None:
    """Whole processes: the report's first run, which compiles, and then warm ones by turns."""
    with tempfile.TemporaryDirectory() as folder:
        report = "-m", "phfit", "report", "datasets/vhf.csv", "-o", f"{folder}/page.html"
        commands = {
            "import pandas": ("-c", "import pandas"),
            "import phfit": ("-c", "import phfit"),
            "phfit --help": ("-m", "phfit", "--help"),
            "the VHF report": report,
        }
        _process(("-m", "compileall", "-q", "phfit"), folder)
        first, said = _process(report, folder)
        rounds = [[_process(words, folder)[0] for words in commands.values()] for _ in range(5)]
    seconds = dict(zip(commands, np.median(rounds, axis=0), strict=True)) | {"its first run": first}
    header("command", "processor seconds", "times import pandas", "target")
    for name, own in seconds.items():
        ratio, most = (
            own / seconds["import pandas"],
            {"the VHF report": 9, "its first run": 30}.get(name),
        )
        row(name, own, ratio, "" if most is None else f"{most}: {verdict(ratio <= most)}")
    print(f"\nThe first run said that it was compiling {counted(said.count('compiling'), 'time')}.")
