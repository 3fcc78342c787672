"""The check of proportional hazards. The reference values are those of R's cox.zph."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import phfit
from phfit.hazards.partial_likelihood import PartialLikelihood, RiskSets, maximised
from tests.support import shared, warnings_allowed


def fitted(frame, formula, **keywords):
    fitter = phfit.IndependentRisksFitter("exponential")
    return fitter.fit(frame, hazard_formula=formula, **keywords)


def test_equals_r(mgus2):
    table = fitted(mgus2, "age + sex").check_proportionality(transform="log")
    expected = [3.8431446, 44.8941551, 2.0164074, 0.3334845, 5.4182742, 44.9159780]
    assert_allclose(table["statistic"], expected, atol=1e-5)
    assert list(table.index.unique("covariate")) == ["age", "sex", "(all)"]
    assert table["df"].tolist() == [1, 1, 1, 1, 2, 2]


def test_equals_r_with_changing_covariates():
    keywords = {"duration_col": "stop", "entry_col": "start", "id_col": "id"}
    fit = fitted(shared("data/heart.csv"), "transplant + age + surgery", **keywords)
    table = fit.check_proportionality(transform="identity")
    assert_allclose(table["statistic"], [0.1082807, 1.8305770, 1.2095529, 3.1205281], atol=1e-5)


def test_counts_are_copies_and_a_factor_is_one_test(mgus2):
    frame = mgus2.assign(band=mgus2["age"].clip(50, 89) // 10)[["time", "cause", "band"]]
    counts = frame.value_counts().reset_index()
    table = fitted(frame, "C(band)").check_proportionality()
    pd.testing.assert_frame_equal(
        fitted(counts, "C(band)", weights_col="count").check_proportionality(), table
    )
    assert table.loc["C(band)", "df"].tolist() == [3, 3]


def test_copies_in_a_cluster_add_no_evidence(mgus2):
    frame = mgus2.assign(time=mgus2["time"] + np.linspace(0, 0.5, len(mgus2)), id=mgus2.index)
    once = fitted(frame, "age + sex", robust=True).check_proportionality()
    thrice = fitted(pd.concat([frame] * 3), "age + sex", cluster_col="id").check_proportionality()
    assert_allclose(thrice["statistic"], once["statistic"], rtol=0.05)


def test_row_scores_are_the_derivatives_by_weight():
    generator, n = np.random.default_rng(0), 30
    time, x = generator.exponential(size=n), generator.normal(size=(n, 2))
    entry, failed, weight = time * (np.arange(n) % 2) / 2, np.arange(n) % 3 > 0, 1 + time

    def terms(factor):
        sets = RiskSets.of(time, entry, failed, weight * factor, False)
        return PartialLikelihood(sets, x, np.array([0.3, -0.5]))

    g = np.sort(time[failed])
    slopes = [(terms(1 + 1e-7 * row).score(g) - terms(1).score(g)) / 1e-7 for row in np.eye(n)]
    assert_allclose(terms(1).row_scores(g), slopes, atol=1e-5)


def test_the_partial_likelihood_gives_coxs_estimates(mgus2):
    x = np.column_stack([mgus2["age"] - 70, mgus2["sex"] == "M"])
    time, failed = mgus2["time"].to_numpy(), mgus2["cause"].to_numpy() == 2
    sets = RiskSets.of(time, None, failed, np.ones(len(x)), True)
    found = maximised(sets, x, np.ones(len(sets.times)))
    assert_allclose(found.coefficients, [0.064824, 0.393226], atol=1e-6)


def test_a_group_without_failures_cannot_be_tested(mgus2):
    frame = mgus2[(mgus2["sex"] == "F") | (mgus2["cause"] != 1)]
    with warnings_allowed():
        fit = fitted(frame, "age + sex")
    table = fit.check_proportionality()
    assert table["df"].tolist() == [1, 1, 0, 1, 1, 2] and table["p_value"].isna().sum() == 1
    assert np.isnan(fit.plot_proportionality()[1].lines[0].get_ydata()).all()


def test_the_plot_shows_the_drift_over_the_fitted_ratio(mgus2):
    fit = fitted(mgus2, "age + sex")
    periods, constant = fit.plot_proportionality()[0].lines[2:4]
    assert len(periods.get_ydata()) == 4 and (np.diff(periods.get_ydata()) > 0).all()
    assert_allclose(constant.get_ydata(), fit.summary.loc["hazard[age, 2]", "ratio"] ** 10)


def test_refusals(mgus2, vhf_fit):
    with pytest.raises(phfit.ModelError, match="hazard_formula"):
        vhf_fit.check_proportionality()
    fit = fitted(mgus2, "age", lower_bound_col=mgus2["time"].where(mgus2["cause"] > 0) / 2)
    with pytest.raises(phfit.DataError, match="intervals"):
        fit.check_proportionality()
