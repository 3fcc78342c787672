"""Simulated stays, and what whole paths say without any estimator."""

import numpy as np
import pandas as pd
from scipy.stats import weibull_min

import phfit

STOPS = {"duration_col": "stop", "entry_col": "start"}
KINDS = ["state_probabilities", "time_in_state", "visits", "first_passage"]
MOVES = {
    ("well", "ill"): (0.75, weibull_min(1.6, scale=5)),
    ("well", "dead"): (0.25, weibull_min(0.8, scale=6)),
    ("ill", "dead"): (1.0, weibull_min(0.9, scale=4)),
}
PROGRESSIVE = phfit.SemiMarkov({"well": 1}, MOVES)
RECOVERY = {
    ("ill", "dead"): (0.3, weibull_min(0.7, scale=3)),
    ("ill", "well"): (0.7, weibull_min(2, scale=2)),
}
RECURRING = phfit.SemiMarkov({"well": 0.7, "ill": 0.3}, MOVES | RECOVERY)


def illness_and_death(n, model=PROGRESSIVE, seed=0, follow_up=(8, 25)):
    """Start and stop rows, censored at random."""
    generator = np.random.default_rng(seed)
    table = model.sample_paths(n, until=follow_up[1], random_state=generator)
    end, stop = generator.uniform(*follow_up, n)[table["id"]], table["start"] + table.pop("time")
    cause = table["cause"].where(stop < end, "censored")
    return table.assign(stop=np.minimum(stop, end), cause=cause)[table["start"] < end]


def by_unit(table, kind, time, since=0.0):
    """What each whole path did from ``since`` to ``time``, by unit and state."""
    moved = table[table["cause"] != "censored"]
    if kind in ("visits", "first_passage"):
        rows = moved.assign(state=moved["cause"], value=moved["stop"].between(since, time, "right"))
    else:
        after = moved[~moved["cause"].isin(table["from_state"])]
        after = after.assign(from_state=after["cause"], start=after["stop"], stop=np.inf)
        rows = pd.concat([table, after], ignore_index=True).rename(columns={"from_state": "state"})
        rows["value"] = (rows["start"] <= time) & (time < rows["stop"])
        if kind == "time_in_state":
            rows["value"] = rows["stop"].clip(since, time) - rows["start"].clip(since, time)
    totals = rows.groupby(["id", "state"])["value"].sum().unstack(fill_value=0)
    totals = totals.reindex(table["id"].unique(), fill_value=0).astype(float)
    return totals.clip(upper=1) if kind == "first_passage" else totals
