"""The warnings about a table, each with a look-alike that must get none."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phfit
from phfit.data.options import DataOptions
from phfit.data.tables import read_for_fitting


def trial(n=80, seed=0):
    generator = np.random.default_rng(seed)
    x, arm = generator.normal(size=n), np.arange(n) % 2
    life, end = 10 * generator.weibull(1.5, n) * np.exp(-x / 3), generator.uniform(2, 25, n)
    cause = (life < end) * generator.integers(1, 3, n)
    return pd.DataFrame({"time": np.minimum(life, end), "cause": cause, "x": x, "arm": arm})


def split(units, step):
    rows = units.loc[units.index.repeat(np.ceil(units["time"] / step).astype(int))]
    start = rows.groupby(level=0).cumcount() * float(step)
    stop = np.minimum(start + step, rows["time"])
    rows = rows.assign(id=rows.index, start=start, stop=stop)
    rows["cause"] *= stop == rows["time"]
    return rows.drop(columns="time").reset_index(drop=True)


def read(table, *columns, **keywords):
    return read_for_fitting(table, DataOptions(*columns, **keywords))


def said(table, *columns, **keywords):
    with pytest.warns(phfit.DataWarning) as caught:
        read(table, *columns, **keywords)
    (warning,) = caught
    return str(warning.message)


UNITS = trial()
TIME, CAUSE = UNITS["time"], UNITS["cause"]


@pytest.mark.parametrize("role", ["formula", "cause_formula", "hazard_formula"])
@pytest.mark.parametrize("formula", ["arm + arm:log(time)", "I(TIME > 5)"])
def test_the_time_in_a_formula(role, formula):
    assert "tv(x)" in said(UNITS, **{role: formula})


@pytest.mark.parametrize(
    "copy", [TIME, TIME / 365.25, np.log(TIME), 1 / TIME, TIME.round(), UNITS["arm"] * np.log(TIME)]
)
def test_a_copy_of_the_time_in_a_formula(copy):
    assert "'z', which rises or falls" in said(UNITS.assign(z=copy), hazard_formula="x + z")
    assert "'z'" in said(UNITS.assign(z=copy), TIME.to_numpy(), hazard_formula="z")


@pytest.mark.parametrize("copy", [CAUSE, CAUSE > 0, np.where(CAUSE == 2, "dead", "alive")])
def test_the_event_or_a_copy_in_a_formula(copy):
    assert "'z', which tells how" in said(UNITS.assign(z=copy), hazard_formula="z")
    assert "'cause', which tells how" in said(UNITS, formula="cause")


def test_the_status_and_the_lower_bound_in_a_formula():
    table = UNITS.assign(failed=CAUSE > 0, seen=np.floor(TIME).where(CAUSE > 0, TIME))
    assert "'failed'" in said(table, status_col="failed", formula="failed")
    assert "'seen'" in said(table, lower_bound_col="seen", formula="seen")


def test_what_is_known_at_a_rows_start_is_no_outcome():
    rows = split(UNITS.assign(time=np.ceil(TIME)), 1)
    read(rows, "stop", entry_col="start", id_col="id", hazard_formula="arm + arm:start")
    read(UNITS.assign(stress=pd.qcut(TIME, 3, labels=False) + 1), formula="stress")


@given(st.integers(0, 10_000), st.integers(20, 60), st.booleans())
def test_ordinary_tables_get_no_warning(seed, n, is_rounded):
    table = trial(n, seed).assign(id=range(n), knee=np.resize(["partial", "Total", "Total"], n))
    table["time"] = np.ceil(table["time"]) if is_rounded else table["time"]
    entry = np.floor(table["time"] * np.random.default_rng(seed).random(n))
    read(table.assign(late=entry), entry_col="late", hazard_formula="x + arm + knee")


@pytest.mark.parametrize(
    "names",
    [
        *("_t0 _t", "t0 t", "t0 t1", "time1 time2", "time time2", "tstart tstop", "Tstart Tstop"),
        *("start end", "start_time stop_time", "entry exit", "enter exit", "entry time"),
        *("age_at_entry age_at_exit", "entry_age age", "agein ageout", "begin end"),
    ],
)
def test_an_unused_start(names):
    start, stop = names.split()
    rows = split(UNITS, 5).rename(columns={"start": start, "stop": stop})
    assert f"entry_col={start!r}" in said(rows, stop, hazard_formula="arm")


def test_columns_that_only_sound_like_starts():
    read(UNITS.assign(start=2000 + UNITS["arm"], entry_age=0.01, time1=TIME / 2))
    read(UNITS.assign(start=TIME / 2, stop=TIME * 1.5))


@pytest.mark.parametrize("name", ["count", "Freq", "n"])
def test_unused_counts_beside_a_formula(name):
    table = pd.DataFrame(
        {"time": [1, 2, 3, 3] * 2, "cause": [1, 1, 1, 0] * 2, "arm": [0] * 4 + [1] * 4}
    ).assign(**{name: [2, 3, 4, 90, 2, 3, 4, 50]})
    assert f"weights_col={name!r}" in said(table, hazard_formula="arm")
    read(table, hazard_formula=f"arm + {name}")
    read(table.loc[table.index.repeat(table[name])], hazard_formula="arm")


@pytest.mark.parametrize("label", [0, "censored", False])
def test_a_censoring_label_that_no_row_has(label):
    table = UNITS.assign(cause=CAUSE.map({0: "Unrevised", 1: "Loose", 2: "Worn"}))
    assert "No row has the censoring label" in said(table, censored=label)
    assert "No row has" in said(table, "time", None, status_col=[1] * 80, censored=label)
    read(table, censored=[])


def test_earlier_rows_of_a_unit_without_its_id():
    rows = split(UNITS, 2.5)
    count = f"{len(rows) - len(UNITS)} censored rows"
    assert count in (text := said(rows, "stop", entry_col="start")) and "id_col='id'" in text
    rows = rows.rename(columns={"id": "pump"})
    assert "id_col='pump'" in said(rows, "stop", entry_col="start", cluster_col="pump")
    assert count in said(rows.drop(columns="pump"), "stop", entry_col="start")


def test_rounded_times_cut_into_shorter_rows():
    units, joined = UNITS.assign(time=np.ceil(TIME / 3) * 3), {"entry_col": "start", "id_col": "id"}
    assert "step of 3" in said(split(units, 1), "stop", resolution=3, **joined)
    assert "step of 3" in said(split(units, 1), "stop", **joined)
    rows = split(units, 1).assign(seen=lambda d: d["stop"] - 3 * (d["cause"] > 0))
    assert "in an interval" in said(rows, "stop", lower_bound_col="seen", **joined)
    read(split(units, 3), "stop", resolution=3, **joined)
    read(split(units, 1), "stop", resolution=3, rounding="down", **joined)


def with_foot(*rows):
    table = UNITS[["time", "cause"]].assign(unit=[f"P{k}" for k in UNITS.index])
    return pd.concat([table, pd.DataFrame(rows, columns=table.columns)], ignore_index=True)


@pytest.mark.parametrize(
    "rows",
    [
        [(TIME.sum(), 1, "Total")],
        [(round(TIME.sum(), 1), 1, "")],
        [(TIME.mean(), 1, "Average:")],
        [(TIME.sum(), 1, "Total hours"), (1.0, 1, "P80")],
    ],
)
def test_a_row_of_totals(rows):
    assert "totals or averages of other rows (index 80)" in said(with_foot(*rows))


def test_subtotals_and_totals_with_gaps():
    total = TIME.sum()
    rows = [(total, 1, "North Total"), (1, 1, "a"), (2, 1, "b"), (3, 1, "South Total")]
    assert "index 80, 83, 84" in said(with_foot(*rows, (total + 3, 1, "Grand Total")))
    for row in [(total, "", "Total"), ("Total", 1, "")]:
        with pytest.raises(phfit.DataError, match=r"totals or averages.*index 80"):
            read(with_foot(row))


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#NAME?", "#WERT!", "#¡VALOR!", "Err:502"])
def test_a_spreadsheets_errors(error):
    table = UNITS.assign(z=np.where(UNITS.index == 3, error, np.where(UNITS["arm"], "#1", "#2")))
    assert "errors in 1 row (index 3)" in said(table, "time", "z")
    assert error in said(table, hazard_formula="z")
    with pytest.warns(phfit.DataWarning, match="spreadsheet's errors"):
        phfit.gray_test(table, by="z")
    read(table)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        (".", ["x", "arm", "my z"]),
        (". - x - `my z`", ["arm"]),
        (". + I(x**2.)", ["x", "arm", "my z", "I(x ** 2.0)"]),
        ("(. - `my z`)**2", ["x", "arm", "x:arm"]),
    ],
)
def test_a_dot_is_every_column_without_a_role(formula, names):
    table = UNITS.assign(**{"my z": UNITS["x"] ** 3, "w": 1 + UNITS["arm"], "same": 1})
    found = read(table, hazard_formula=formula, weights_col="w").covariates
    assert list(found.names("hazard")) == names


def test_too_many_causes_times_columns():
    table = pd.DataFrame(np.random.default_rng(0).random((200, 61))).add_prefix("x")
    table = table.rename(columns={"x60": "time"}).assign(cause=np.arange(200) % 51)
    with pytest.raises(phfit.DataError, match="3,000 effects, above the limit"):
        read(table, hazard_formula=".")
    assert "60 effects" in said(table, hazard_formula=".", shared_effects=True)


def test_a_score_after_columns_were_given_as_values():
    fit = phfit.CoxianFitter(1).fit(UNITS, weights_col=np.arange(80) % 3 + 1)
    assert fit.score(UNITS) == fit.score(UNITS, weights_col=np.ones(80))
    fit = phfit.CoxianFitter(1).fit(UNITS, entry_col=(TIME * UNITS["arm"]).to_numpy() / 2)
    with pytest.raises(phfit.DataError, match="give entry_col for these rows too"):
        fit.score(UNITS)


def test_grays_groups_in_another_order():
    with pytest.warns(phfit.DataWarning, match="^by is in another order"):
        found = phfit.gray_test(UNITS, by=UNITS["arm"][::-1])
    pd.testing.assert_frame_equal(found, phfit.gray_test(UNITS, by="arm"))
