import numpy as np
import pytest
from numpy.testing import assert_allclose

import phfit
from tests.support import TWO_PHASES, censored


@pytest.fixture(scope="module")
def true_regression():
    generator, frame = np.random.default_rng(0), TWO_PHASES.sample(4000, 0)
    frame["x"] = generator.normal(size=len(frame))
    frame["time"] *= np.exp(0.5 * frame["x"] * (frame["cause"] == 1))
    return phfit.CoxianFitter(2).fit(
        censored(frame, generator.uniform(0, 8, len(frame))), formula="x"
    )


def test_the_fit_is_solid_over_dashed_steps(vhf_fit, vhf):
    steps, curve, *_ = vhf_fit.plot(bands=True).lines
    assert (steps.get_linestyle(), steps.get_drawstyle(), curve.get_linestyle()) == (
        "--",
        "steps-post",
        "-",
    )
    assert_allclose(
        curve.get_ydata(), vhf_fit.predict_cumulative_incidence(curve.get_xdata())["confirmed"]
    )
    assert_allclose(
        steps.get_ydata()[1:],
        phfit.AalenJohansenFitter().fit(vhf).cumulative_incidence_["confirmed"],
    )


@pytest.mark.parametrize("method", ["plot_residuals", "plot_probability"])
def test_a_good_fit_follows_the_diagonal(vhf_fit, true_regression, method):
    for fit in (vhf_fit, true_regression):
        x, y = getattr(fit, method)().lines[0].get_data()
        assert np.abs(x - y)[x < 1].max() < 0.07


def test_hazard_forest_and_covariate_plots(mgus2_regression, true_regression):
    fit = mgus2_regression
    smoothed, fitted = (line.get_ydata() for line in true_regression.plot_hazard().lines[2:])
    assert np.median(smoothed / fitted) == pytest.approx(1, abs=0.15)
    assert len(fit.plot_forest().get_yticklabels()) == 2
    line = fit.plot_covariate("age", [60, 80], {"sex": "F"})[1].lines[1]
    assert_allclose(
        line.get_ydata(),
        fit.predict_cumulative_incidence(line.get_xdata(), {"age": 80, "sex": "F"})[0, 2],
    )


def test_labels_stay_text(vhf):
    frame = vhf.replace({"confirmed": r"$\x$", "unconfirmed": "_hidden"})
    fit = phfit.CoxianFitter(2).fit(frame)
    for ax in (fit.plot(), fit.plot_diagram(), phfit.AalenJohansenFitter().fit(frame).plot()):
        ax.figure.canvas.draw()  # as mathematics, the first label would not even parse
        texts = ax.get_legend().get_texts() if ax.get_legend() else ax.texts
        assert {r"\$\x\$", "_hidden"} <= {text.get_text() for text in texts}
