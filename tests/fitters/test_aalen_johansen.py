import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import phfit
from tests.support import TWO_PHASES, censored_sample, shared, warnings_allowed

SETS = [
    "abortion",
    "appliance_b",
    "hoel",
    "mgus2",
    "shock_absorber",
    "sir_adm",
    "transplant",
    "vhf",
]


@pytest.mark.parametrize("name", SETS)
def test_equals_r(name):
    frame, expected = shared(f"data/{name}.csv"), shared(f"reference/aalen_johansen/{name}.csv")
    options = {
        option: c for option, c in (("entry_col", "entry"), ("weights_col", "weight")) if c in frame
    }
    fit = phfit.AalenJohansenFitter().fit(frame, **options)
    assert_allclose(
        fit.predict_cumulative_incidence(expected["time"]),
        expected.filter(like="cif"),
        atol=1e-10,
        rtol=0,
    )
    if not options:  # otherwise R's errors are a jackknife's
        assert_allclose(
            fit.standard_errors_.loc[expected["time"]],
            expected.filter(like="se"),
            atol=1e-10,
            rtol=0,
        )


def test_worked_by_hand_with_ties_and_entry():
    frame = pd.DataFrame(
        {"time": [2, 2, 2, 3, 4], "cause": ["a", "b", 0, "a", "b"], "entry": [0, 0, 0, 0, 2]}
    )
    fit = phfit.AalenJohansenFitter().fit(frame, entry_col="entry")
    expected = [[0.5, 0.5], [0, 0], [0.25, 0.25], [0.5, 0.25], [0.25, 0.25]]
    assert_allclose(fit.predict_cumulative_incidence([np.inf, 0, 2, 3.5, 2]), expected)
    assert fit.standard_errors_.loc[2, "a"] == pytest.approx(np.sqrt(0.25 * 0.75 / 4))
    assert fit.summary["at_risk"].tolist()[:3] == [4, 2, 1]


def test_equals_lifelines_on_untied_data():
    from lifelines import AalenJohansenFitter

    frame = censored_sample(TWO_PHASES, 200)
    theirs, ours = (
        AalenJohansenFitter().fit(frame["time"], frame["cause"], 2),
        phfit.AalenJohansenFitter().fit(frame),
    )
    assert_allclose(
        ours.cumulative_incidence_[2], theirs.cumulative_density_.iloc[1:, 0], atol=1e-12
    )
    assert_allclose(
        ours.standard_errors_[2].iloc[:-1] ** 2, theirs.variance_.iloc[1:-1], atol=1e-12
    )


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 3), st.integers(1, 4)), max_size=12))
def test_small_tied_samples(rows):
    frame = pd.DataFrame([(1, 1, 1), *rows], columns=["time", "cause", "weight"])
    with warnings_allowed():
        fit = phfit.AalenJohansenFitter().fit(frame, weights_col="weight")
        repeated = phfit.AalenJohansenFitter().fit(frame.loc[frame.index.repeat(frame["weight"])])
    table = fit.summary
    assert (fit.cumulative_incidence_.sum(axis=1) <= 1).all()
    assert (
        (table.lower >= 0)
        & (table.lower <= table.estimate)
        & (table.estimate <= table.upper)
        & (table.upper <= 1)
    ).all()
    assert_allclose(
        fit.cumulative_incidence_.sum(axis=1)
        + fit.predict_survival_function(fit.cumulative_incidence_.index)["survival"],
        1,
    )
    assert_allclose(table[["estimate", "se"]], repeated.summary[["estimate", "se"]], atol=1e-12)


def test_an_empty_risk_set_is_pointed_out():
    frame = pd.DataFrame({"time": [1, 5], "cause": 1, "entry": [0, 3]})
    with pytest.warns(phfit.DataWarning, match="Everyone at risk had failed by time 1"):
        phfit.AalenJohansenFitter().fit(frame, entry_col="entry")


def test_intervals_are_refused(vhf):
    with pytest.raises(phfit.DataError, match="does not apply to intervals"):
        phfit.AalenJohansenFitter().fit(vhf.assign(lower=0), lower_bound_col="lower")
