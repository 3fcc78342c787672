"""Labels and column names as other tools write them."""

import numpy as np
import pandas as pd
import pytest

import phfit

TIMES = np.arange(1.0, 7.0)


def estimate(labels, name="cause", **options):
    table = pd.DataFrame({"time": TIMES, name: np.resize(np.array(labels, dtype=object), 6)})
    return phfit.AalenJohansenFitter().fit(table, event_col=name, **options)


@pytest.mark.parametrize(
    "name",
    ["CNSR", "cens", "Censored", "is_censored", "rightCensored", "os.cnsr", "alive", "CNSR1"],
)
@pytest.mark.parametrize("labels", [[0, 1], [False, True], ["0", "1"]])
def test_a_flag_whose_name_says_censored(name, labels):
    with pytest.warns(phfit.DataWarning, match=f"name of column '{name}'.*pass censored="):
        estimate(labels, name)
    for label in labels:  # naming the label settles it
        assert estimate(labels, name, censored=label).causes_ == [x for x in labels if x != label]


@pytest.mark.parametrize("name", ["event", "uncensored", "not_censored", "sensor", "census"])
def test_other_flags_pass(name):
    assert estimate([0, 1], name).causes_ == [1]


def test_a_status_whose_name_says_censored():
    table = pd.DataFrame({"time": [1, 2], "cause": None, "censored": ["yes", "no"]})
    with pytest.raises(phfit.DataError, match="pass censored='yes'"):
        phfit.AalenJohansenFitter().fit(table, status_col="censored")


@pytest.mark.parametrize(
    "label",
    [
        *("0:LIVING", "Alive with disease", "Censoring", "admin. censored", "RightCensored"),
        *("event-free", "0:DiseaseFree", "No_Event", "nonfailure", "Lost to follow-up", "run-out"),
        *("still in service", "Operating", "survivor", "zensiert", "censuré", "S", "Susp"),
    ],
)
def test_a_label_that_reads_as_no_failure(label):
    with pytest.warns(phfit.DataWarning, match="read as a cause of failure.*censored="):
        estimate(["A", "B", label])
    assert estimate(["A", "B", label], censored=label).causes_ == ["A", "B"]


@pytest.mark.parametrize("labels", [["A", "D"], ["F", "C"], ["T", "F"], ["F", "R"]])
def test_an_initial_for_a_state(labels):
    with pytest.warns(phfit.DataWarning, match="read as a cause of failure"):
        estimate(labels)


@pytest.mark.parametrize(
    "labels",
    [
        ["A", "B", "C", "D", "E", "F"],
        ["live birth", "front suspension", "running gear", "not running", "liver", "not alive"],
        ["0E1", "1E3"],
    ],
)
def test_real_causes_pass(labels):
    assert estimate(labels).causes_ == sorted(labels)


def test_a_status_of_1_and_2():
    with pytest.warns(phfit.DataWarning, match="nothing was read as censored.*censored=1"):
        estimate([1, 2], "status")
    assert estimate([1, 2], "status", censored=1).causes_ == [2]
    assert estimate([1, 2], "status", censored=[]).causes_ == [1, 2]
    assert estimate([1, 2], "failure mode").causes_ == [1, 2]


@pytest.mark.parametrize("other", ["Running", "Sold", 7])
def test_a_second_status_that_is_no_failure(other):
    table = pd.DataFrame(
        {"time": [1, 2, 3], "state": ["Failed", "Suspended", other], "cause": ["seal", None, None]}
    )
    fitter, advice = phfit.CoxianFitter(1), f"pass censored=\\['Suspended', {other!r}\\]"
    with pytest.warns(phfit.DataWarning, match=advice):
        fitter.fit(table, status_col="state", unknown_cause="?")
    with pytest.raises(phfit.DataError, match=advice):
        fitter.fit(table, status_col="state")
    fit = fitter.fit(table, status_col="state", censored=["Suspended", other])
    assert fit.model_.mean() == pytest.approx(6)


def test_labels_may_be_listed_in_an_array_but_not_marked_by_row():
    assert estimate([1, 8, 9], censored=np.array([8, 9])).causes_ == [1]
    with pytest.raises(phfit.DataError, match="belongs in event_col or status_col"):
        estimate([1, 0], censored=TIMES > 3)
