import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import phfit
from phfit.inference.bands import simultaneous_limits
from tests.support import TWO_PHASES, censored_sample, shared, warnings_allowed

TIMES = [100, 300, 600]


def widths(bands):
    return (bands["upper"] - bands["lower"]).to_numpy()


def test_errors_of_an_exponential_fit_have_their_closed_form(vhf):
    fit, share = phfit.CoxianFitter(1).fit(vhf), 218 / 325
    rate = 325 / vhf["time"].sum()
    assert_allclose(
        fit.summary["se"], [rate / 325**0.5, *[(share * (1 - share) / 325) ** 0.5] * 2], rtol=1e-5
    )


def test_errors_are_those_of_the_numerical_hessian():
    frame = censored_sample(TWO_PHASES, 2000)
    table = phfit.CoxianFitter(2).fit(frame).summary[:5]

    def value(x):
        return phfit.CanonicalCoxian(
            x[:2], np.append(x[2:], 1 - x[2:].sum()).reshape(2, 2)
        ).log_likelihood(frame)

    x, steps = table["estimate"].to_numpy(), 1e-3 * np.eye(5)
    hessian = [
        [
            (value(x + a + b) - value(x + a - b) - value(x - a + b) + value(x - a - b)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(table["se"], np.sqrt(np.diag(np.linalg.inv(np.negative(hessian)))), rtol=1e-3)


def test_boundary_parameters_get_no_number(vhf_fit):
    zeros = vhf_fit.summary.query("estimate == 0")
    assert len(zeros) == 2 and zeros[["se", "lower", "upper"]].isna().all(axis=None)
    frame = pd.DataFrame({"time": np.random.default_rng(0).weibull(6, 200), "cause": 1})
    erlang = phfit.CoxianFitter(3).fit(frame).summary
    assert erlang["status"].tolist() == ["boundary: tied"] * 3 + ["boundary: zero"] * 2 + [
        "boundary: one"
    ]
    assert erlang["se"].isna().all()
    assert vhf_fit.life_summary["extrapolated"].tolist() == [True, False, True, True]


@pytest.mark.parametrize("kind", ["cumulative_incidence", "survival", "hazard", "subdensity"])
def test_the_quick_band_agrees_with_the_bootstrap(vhf_fit, kind):
    quick, slow = (
        vhf_fit.confidence_bands(TIMES, kind=kind, method=method)
        for method in ("delta", "bootstrap")
    )
    assert (
        quick.columns.tolist() == ["time", "cause", "estimate", "lower", "upper"]
        and slow.attrs["n_failed"] == 0
    )
    assert quick["estimate"].equals(slow["estimate"]) and (quick["lower"] > 0).all()
    ratios = widths(quick) / widths(slow)
    if kind in ("hazard", "subdensity"):
        # The last rests on a probability estimated as 0, which resamples mostly keep at 0.
        assert ratios[-1] > 1
        assert_allclose(ratios[:-1], 1, atol=0.4)
    else:
        assert_allclose(ratios, 1, atol=0.2)


def test_before_the_first_event_the_band_is_of_order_one_over_n(vhf_fit):
    assert vhf_fit.confidence_bands([2, 7])["upper"].max() < 10 / 369


def test_the_quick_band_covers_a_truth_on_the_boundary():
    truth, times = phfit.CanonicalCoxian([2, 2], [[0, 0.2], [0.5, 0.3]]), [0.4, 0.8, 1.3]
    true, hits = truth.cumulative_incidence(times).T.ravel(), []
    for seed in range(100):
        band = (
            phfit.CoxianFitter(2, n_starts=3)
            .fit(censored_sample(truth, 300, seed))
            .confidence_bands(times)
        )
        hits.append((band["lower"] <= true) & (true <= band["upper"]))
    assert 0.92 <= np.mean(hits) <= 0.98


def test_a_simultaneous_band_of_independent_points_is_sidaks():
    estimate = np.full((10, 1), 0.5)
    replicates = np.random.default_rng(0).normal(0.5, 0.01, (20_000, 10, 1))
    lower, upper = simultaneous_limits(estimate, replicates, 0.95, True)
    assert_allclose((upper - lower) / 0.02, ndtri((1 + 0.95**0.1) / 2), rtol=0.03)


def test_a_simultaneous_band_holds_its_share_of_whole_refitted_curves(vhf_fit):
    times = np.linspace(30, 630, 15)
    band = vhf_fit.confidence_bands(times, method="bootstrap", simultaneous=True, n_boot=300)
    fresh = vhf_fit.bootstrap(lambda m: m.cumulative_incidence(times).T, n_boot=300, random_state=1)
    lower, upper = (band[side].to_numpy().reshape(2, -1) for side in ("lower", "upper"))
    inside = ((lower <= fresh.replicates) & (fresh.replicates <= upper)).all(axis=2)
    assert_allclose(inside.mean(axis=0), 0.95, atol=0.04)


def test_weights_resample_as_counts():
    frame = pd.DataFrame({"time": [1.0, 3.0], "cause": 1, "weight": [200, 200]})
    fit = phfit.CoxianFitter(1).fit(frame, weights_col="weight")
    interval = fit.bootstrap(lambda model: model.mean(), n_boot=400)
    assert interval.estimate == pytest.approx(2) and interval.replicates.std() == pytest.approx(
        0.05, rel=0.1
    )
    with pytest.warns(phfit.DataWarning, match="robust=True"):
        fit.fit(frame.assign(weight=2.5), weights_col="weight")
    with pytest.raises(phfit.DataError, match="whole counts"):
        fit.bootstrap(lambda model: 0)


def test_any_function_of_the_model(vhf_fit):
    interval = vhf_fit.bootstrap(
        lambda m: [m.quantile(0.1), phfit.best_inspection_interval(m, 50, 400, 10).interval],
        n_boot=20,
    )
    assert (interval.lower < interval.estimate).all() and (interval.estimate < interval.upper).all()


def test_failed_refits_are_counted_and_reported():
    fit = phfit.CoxianFitter(1).fit(
        pd.DataFrame({"time": np.arange(1.0, 21), "cause": [1] + [0] * 19})
    )
    with pytest.warns(phfit.ConvergenceWarning, match=r"\d+ of 100 bootstrap refits failed"):
        bands = fit.confidence_bands([5], method="bootstrap", n_boot=100)
    assert 25 <= bands.attrs["n_failed"] <= 48  # a resample lacks the one event with chance 0.36


def test_goodness_of_fit(vhf_fit):
    assert vhf_fit.goodness_of_fit(n_boot=39).p_value > 0.1
    with warnings_allowed():
        assert (
            phfit.CoxianFitter(1).fit(shared("data/hoel.csv")).goodness_of_fit(n_boot=39).p_value
            == 1 / 40
        )


@pytest.mark.parametrize(
    "options", [{"kind": "odds"}, {"level": 95}, {"method": "exact"}, {"simultaneous": True}]
)
def test_bad_options(vhf_fit, options):
    with pytest.raises(phfit.ModelError, match=next(iter(options))):
        vhf_fit.confidence_bands([1], **options)


def test_a_band_before_the_first_inspection_is_no_higher_than_at_it():
    seen = np.arange(20.0, 40).repeat(50)
    failed = np.random.default_rng(0).weibull(6, len(seen)) * 35 < seen
    frame = pd.DataFrame({"lower": 0, "time": seen, "cause": failed})
    fit = phfit.CoxianFitter(3).fit(frame, lower_bound_col="lower")
    times = [2, 5, 10, 15, 25]
    upper = fit.confidence_bands(times)["upper"]
    assert upper.max() == upper.iloc[-1] < 0.5
    assert fit.confidence_bands([5])["upper"].item() == pytest.approx(upper[1])
    assert_allclose(fit.confidence_bands(times, kind="survival")["lower"], 1 - upper, rtol=1e-4)


def test_the_best_interval_can_be_bootstrapped_as_it_is(vhf_fit):
    def best(model):
        return phfit.best_inspection_interval(model, 50, downtime_cost=20)

    assert vhf_fit.bootstrap(best, n_boot=3).estimate == best(vhf_fit).interval
    with pytest.raises(phfit.ModelError, match="must return a number"):
        vhf_fit.bootstrap(phfit.RestartProcess)


@pytest.mark.parametrize("shape", [0.5, 2.0])
def test_robust_bands_hold_where_the_model_is_wrong(shape):
    times = np.random.default_rng(1).weibull(shape, 2000)
    fit = phfit.CoxianFitter(1).fit(pd.DataFrame({"time": times, "cause": 1}), robust=True)
    means = times.mean() + np.array([-1.96, 1.96]) * times.std() / 2000**0.5
    band = fit.confidence_bands([1], kind="survival").iloc[0]
    assert band.upper - band.lower == pytest.approx(np.ptp(np.exp(-1 / means)), rel=0.03)
