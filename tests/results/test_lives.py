"""Quantiles of life and their limits, against closed forms and the profile likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import phfit
from tests.support import TWO_PHASES, censored_sample

CAGES = phfit.datasets.load_bearing_cage()


def profile_of_b10(b10):
    """The Weibull log-likelihood of the bearing cages, at its best shape for a B10 life."""

    def loss(shape):
        law = stats.weibull_min(shape, scale=b10 / (-np.log(0.9)) ** (1 / shape))
        logs = np.where(CAGES.cause == 1, law.logpdf(CAGES.time), law.logsf(CAGES.time))
        return -logs @ CAGES["count"]

    return -optimize.minimize_scalar(loss, bounds=(0.3, 10), method="bounded").fun


def test_with_six_failures_the_limits_are_near_those_of_the_likelihood_ratio():
    fit = phfit.IndependentRisksFitter().fit(CAGES, weights_col="count")
    b10 = fit.life_quantiles(0.1).iloc[-1]
    assert b10.estimate == pytest.approx(3903.13, abs=0.5) and b10.extrapolated
    drops = [fit.log_likelihood_ - profile_of_b10(limit) for limit in (b10.lower, b10.upper)]
    # 95% is 1.96 for many failures. Wald's limits of 1489 and 10234 have 4.4 and 1.3.
    assert_allclose(np.sqrt(2 * np.array(drops)), 2.1, atol=0.35)


def test_exponential_limits_are_near_the_exact_ones():
    frame = pd.DataFrame({"time": stats.expon.ppf((np.arange(200) + 0.5) / 200), "cause": 1})
    fit = phfit.IndependentRisksFitter("exponential").fit(frame)
    means = 2 * frame.time.sum() / stats.chi2.ppf([0.975, 0.025], 400)
    table = fit.life_summary[["lower", "upper"]]
    assert_allclose(table.iloc[:2], [means, np.log(2) * means], rtol=0.02)


def test_a_causes_quantile_is_where_its_incidence_reaches_the_share():
    fit = phfit.CoxianFitter(2).fit(censored_sample(TWO_PHASES, 1000))
    table = fit.life_quantiles([0.1, 0.8]).set_index(["q", "cause"])
    for j in (1, 2):
        row = table.loc[0.1, j]
        assert fit.model_.cumulative_incidence(row.estimate)[0, j - 1] == pytest.approx(0.1)
        band = fit.confidence_bands([row.lower, row.upper]).query(f"cause == {j}")
        assert_allclose([band.upper.iloc[0], band.lower.iloc[1]], 0.1, atol=0.003)
        assert table.estimate[0.8, j] == np.inf
    assert table.estimate[0.8, "all"] == pytest.approx(fit.model_.quantile(0.8))
    with pytest.raises(phfit.ModelError, match="between 0 and 1"):
        fit.life_quantiles(10)


@pytest.mark.parametrize("law", ["weibull", "lognormal"])
def test_a_law_is_a_straight_line_on_its_own_paper(law):
    fit = phfit.IndependentRisksFitter(law).fit(CAGES, weights_col="count")
    ax = fit.plot_paper(law)
    curve = max(ax.lines, key=lambda line: len(line.get_xdata()))
    x, y = ax.transData.transform(curve.get_xydata()).T
    assert np.abs(y - np.polyval(np.polyfit(x, y, 1), x)).max() < 1e-3 * np.ptp(y)
