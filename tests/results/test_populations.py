"""Estimates are of all the units, and errors from a few of them are nearly those from all."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import phfit
from phfit.inference.rough import Rough
from phfit.models.regression import Request
from phfit.parametric.result import FitResult
from phfit.results import model_result


@pytest.fixture(scope="module")
def fit():
    frame = phfit.datasets.load_mgus2()
    frame["age"] += np.linspace(0, 1, len(frame))
    return phfit.IndependentRisksFitter().fit(frame, hazard_formula="age + sex")


def test_a_quantile_is_that_of_all_the_units(fit):
    times = fit.life_quantiles([0.02, 0.5], average=True)["estimate"].to_numpy()
    assert times[3] == np.inf  # half of the units never progress
    shares = fit.predict_cumulative_incidence(times, average=True).to_numpy()
    found = [shares[0, 0], shares[1, 1], shares[2].sum(), shares[4, 1], shares[5].sum()]
    assert_allclose(found, [0.02] * 3 + [0.5] * 2, rtol=1e-5)


def test_limits_from_a_few_units(fit, monkeypatch):
    def lengths():
        tables = (
            fit.life_quantiles(0.05, average=True),
            fit.contrast("sex", ["F", "M"], [120]),
            fit.forecast(
                60, {"time": range(200), "age": np.arange(200) % 40 + 50, "sex": "F", "count": 1000}
            ),
        )
        return np.concatenate([table["upper"] - table["lower"] for table in tables])

    quick = lengths()
    monkeypatch.setattr(model_result, "_UNITS_FOR_ERRORS", 2000)
    monkeypatch.setattr(FitResult, "rough", lambda self, statistic: statistic)
    assert_allclose(quick, lengths(), rtol=0.04)


@pytest.mark.parametrize("since", [0.0, 50.0, np.array([0.0, 30.0, 500.0])])
def test_rough_incidences_against_the_integrator(fit, since):
    result = fit._fit
    request = Request(
        "cumulative_incidence",
        np.array([0, 1, 60, 700, np.inf]),
        result.data.designs[:3],
        None,
        since,
    )
    rough = Rough(result.regression, fit.last_time_).curves(request)
    assert_allclose(rough, result.curves(request), rtol=0.02, atol=1e-12)


def test_a_forest_of_no_constant_ratios_points_to_the_other_plot(mgus2):
    with pytest.raises(phfit.ModelError, match="plot_effects"):
        phfit.AutoFitter(covariates=["age"]).fit(mgus2[::8]).plot_forest()
