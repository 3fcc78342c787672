import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import phfit
from tests.support import shared

BY_ID = {"duration_col": "stop", "entry_col": "start", "id_col": "id"}


def switching(n=400, seed=0):
    """Constant hazards of 0.2 and 0.1, of which the first doubles when x turns from 0 to 1."""
    generator = np.random.default_rng(seed)
    switch, first = generator.uniform(0, 4, n), generator.exponential(1 / 0.3, n)
    late = first > switch
    end = np.where(late, switch + generator.exponential(1 / 0.5, n), first)
    cause = np.where(generator.random(n) < np.where(late, 0.8, 2 / 3), 1, 2)
    units = pd.DataFrame({"id": np.arange(n), "site": np.arange(n) % 25})
    before = units.assign(
        start=0.0, stop=np.minimum(end, switch), cause=np.where(late, 0, cause), x=0
    )
    after = units.assign(start=switch, stop=end, cause=cause, x=1)[late]
    return pd.concat([before, after], ignore_index=True)


@pytest.fixture(scope="module")
def coxian():
    return phfit.CoxianFitter(3).fit(phfit.datasets.load_mgus2(), hazard_formula="age + sex")


def test_ratios_on_a_coxian_are_near_coxs(coxian):
    cox = np.array(
        [[0.013039, -0.025138, 0.064824, 0.393226], [0.008259, 0.188456, 0.00362, 0.069698]]
    )
    table = coxian.summary.iloc[:4]
    assert table.index[2] == "hazard[age, 2]" and (abs(table.estimate - cox[0]) < cox[1] / 2).all()
    assert_allclose(table.se, cox[1], rtol=0.05)


def test_curves_solve_the_forward_equations(coxian):
    unit, times = {"age": 88, "sex": "M"}, [0.5, 12, 100, 400]
    mgus2, effects = phfit.datasets.load_mgus2(), coxian.summary.estimate.iloc[:4].to_numpy()
    ratios = np.exp(effects.reshape(2, 2) @ [88 - mgus2.age.mean(), 1 - (mgus2.sex == "M").mean()])

    def change(t, done):
        return (1 - done.sum()) * ratios * coxian.model_.hazard(t)[0]

    expected = solve_ivp(change, (0, 400), [0, 0], "DOP853", times, rtol=1e-10, atol=1e-12).y.T
    assert_allclose(coxian.predict_cumulative_incidence(times, unit), expected, atol=1e-8)
    assert_allclose(coxian.model_for(unit).cumulative_incidence(times), expected, atol=1e-8)


def test_incidences_never_pass_1(coxian):
    extreme = pd.DataFrame({"age": [-100, 0, 150, 300], "sex": "M"})
    found = coxian.predict_cumulative_incidence([1, 1e3, 1e7, np.inf], extreme).to_numpy()
    totals = found.reshape(4, 4, 2).sum(axis=2)
    assert (totals <= 1).all() and (np.diff(found, axis=0) >= -1e-12).all()
    assert_allclose(totals[-1], 1)


def test_constant_hazards_have_the_poisson_estimates_and_count_units():
    frame = switching()
    fit = phfit.CoxianFitter(1).fit(frame, hazard_formula="x", **BY_ID)
    exposure = (frame.stop - frame.start).groupby(frame.x).sum().to_numpy()
    events = pd.crosstab(frame.x, frame.cause)[[1, 2]].to_numpy()
    rates = events / exposure[:, None]
    assert_allclose(fit.summary.ratio[:2], rates[1] / rates[0], rtol=1e-5)
    assert_allclose(fit.summary.se[:2], np.sqrt((1 / events).sum(axis=0)), rtol=1e-4)
    assert pytest.approx(4 * np.log(400) - 2 * fit.log_likelihood_) == fit.BIC_
    path, (low, high) = pd.DataFrame({"start": [0, 2], "x": [0, 1]}), rates.sum(axis=1)
    expected = rates[0] / low * -np.expm1(-2 * low) + np.exp(-2 * low) * rates[
        1
    ] / high * -np.expm1(-3 * high)
    assert_allclose(fit.predict_cumulative_incidence([5], path=path).iloc[0], expected, rtol=1e-5)
    assert_allclose(fit.predict_hazard([1, 3], path=path), rates, rtol=1e-5)
    band = fit.confidence_bands([5], path=path, kind="survival").iloc[0]
    assert band.lower < np.exp(-2 * low - 3 * high) == pytest.approx(band.estimate, rel=1e-4)


def test_splitting_rows_changes_nothing_that_is_by_unit(mgus2):
    frame = mgus2[::4].assign(start=0.0).reset_index(names="id").rename(columns={"time": "stop"})
    parts = frame.assign(stop=frame.stop / 2, cause=0), frame.assign(start=frame.stop / 2)
    whole, split = (
        phfit.IndependentRisksFitter().fit(table, hazard_formula="age", robust=True, **BY_ID)
        for table in (frame, pd.concat(parts))
    )
    assert_allclose(split.summary.se, whole.summary.se, rtol=1e-4)
    assert split.score(pd.concat(parts)) == pytest.approx(whole.score(frame))
    bands = [
        f.confidence_bands([60], {"age": 70}, method="bootstrap", n_boot=10) for f in (whole, split)
    ]
    assert_allclose(bands[0].upper, bands[1].upper, atol=1e-3)


def test_folds_keep_a_units_rows_together():
    from phfit.data.options import DataOptions
    from phfit.data.tables import read_for_fitting
    from phfit.validation.folds import fold_weights

    frame = switching()
    data = read_for_fitting(frame, DataOptions(**BY_ID)).data
    fold = fold_weights(data, 5, np.random.default_rng(0)).argmax(axis=0)
    assert (pd.Series(fold).groupby(frame.id).nunique() == 1).all()
    assert (np.bincount(fold[:400]) == 80).all()


def test_cluster_errors_are_the_sandwich_and_ignore_copies():
    frame = switching()
    fit = phfit.IndependentRisksFitter("exponential").fit(
        frame, hazard_formula="x", cluster_col="site", **BY_ID
    )
    failed, exposure = frame.cause == 1, frame.stop - frame.start
    events, time = (column.groupby(frame.x).transform("sum") for column in (failed, exposure))
    influence = ((failed / events - exposure / time) * (2 * frame.x - 1)).groupby(frame.site).sum()
    expected = np.sqrt((influence**2).sum() * 25 / 24)
    assert fit.summary.se.iloc[0] == pytest.approx(expected, rel=1e-4)
    copies = pd.concat([frame.assign(id=frame.id + 1000 * k) for k in range(4)])
    again = phfit.IndependentRisksFitter("exponential").fit(
        copies, hazard_formula="x", cluster_col="site", **BY_ID
    )
    assert again.summary.se.iloc[0] == pytest.approx(expected, rel=1e-4)
    widths = [
        np.ptp(f.confidence_bands([2], {"x": 1})[["lower", "upper"]], axis=1) for f in (fit, again)
    ]
    assert_allclose(*widths, rtol=0.05)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        ({"start": 0.0}, {}, "rows that overlap: id 7"),
        ({"cause": 1}, {}, "rows after a failure: id 7"),
        ({}, {"entry_col": None}, "entry_col"),
        ({}, {"formula": "x"}, "Only those in hazard_formula"),
        ({}, {"cluster_col": "x"}, "whose cluster changes"),
    ],
)
def test_rows_that_cannot_be_one_units(edit, options, message):
    frame = pd.DataFrame(
        {"id": [3, 7, 7], "start": [0, 0, 2], "stop": [1, 2, 5], "cause": [1, 0, 1], "x": [0, 0, 1]}
    )
    with pytest.raises(phfit.DataError, match=message):
        phfit.CoxianFitter(1).fit(frame.assign(**edit), **BY_ID | options)


def test_two_kinds_of_effect_are_refused(mgus2):
    with pytest.raises(phfit.ModelError, match="Choose one kind"):
        phfit.CoxianFitter(1).fit(mgus2, formula="age", hazard_formula="sex")


@pytest.mark.parametrize(
    ("name", "formula", "value", "rows"),
    [
        (
            "heart",
            "transplant + age + surgery",
            -490.9521,
            {0: (-0.09134, 0.31165), 2: (-0.85764, 0.35843)},
        ),
        ("icu_pneu_tv", "pneu + age", -5188.0057, {0: (-0.62059, 0.11675), 2: (-0.08070, 0.24189)}),
    ],
)
def test_the_reference_values(name, formula, value, rows):
    fit = phfit.IndependentRisksFitter().fit(
        shared(f"data/{name}.csv"), hazard_formula=formula, **BY_ID
    )
    assert fit.log_likelihood_ == pytest.approx(value, abs=2e-4)
    assert_allclose(fit.summary.iloc[list(rows), :2], list(rows.values()), atol=1e-5)
