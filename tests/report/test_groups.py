"""Groups and covariates in a report."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import phfit
from phfit.report.baseline import NAME
from phfit.report.groups import by_range
from tests.support import warnings_allowed

QUICK = {"models": [phfit.CoxianFitter(1)], "max_phases": 1}


def test_groups_are_fitted_by_themselves_and_compared(mgus2, text_only):
    report = phfit.compare(mgus2, by="sex", **QUICK)
    men = phfit.CoxianFitter(1).fit(mgus2[mgus2["sex"] == "M"])
    assert report.table.loc[("M", "Coxian EM, 1 phase"), "AIC"] == pytest.approx(men.AIC_)
    assert not hasattr(QUICK["models"][0], "model_")
    tables, name = report.tables, report.recommended
    gain = tables["pooled"]["AIC"][name] - report.table["AIC"].xs(name, level=1).sum()
    assert f"lowers AIC by {gain:.1f}" in report.findings[-1]
    assert tables["gray"]["statistic"].tolist() == pytest.approx([1.1945078, 11.6512590])
    lost = [
        phfit.AalenJohansenFitter().fit(rows).predict_time_lost([200]).iloc[0]
        for _, rows in mgus2.groupby("sex")
    ]
    assert tables["time_lost"]["difference"].tolist() == pytest.approx(list(lost[1] - lost[0]))
    assert "Time lost up to 200" in report.to_html() and "differs for cause 2" in report.to_html()
    with pytest.raises(phfit.DataError, match="limit of 12 groups"):
        phfit.compare(mgus2, by="age")


@pytest.mark.parametrize("options", [{}, {"hazard_formula": "x"}])
def test_a_group_with_no_events(vhf, options):
    frame = vhf.assign(site=np.where((vhf["cause"] == "censored") & (vhf.index % 2), "B", "A"))
    report = phfit.compare(frame.assign(x=vhf.index % 3), by="site", **options, **QUICK)
    assert "site = B" in report.to_html() and (report.tables["gray"]["p_value"] < 0.05).all()
    assert (report.tables["time_lost"]["in_group"] == 0).all()
    assert bool(options) or "No model is fitted to 'site = B'" in report.findings[-1]


def test_a_group_of_one_unit(vhf):
    with warnings_allowed():
        report = phfit.compare(vhf.assign(site=["B", *"A" * 368]), by="site", **QUICK)
    assert ("A", NAME) in report.table.index and "site = B" in report.to_html()


def test_where_grays_test_does_not_apply(mgus2, text_only):
    frame = mgus2.assign(entry=0.5 * (mgus2.index % 2))
    report = phfit.compare(frame, by="sex", entry_col="entry", baseline=False, **QUICK)
    assert "time_lost" in report.tables and "There is no Gray&#39;s test" in report.to_html()


def test_covariates_are_scored_on_held_out_rows(mgus2):
    formulas = {"formula": "age + sex", "cause_formula": "age"}
    report = phfit.compare(mgus2, [phfit.SemiMarkovFitter(1)], max_phases=1, **formulas)
    brier = report.tables["brier"]["brier[2]"]
    assert (brier.iloc[:2] < brier.iloc[2] - 0.005).all() and "brier[1]" in report.table
    assert report.table["log_likelihood"][NAME] == pytest.approx(-5905.62, abs=1e-2)
    assert "sex = M" in report.tables["groups"].index and "lack cause_formula" in report.to_html()
    median = report.tables["median"]["estimate"].iloc[0]
    survival = report.recommended_fit.predict_survival_function([median], average=True)
    assert survival.iloc[0, 0] == pytest.approx(0.5, abs=1e-4)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from([0, 1_000_000, 1e9 + 0.5, 2**60]), st.sampled_from([1, 1e-3, 7]))
def test_every_range_keeps_a_label_of_its_own(offset, step):
    series = pd.Series(offset + step * np.arange(30))
    masks = by_range(series)
    assert (sum(masks.values()) == 1).all() and len(masks) == min(3, series.nunique())


def test_groups_given_by_their_values(mgus2):
    report = phfit.compare(mgus2, by=mgus2["sex"].to_numpy(), baseline=False, **QUICK)
    assert report.table.index.names == ["group", "model"]
    assert report.tables["gray"]["statistic"][2] == pytest.approx(11.6512590)


def test_labels_that_print_alike(vhf):
    lots = pd.Series([1, "1", 2] * 123, dtype=object)
    report = phfit.compare(vhf.assign(lot=lots, x=vhf.index % 2), formula="x", by="lot", **QUICK)
    assert report.tables["groups"].index.get_level_values(0).nunique() == 3
