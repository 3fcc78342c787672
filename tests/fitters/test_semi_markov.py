import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import phfit
from phfit import SemiMarkovFitter
from tests.support import censored_sample, reference_kernel, shared, warnings_allowed


def test_one_state_on_vhf(vhf):
    fit = SemiMarkovFitter(1).fit(vhf)
    assert fit.log_likelihood_ == pytest.approx(-2380.0572, abs=1e-4) and fit.n_parameters_ == 5
    assert_allclose(
        fit.summary["estimate"], [0.7025, 0.2975, 353.42, 221.54, 1.1252, 1.2665], rtol=1e-4
    )
    mixture = SemiMarkovFitter(1, sojourn="exponential").fit(vhf)
    assert mixture.log_likelihood_ == pytest.approx(-2385.3245, abs=1e-4)
    assert_allclose(mixture.summary["estimate"][1:], [0.3098, 335.7, 234.2], rtol=3e-4)


def test_one_state_on_mgus2(mgus2):
    assert SemiMarkovFitter(1).fit(mgus2).log_likelihood_ == pytest.approx(-6080.659, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "law"),
    [("weibull", stats.weibull_min), ("gamma", stats.gamma), ("lognormal", stats.lognorm)],
)
def test_one_law_is_scipys_fit(name, law):
    times = law.rvs(0.6, scale=40, size=300, random_state=0)
    fit = SemiMarkovFitter(1, sojourn=name).fit(pd.DataFrame({"time": times, "cause": 1}))
    shape, _, scale = law.fit(times, floc=0)
    assert_allclose(fit.summary["estimate"][1:], [scale, shape], rtol=1e-4)


def test_a_model_never_scores_below_one_it_contains(vhf):
    with warnings_allowed():
        fit = SemiMarkovFitter(2).fit(vhf)
        smaller = [
            SemiMarkovFitter(1),
            SemiMarkovFitter(2, sojourn_by="state"),
            SemiMarkovFitter(2, sojourn="exponential"),
            phfit.CoxianFitter(2),
        ]
        assert all(
            fit.log_likelihood_ >= other.fit(vhf).log_likelihood_ - 1e-6 for other in smaller
        )
    assert fit.n_parameters_ == 13 and fit.converged_
    assert fit.model_.refined(4).log_likelihood(vhf) == pytest.approx(fit.log_likelihood_, abs=1e-3)


def test_exponential_sojourns_by_state_are_the_coxian(vhf):
    fit = SemiMarkovFitter(3, sojourn="exponential", sojourn_by="state").fit(vhf)
    assert fit.log_likelihood_ == pytest.approx(-2376.5244, abs=1e-3) and fit.n_parameters_ == 8


@pytest.mark.parametrize("name", ["ageing", "early_failures"])
def test_the_reference_kernels_are_recovered(name):
    truth, _ = reference_kernel(name)
    frame, times = censored_sample(truth, 5000), np.linspace(0, 8, 17)
    with warnings_allowed():
        fit = SemiMarkovFitter(transitions=list(truth.transitions)).fit(frame)
    assert fit.log_likelihood_ >= truth.log_likelihood(frame)
    assert_allclose(
        fit.predict_cumulative_incidence(times), truth.cumulative_incidence(times), atol=0.02
    )
    assert fit.model_.refined(4).log_likelihood(frame) == pytest.approx(
        fit.log_likelihood_, abs=1e-3
    )


def test_discrete_weibull():
    law = phfit.discrete_weibull(0.97, 1.8)
    truth = phfit.DiscreteSemiMarkov(
        {"a": 1},
        {
            ("a", "b"): (0.7, law),
            ("a", 1): (0.3, law),
            ("b", 2): (1, phfit.discrete_weibull(0.8, 1)),
        },
    )
    frame = truth.sample(2000, 0)
    fit = SemiMarkovFitter(
        transitions=list(truth.transitions), sojourn="discrete_weibull", sojourn_by="state"
    ).fit(frame)
    assert 0 <= fit.log_likelihood_ - truth.log_likelihood(frame) < 10
    with pytest.raises(phfit.DataError, match="whole-number"):
        fit.fit(frame.assign(time=frame["time"] + 0.5))


def test_fixed_parameters(vhf):
    shapes = {"shape[S1->confirmed]": 1, "shape[S1->unconfirmed]": 1}
    fit = SemiMarkovFitter(1, fixed=shapes).fit(vhf)
    assert fit.log_likelihood_ == pytest.approx(-2385.3245, abs=1e-4) and fit.n_parameters_ == 3
    assert (fit.summary.loc[list(shapes), "status"] == "fixed").all()
    everything = shapes | {
        "probability[S1->confirmed]": 0.5,
        "scale[S1->confirmed]": 300,
        "scale[S1->unconfirmed]": 300,
    }
    held = SemiMarkovFitter(1, fixed=everything).fit(vhf)
    assert held.n_parameters_ == 0 and held.converged_
    assert held.log_likelihood_ == pytest.approx(325 * np.log(0.5 / 300) - vhf["time"].sum() / 300)


def test_parameters_that_the_data_cannot_tell_get_no_error(capsys):
    frame = pd.DataFrame({"time": np.random.default_rng(0).weibull(2, 200), "cause": 1})
    fit = SemiMarkovFitter(
        transitions=[("a", 1), ("a", "b"), ("b", 1)], fixed={"probability[a->b]": 1e-12}
    ).fit(frame)
    fit.print_summary()
    assert fit.summary["se"].dropna().index.tolist() == ["scale[a->1]", "shape[a->1]"]
    assert "Not determined by the data: scale[a->b]" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sojourn": "normal"}, "sojourn must be one of"),
        ({"sojourn": {("S1", "S9"): "gamma"}}, "sojourn names"),
        ({"n_states": 500}, "limit of 20"),
        ({"transitions": [("a", "confirmed")]}, "never lead to 'unconfirmed'"),
        (
            {"transitions": [("a", "confirmed"), ("a", "other")]},
            "'other', so it must be one of the data's causes",
        ),
        ({"n_states": 1, "fixed": {"shape": 1}}, "cannot be held fixed"),
        ({"n_states": 1, "fixed": {"probability[S1->confirmed]": 2}}, "not a valid value"),
        ({"n_states": 1, "fixed": {"probability[S1->confirmed]": 0}}, "positive likelihood"),
    ],
)
def test_bad_settings(vhf, settings, message):
    with pytest.raises(phfit.ModelError, match=message):
        SemiMarkovFitter(**settings).fit(vhf)


def test_asthma_paths():
    fit = SemiMarkovFitter().fit_paths(shared("data/asthma.csv"))
    assert fit.log_likelihood_ == pytest.approx(-1141.981, abs=1e-3)
    assert fit.n_parameters_ == 15 and fit.causes_ == [] and fit.converged_
    assert fit.model_.occupancy(2.0).sum() == pytest.approx(1)


def test_paths_recover_their_model():
    edges = {
        (0, 1): (0.6, stats.weibull_min(2)),
        (0, "A"): (0.4, stats.weibull_min(0.8, scale=2)),
        (1, 0): (0.3, stats.weibull_min(3, scale=0.5)),
        (1, "B"): (0.7, stats.weibull_min(1.2)),
    }
    truth = phfit.SemiMarkov({0: 0.8, 1: 0.2}, edges)
    paths = truth.sample_paths(4000, until=4, random_state=0)
    for table in (paths, paths.drop(columns="id")):
        fit = SemiMarkovFitter().fit_paths(table)
        assert fit.model_.initial[0] == pytest.approx(0.8, abs=0.02)
        assert_allclose(
            fit.predict_cumulative_incidence([1, 3]), truth.cumulative_incidence([1, 3]), atol=0.02
        )
    assert_allclose(fit.summary.loc[["shape[0->1]", "shape[1->0]"], "estimate"], [2, 3], rtol=0.08)


def test_paths_may_return_to_the_same_state():
    frame = pd.DataFrame({"from_state": "a", "time": [1, 2, 3, 6], "cause": list("axax")})
    fit = phfit.SemiMarkovFitter(sojourn="exponential").fit_paths(frame)
    assert fit.log_likelihood_ == pytest.approx(4 * np.log(0.5) - 2 * np.log(2 * 4) - 4)
    assert fit.summary["estimate"]["scale[a->a]"] == pytest.approx(2, rel=1e-3)
    assert fit.model_.mean() == pytest.approx(6, rel=1e-3)
