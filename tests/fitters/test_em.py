import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from sklearn.base import clone

import phfit
from phfit.data.likelihood_terms import likelihood_terms
from phfit.data.options import DataOptions
from phfit.data.tables import observe
from phfit.optimize.search import Control
from phfit.phase_type.family import CoxianFamily
from phfit.phase_type.likelihood import pack
from phfit.phase_type.search import search_coxian
from tests.support import (
    MIXED_OPTIONS,
    THREE_PHASES,
    TWO_PHASES,
    censored_sample,
    mixed_sample,
    shared,
    textbook_log_likelihood,
    warnings_allowed,
)

both = pytest.mark.parametrize("kind", [phfit.CoxianFitter, phfit.CanonicalFitter])
SETS = ["aidssi", "appliance_b", "device_g", "hoel", "mgus2", "shock_absorber", "sir_adm", "vhf"]


@both
def test_vhf(kind, vhf):
    fit = kind(3).fit(vhf)
    assert fit.converged_ and fit.n_parameters_ == 8 and fit.causes_ == ["confirmed", "unconfirmed"]
    assert fit.log_likelihood_ == pytest.approx(-2376.5244, abs=1e-4)
    assert fit.log_likelihood_ == pytest.approx(textbook_log_likelihood(fit.model_, vhf), abs=1e-9)
    assert fit.log_likelihood_ == pytest.approx(fit.score(vhf) * 369)
    assert_allclose(fit.model_.rates, [0.034971, 0.005181, 0.002414], atol=1e-6)
    assert_allclose(
        fit.model_.probabilities, [[0, 0.00637], [0.48098, 0.29669], [0.21597, 0]], atol=1e-5
    )
    expected = [[0.15360, 0.09696], [0.41380, 0.22944], [0.58887, 0.28974]]
    assert_allclose(fit.predict_cumulative_incidence([100, 300, 630]), expected, atol=1e-5)


@both
@pytest.mark.parametrize("name", SETS)
def test_the_best_known_optimum(kind, name):
    frame, known = shared(f"data/{name}.csv"), shared("reference/best_log_likelihoods.csv")
    for _, m, best in known[known["dataset"] == name].itertuples(index=False):
        with warnings_allowed():
            fit = kind(m).fit(frame, weights_col="weight" if "weight" in frame else None)
        assert fit.converged_ and fit.log_likelihood_ >= best - (0.01 if m <= 4 else 0.1)


def one_step(kind, model, frame):
    terms = likelihood_terms(observe(frame, DataOptions()))
    family = CoxianFamily.for_terms(model.causes, model.n_phases, terms)
    return family.model(
        kind._algorithm[1](
            family, terms, family.objective(terms), pack(model.rates, model.probabilities)[None]
        )[1][0]
    )


def test_one_coxian_step_is_the_textbook_em_step():
    model, frame = THREE_PHASES, censored_sample(TWO_PHASES, 60)
    p, Q, L = model.initial, model.subgenerator, model.exit_rates
    time, moves, exits = np.zeros(3), np.zeros((3, 3)), np.zeros((3, 2))
    for t, cause in frame.itertuples(index=False):
        end = L[:, cause - 1] if cause else np.ones(3)
        block = expm(np.block([[Q, np.outer(end, p)], [0 * Q, Q]]) * t)  # Van Loan's integral
        state = p @ block[:3, :3]
        time += np.diag(block[:3, 3:]) / (state @ end)
        moves += np.triu(Q, 1) * block[:3, 3:].T / (state @ end)
        exits[:, cause - 1] += bool(cause) * state * end / (state @ end)
    rates = (moves - np.diag(moves.sum(axis=1) + exits.sum(axis=1))) / time[:, None]
    assert one_step(phfit.CoxianFitter, model, frame).is_equivalent(
        phfit.PhaseType(p, rates, exits / time[:, None])
    )


def test_one_canonical_step_averages_the_posteriors_and_raises_their_likelihood():
    model, frame = THREE_PHASES, TWO_PHASES.sample(200, 0)

    def densities(rates):
        return np.hstack(
            [phfit.CanonicalCoxian(rates, row).subdensity(frame["time"]) for row in np.eye(3)]
        )

    posterior = densities(model.rates) * model.probabilities[:, frame["cause"] - 1].T
    posterior /= posterior.sum(axis=1, keepdims=True)
    stepped = one_step(phfit.CanonicalFitter, model, frame)
    assert_allclose(stepped.probabilities, posterior.T @ np.eye(2)[frame["cause"] - 1] / 200)
    assert (posterior * np.log(densities(stepped.rates) / densities(model.rates))).sum() > 0


@both
def test_the_searchs_own_values_are_those_of_its_models(kind, vhf):
    terms, control = likelihood_terms(observe(vhf, DataOptions())), Control(6, 2000, 1e-6, 0)
    found = search_coxian(terms, ("confirmed", "unconfirmed"), 3, control, kind._algorithm[1])
    for ascent in found.ascents:  # on compressed rows, before any shift to the exact value
        exact = textbook_log_likelihood(found.family.model(ascent.theta), vhf)
        assert ascent.history[-1] == pytest.approx(exact, abs=1e-3)


@both
@pytest.mark.parametrize("seed", range(3))
def test_no_raw_em_step_lowers_the_likelihood(kind, seed):
    frame, generator = mixed_sample(TWO_PHASES, 60, seed), np.random.default_rng(seed)
    terms = likelihood_terms(observe(frame, DataOptions(**MIXED_OPTIONS)))
    family = CoxianFamily.for_terms((1, 2), 3, terms)
    rates, table = np.sort(generator.lognormal(size=3))[::-1], generator.dirichlet(np.ones(6))
    thetas, values = pack(rates, table.reshape(3, 2))[None], []
    for _ in range(25):
        values.append(textbook_log_likelihood(family.model(thetas[0]), frame))
        own, thetas = kind._algorithm[1](family, terms, family.objective(terms), thetas)
        assert own[0] == pytest.approx(values[-1], abs=1e-8)
    assert (np.diff(values) > 0).all()


@both
@pytest.mark.parametrize("mixed", [False, True])
def test_plain_em_climbs_to_the_same_optimum(kind, mixed):
    frame, options = (
        (mixed_sample(TWO_PHASES, 300), MIXED_OPTIONS)
        if mixed
        else (censored_sample(TWO_PHASES, 300), {})
    )
    plain = kind(2, accelerate=False, n_starts=2).fit(frame, **options)
    assert plain.converged_ and len(plain.history_) > 20
    assert plain.log_likelihood_ == pytest.approx(
        kind(2).fit(frame, **options).log_likelihood_, abs=1e-3
    )
    assert plain.log_likelihood_ == pytest.approx(
        textbook_log_likelihood(plain.model_, frame), abs=1e-8
    )


@both
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_time_does_not_matter(kind, unit, vhf, vhf_fit):
    fit = kind(3).fit(vhf.assign(time=vhf["time"] * unit))
    assert_allclose(fit.model_.rates * unit, vhf_fit.model_.rates, rtol=1e-5)
    assert_allclose(fit.model_.probabilities, vhf_fit.model_.probabilities, atol=1e-5)
    assert fit.log_likelihood_ + 325 * np.log(unit) == pytest.approx(
        vhf_fit.log_likelihood_, abs=1e-6
    )


@both
def test_a_known_model_is_recovered(kind):
    frame = censored_sample(THREE_PHASES, 200_000)
    fit = kind(3).fit(frame)
    assert_allclose(fit.model_.rates, THREE_PHASES.rates, rtol=0.15)
    assert_allclose(fit.model_.probabilities, THREE_PHASES.probabilities, atol=0.04)
    assert fit.log_likelihood_ == pytest.approx(fit.model_.log_likelihood(frame), abs=1e-6)
    assert fit.log_likelihood_ > THREE_PHASES.log_likelihood(frame)


def test_many_distinct_intervals_are_compressed_without_loss():
    generator, frame = np.random.default_rng(0), TWO_PHASES.sample(20_000, 0)
    gap = generator.uniform(0.1, 1, len(frame))
    frame = frame.assign(
        lower=np.floor(frame["time"] / gap) * gap, time=np.ceil(frame["time"] / gap) * gap
    )
    fit = phfit.CoxianFitter(2).fit(frame, lower_bound_col="lower")
    with warnings_allowed():
        exact = phfit.CoxianFitter(2, accelerate=False, n_starts=1, tol=1e-5).fit(
            frame, lower_bound_col="lower"
        )
    assert exact.log_likelihood_ - 1e-4 <= fit.log_likelihood_ <= exact.log_likelihood_ + 0.01


@both
@pytest.mark.parametrize("accelerate", [True, False])
def test_a_fit_that_stops_early_says_what_to_try(kind, accelerate, vhf):
    with pytest.warns(phfit.ConvergenceWarning, match="did not converge.*max_iter"):
        fit = kind(3, max_iter=2, accelerate=accelerate).fit(vhf)
    assert not fit.converged_ and len(fit.history_) <= 2


def test_an_outlier_whose_survival_underflows():
    frame = pd.DataFrame({"time": [1.0, 1e7], "cause": 1, "weight": [1e6, 1]})
    fit, rate = phfit.CoxianFitter(1).fit(frame, weights_col="weight"), (1e6 + 1) / 1.1e7
    assert fit.log_likelihood_ == pytest.approx((1e6 + 1) * (np.log(rate) - 1), rel=1e-12)


def test_summary(vhf_fit, capsys):
    vhf_fit.print_summary()
    text = capsys.readouterr().out
    for part in (
        "'censored' was read as censored: 44",
        "'confirmed': 218",
        "starts reached the best",
        "boundary: zero",
        "extrapolated",
    ):
        assert part in text
    assert "redundant" not in text


def test_summary_says_when_fewer_phases_would_do(capsys):
    # Counts that are exactly geometric leave a second phase nothing to explain.
    ends = np.arange(1.0, 9)
    counts = np.append(2.0 ** (20 - ends), 2.0**12)
    frame = pd.DataFrame({"time": [*ends, 8], "cause": [1] * 8 + [0], "weight": counts})
    phfit.CoxianFitter(2).fit(frame, weights_col="weight", resolution=1).print_summary()
    assert "fewer phases, 1, give the same distribution" in capsys.readouterr().out


def test_fitters_pickle_and_clone(vhf_fit):
    again = pickle.loads(pickle.dumps(vhf_fit))
    assert again.summary.equals(vhf_fit.summary)
    for fitter in (
        vhf_fit,
        phfit.SemiMarkovFitter(transitions=[(1, 2)], fixed={}),
        phfit.AalenJohansenFitter(),
    ):
        copy = clone(fitter)
        assert repr(copy) == repr(fitter) and not hasattr(copy, "causes_")
    with pytest.raises(phfit.ModelError, match="not been fitted"):
        phfit.CoxianFitter().predict_hazard([1])


@pytest.mark.parametrize(
    "settings",
    [{"n_phases": 0}, {"n_phases": 2.5}, {"n_phases": 10**6}, {"n_starts": 0}, {"tol": -1}],
)
def test_bad_settings_are_refused_at_once(settings):
    with pytest.raises(phfit.ModelError, match=next(iter(settings))):
        phfit.CoxianFitter(**settings)
