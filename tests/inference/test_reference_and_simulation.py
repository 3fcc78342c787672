import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import isotonic_regression

import phfit
from phfit.data.options import DataOptions
from phfit.data.tables import observe
from phfit.models.time_odds import TimeOddsRegression
from phfit.nonparametric import goodness
from phfit.nonparametric.reference import _self_consistent_steps, reference_steps
from phfit.parametric.simulation import Simulator
from tests.support import MIXED_OPTIONS, TWO_PHASES, censored, censored_sample, mixed_sample


def test_self_consistency_gives_aalen_johansen_on_exact_data():
    frame = censored_sample(TWO_PHASES, 300).round(1).query("time > 0")
    data = observe(
        frame.assign(entry=np.where(frame["time"] > 1, frame.index % 3 / 2, 0)),
        DataOptions(entry_col="entry"),
    )
    exact = reference_steps(data)
    assert_allclose(_self_consistent_steps(data).at(exact.times), exact.incidence, atol=1e-5)


def test_self_consistency_gives_isotonic_regression_on_current_status_data():
    generator = np.random.default_rng(0)
    seen = np.sort(generator.uniform(0, 3, 150))
    failed = generator.exponential(size=150) <= seen
    steps = reference_steps(
        observe(
            pd.DataFrame({"time": seen, "cause": failed, "lower": 0}),
            DataOptions(lower_bound_col="lower"),
        )
    )
    assert_allclose(steps.at(seen)[:, 0], isotonic_regression(failed).x, atol=1e-3)


@pytest.mark.parametrize("n", [1500, 30_000])
def test_self_consistency_with_every_kind_of_row(n):
    steps, times = (
        reference_steps(observe(mixed_sample(TWO_PHASES, n), DataOptions(**MIXED_OPTIONS))),
        np.array([0.5, 1, 2]),
    )
    assert_allclose(steps.at(times), TWO_PHASES.cumulative_incidence(times), atol=2.5 / n**0.5)


def test_simulated_data_keep_the_entry_censoring_and_rounding():
    generator, frame = np.random.default_rng(0), TWO_PHASES.sample(20_000, 0)
    frame = frame.assign(
        entry=generator.integers(0, 3, len(frame)) / 4, time=np.ceil(frame["time"] * 4) / 4
    ).query("time > entry")
    frame = censored(frame, frame["entry"] + generator.integers(1, 12, len(frame)) / 4)
    real = observe(frame, DataOptions(entry_col="entry", resolution=0.25))
    fake = Simulator(real, TimeOddsRegression.without_effects(TWO_PHASES))(generator)
    assert (
        (fake.entry == real.entry).all()
        and (fake.time > fake.entry).all()
        and not (fake.time % 0.25).any()
    )
    assert_allclose(fake.counts(), real.counts(), rtol=0.04)
    assert stats.ks_2samp(fake.time[~fake.is_event], real.time[~real.is_event]).pvalue > 0.05


def test_distances_from_one_step():
    steps = reference_steps(
        observe(pd.DataFrame({"time": [0.8, 1.0], "cause": [1, 0]}), DataOptions())
    )
    largest, mean = goodness.distances(lambda times: times[:, None], steps)
    assert (largest[0], mean[0]) == pytest.approx((0.8, 0.8**2 / 2 + 0.2 * 0.4))


def test_smoothed_hazards_with_delayed_entry():
    frame = (
        censored_sample(TWO_PHASES, 60_000)
        .assign(entry=np.arange(60_000) % 4 / 4)
        .query("time > entry")
    )
    times = np.linspace(0.1, 3, 30)
    assert_allclose(
        goodness.smoothed_hazards(observe(frame, DataOptions(entry_col="entry")), times),
        TWO_PHASES.hazard(times),
        rtol=0.12,
    )


def test_censoring_weights_recover_the_uncensored_brier_score():
    whole, times = (
        phfit.CanonicalCoxian([0.5], [[0.3, 0.7]])
        .sample(40_000, 0)
        .pipe(lambda f: f.assign(time=np.ceil(f["time"]))),
        np.array([1.0, 3]),
    )
    data = observe(
        censored(whole, np.random.default_rng(1).integers(1, 6, len(whole))), DataOptions()
    )
    happened = (whole["time"].to_numpy()[:, None, None] <= times[:, None]) & (
        whole["cause"].to_numpy()[:, None, None] == [1, 2]
    )
    assert_allclose(
        goodness.brier_scores(data, times, np.full((1, 2, 2), 0.2), data),
        ((happened - 0.2) ** 2).mean(axis=0),
        atol=0.004,
    )
