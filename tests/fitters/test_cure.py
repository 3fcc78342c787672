import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import phfit
from phfit.cli import main
from tests.support import TWO_PHASES, shared, warnings_allowed


def cohort(cured, end, n=500, seed=0, shape=1.5):
    generator = np.random.default_rng(seed)
    life = np.where(generator.random(n) < cured, np.inf, generator.weibull(shape, n))
    limit = generator.uniform(0.3 * end, end, n)
    return pd.DataFrame({"time": np.minimum(life, limit), "cause": (life <= limit).astype(int)})


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("e1684", {}, (-386.2937, 0.296985, 1.0980, 0.9042)),
        ("lfp1370", {"weights_col": "count"}, (-293.0329, 0.993256, 28.367, 0.4960)),
    ],
)
def test_the_reference_values(name, options, expected):
    fit = phfit.SemiMarkovFitter(1, cure=True).fit(shared(f"data/{name}.csv"), **options)
    assert fit.log_likelihood_ == pytest.approx(expected[0], abs=1e-4)
    assert fit.cure_fraction_ == pytest.approx(expected[1], abs=1e-6)
    assert_allclose(fit.summary["estimate"].iloc[2:], expected[2:], rtol=1e-4)


@pytest.mark.parametrize(("cured", "end"), [(0.4, 5), (0.0, 4)])
def test_the_interval_is_the_profile_likelihoods(cured, end):
    frame = cohort(cured, end, shape=1, seed=1)
    fit = phfit.CoxianFitter(1, cure=True).fit(frame)

    def profile(c):
        def deviance(log_rate):
            rate = np.exp(log_rate)
            failing = (1 - c) * np.exp(-rate * frame.time)
            return -2 * np.log(np.where(frame.cause, rate * failing, c + failing)).sum()

        return optimize.minimize_scalar(deviance, (-1, 1)).fun + 2 * fit.log_likelihood_

    row = fit.summary.loc["cure_fraction"]
    assert profile(row.estimate) == pytest.approx(0, abs=1e-5) and row.lower <= cured < row.upper
    assert profile(row.upper) == pytest.approx(3.841, abs=0.02)
    assert profile(row.lower) == pytest.approx(3.841, abs=0.02) if cured else row.lower == 0


@pytest.mark.parametrize("seed", [3, 6, 7])
def test_a_spare_phase_does_not_stand_in_for_cure(seed):
    frame = cohort(0.86, 15, seed=seed, shape=1)
    plateau = phfit.AalenJohansenFitter().fit(frame).cumulative_incidence_.iloc[-1, 0]
    fit = phfit.CoxianFitter(3, cure=True).fit(frame)
    assert fit.cure_fraction_ == pytest.approx(1 - plateau, abs=0.005)


def test_warnings_about_a_plateau_and_about_short_follow_up():
    with pytest.warns(phfit.ConvergenceWarning, match="really a plateau.*cure=True"):
        phfit.CoxianFitter(3).fit(cohort(0.86, 15))
    with pytest.warns(phfit.ConvergenceWarning, match="too short to tell cure"):
        phfit.CoxianFitter(1, cure=True).fit(cohort(0.4, 1, shape=1))


@pytest.mark.parametrize("kind", [phfit.CoxianFitter, phfit.CanonicalFitter])
def test_plain_em_reaches_the_same_optimum(kind):
    frame = cohort(0.3, 6, 300)
    plain, quick = (kind(2, cure=True, accelerate=a, n_starts=2).fit(frame) for a in (False, True))
    assert plain.log_likelihood_ == pytest.approx(quick.log_likelihood_, abs=1e-3)


def test_a_covariate_shifts_the_odds_of_cure_with_one_cause():
    frame = pd.concat([cohort(c, 12, 1500, k).assign(x=k) for k, c in enumerate((0.3, 0.6))])
    fit = phfit.SemiMarkovFitter(1, cure=True).fit(frame, cause_formula="x")
    effect = fit.summary.loc["odds[x, cure]"]
    assert effect.ratio_lower < 0.6 / 0.4 / (0.3 / 0.7) < effect.ratio_upper
    shares = [fit.model_for({"x": x}).cure_fraction for x in (0, 1)]
    assert_allclose(shares, 1 - frame.groupby("x").cause.mean(), atol=0.002)
    with pytest.raises(phfit.DataError, match="cure=True"):
        phfit.SemiMarkovFitter(1).fit(frame, cause_formula="x")


@given(st.floats(0.01, 0.99))
def test_a_cure_model_is_infinite_where_it_must_be(cured):
    model = phfit.CureModel(TWO_PHASES, cured)
    assert_allclose(
        model.survival([0, 1, np.inf]), cured + (1 - cured) * TWO_PHASES.survival([0, 1, np.inf])
    )
    assert model.cause_probabilities().sum() == pytest.approx(1 - cured)
    assert model.mean() == model.var() == model.quantile(1 - cured / 2) == np.inf
    assert model.quantile((1 - cured) / 2) == pytest.approx(TWO_PHASES.quantile(0.5))
    assert model.mean(2) == pytest.approx(TWO_PHASES.mean(2)) == model.given_cause(2).mean()
    assert not model.hazard(np.inf).any()
    drawn = model.sample(2000, 0)
    assert np.isinf(drawn.time).equals(drawn.cause.isna().rename("time"))
    assert np.isinf(drawn.time).mean() == pytest.approx(cured, abs=0.04)


def test_a_discrete_cure_model_has_the_discrete_hazard():
    chain = phfit.DiscreteSemiMarkov({0: 1}, {(0, "end"): (1, stats.geom(0.5))})
    assert_allclose(phfit.CureModel(chain, 0.5).hazard([1, 2]).ravel(), [0.25, 0.125 / 0.75])


def test_the_command_line_and_the_test_of_fit(tmp_path, capsys):
    cohort(0.5, 6, 200).to_csv(path := tmp_path / "units.csv", index=False)
    for words in (["--model", "weibull:1", "--cure"], ["--model", "weibull:1+cure"]):
        assert main(["fit", str(path), *words, "-o", str(tmp_path / "fit.json")]) == 0
        assert "cure_fraction" in capsys.readouterr().out
    fit = phfit.SemiMarkovFitter(1, cure=True).fit(pd.read_csv(path))
    assert phfit.load(tmp_path / "fit.json").cure_fraction_ == pytest.approx(fit.cure_fraction_)
    with warnings_allowed():
        assert fit.goodness_of_fit(n_boot=19).p_value > 0.05


def doubtful_cure(seed):
    life = np.random.default_rng(seed).exponential(size=100)
    frame = pd.DataFrame({"time": np.minimum(life, 2.5), "cause": 1 * (life < 2.5)})
    with warnings_allowed():
        return phfit.SemiMarkovFitter(1, sojourn="exponential", cure=True).fit(frame)


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_life_figures_agree_with_the_limits_of_the_cure_fraction(seed):
    fit = doubtful_cure(seed)
    least, most = fit.summary.loc["cure_fraction", ["lower", "upper"]]
    mean, _, final = fit.life_summary.itertuples()
    assert least == 0 < most and 0.5 < mean.lower < 1.1 and mean.upper == np.inf
    assert (final.lower, final.upper) == pytest.approx((1 - most, 1))


def plateau(n=500):
    rng = np.random.default_rng(1)
    life = np.where(rng.random(n) < 0.6, np.inf, rng.weibull(1.5, n))
    return pd.DataFrame({"time": np.minimum(life, 10), "cause": 1 * (life < 10), "x": range(n)})


def test_final_probabilities_of_two_causes_past_the_last_failure_are_binomial():
    frame = plateau().assign(cause=lambda d: d.cause * (1 + (d.x % 3 == 0)))
    life = phfit.SemiMarkovFitter(1, cure=True).fit(frame).life_summary
    assert life.loc["mean life", "lower"] == np.inf
    for row in life[2:].itertuples():
        arm = 1.96 * np.sqrt(row.estimate * (1 - row.estimate) / len(frame))
        assert row.upper - row.lower == pytest.approx(2 * arm, rel=0.05)


def test_the_automatic_fit_warns_of_a_plateau_with_advice_that_works():
    with pytest.warns(
        phfit.ConvergenceWarning, match=r"levels off.*SemiMarkovFitter\(1, cure=True"
    ):
        phfit.AutoFitter().fit(plateau(), hazard_formula="x")
    fit = phfit.SemiMarkovFitter(1, cure=True).fit(plateau(), hazard_formula="x")
    assert fit.cure_fraction_ == pytest.approx(0.6, abs=0.06)
