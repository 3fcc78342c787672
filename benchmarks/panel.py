"""Panel data: speed against msm, growth with the visits, the search, and the bands' coverage."""

import shutil
import statistics
import subprocess
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import expm

import phfit
from benchmarks.common import header, peak_bytes, processor_seconds, row, verdict

CAV_MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
CAV_RATES = np.array([[0, 0.13, 0, 0.04], [0.23, 0, 0.34, 0.04], [0, 0.13, 0, 0.31], [0, 0, 0, 0]])
_MSM = """
suppressMessages(library(msm))
Q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0)
for (k in 1:3) cat(sum(system.time(
  msm(state ~ years, subject = PTNUM, data = cav, qmatrix = Q, deathexact = 4))[1:2]), "")
"""


def simulate(rates, n_units, n_visits, seed, *, gaps=(0.5, 1.5), labels=None, exact=(), effects=0):
    """Visits to units that begin in the first hidden state, drawn move by move.

    ``rates`` is the generator without its diagonal, and ``effects`` the log hazard ratios of the
    column x. ``labels`` gives each hidden state's label, from 1 by default. An absorbing state
    ends a unit's rows: at its exact time if its label is in ``exact``, or else at the next visit.
    """
    generator, rates = np.random.default_rng(seed), np.asarray(rates, dtype=float)
    labels = np.arange(1, len(rates) + 1) if labels is None else np.asarray(labels)
    effects, x = np.broadcast_to(effects, rates.shape), generator.standard_normal(n_units)
    state, now, units = np.zeros(n_units, dtype=int), np.zeros(n_units), np.arange(n_units)
    ends, rows = rates.sum(axis=1) == 0, [(units, now.copy(), state.copy())]
    for _ in range(n_visits):
        units = units[~ends[state[units]]]
        visit, moving = now + generator.uniform(*gaps, n_units), units
        while len(moving):
            own = rates[state[moving]] * np.exp(effects[state[moving]] * x[moving, None])
            with np.errstate(divide="ignore"):
                waits = generator.exponential(size=own.shape) / own
            now[moving] += waits.min(axis=1)
            in_time = now[moving] < visit[moving]
            state[moving[in_time]] = waits.argmin(axis=1)[in_time]
            moving = moving[in_time & ~ends[state[moving]]]
        now = np.where(ends[state] & np.isin(labels[state], exact), now, visit)
        rows.append((units, now[units], state[units]))
    unit, when, found = map(np.concatenate, zip(*rows, strict=True))
    table = pd.DataFrame({"id": unit, "time": when, "state": labels[found], "x": x[unit]})
    return table.sort_values(["id", "time"], ignore_index=True)


def misread(table, chances, seed):
    """The table with the states from 1 on read by a matrix of chances, but for first visits."""
    draws = np.random.default_rng(seed).random((len(table), 1))
    read = 1 + (draws > np.cumsum(chances, axis=1)[table["state"] - 1, :-1]).sum(axis=1)
    return table.assign(state=np.where(table["id"].duplicated(), read, table["state"]))


def _cpu(work: Callable[[], object], repeats: int) -> float:
    return statistics.median(processor_seconds(work) for _ in range(repeats))


def _cav_fit(table, **keywords):
    return phfit.MultiStateFitter(CAV_MOVES, exact_states=[4]).fit(table, **keywords)


def against_msm() -> None:
    """The plain fit to cav with its standard errors, in processor time, after a first call."""
    if shutil.which("Rscript") is None:
        print("Skipped: this needs R with msm.")
        return
    cav = phfit.datasets.load_cav()
    ours = _cpu(lambda: _cav_fit(cav).summary, 21)
    printed = subprocess.run(["Rscript", "-e", _MSM], capture_output=True, text=True, check=True)
    theirs = statistics.median(map(float, printed.stdout.split()))
    header("phfit, s", "msm, s", "ratio", "at least 20")
    row(ours, theirs, theirs / ours, verdict(theirs / ours >= 20))


def visits() -> None:
    """Cav's model with standard errors, where no two steps have the same length."""
    _cav_fit(phfit.datasets.load_cav(), hazard_formula="dage")
    header("visits", "covariate", "seconds", "microseconds a visit", "bytes a visit")
    for n_units in (1200, 12_000, 120_000):
        table = simulate(CAV_RATES, n_units, 10, 0, exact=[4], effects=0.2)
        for formula in (None, "x"):
            fit = partial(_cav_fit, table, hazard_formula=formula)
            seconds, size = _cpu(fit, 1), len(table)
            row(f"{size:,}", formula or "", seconds, 1e6 * seconds / size, peak_bytes(fit) // size)


def _random_problem(seed):
    """A random graph with rates far apart; a third have phases, and a third misread states."""
    generator, kind = np.random.default_rng(seed), seed % 3
    size = int(generator.integers(3, 6))
    allowed = (generator.random((size, size)) < 0.3) | np.eye(size, k=1, dtype=bool)
    allowed[np.diag_indices(size)] = allowed[-1] = False
    rates, labels = allowed * np.exp(generator.normal(-1.2, 1, allowed.shape)), 1 + np.arange(size)
    settings = {"transitions": (np.argwhere(allowed) + 1).tolist()}
    settings["exact_states"] = exact = [size] * int(generator.integers(2))
    if kind == 1:
        rates, labels = np.pad(rates, ((1, 0), (1, 0))), np.append(1, labels)
        rates[0] = rates[1] * np.exp(generator.normal(0, 1.5, size + 1))
        rates[0, 1], settings["n_phases"] = np.exp(generator.normal(-0.5, 1)), {1: 2}
        rates[2:, [0, 1]] = rates[2:, [1, 0]]
    table = simulate(rates, int(generator.choice([60, 300])), 6, seed, labels=labels, exact=exact)
    if kind == 2:
        chances, settings["misread"] = np.eye(size), [(1, 2), (2, 1)]
        chances[:2, :2] = [[0.9, 0.1], [0.15, 0.85]]
        table = misread(table, chances, seed)
    return settings, table


def search(count: int = 60) -> None:
    """How often the default search comes within 0.01 of one with 40 starts."""
    header("model", "problems", "reached", "largest shortfall")
    for kind, name in enumerate(("Markov", "two phases", "misread")):
        gaps = []
        for settings, table in map(_random_problem, range(kind, count, 3)):
            fitters = (
                phfit.MultiStateFitter(**settings, **more)
                for more in ({}, {"n_starts": 40, "random_state": 1})
            )
            default, long = (fitter.fit(table).log_likelihood_ for fitter in fitters)
            gaps.append(long - default)
        row(name, len(gaps), int(np.sum(np.array(gaps) < 0.01)), max(gaps))


def truth(rates, labels, when):
    """Each answer for a unit that begins in the first hidden state, from scipy's expm."""
    labels, size = np.asarray(labels), len(rates)
    member = (labels[:, None] == np.unique(labels)) * 1.0
    generator = rates - np.diag(rates.sum(axis=1))
    larger = np.block([[generator, np.eye(size)], [np.zeros((size, 2 * size))]])
    law, stays = np.split(expm(larger * when)[0], 2)
    entries, within = rates * (labels[:, None] != labels), generator * (labels[:, None] == labels)
    passages = [1 - expm((generator - entries * m) * when)[0].sum() for m in member.T]
    left = [k for k in member.argmax(axis=0) if rates[k].any()]
    live = rates.any(axis=1)
    return {
        "state_probabilities": law @ member,
        "time_in_state": stays @ member,
        "visits": stays @ entries @ member,
        "first_passage": np.array(passages),
        "mean_sojourns": np.linalg.inv(-within[live][:, live]).sum(axis=1)[left],
    }


def _covered(fit, rates, labels, X):
    found = {}
    for when in (2.0, 8.0):
        for kind, true in truth(rates, labels, when).items():
            if kind == "mean_sojourns":
                table = fit.mean_sojourns(X)
            else:
                table = fit.confidence_bands([when], X, kind=kind, start=1)
            inside = (table["lower"] <= true) & (true <= table["upper"])
            found |= {(kind, when, k): hit for k, hit in enumerate(inside) if true[k] > 1e-9}
    return found


def coverage(replicates: int = 200) -> None:
    """The share of 95% limits that hold the truth, over each state at two times, for 300 units."""
    phased = np.array([[0, 0.8, 0.3, 0], [0, 0, 0.08, 0], [0, 0, 0, 0.3], [0, 0, 0, 0]])
    forward, chances = np.triu(CAV_RATES), np.eye(4)
    chances[:3, :3] = [[0.95, 0.05, 0], [0.15, 0.78, 0.07], [0, 0.12, 0.88]]
    mistakes = [(1, 2), (2, 1), (2, 3), (3, 2)]
    cases = {
        "Markov": (CAV_RATES, [1, 2, 3, 4], CAV_MOVES, {"exact_states": [4]}),
        "covariate": (CAV_RATES, [1, 2, 3, 4], CAV_MOVES, {"exact_states": [4]}),
        "two phases": (phased, [1, 1, 2, 3], [(1, 2), (2, 3)], {"n_phases": {1: 2}}),
        "misread": (forward, [1, 2, 3, 4], np.argwhere(forward) + 1, {"misread": mistakes}),
    }
    header("model", "answer", "coverage", "lowest", "highest")
    for name, (rates, labels, moves, settings) in cases.items():
        effect, hits = 0.3 * (name == "covariate"), []
        for seed in range(replicates):
            exact = settings.get("exact_states", ())
            table = simulate(rates, 300, 8, seed, labels=labels, exact=exact, effects=effect)
            table = misread(table, chances, seed + 1) if "misread" in settings else table
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", phfit.ConvergenceWarning)  # doubtful fits count
                fit = phfit.MultiStateFitter(moves, **settings)
                fit.fit(table, hazard_formula="x" if effect else None)
            hits.append(_covered(fit, rates * np.exp(effect), labels, {"x": 1} if effect else None))
        for kind, shares in pd.DataFrame(hits).mean().groupby(lambda key: key[0], sort=False):
            row(name, kind, shares.mean(), shares.min(), shares.max())
