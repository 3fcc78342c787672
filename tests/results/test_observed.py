"""A true model's averaged curves lie on the nonparametric steps, whoever is at risk."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import phfit

BY_ID = {"entry_col": "start", "id_col": "id", "hazard_formula": "x"}


def late_entrants(n, continuous=False):
    """Two causes, and a covariate so strong that the late entrants are mostly hardy."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n) if continuous else 2.0 * rng.integers(0, 2, n)
    first, second = 3 * rng.exponential(size=n) / np.exp(x), rng.exponential(4, n)
    start = rng.uniform(0, 2, n) * (rng.random(n) < 0.8)
    time, cause = np.minimum(first, second), np.where(first < second, 1, 2)
    frame = pd.DataFrame({"id": range(n), "start": start, "time": time, "cause": cause, "x": x})
    return frame[time > start]


def switched(n):
    """Every unit begins at x = 0, and wears five times as fast after a switch."""
    rng = np.random.default_rng(0)
    switch, wear = rng.uniform(0, 2, n), rng.exponential(size=n)
    life = np.where(wear < switch, wear, switch + (wear - switch) / 5)
    units = pd.DataFrame({"id": range(n)})
    light = units.assign(start=0.0, time=np.minimum(life, switch), cause=1 * (life < switch), x=0)
    return pd.concat([light, units.assign(start=switch, time=life, cause=1, x=1)[life > switch]])


def drawn(ax, style):
    return [line.get_data() for line in ax.lines if line.get_linestyle() == style]


@pytest.mark.parametrize(
    "rows", [late_entrants(20_000), late_entrants(20_000, True), switched(9000)]
)
def test_the_true_model_is_drawn_on_the_steps(rows, tmp_path):
    fit = phfit.IndependentRisksFitter("exponential").fit(rows, **BY_ID)
    steps = phfit.AalenJohansenFitter().fit(rows, entry_col="start", id_col="id")
    times = np.array([0.1, 0.5, 1, 1.5, 2])
    right = steps.predict_cumulative_incidence(times).to_numpy().T
    loaded = phfit.load(fit.save(tmp_path / "fit.json"))
    live, saved = (drawn(each.plot(), "-")[: len(right)] for each in (fit, loaded))
    assert_allclose([np.interp(times, *line) for line in live], right, atol=0.012)
    assert_allclose(saved, live, atol=1e-12)
    paper = [line for line in drawn(loaded.plot_paper(), "-") if len(line[0]) == 150]
    assert_allclose(np.interp(times, *paper[-1]), right.sum(axis=0), atol=0.012)


def test_the_test_of_fit_keeps_its_power_under_late_entry():
    rows = late_entrants(600)
    true, wrong = (
        phfit.IndependentRisksFitter("exponential").fit(table, **BY_ID).goodness_of_fit(n_boot=19)
        for table in (rows, rows.assign(time=rows.time**1.5, start=rows.start**1.5))
    )
    assert true.statistic < 0.06 and true.p_value > 0.05 >= wrong.p_value


def test_the_hazard_of_those_at_risk():
    fit = phfit.IndependentRisksFitter("exponential").fit(rows := switched(9000), **BY_ID)
    ((times, hazard),) = drawn(fit.plot_hazard(), "-")
    at_risk = [rows.x[(rows.start < t) & (rows.time >= t)].mean() for t in times]
    assert_allclose(hazard, 1 + 4 * np.array(at_risk), rtol=0.12)
