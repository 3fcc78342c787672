import base64
import io
import os
import pickle
import re
import shutil
import subprocess
from xml.dom import minidom

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import phfit
from phfit.report.baseline import NAME
from tests.support import MIXED_OPTIONS, TWO_PHASES, mixed_sample, warnings_allowed

AUTO = "Automatic fit"
QUICK = {"models": [phfit.CoxianFitter(2)], "max_phases": 2}
PROBE = """<script>onload = () => document.title = JSON.stringify([
    document.documentElement.scrollWidth <= document.documentElement.clientWidth,
    [...document.images].every(image => image.naturalWidth > 0),
    document.images.length > 8])</script>"""


@pytest.fixture(scope="module")
def report():
    with warnings_allowed():
        return phfit.compare(phfit.datasets.load_vhf())


def drawings(page):
    return "".join(base64.b64decode(code).decode() for code in re.findall(r'base64,([^"]+)', page))


def test_the_default_table(report, vhf):
    table = report.table
    assert table["n_parameters"].drop(AUTO).tolist() == [8, 8, 5, 13, 4]
    assert table["converged"].all() and list(report.fits) == list(table.index)
    assert table["cv_log_likelihood"].between(-2395, table["log_likelihood"]).all()
    assert table["log_likelihood"].iloc[:3].tolist() == pytest.approx(
        [-2376.5244, -2376.5244, -2380.0572], abs=1e-4
    )
    steps, times = phfit.AalenJohansenFitter().fit(vhf), np.linspace(0, 630, 63_001)
    gaps = (
        report.fits[table.index[0]].predict_cumulative_incidence(times)
        - steps.predict_cumulative_incidence(times)
    ).abs()
    assert_allclose(table.filter(like="max_distance").iloc[0], gaps.max(), atol=1e-4)
    assert_allclose(table.filter(like="integrated_distance").iloc[0], gaps.mean(), atol=1e-4)


def test_the_page(report, tmp_path):
    page = report.to_html(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text("utf-8") == page
    opening = page[page.index("<body>") : page.index("How the models compare")]
    for words in ("369 units", f"Recommended: {AUTO}", "cannot tell a simple model", "41.6%"):
        assert words in opening
    median = report.recommended_fit.model_.quantile(0.5)
    assert f"The median life is {median:.0f} " in opening and opening.count("<img") == 1
    assert "AIC" not in re.sub('base64,[^"]+', "", opening)
    assert "Coxian EM, 3 phases\n= Canonical EM, 3 phases" in page
    assert page.count("has the log-likelihood -2376.5244") == 2
    assert drawings(page).count("phase 3") == 1 and "lifelines agrees" in page
    assert "at risk" in drawings(page) and "difference from Aalen-Johansen" in drawings(page)
    assert not re.search(r'<script|<link|(src|href)="(?!data:)', page)
    assert report._repr_html_().startswith("<iframe") and phfit.__version__ in page


@pytest.mark.parametrize("width", [1200, 375])
def test_the_page_in_a_browser(report, tmp_path, width):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    # A frame sets the width, since a headless window cannot be as narrow as a phone.
    inner = (
        (report.to_html() + PROBE.replace("document.title", "parent.document.title"))
        .replace("&", "&amp;")
        .replace('"', "&quot;")
    )
    (path := tmp_path / "page.html").write_text(
        f'<iframe width={width} srcdoc="{inner}"></iframe>', "utf-8"
    )
    flags = ["--headless", "--no-first-run", "--dump-dom"] + [
        f"--disable-{feature}"
        for feature in ("gpu", "quic", "background-networking", "component-update", "sync")
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    result = subprocess.run(
        [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", path.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert "<title>[true,true,true]</title>" in result.stdout


def test_exports(report, tmp_path):
    assert_allclose(
        pd.read_csv(io.StringIO(report.to_csv()))["AIC"], report.table["AIC"], rtol=1e-15
    )
    assert "| 2 | -2378.87 | 5 | 4767.74 | 4787.30 | yes |" in report.to_markdown(table="orders")
    paths = report.save_figures(tmp_path)
    assert {"curves-1", "bands-1", "orders-1", "differences-2"} <= {path.stem for path in paths}
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)


def test_a_report_pickles_with_all_that_it_has_computed(report):
    page = report.to_html()
    copy = pickle.loads(pickle.dumps(report))
    assert copy.table.equals(report.table) and copy.to_html() == page
    assert copy.recommended_fit.predict_survival_function([100]).equals(
        report.fits[AUTO].predict_survival_function([100])
    )


def test_the_first_screens_figures_are_the_recommended_fits(report, vhf):
    shown, fit = report.tables["incidence"], report.recommended_fit
    assert shown.index.unique("time").tolist() == [100, 200, 300, 400, 500, 600]
    steps = phfit.AalenJohansenFitter().fit(vhf).predict_cumulative_incidence([300]).iloc[0]
    assert steps.between(shown.loc[300, "lower"], shown.loc[300, "upper"]).all()
    median = report.tables["median"].iloc[0]
    assert fit.predict_survival_function([median.estimate]).iloc[0, 0] == pytest.approx(0.5)
    assert median.lower < vhf["time"].median() < median.upper


def test_labels_stay_text_everywhere(vhf, tmp_path):
    frame = vhf.replace({"confirmed": "<b>x\x0by</b>", "unconfirmed": "$x$|"}).assign(
        lot=np.where(vhf.index % 2, "=1+1", "<i>\x01")
    )
    report = phfit.compare(frame, by="lot", title="<u>", **QUICK)
    page = report.to_html()
    assert not re.search("<[biu]>", page + drawings(page))
    assert all(minidom.parse(str(path)) for path in report.save_figures(tmp_path, "svg"))
    assert not re.search("[\x01\x0b]", page)
    assert "&lt;b&gt;x" in page and "$x$|" in drawings(page)
    assert "\n'=1+1," in report.to_csv() and r"\$x\$\|" in report.to_markdown()


def test_incomplete_data_get_the_npmle_and_the_baseline():
    report = phfit.compare(mixed_sample(TWO_PHASES, 800), **QUICK, **MIXED_OPTIONS)
    page, table = report.to_html(), report.table
    assert "nonparametric maximum likelihood" in page and "not checked against lifelines" in page
    assert table.filter(like="max_distance").iloc[0].max() < 0.05
    assert table["cv_log_likelihood"].idxmax() == "Coxian EM, 2 phases" and NAME in table.index


def test_the_reference_curves_warning_is_passed_on(text_only):
    generator = np.random.default_rng(2)
    frame = pd.DataFrame({"entry": generator.uniform(1, 4, 200), "cause": 1})
    frame["time"] = frame["entry"] + generator.exponential(10, 200)
    frame.loc[200] = [0.01, 1, 0.02]
    with pytest.warns(phfit.ConvergenceWarning, match="Everyone at risk"):
        report = phfit.compare(frame, phfit.CoxianFitter(1), entry_col="entry", max_phases=1)
    page = report.to_html()
    assert page.index("Everyone at risk") < page.index("How the models compare")


@pytest.mark.parametrize(
    ("used", "given", "lost"),
    [
        ({"weights_col": "n"}, {}, "weights_col='n'"),
        ({"formula": "age", "shared_effects": True}, {"formula": "age"}, "shared_effects=True"),
        ({"formula": "age"}, {"formula": "sex"}, "formula='age'"),
    ],
)
def test_a_fitted_model_does_not_lose_its_keywords_in_silence(mgus2, used, given, lost):
    fit = phfit.CoxianFitter(1).fit(frame := mgus2.assign(n=2), **used)
    with pytest.warns(phfit.DataWarning, match=f"without {lost}"):
        report = phfit.compare(frame, [fit], baseline=False, **given)
    assert lost in report.warnings[0]
    phfit.compare(frame, [fit], baseline=False, **used)


def test_bad_arguments(vhf):
    with pytest.raises(TypeError, match="Did you mean weights_col"):
        phfit.compare(vhf, weight_col="n")
    with pytest.raises(TypeError, match="Did you mean max_phases"):
        phfit.compare(vhf, max_phase=2)
    with pytest.raises(phfit.ModelError, match="list of parametric fitters"):
        phfit.compare(vhf, ["coxian"])
    with pytest.raises(phfit.ModelError, match="forecast="):
        phfit.compare(vhf, fleet=vhf)


def test_a_model_that_cannot_be_fitted_is_left_out_with_a_warning(mgus2):
    discrete = phfit.SemiMarkovFitter(1, sojourn="discrete_weibull")
    with pytest.warns(phfit.ConvergenceWarning, match="left out"):
        report = phfit.compare(mgus2, [discrete, phfit.CoxianFitter(1)], formula="age")
    assert list(report.fits) == ["Coxian EM, 1 phase", NAME]
    with pytest.raises(phfit.ModelError, match="whole numbers"):
        phfit.compare(mgus2, [discrete], formula="age")


def test_a_forecast():
    cages, fitter = phfit.datasets.load_bearing_cage(), phfit.IndependentRisksFitter()
    report = phfit.compare(cages, fitter, weights_col="count", forecast=[100, 300], max_phases=1)
    assert list(report.fits) == [NAME]
    assert report.tables["forecast"]["expected"][300, "all"] == pytest.approx(5.0582, abs=1e-3)
    page = report.to_html()
    assert "5.06 failures are expected" in page and "forecast=[100.0, 300.0]" in page
    assert "The median life is not reached" in page and "forecast-1" in report.figures()
    fleet = pd.DataFrame({"age": [0], "count": [1000]})
    own = phfit.compare(cages, fitter, weights_col="count", forecast=3903.13, fleet=fleet)
    assert "Among the 1,000 units of the fleet, 100 failures" in " ".join(own.findings)
