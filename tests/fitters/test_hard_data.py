"""Incomplete observations, and inputs on which other packages are reported to fail."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import phfit
from tests.support import (
    MIXED_OPTIONS,
    TWO_PHASES,
    mixed_sample,
    shared,
    textbook_log_likelihood,
    warnings_allowed,
)

FITTERS = [
    phfit.CoxianFitter(3),
    phfit.CanonicalFitter(2),
    phfit.SemiMarkovFitter(1),
    phfit.SemiMarkovFitter(2, n_starts=4),
]
HARD = {
    "one event near 10,000": {
        "time": [10_000, 10_005, 9990, 10_020, 10_001],
        "cause": [0, 1, 0, 0, 0],
    },
    "three intervals": {"lower": [1, 10, 100], "time": [10, 100, 1000], "cause": 1},
    "a cause with one event": {
        "time": np.arange(1, 31),
        "cause": [1] * 12 + [2] + [1, 0] * 8 + [1],
    },
    "all events at one time": {"time": 5.0, "cause": [1, 2] * 10},
    "one row": {"time": [2.0], "cause": [1]},
    "nine orders of magnitude": {"time": np.geomspace(1e-4, 1e5, 40), "cause": [1, 2, 1, 0] * 10},
    "heavily tied": {"time": [1, 1, 1, 2, 2, 2, 3, 3], "cause": [1, 2, 1, 2, 1, 0, 1, 2]},
    "only left-censored": {"lower": 0, "time": [1, 2, 3, 4], "cause": [1, 2, 1, 1]},
}


@pytest.mark.parametrize("fitter", FITTERS, ids=repr)
@pytest.mark.parametrize("name", HARD)
def test_hard_inputs_get_a_sound_fit(fitter, name):
    frame = pd.DataFrame(HARD[name])
    last = frame["time"].max()
    times = [last, 0, np.inf, last / 3, last / 3, 50 * last]
    with warnings_allowed():
        fit = fitter.fit(frame, lower_bound_col="lower" if "lower" in frame else None)
        incidence, bands = fit.predict_cumulative_incidence(times), fit.confidence_bands(times)
        others = [
            fit.predict_survival_function(times),
            fit.predict_subdensity(times),
            fit.predict_hazard(times),
        ]
        fit.print_summary()
    assert np.isfinite(fit.log_likelihood_) and incidence.index.tolist() == times
    assert not any(table.isna().any(axis=None) for table in (incidence, bands, *others))
    assert (incidence.sum(axis=1) <= 1).all()
    assert_allclose(incidence.sum(axis=1) + others[0]["survival"], 1, atol=1e-5)
    assert (fit.n_parameters_ > (frame["cause"] > 0).sum()) == any(
        "parameters and the data only" in w for w in fit.warnings_
    )


@pytest.mark.parametrize(
    "fitter",
    [
        phfit.CoxianFitter(2),
        phfit.CanonicalFitter(2),
        phfit.SemiMarkovFitter(2, sojourn="exponential"),
    ],
    ids=repr,
)
def test_all_kinds_of_row_together_recover_the_model(fitter):
    frame, times = mixed_sample(TWO_PHASES, 8000), [0.5, 1, 3]
    fit = fitter.fit(frame, **MIXED_OPTIONS)
    assert fit.log_likelihood_ > TWO_PHASES.log_likelihood(frame, **MIXED_OPTIONS)
    assert_allclose(
        fit.predict_cumulative_incidence(times), TWO_PHASES.cumulative_incidence(times), atol=0.02
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("menopause_interval", {"lower_bound_col": "lower", "weights_col": "weight"}),
        ("abortion", {"entry_col": "entry"}),
        ("appliance_b", {"weights_col": "weight"}),
    ],
)
def test_real_incomplete_data(name, options):
    frame = shared(f"data/{name}.csv")
    with warnings_allowed():
        fit, weibull = (
            phfit.CoxianFitter(3).fit(frame, **options),
            phfit.SemiMarkovFitter(1).fit(frame, **options),
        )
    assert fit.converged_ and weibull.converged_
    assert fit.log_likelihood_ == pytest.approx(
        textbook_log_likelihood(fit.model_, frame), abs=1e-7
    )


def test_events_at_time_zero():
    frame = shared("data/transplant.csv")
    with pytest.warns(
        phfit.DataWarning, match="2 events at time 0.*smallest positive time, 1"
    ) as caught:
        fit = phfit.CoxianFitter(2).fit(frame)
    at_zero = (frame["time"] == 0) & (frame["cause"] > 0)
    read_as = frame.assign(time=frame["time"].mask(at_zero, 1), lower=np.where(at_zero, 0, np.nan))
    assert len(caught) == 1
    assert fit.log_likelihood_ == pytest.approx(
        textbook_log_likelihood(fit.model_, read_as), abs=1e-7
    )


def test_rounding_is_noticed_and_resolution_cures_it(mgus2):
    with pytest.warns(phfit.ConvergenceWarning, match="resolution=1"):
        phfit.CoxianFitter(4).fit(mgus2)
    fit = phfit.CoxianFitter(4).fit(mgus2, resolution=1)
    assert fit.log_likelihood_ == pytest.approx(
        textbook_log_likelihood(fit.model_, mgus2.assign(lower=mgus2["time"] - 1)), abs=1e-7
    )


def test_what_precedes_the_first_entry_is_not_claimed():
    frame = TWO_PHASES.sample(5000, 0).query("time > 1").assign(entry=1.0)
    with pytest.warns(phfit.ConvergenceWarning, match="given_survival_to=1"):
        fit = phfit.CoxianFitter(1).fit(frame, entry_col="entry")
    survival = fit.predict_survival_function([0.5, 3], given_survival_to=1)["survival"]
    assert_allclose(survival, [1, np.exp(-2 / (frame["time"] - 1).mean())], rtol=1e-6)


def test_left_censoring_alone_determines_no_time():
    frame = pd.DataFrame({"lower": 0, "time": [5, 6, 7, 8] * 10, "cause": [1, 2, 1, 1] * 10})
    with pytest.warns(phfit.ConvergenceWarning, match="No unit was seen working"):
        phfit.CoxianFitter(1).fit(frame, lower_bound_col="lower")
