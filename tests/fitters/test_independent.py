import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

import phfit
from phfit.cli import main
from tests.support import censored_sample, shared

LAWS = {
    "a": stats.weibull_min(0.6, scale=40),
    "b": stats.lognorm(0.3, scale=9),
    "c": stats.gamma(4, scale=3),
}


def test_mgus2(mgus2):
    assert phfit.IndependentRisksFitter().fit(mgus2).log_likelihood_ == pytest.approx(
        -6079.855, abs=1e-3
    )
    ratios, times = (
        phfit.IndependentRisksFitter().fit(mgus2, **{name: "age + sex"})
        for name in ("hazard_formula", "formula")
    )
    assert_allclose([ratios.log_likelihood_, times.log_likelihood_], -5905.62, atol=1e-4)
    assert_allclose(
        ratios.summary.estimate[:4], [0.010585, -0.050690, 0.058880, 0.365256], atol=1e-6
    )
    old = {"age": 80, "sex": "M"}  # a Weibull's two kinds of effect are one model
    assert ratios.model_for(old).without(2).mean() == pytest.approx(
        times.model_for(old).without(2).mean(), rel=1e-4
    )


def test_voltage_bars():
    fit = phfit.IndependentRisksFitter().fit(shared("data/prediction/voltage_bars.csv"))
    assert fit.log_likelihood_ == pytest.approx(-287.0662, abs=1e-4)
    assert_allclose(fit.summary.estimate, [1170.18, 344.297, 0.63537, 5.6020], rtol=1e-5)


def test_bearing_cages():
    fit = phfit.IndependentRisksFitter().fit(
        phfit.datasets.load_bearing_cage(), weights_col="count"
    )
    assert fit.log_likelihood_ == pytest.approx(-76.436896, abs=1e-6)
    assert fit.model_.quantile(0.1) == pytest.approx(3903.13, abs=0.01)


def test_a_law_for_each_cause_is_scipys_censored_fit():
    frame = censored_sample(phfit.IndependentRisks(LAWS), 600)
    fit = phfit.IndependentRisksFitter({"b": "lognormal", "c": "gamma"}).fit(frame)
    for cause, law in LAWS.items():
        own = stats.CensoredData.right_censored(frame.time, frame.cause != cause)
        shape, _, scale = law.dist.fit(own, *law.args, scale=law.kwds["scale"], floc=0)
        found = fit.summary.estimate[[f"shape[{cause}]", f"scale[{cause}]"]]
        assert_allclose(found, [shape, scale], rtol=1e-3)


def test_the_model_against_quadrature():
    model = phfit.IndependentRisks(LAWS)

    def density(t, cause, power=0):
        others = np.prod([law.sf(t) for name, law in LAWS.items() if name != cause])
        return LAWS[cause].pdf(t) * others * t**power

    for j, cause in enumerate(LAWS):
        expected = [quad(density, 0, t, (cause,), epsabs=0, epsrel=1e-10)[0] for t in (0.5, 8, 60)]
        assert_allclose(model.cumulative_incidence([0.5, 8, np.inf])[:, j], expected, rtol=1e-7)
        assert model.mean(cause) == pytest.approx(quad(density, 0, 60, (cause, 1))[0] / expected[2])
    assert model.without("a", "c").mean() == pytest.approx(LAWS["b"].mean())
    with pytest.raises(phfit.ModelError, match="must stay"):
        model.without(*LAWS)


@given(st.floats(0.2, 30), st.floats(-12, 12), st.floats(0.1, 5))
def test_weibulls_of_one_shape_split_by_their_scales(shape, log_unit, ratio):
    scales = np.exp(log_unit) * np.array([1, ratio ** (-1 / shape)])
    model = phfit.IndependentRisks(
        {j: stats.weibull_min(shape, scale=s) for j, s in enumerate(scales)}
    )
    whole = stats.weibull_min(shape, scale=scales[0] * (1 + ratio) ** (-1 / shape))
    times = whole.ppf([1e-9, 0.4, 0.999])
    expected = np.outer(whole.cdf(times), np.array([1, ratio]) / (1 + ratio))
    assert_allclose(model.cumulative_incidence(times), expected, rtol=1e-8)
    assert model.mean() == pytest.approx(whole.mean(), rel=1e-8)


def test_a_shape_without_an_estimate_gets_no_error():
    frame = pd.DataFrame({"time": [1.0, 2, 3, 5, 5], "cause": ["a", "a", "a", "b", "b"]})
    with pytest.warns(phfit.ConvergenceWarning, match=r"shape\[b\] has no finite estimate"):
        fit = phfit.IndependentRisksFitter().fit(frame)
    assert np.isnan(fit.summary.se["shape[b]"]) and np.isfinite(fit.summary.se["shape[a]"])


def test_settings_and_the_command_line(vhf, tmp_path, capsys):
    with pytest.raises(phfit.ModelError, match="law must be one of"):
        phfit.IndependentRisksFitter("normal")
    with pytest.raises(phfit.ModelError, match="but the causes are"):
        phfit.IndependentRisksFitter({"seal": "gamma"}).fit(vhf)
    vhf.to_csv(path := tmp_path / "vhf.csv", index=False)
    assert main(["fit", str(path), "--model", "independent:lognormal"]) == 0
    assert "Independent lognormal hazards" in capsys.readouterr().out
