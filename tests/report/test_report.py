import base64
import io
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import phfit
from phfit.report.baseline import NAME
from tests.support import MIXED_OPTIONS, TWO_PHASES, censored_sample, mixed_sample, warnings_allowed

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
    assert table["n_parameters"].tolist() == [8, 8, 5, 13, 4] and table["converged"].all()
    assert table["log_likelihood"][:3].tolist() == pytest.approx(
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
    opening = page[: page.index("<h2>")]
    for words in (
        "369 units",
        "Coxian EM, 3 phases",
        "AIC prefers 2 phases",
        "BIC prefers 1 phase",
        "spike",
    ):
        assert words in opening
    assert "at risk" in drawings(page) and "phase 3" in drawings(page)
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
    for file_format, start in (("png", b"\x89PNG"), ("svg", b"<?xml")):
        paths = report.save_figures(tmp_path, file_format)
        assert len(paths) > 8 and all(path.read_bytes().startswith(start) for path in paths)


def test_the_baseline_on_mgus2(mgus2):
    assert phfit.compare(mgus2, [phfit.CoxianFitter(1)]).table.loc[
        NAME, "log_likelihood"
    ] == pytest.approx(-6079.855, abs=1e-3)


@pytest.mark.parametrize("n", [2000, 50_000])
def test_the_baseline_contains_the_exponential_with_entry_and_weights(n):
    frame = (
        censored_sample(phfit.CanonicalCoxian([1e-4], [[0.3, 0.7]]), n)
        .assign(weight=2, entry=np.arange(n) % 2 * 3000.0 * (n < 5000))
        .query("time > entry")
    )
    table = phfit.compare(
        frame,
        [phfit.CoxianFitter(1)],
        weights_col="weight",
        entry_col="entry" if n < 5000 else None,
    ).table
    assert 0 <= table["log_likelihood"].diff().iloc[1] < 10
    assert (table.filter(like="max_distance") < 1.5 / n**0.5).all(axis=None)


def test_labels_stay_text_everywhere(vhf):
    frame = vhf.replace({"confirmed": "<b>x</b>", "unconfirmed": "$x$|"}).assign(
        lot=np.where(vhf.index % 2, "=1+1", "<i>")
    )
    report = phfit.compare(frame, by="lot", title="<u>", **QUICK)
    page = report.to_html()
    assert not re.search("<[biu]>", page + drawings(page))
    assert "&lt;b&gt;x" in page and "$x$|" in drawings(page)
    assert "\n'=1+1," in report.to_csv() and r"\$x\$\|" in report.to_markdown()


def test_groups_are_fitted_by_themselves(mgus2):
    models = [phfit.CoxianFitter(1)]
    report = phfit.compare(mgus2, models, by="sex", max_phases=1)
    men = phfit.CoxianFitter(1).fit(mgus2[mgus2["sex"] == "M"])
    assert report.table.loc[("M", "Coxian EM, 1 phase"), "AIC"] == pytest.approx(men.AIC_)
    assert "sex = F" in drawings(report.to_html()) and not hasattr(models[0], "model_")
    with pytest.raises(phfit.DataError, match="limit of 12 groups"):
        phfit.compare(mgus2, by="age")


def test_incomplete_data_get_the_npmle():
    report = phfit.compare(mixed_sample(TWO_PHASES, 800), **QUICK, **MIXED_OPTIONS)
    assert (
        "nonparametric maximum likelihood" in report.to_html() and "left out" in report.findings[-1]
    )
    assert report.table.filter(like="max_distance").max(axis=None) < 0.05


def test_covariates_are_scored_on_held_out_rows(mgus2):
    report = phfit.compare(mgus2, [phfit.SemiMarkovFitter(1)], formula="age + sex", max_phases=1)
    brier = report.tables["brier"]["brier[2]"]
    assert (brier[:2] < brier.iloc[2] - 0.005).all() and "brier[1]" in report.table
    assert "sex = M" in report.tables["groups"].index and "age = " in drawings(report.to_html())


def test_groups_and_the_test_of_fit_concern_the_best_model():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"line": [1, 2] * 100, "cause": 1})
    frame["time"] = generator.weibull(8, 200) * frame["line"]
    report = phfit.compare(
        frame, [phfit.CoxianFitter(1), phfit.SemiMarkovFitter(1)], by="line", max_phases=1
    )
    name = "Semi-Markov Weibull, 1 state"
    gain = report.tables["pooled"]["AIC"][name] - report.table["AIC"].xs(name, level=1).sum()
    assert f"lowers AIC by {gain:.1f}" in report.findings[-1]
    assert any(name in s and ": evidence against" in s for s in report.findings)


def test_a_group_of_one_unit(vhf):
    with warnings_allowed():
        report = phfit.compare(
            vhf.assign(site=["B", *"A" * 368]), [phfit.CoxianFitter(1)], by="site", max_phases=1
        )
    assert ("A", NAME) in report.table.index and ("B", NAME) not in report.table.index
    assert "site = B" in report.to_html()


def test_a_fitted_model_does_not_lose_its_keywords_in_silence(vhf):
    fit = phfit.CoxianFitter(1).fit(frame := vhf.assign(n=2), weights_col="n")
    with pytest.warns(phfit.DataWarning, match="without weights_col='n'"):
        phfit.compare(frame, [fit])
