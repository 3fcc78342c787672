"""A page with covariates, as a clinician reads it."""

import csv
import html
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import phfit
from phfit.data.options import DataOptions
from phfit.data.tables import observe
from phfit.report import checking, export, figures, page, proportionality
from phfit.report.estimates import times_to_show
from tests.support import warnings_allowed

WEIBULL = {"models": [phfit.IndependentRisksFitter()], "max_phases": 1, "baseline": False}


@pytest.fixture(autouse=True)
def without_the_test_of_fit(monkeypatch, text_only):
    monkeypatch.setattr(checking, "_TESTED_UNITS", 0)


def words_of(report):
    body = report.to_html().partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<.*?>", " ", body)).split())


@pytest.fixture(scope="module")
def named():
    return phfit.compare(
        phfit.datasets.load_mgus2(),
        hazard_formula="age + sex",
        cause_names={1: "progression", 2: "death"},
        time_unit="months",
        **WEIBULL,
    )


def test_the_page_has_the_users_words_and_the_tables_have_the_datas(named):
    first, _, rest = words_of(named).partition(" Covariates ")
    assert "424 months" in first and "months progression death 60 " in first
    assert "Proportional hazards fail for age" in first and "tv(age)" in first
    # R's coxph gives 0.064824 a year, and exp(0.64824) is 1.91.
    assert re.search(r"Effects on death .* age per 10 1\.80 \(.*?\) <0\.001 1\.91 \(1\.78 to", rest)
    # cmprsk's crr gives -0.017338 a year for progression.
    assert re.search(r"Effects on progression .*? age per 10 .*? 0\.84 \(0\.75 to 0\.94\)", rest)
    assert "sex M against F" in rest and "[T." not in rest.partition("Details")[0]
    assert named.tables["cox"].index[-1] == ("sex[T.M]", 2)
    assert named.recommended_fit.causes_ == [1, 2]
    charts = figures.charts(named._study)
    for name in ("effects-1", "diagnostics-3"):
        (ax,) = charts[name].figure().axes
        assert [text.get_text() for text in ax.get_legend().texts[:2]] == ["progression", "death"]
    assert ax.get_xlabel() == "time (months)"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cause_names": {3: "death"}}, "no cause 3"),
        ({"cause_names": ["a", "b"]}, "must be a dict"),
        ({"cause_names": {1: "a", 2: "a"}}, "name of its own"),
        ({"time_unit": "month", "duration_col": "span"}, "time_unit must be one of"),
    ],
)
def test_names_that_would_mislead_are_refused(mgus2, keywords, message):
    frame = mgus2.assign(span=pd.to_timedelta(mgus2["time"], "D"))
    with pytest.raises(phfit.DataError, match=message):
        phfit.compare(frame, **keywords, **WEIBULL)


def test_any_word_names_the_unit_of_plain_numbers(vhf):
    assert " km (95% interval" in " ".join(phfit.compare(vhf, time_unit="km", **WEIBULL).findings)


def test_many_checks_raise_the_alarm_only_beyond_chance():
    def table(*p_values):
        names = [f"x {k}" for k in range(len(p_values))]
        index = pd.MultiIndex.from_product([names, [1]], names=["covariate", "cause"])
        return pd.DataFrame({"p_value": p_values}, index)

    assert "tv(`x 0`)" in proportionality.alarm(table(0.03))[0]
    assert not proportionality.alarm(table(0.03, 0.5, 0.6))
    assert "fail for x 2 and x 0:" in proportionality.alarm(table(0.02, 0.5, 0.01))[0]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-4, 6), st.floats(1, 300), st.sampled_from([None, "days", "months"]))
def test_round_times_are_evenly_spread(exponent, tail, unit):
    time = np.append(np.linspace(0.01, 1, 60), tail) * 10**exponent
    data = observe(pd.DataFrame({"time": time, "cause": [1] * 60 + [0]}), DataOptions())
    times = times_to_show(data, 0.0, unit)
    assert 3 <= len(times) <= 7 and 0.7 * time[-2] < times[-1] <= time[-1] * (1 + 1e-9)
    assert np.allclose(np.diff(times), times[0], atol=0)


def test_no_sentence_claims_a_lead_of_nothing():
    report = phfit.compare(phfit.datasets.load_vhf(), [phfit.CoxianFitter(2)], max_phases=1)
    held_out = report._study.pooled.held_out
    first, second = held_out.scores
    held_out.scores[second] = held_out.scores[first] + 1e-5
    text = " ".join(report.findings)
    assert "does as well" in text and not re.search(r"\b0\.0\b", text)


def test_a_level_with_no_events_gets_a_page_without_wild_limits():
    generator = np.random.default_rng(1)
    frame = pd.DataFrame({"time": generator.exponential(size=120), "stage": [*"abc"] * 40})
    frame["cause"] = np.where(frame["stage"] == "a", 0, 1)
    with warnings_allowed():
        text = words_of(phfit.compare(frame, hazard_formula="stage", **WEIBULL))
    assert "a 1 (reference)" in text and not re.search(r"\de\+\d\d|\bnan\b", text)


@pytest.mark.parametrize("label", ["a\r=1+1", 'a"\r\n=1', "a\n@b"])
def test_a_line_break_in_a_label_starts_no_row(label):
    text = export.to_csv(pd.DataFrame({label: [label, "b"]}), index=False)
    assert list(csv.reader(io.StringIO(text, newline=""))) == [[label], [label], ["b"]]
    assert text.endswith('"\nb\n')


def test_the_check_of_risks_agrees_with_scores_of_the_fit(named, mgus2):
    fit, row = named.recommended_fit, named.tables["risk"].loc[2]
    own, none = (
        phfit.brier_score(each, mgus2, [row["time"]]).iloc[0, 1]
        for each in (fit, phfit.AalenJohansenFitter().fit(mgus2))
    )
    # With two covariates and 860 deaths, held-out scores are only a little worse.
    assert 0 < 1 - own / none - row["brier_skill"] < 0.01 and row["time"] == 120
    ranking = phfit.concordance_index(fit, mgus2, time=120, cause=2)
    assert row["concordance"] == pytest.approx(ranking, abs=0.005)
    assert "For death by 120 months, the risks of held-out units improve" in words_of(named)


def test_the_first_screens_averages_are_the_fits(named):
    shown = named.tables["incidence"]
    bands = named.recommended_fit.confidence_bands(shown.index.unique("time"), average=True)
    assert np.allclose(
        shown, bands.set_index(["time", "cause"]).loc[shown.index], atol=3e-4, rtol=0
    )


@pytest.fixture(scope="module")
def small():
    generator = np.random.default_rng(0)
    x, noise = generator.normal(size=(2, 150))
    time = generator.exponential(np.exp(-x))
    return pd.DataFrame({"time": time, "cause": 1, "noise": noise, "x": x})


def test_a_term_that_only_the_automatic_fit_takes(small):
    report = phfit.compare(small, hazard_formula="tv(x)")
    assert list(report.fits) == ["Automatic fit"] and "cox" not in report.tables
    text = words_of(report)
    assert "Only the automatic fit takes" in text and "The hazard ratio of tv(x)" in text
    with pytest.raises(phfit.ModelError, match="Only AutoFitter"):
        phfit.compare(small, hazard_formula="tv(x)", **WEIBULL)


def test_raw_columns(small):
    report = phfit.compare(
        small.assign(noise=small["noise"].mask(small.index < 5)), covariates="all"
    )
    assert report.tables["importance"].index[0] == "x" and report.table.index[1].endswith(
        "no covariates"
    )
    assert report.tables["risk"]["concordance"][1] > 0.65 and "by x" in words_of(report)
    with pytest.raises(phfit.ModelError, match="plot_effects"):
        report.recommended_fit.plot_forest()
    with pytest.raises(phfit.ModelError, match="Only the automatic fit"):
        phfit.compare(small, covariates="all", **WEIBULL)


def test_a_life_far_past_the_data_is_not_spelt_out(named):
    lives = named.recommended_fit.life_summary
    lives.loc["mean life", "upper"] = 2.7e283
    cells = export.shown(page._within_reason(lives, 424))
    assert cells["upper"]["mean life"] == ">424,000"
    assert cells.iloc[1:].equals(export.shown(lives).iloc[1:])
