"""Spikes are passed over, and sojourns that are really regular are not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import weibull_min

import phfit
from phfit import SemiMarkovFitter
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.shape_messages import shape_notes, shape_warnings
from phfit.semi_markov.structure import structure_of
from tests.support import censored, censored_sample, shared, warnings_allowed


def shapes(fit):
    return fit.summary["estimate"].filter(like="shape")


def summary_of(fit, capsys):
    fit.print_summary()
    return " ".join(capsys.readouterr().out.split())


def after_a_stay(shape):
    edges = {
        ("S1", "S2"): (0.8, weibull_min(shape)),
        ("S1", 1): (0.2, weibull_min(1.0, scale=0.7)),
        ("S2", 2): (1, weibull_min(1.2, scale=0.8)),
    }
    return phfit.SemiMarkov({"S1": 1}, edges)


def test_vhf_gets_its_best_interior_maximum(vhf, capsys):
    fits = [SemiMarkovFitter(2, random_state=seed).fit(vhf) for seed in (0, 1)]
    assert shapes(fits[0]).max() < 9 and not fits[0].warnings_
    assert fits[0].log_likelihood_ > phfit.CoxianFitter(3).fit(vhf).log_likelihood_
    assert fits[1].log_likelihood_ == pytest.approx(fits[0].log_likelihood_, abs=0.1)
    text = summary_of(fits[0], capsys)
    assert "Degenerate optima were passed over" in text
    assert ("following noise" in text) == (SemiMarkovFitter(1).fit(vhf).AIC_ < fits[0].AIC_)


@pytest.mark.parametrize("shape", [8, 20])
def test_a_regular_stay_is_recovered(shape, capsys):
    truth = after_a_stay(shape)
    frame, times = censored_sample(truth, 4000), np.linspace(0, 4, 17)
    fit = SemiMarkovFitter(transitions=list(truth.transitions)).fit(frame)
    assert fit.log_likelihood_ >= truth.log_likelihood(frame)
    assert shapes(fit).max() == pytest.approx(shape, rel=0.3)
    assert_allclose(
        fit.predict_cumulative_incidence(times), truth.cumulative_incidence(times), atol=0.02
    )
    assert shape < 9 or "very regular" in summary_of(fit, capsys)


def test_the_default_graph_finds_a_true_shape_of_8(capsys):
    frame = censored_sample(truth := after_a_stay(8), 3000)
    fit = SemiMarkovFitter(2).fit(frame)
    assert fit.log_likelihood_ >= truth.log_likelihood(frame)
    assert np.abs(shapes(fit) / 8 - 1).min() < 0.25
    assert "following noise" not in summary_of(fit, capsys)


@pytest.mark.parametrize("options", [{}, {"hazard_formula": "x"}, {"formula": "x"}])
def test_a_few_tied_times_get_no_law_of_their_own(options):
    times = np.append(weibull_min(1.3).rvs(150, random_state=0), [0.77] * 6)
    frame = pd.DataFrame({"time": times, "cause": 1, "x": np.sin(np.arange(156))})
    with warnings_allowed():  # two states are more than these data need
        fit = SemiMarkovFitter(2).fit(frame, **options)
    assert shapes(fit).max() < 9
    assert fit.log_likelihood_ >= SemiMarkovFitter(1).fit(frame, **options).log_likelihood_


def test_a_lone_failure_among_many_survivors_gets_no_law_of_its_own():
    times = [200, 340, 430, 1000, 1020, 1500, 500, 1000, 2000]
    frame = pd.DataFrame({"time": times, "cause": [1] * 6 + [0] * 3, "count": [1] * 6 + [700] * 3})
    with warnings_allowed():
        fit = SemiMarkovFitter(2).fit(frame, weights_col="count")
    assert shapes(fit).max() < 9


def test_without_a_sound_maximum_the_shape_is_held_and_the_remedy_named():
    frame = pd.DataFrame({"time": weibull_min(1.3).rvs(80, random_state=0), "cause": 1})
    frame.loc[3, "cause"] = 2
    with pytest.warns(phfit.ConvergenceWarning, match="No sound maximum.*merge a rare cause"):
        fit = SemiMarkovFitter(2).fit(frame)
    assert shapes(fit).max() < 9 and (fit.summary["status"] == "fixed").any()


@pytest.mark.parametrize(
    ("name", "resolution"), [("bmtcrr", 1), ("byar", None), ("e1684", None), ("e1684", 1)]
)
def test_real_sets_give_no_spike(name, resolution):
    frame = shared(f"data/prediction/{name}.csv")
    with warnings_allowed():
        fit, *smaller = (
            each.fit(frame, resolution=resolution)
            for each in (SemiMarkovFitter(2), SemiMarkovFitter(1), phfit.CoxianFitter(2))
        )
    assert not [message for message in fit.warnings_ if "spike" in message]
    assert fit.log_likelihood_ >= max(each.log_likelihood_ for each in smaller) - 1e-6


def test_the_search_is_not_misled_by_a_coarse_lattice_round_a_loop():
    laws = {
        (1, 2): (0.7, 3, 2),
        (1, 3): (0.3, 1.5, 1),
        (2, 1): (0.4, 2, 1.5),
        (2, 4): (0.6, 2.5, 2.5),
    }
    truth = phfit.SemiMarkov(
        {1: 1}, {e: (p, weibull_min(k, scale=s)) for e, (p, k, s) in laws.items()}
    )
    fit = SemiMarkovFitter(transitions=list(laws), initial=1).fit(
        frame := censored(truth.sample(3000, 0), 10)
    )
    assert shapes(fit).max() < 9 and fit.log_likelihood_ > truth.log_likelihood(frame)


@pytest.mark.parametrize("n", [80, 2000])
def test_a_fixed_delay_is_called_regular_only_on_evidence(n, capsys):
    frame = pd.DataFrame({"time": 0.3 - np.log((np.arange(n) + 0.5) / n), "cause": 1})
    fit = SemiMarkovFitter(transitions=[("a", "b"), ("b", 1)], sojourn={"b": "exponential"})
    with warnings_allowed():
        text = summary_of(fit.fit(frame), capsys)
    assert ("very regular" in text) == (n > 80) != ("holds shape[a->b] at 5" in text)


@pytest.mark.parametrize("options", [{}, {"hazard_formula": "x"}])
def test_a_state_that_follows_noise_is_noted_with_the_smaller_model(options, capsys):
    frame = pd.DataFrame({"time": weibull_min(1.5).ppf(np.arange(0.5, 80) / 80), "cause": 1})
    frame["x"] = np.sin(2.0 * np.arange(80))
    with warnings_allowed():
        fit, smaller = (SemiMarkovFitter(m, n_starts=2).fit(frame, **options) for m in (2, 1))
    assert (
        "following noise: the smaller model without 'S2' (Semi-Markov Weibull, 1 state) has the "
        f"better AIC, {smaller.AIC_:.1f} against {fit.AIC_:.1f}."
    ) in summary_of(fit, capsys)
    assert not [message for message in fit.warnings_ if "noise" in message]


def test_a_sojourn_that_is_over_at_once_gets_a_note_and_an_endless_one_a_warning():
    structure = structure_of([("a", "b"), ("b", 1)], (1,), "weibull", False, None)
    family = SemiMarkovFamily(structure, (), (10.0, 10.0), 1.0, 10.0)
    instant, endless = (family.coordinates([1, 1, scale, 3, 1, 2]) for scale in (1e-7, 1e90))
    assert "[a->b] is over at once" in shape_notes(family, instant, [])[0]
    assert not shape_warnings(family, instant, [], True)
    assert "scale[a->b] reached the end" in shape_warnings(family, endless, [], True)[0]
