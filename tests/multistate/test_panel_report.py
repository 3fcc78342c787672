"""The command and the page for histories."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.stats import expon, weibull_min

import phfit
from benchmarks.panel import simulate
from phfit.cli import main
from phfit.report.histories import compare_histories

RATES = [[0, 0.7, 0.8, 0], [0, 0, 0.04, 0], [0, 0, 0, 0.3], [0, 0, 0, 0]]
VISITS = simulate(RATES, 200, 6, 2, labels=["new", "new", "<worn>", "failed"], gaps=(1, 1))
MOVES = [("new", "<worn>"), ("<worn>", "failed")]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    VISITS.to_csv("visits.csv", index=False)


def test_from_visits_to_a_page_and_predictions(tmp_path, capsys):
    words = "histories visits.csv --transitions new:<worn> <worn>:failed --n-phases new=2"
    assert main([*words.split(), "--save", "fit.json", "--csv", "table.csv"]) == 0
    assert "Recommended: 2 phases in new." in capsys.readouterr().out
    page = (tmp_path / "visits-report.html").read_text("utf-8")
    assert page.count("<img") == 3 and "<worn>" not in page and "&lt;worn&gt;" in page
    fit = phfit.MultiStateFitter(MOVES, n_phases={"new": 2}).fit(VISITS)
    table = pd.read_csv("table.csv", index_col=0)
    assert table["BIC"].iloc[1] == pytest.approx(fit.BIC_)
    assert table["largest_distance"].iloc[1] == pytest.approx(
        fit.prevalence().eval("observed - fitted").abs().max()
    )
    assert main(["predict", "fit.json", "--times", "3", "--kind", "visits", "--start", "new"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
    assert printed.to_numpy() == pytest.approx(fit.predict_visits([3]).to_numpy())


def test_from_stays_to_a_page(capsys):
    moves = {("up", "down"): (1, weibull_min(3, scale=50)), ("down", "up"): (1, expon(scale=20))}
    stays = phfit.SemiMarkov({"up": 1}, moves).sample_paths(60, 200, random_state=0)
    stays.to_csv("stays.csv", index=False)
    assert main(["histories", "stays.csv", "--from-col", "from_state", "--csv", "table.csv"]) == 0
    table = pd.read_csv("table.csv", index_col=0)
    assert table["BIC"].idxmax() == "smooth, by time since 0"  # the truth resets its clock
    assert f"Recommended: {table['BIC'].idxmin()}" in capsys.readouterr().out


def test_likelihoods_on_different_scales_do_not_decide():
    moves = {("up", "down"): (1, weibull_min(3, scale=500)), ("down", "up"): (1, expon(200, 200))}
    stays = phfit.SemiMarkov({"up": 1}, moves).sample_paths(40, 2000, random_state=0)
    fits = {
        "right": phfit.IndependentRisksFitter("weibull").fit_paths(stays),
        "coarse": phfit.IndependentRisksFitter("exponential").fit_paths(stays, resolution=10),
    }
    report = compare_histories(fits)
    assert report.table["BIC"].idxmin() == "coarse" and report.recommended == "right"


def test_visits_on_dates(capsys):
    dates = pd.Timestamp("2020-01-13") + pd.to_timedelta(7 * VISITS["time"], "D")
    VISITS.assign(time=dates.dt.date).to_csv("dated.csv", index=False)
    words = "histories dated.csv --transitions new:<worn> <worn>:failed --n-phases 1 --save f.json"
    assert main([*words.split(), "--time-unit", "weeks"]) == 0
    expected = phfit.MultiStateFitter(MOVES).fit(VISITS).summary
    pd.testing.assert_frame_equal(phfit.load("f.json").summary, expected)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "give the moves"),
        ("--transitions new", "takes pairs of states"),
        ("--transitions new:failed", "Add its moves to --transitions"),
        ("--transitions new:failed --state-col grade", "with --state-col"),
        ("--from-col state --misread 1:2", "--misread is for visits"),
        ("--transitions new:failed -o visits.csv", "already one of this command's files"),
    ],
)
def test_a_wrong_command_says_why_and_writes_nothing(words, message, tmp_path, capsys):
    assert main(["histories", "visits.csv", *words.split()]) == 1
    assert message in capsys.readouterr().err and len(list(tmp_path.iterdir())) == 1


def test_only_fits_to_the_same_histories_compare(vhf_fit):
    whole, part = (phfit.MultiStateFitter(MOVES).fit(t) for t in (VISITS, VISITS.query("id < 99")))
    with pytest.raises(phfit.ModelError, match="not to the same rows"):
        compare_histories([whole, part])
    with pytest.raises(phfit.ModelError, match="MultiStateFitter or fit_paths"):
        compare_histories(vhf_fit)
    shares = compare_histories(whole).tables["probabilities"]["estimate"]
    assert np.allclose(shares.groupby("time").sum(), 1)
