"""The baseline and the hazard ratios, against lifelines, whose optima are checked in turn."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose

import phfit
from phfit.report import baseline, cox
from phfit.report.baseline import NAME
from tests.support import censored_sample, shared, warnings_allowed

pytestmark = pytest.mark.usefixtures("text_only")

WEIBULL = {"models": [phfit.IndependentRisksFitter()], "max_phases": 1}
COX = [0.013039, -0.025138, 0.064824, 0.393226]  # R's coxph on mgus2, with the errors below
COX_ERRORS = [0.008259, 0.188456, 0.003620, 0.069698]


def test_the_baseline_on_mgus2(mgus2):
    report = phfit.compare(mgus2, [phfit.CoxianFitter(1)], max_phases=1)
    assert report.table.loc[NAME, "log_likelihood"] == pytest.approx(-6079.855, abs=1e-3)
    assert isinstance(report.fits[NAME], phfit.IndependentRisksFitter)
    assert NAME not in phfit.compare(mgus2, [phfit.CoxianFitter(1)], baseline=False).fits


def test_the_baseline_with_entry_and_weights():
    frame = censored_sample(phfit.CanonicalCoxian([1e-4], [[0.3, 0.7]]), 2000)
    frame = frame.assign(weight=2, entry=np.arange(2000) % 2 * 3000.0).query("time > entry")
    options = {"weights_col": "weight", "entry_col": "entry", "max_phases": 1}
    report = phfit.compare(frame, [phfit.CoxianFitter(1)], **options)
    assert 0 <= report.table["log_likelihood"].diff().iloc[1] < 10
    assert "lifelines agrees" in report.to_html()


def test_few_failures_among_many_units():
    times = 1000 * (np.arange(40) + 0.5) / 40
    frame = pd.DataFrame({"time": [*times, 1000], "cause": [1] * 40 + [0], "n": [1] * 40 + [1e5]})
    report = phfit.compare(frame, [phfit.CoxianFitter(1)], weights_col="n", max_phases=1)
    assert report.table["log_likelihood"][NAME] == pytest.approx(-629.28, abs=0.02)


def test_the_check_sees_a_shortfall_on_either_side(vhf, monkeypatch):
    stalled = phfit.IndependentRisksFitter(max_iter=1, n_starts=1)
    with warnings_allowed():
        report = phfit.compare(vhf.assign(time=vhf["time"] ** 3), [stalled], max_phases=1)
    assert any("lifelines found a log-likelihood that is higher" in w for w in report.warnings)
    found = baseline._by_lifelines
    monkeypatch.setattr(baseline, "_by_lifelines", lambda *a: found(*a)._replace(shape=2.0))
    report = phfit.compare(vhf, **WEIBULL)
    assert "short of the maximum" in report.to_html() and not report.warnings


def log_ratios(table):
    upper, ratio = np.log(table["cox_upper"]), np.log(table["cox_ratio"])
    return ratio, (upper - ratio) / 1.959964


def test_hazard_ratios_beside_coxs(mgus2):
    report = phfit.compare(mgus2, hazard_formula="age + sex", **WEIBULL)
    table, page = report.tables["cox"], report.to_html()
    assert_allclose(log_ratios(table), [COX, COX_ERRORS], atol=2e-5)
    assert_allclose(np.log(table["ratio"]), [0.010585, -0.050690, 0.058880, 0.365256], atol=1e-4)
    assert "lifelines agrees" in page and "The table has the maximum" not in page
    assert report.tables["proportionality"].equals(report.fits[NAME].check_proportionality())
    assert "changes with time, so that the one shown is an average: age for cause 2" in page


@pytest.mark.parametrize("found", [None, np.array([0.3, 0.3])])
def test_a_cox_fit_is_not_taken_on_trust(mgus2, monkeypatch, found):
    monkeypatch.setattr(cox, "_by_lifelines", lambda *_: found)
    report = phfit.compare(mgus2, hazard_formula="age + sex", baseline=False, **WEIBULL)
    assert_allclose(log_ratios(report.tables["cox"])[0], COX, atol=2e-5)


def test_robust_errors_for_cox():
    generator = np.random.default_rng(0)
    site = np.arange(300) // 10
    x, frailty = generator.normal(size=(2, 30))[:, site]
    frame = pd.DataFrame({"time": generator.exponential(np.exp(x + frailty)), "x": x, "site": site})
    report = phfit.compare(frame, event_col=None, hazard_formula="x", cluster_col="site", **WEIBULL)
    peer = CoxPHFitter().fit(frame, "time", cluster_col="site")
    assert_allclose(log_ratios(report.tables["cox"]), [peer.params_, peer.standard_errors_], 1e-3)


def test_covariates_that_change():
    options = {"entry_col": "start", "id_col": "id", "hazard_formula": "transplant + age + surgery"}
    report = phfit.compare(shared("data/heart.csv"), duration_col="stop", **options, **WEIBULL)
    assert report.table["log_likelihood"][NAME] == pytest.approx(-490.9521, abs=1e-3)
    assert "lifelines agrees" in report.to_html() and "first covariates" in report.to_html()


@pytest.mark.parametrize("truth", ["time", "hazard"])
def test_the_true_kind_of_effect_predicts_better(truth):
    generator, law = np.random.default_rng(0), phfit.CanonicalCoxian([10, 0.3], [0.5, 0.5])
    x, chances = generator.integers(0, 2, 1500), generator.random(1500)
    if truth == "time":
        times = law.quantile(chances) * 5.0**x
    else:
        times = law.quantile(1 - chances ** (0.25**x))
    frame = pd.DataFrame({"time": times, "cause": 1, "x": x})
    formulas = {"formula": "x", "hazard_formula": "x"}
    report = phfit.compare(frame, [phfit.CoxianFitter(2)], baseline=False, max_phases=1, **formulas)
    assert report.recommended == f"Coxian EM, 2 phases, {truth} ratios" and len(report.table) == 2
    assert f"{truth.capitalize()} ratios predict better" in report.to_html()
