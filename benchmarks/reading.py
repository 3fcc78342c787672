"""read_table against pandas.read_csv on a million rows, in time and in memory."""

import csv
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import phfit
from benchmarks.common import header, peak_bytes, processor_seconds, row, verdict

TIME_LIMIT, MEMORY_LIMIT = 3.0, 2.0
Options = dict[str, object]


def _tables(n: int) -> dict[str, tuple[pd.DataFrame, Options, Options]]:
    """Each table, with the options to write it and those that pandas needs to read it."""
    generator = np.random.default_rng(0)
    times = 100 * generator.weibull(1.5, n)
    labels = generator.choice(["seal", "bearing wear", "censored"], n)
    narrow = pd.DataFrame({"time": times.round(2), "cause": generator.integers(0, 3, n)})
    wide = narrow.assign(time=times, **{f"x{k}": generator.normal(size=n) for k in range(9)})
    days = pd.date_range("2010-01-01", periods=5000).strftime("%Y-%m-%d").to_numpy()
    mixed = narrow.assign(
        cause=labels,
        installed=generator.choice(days, n),
        age=np.where(generator.random(n) < 0.1, np.nan, generator.integers(20, 90, n)),
        note=generator.choice(["", "worn, replaced", 'a 5" pipe', "défaut"], n),
    )
    moments = np.datetime64("2010-01-01") + generator.integers(0, 4e8, n).astype("m8[s]")
    unique = narrow.assign(cause=labels, id=[f"Unit-{k}" for k in range(n)], seen=moments)
    german: Options = {"sep": ";", "decimal": ","}
    as_r: Options = {"quoting": csv.QUOTE_NONNUMERIC, "lineterminator": "\r\n"}
    return {
        "two columns of numbers": (narrow, {}, {}),
        "ten columns of 17 digits": (wide, {}, {}),
        "labels, dates, gaps and notes": (mixed, {"na_rep": "NA"}, {}),
        "the same, all text quoted": (mixed, as_r, {}),
        "the same, with decimal commas": (mixed, german, german),
        "a million ids and timestamps": (unique, {}, {}),
    }


def run(n: int = 1_000_000) -> None:
    """Print the ratios of processor time (the best of three) and of peak memory."""
    header("Table", "MB", "pandas, s", "Time ratio", "Memory ratio", "Within 3 and 2")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (table, writing, reading) in _tables(n).items():
            table.to_csv(path, index=False, **writing)
            theirs = partial(pd.read_csv, path, **reading)
            ours = partial(phfit.read_table, path, line_numbers=True)
            pd.testing.assert_frame_equal(ours().reset_index(drop=True), theirs())
            base, seconds = np.min(
                [(processor_seconds(theirs), processor_seconds(ours)) for _ in range(3)], axis=0
            )
            memory = peak_bytes(ours) / peak_bytes(theirs)
            met = seconds <= TIME_LIMIT * base and memory <= MEMORY_LIMIT
            row(name, round(path.stat().st_size / 1e6), base, seconds / base, memory, verdict(met))
