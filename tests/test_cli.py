import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from phfit.cli import main
from tests.support import ROOT

VHF, MGUS2 = (str(ROOT / f"datasets/{name}.csv") for name in ("vhf", "mgus2"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main(words) == status
        return capsys.readouterr()

    return run


def test_report_with_other_columns_and_exports(run, vhf, tmp_path):
    vhf.replace({"censored": "running"}).set_axis(["Hours", "Mode"], axis=1).to_csv(
        "my data.csv", sep=";", index=False
    )
    options = (
        "--duration-col hours --event-col mode --censored running "
        "--models canonical:3 exponential:1 --max-phases 2 --csv t.csv "
        "--cause-names confirmed=verified --time-unit hours"
    )
    printed = run("report", "my data.csv", *options.split()).out
    assert "-2376.52" in printed and "630 hours" in printed and "'verified': 218" in printed
    assert_allclose(pd.read_csv("t.csv")["log_likelihood"][:2], [-2376.5244, -2385.3245], atol=1e-4)
    assert options in (tmp_path / "my data-report.html").read_text("utf-8")


def test_fit_then_predict(run, vhf, vhf_fit):
    vhf.replace({"confirmed": "=cmd()"}).to_csv("data.csv", index=False)
    assert "AIC 4769.05" in run("fit", "data.csv", "-o", "model.json").out
    table = pd.read_csv(
        io.StringIO(run("predict", "model.json", "--times", "100", "300,630").out), index_col=0
    )
    assert table.columns.tolist() == ["'=cmd()", "unconfirmed"]
    assert_allclose(table, vhf_fit.predict_cumulative_incidence([100, 300, 630]))
    run("predict", "model.json", "--times", "100", "--bands", "--kind", "hazard", "-o", "bands.csv")
    assert pd.read_csv("bands.csv")["cause"].tolist() == ["'=cmd()", "unconfirmed"]


def test_predict_with_covariates(run, tmp_path, mgus2_regression):
    run(
        "fit",
        MGUS2,
        "--model",
        "weibull:1",
        "--formula",
        "age + sex",
        "--cause-formula",
        "age + sex",
        "-o",
        "m.json",
    )
    (tmp_path / "units.csv").write_text("age,sex\n70,F\n")
    table = pd.read_csv(
        io.StringIO(run("predict", "m.json", "--times", "60", "--covariates", "units.csv").out),
        index_col=0,
    )
    assert_allclose(
        table, mgus2_regression.predict_cumulative_incidence([60], {"age": 70, "sex": "F"})
    )
    assert "--covariates" in run("predict", "m.json", "--times", "60", status=1).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["report", "absent.csv"], "absent.csv: No such file"),
        (
            ["report", VHF, "--event-col", "mode"],
            "found are 'time', 'cause'. Name the right one with --event-col.",
        ),
        (["report", VHF, "--models", "cox:2"], "no model 'cox:2'"),
        (["report", VHF, "-o", "absent/page.html"], "folder does not exist"),
        (["report", "bad.csv", "-o", "bad.csv"], "Choose another name"),
        (["report", VHF, "--cause-names", "wear"], "such as 1=relapse"),
        (["fit", "bad.csv"], "negative times in 1 row (line 4)"),
        (["fit", VHF, "--model", "coxian:many"], "whole number"),
        (["fit", VHF, "--seed", "-1"], "random_state"),
        (["fit", VHF, "--jobs", "0"], "n_jobs"),
        (["fit", "doubt.csv"], "--decimal '.' or --decimal ','"),
        (["predict", VHF, "--times", "1"], "not valid JSON"),
    ],
)
def test_a_users_error_is_one_message(run, tmp_path, words, message):
    (tmp_path / "bad.csv").write_text("time,cause\n1,a\n\n-2,b\n")
    (tmp_path / "doubt.csv").write_text("time;cause\n1,234;a\n")
    error = run(*words, status=1).err
    assert error.startswith("phfit: error: ") and message in error and error.count("\n") == 1
    assert len(list(tmp_path.iterdir())) == 2


def test_the_warning_about_late_entry_can_be_followed(run, vhf):
    vhf[vhf["time"] > 100].assign(entry=100).to_csv("late.csv", index=False)
    run("fit", "late.csv", "--entry-col", "entry", "--model", "coxian:1", "-o", "fit.json")
    assert "--given-survival-to 100" in run("predict", "fit.json", "--times", "100").err
    out, err = run("predict", "fit.json", "--times", "100", "--given-survival-to", "100")
    assert out.splitlines()[1] == "100.0,0.0,0.0" and not err


def test_predict_by_state(run):
    run("fit", MGUS2, "--model", "aalen-johansen", "-o", "steps.json")
    words = "predict", "steps.json", "--times", "60", "--kind", "state_probabilities"
    table = pd.read_csv(io.StringIO(run(*words, "--start", "event-free").out), index_col=0)
    assert list(table) == ["event-free", "1", "2"] and table.sum(axis=1)[60] == pytest.approx(1)
    assert "start must be one of" in run(*words, "--start", "3", status=1).err
    assert "kind must be one of" in run(*words[:-1], "hazard", status=1).err


def test_fine_gray(run, tmp_path):
    words = "--model", "fine-gray:1", "--hazard-formula", "age + sex", "-o", "m.json"
    assert "-0.0173" in run("fit", MGUS2, *words).out  # as cmprsk's crr
    (tmp_path / "units.csv").write_text("age,sex\n70,M\n")
    lines = run("predict", "m.json", "--times", "120", "--covariates", "units.csv").out.splitlines()
    assert lines[0] == "time,line 2: 1" and lines[1].startswith("120.0,0.05")
    assert "needs a parametric fit" in run("forecast", "m.json", "--horizons", "1", status=1).err


def test_raw_columns_and_raw_new_rows(run, tmp_path, mgus2):
    mgus2[:200].assign(cause=mgus2["cause"].clip(0, 1)).to_csv("few.csv", index=False)
    run("fit", "few.csv", "--covariates", "age", "sex", "-o", "m.json")
    (tmp_path / "new.csv").write_text("name,sex,age\nA,F,50\nB,,90\nC,other,\n")
    out, err = run("predict", "m.json", "--times", "60", "--covariates", "new.csv")
    young, old, unknown = pd.read_csv(io.StringIO(out), index_col=0).iloc[0]
    assert young < unknown < old and "'other'" in err
    words = "fit", "few.csv", "--covariates", "all", "--model", "coxian:1"
    assert "Only --model auto" in run(*words, status=1).err
