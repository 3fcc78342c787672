from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.linalg import expm

import phfit
from tests.support import CYCLIC, reference_kernel

LOOP = {
    (1, 2): (0.6, stats.weibull_min(0.7)),
    (1, "A"): (0.4, stats.lognorm(0.5, scale=2)),
    (2, 1): (0.3, 0.4),
    (2, "B"): (0.7, stats.gamma(2, loc=0.25, scale=0.5)),
}


def in_state(paths, state, time):
    inside = (paths["start"] <= time) & (time < paths["start"] + paths["time"])
    return (inside & (paths["from_state"] == state)).sum() / paths["id"].nunique()


@pytest.mark.parametrize("name", ["ageing", "early_failures"])
def test_reference_kernels(name):
    model, kernel = reference_kernel(name)
    assert_allclose(
        model.cumulative_incidence(kernel["times"]),
        pd.DataFrame(kernel["cumulative_incidence"]),
        atol=1e-9,
    )
    assert_allclose(
        model.subdensity(kernel["times"]), pd.DataFrame(kernel["subdensity"]), rtol=1e-6
    )


@pytest.mark.parametrize(
    "markov",
    [
        CYCLIC,
        phfit.PhaseType([1, 0], [[-1000, 999], [0.5, -1]], [[1, 0], [0, 0.5]]),
        phfit.CanonicalCoxian([2, 1], [[0, 0], [1, 0]]),
    ],
)
def test_exponential_sojourns_give_the_phase_type_law(markov):
    model, times = markov.to_semi_markov(), [0, 1e-4, 0.01, 1, 5, 25]
    for curve in ("cumulative_incidence", "subdensity", "survival", "hazard"):
        assert_allclose(getattr(model, curve)(times), getattr(markov, curve)(times), rtol=1e-6)
    occupancy = np.array([markov.initial @ expm(markov.subgenerator * t) for t in times])
    assert_allclose(model.occupancy(times), occupancy, atol=1e-8)
    assert_allclose(
        model.exit_density(times), occupancy * -np.diag(markov.subgenerator), rtol=1e-5, atol=1e-9
    )
    assert_allclose(
        model.mean_time_in_states(), markov.initial @ np.linalg.inv(-markov.subgenerator)
    )
    assert_allclose(
        model.absorption_probabilities(),
        np.linalg.solve(-markov.subgenerator, markov.exit_rates),
        atol=1e-14,
    )
    cause = markov.causes[0]
    assert (model.var(), model.moment(3, cause), model.quantile(0.3)) == pytest.approx(
        (markov.var(), markov.moment(3, cause), markov.quantile(0.3))
    )


def test_sums_of_gammas_with_infinite_densities():
    model = phfit.SemiMarkov(
        {1: 1}, {(1, 2): (1, stats.gamma(0.2)), (2, "end"): (1, stats.gamma(0.3))}
    )
    times, law = np.array([0, 1e-9, 0.01, 1, 20]), stats.gamma(0.5)
    assert_allclose(model.subdensity(times)[:, 0], law.pdf(times), rtol=1e-6)
    assert_allclose(model.survival(times), law.sf(times), rtol=1e-6)


@pytest.mark.parametrize("shape", [0.5, 3, 40])
def test_scales_a_thousand_times_apart(shape):
    fast, slow = stats.weibull_min(shape, scale=1e-3), stats.weibull_min(1.5)
    model = phfit.SemiMarkov({1: 1}, {(1, 2): (1, fast), (2, "end"): (1, slow)})
    for time in (2e-3, 0.5, 3):
        density = integrate.quad(
            lambda u, t=time: slow.pdf(t - fast.ppf(u)), 0, fast.cdf(time), epsabs=1e-11
        )[0]
        assert model.subdensity(time)[0, 0] == pytest.approx(density, rel=1e-5)


def test_fixed_durations_are_exact_even_at_their_jumps():
    model = phfit.SemiMarkov(
        {1: 1}, {(1, 1): (0.5, 0.1), (1, "a"): (0.2, 0.2), (1, "b"): (0.3, stats.expon())}
    )
    times = np.array([0.1999999, 0.2, 0.3, 0.35])
    assert_allclose(model.cumulative_incidence(times)[:, 0], [0, 0.2, 0.3, 0.3], atol=1e-12)
    density = [
        sum(0.3 * 0.5**k * np.exp(k / 10 - t) for k in range(int(10 * t + 1e-9) + 1)) for t in times
    ]
    assert_allclose(model.subdensity(times)[:, 1], density, rtol=1e-7)
    assert model.quantile(0.2) == pytest.approx(0.2)


def test_very_many_short_delays():
    model = phfit.SemiMarkov({1: 1}, {(1, 1): (0.5, 1e-3), (1, "end"): (0.5, stats.expon())})
    factor = 0.5 / (1 - 0.5 * np.exp(1e-3))
    assert_allclose(model.survival([2, 5]), factor * np.exp(-np.array([2, 5])), rtol=1e-6)


def test_all_figures_against_simulated_paths():
    model, n = phfit.SemiMarkov({1: 0.7, 2: 0.3}, LOOP), 100_000
    paths = model.sample_paths(n, random_state=0)
    life = paths.groupby("id").agg(time=("time", "sum"), cause=("cause", "last"))
    for time in (0.3, 1, 4):
        assert_allclose(
            model.occupancy(time)[0], [in_state(paths, s, time) for s in (1, 2)], atol=0.005
        )
        assert_allclose(
            model.cumulative_incidence(time)[0],
            [((life.time <= time) & (life.cause == c)).mean() for c in "AB"],
            atol=0.005,
        )
    assert_allclose(model.expected_visits(), paths.groupby("from_state").size() / n, rtol=0.01)
    assert_allclose(
        model.mean_time_in_states(), paths.groupby("from_state")["time"].sum() / n, rtol=0.01
    )
    of_b = life.time[life.cause == "B"]
    for value, draws in (
        (model.mean(), life.time),
        (model.var(), (life.time - life.time.mean()) ** 2),
        (model.mean("B"), of_b),
    ):
        assert value == pytest.approx(draws.mean(), abs=3 * draws.sem())
    assert model.given_cause("B").survival(2)[0] == pytest.approx((of_b > 2).mean(), abs=0.007)


def test_starting_state_passage_and_return():
    model = phfit.SemiMarkov({1: 0.7, 2: 0.3}, LOOP)
    parts = [
        share * model.starting_in(state).survival(1.5) for state, share in model.initial.items()
    ]
    assert_allclose(sum(parts), model.survival(1.5))
    passage, back = model.first_passage(1, 2), model.first_passage(1, 1)
    assert passage.cumulative_incidence(1.0)[0, 0] == pytest.approx(0.6 * LOOP[1, 2][1].cdf(1))
    assert back.cause_probabilities()[0] == pytest.approx(0.18)
    assert back.mean(1) == pytest.approx(LOOP[1, 2][1].mean() + 0.4)
    assert back.cumulative_incidence(1.0)[0, 0] == pytest.approx(0.18 * LOOP[1, 2][1].cdf(0.6))


def test_the_three_conventions():
    chances = {edge: chance for edge, (chance, _) in LOOP.items()}
    laws = {1: stats.expon(scale=2), 2: stats.expon(scale=0.5)}
    current = phfit.SemiMarkov.by_current_state({1: 1}, chances, laws)
    markov = phfit.PhaseType([1, 0], [[-0.5, 0.3], [0.6, -2]], [[0.2, 0], [0, 1.4]])
    assert_allclose(current.subdensity([1, 3]), markov.subdensity([1, 3]), rtol=1e-6)
    # With a first stay of its own, the process is Markov on the states (first, 2, 1 again).
    edges = {edge: (chance, laws.get(edge[1])) for edge, chance in chances.items()}
    previous = phfit.SemiMarkov.by_previous_state({1: 1}, edges, {1: stats.expon(scale=0.1)})
    Q = np.array([[-10, 6, 0], [0, -2, 0.6], [0, 0.3, -0.5]])
    state = expm(Q * 1.5)[0]
    assert_allclose(previous.occupancy(1.5), [[state[0] + state[2], state[1]]], rtol=1e-6)
    assert_allclose(previous.expected_visits(), current.expected_visits())
    assert previous.first_passage(1, 1).mean(1) == pytest.approx(0.6)


def test_a_process_that_never_ends():
    model = phfit.SemiMarkov(
        {"up": 1},
        {
            ("up", "down"): (1, stats.weibull_min(2, scale=3)),
            ("down", "up"): (1, stats.gamma(2, scale=0.5)),
        },
    )
    up = stats.weibull_min(2, scale=3).mean()
    assert_allclose(model.occupancy(200), [[up / (up + 1), 1 / (up + 1)]], atol=1e-6)
    assert model.first_passage("up", "up").mean() == pytest.approx(up + 1)
    assert_allclose(model.sample_paths(5, until=10, random_state=0).groupby("id")["time"].sum(), 10)
    with pytest.raises(phfit.ModelError, match="No absorbing state"):
        model.mean()


def test_the_solver_says_when_it_misses_its_tolerance():
    narrow = stats.lognorm(1e-6)
    model = phfit.SemiMarkov({1: 1}, {(1, 2): (1, narrow), (2, "end"): (1, narrow)})
    with pytest.warns(phfit.ConvergenceWarning, match="tolerance"):
        model.subdensity(2.0)


def test_an_infinite_mean_is_infinite():
    model = phfit.SemiMarkov(
        {1: 1}, {(1, "a"): (0.5, stats.lomax(0.5)), (1, "b"): (0.5, stats.expon())}
    )
    assert model.mean() == model.var() == np.inf and model.mean("b") == pytest.approx(1)


@pytest.mark.parametrize(
    ("initial", "transitions", "message"),
    [
        ({1: 1}, {(1, "a"): (0.5, 1.0)}, "sum to 1"),
        ({"a": 1}, {(1, "a"): (1, 1.0)}, "no transition leaves"),
        ({1: 1}, {(1, "a"): (1, stats.norm())}, "negative"),
        ({1: 1}, {(1, "a"): (1, stats.geom(0.5))}, "continuous"),
        ({1: 1}, {(1, "a"): (1, 0)}, "positive"),
        ({1: 1}, [(1, "a")], "must be a dict"),
    ],
)
def test_bad_models(initial, transitions, message):
    with pytest.raises(phfit.ModelError, match=message):
        phfit.SemiMarkov(initial, transitions)


def test_discrete_chain_against_enumerated_paths():
    weibull = phfit.discrete_weibull(0.5, 0.5)
    edges = {
        (1, 2): (0.5, weibull),
        (1, 3): (0.2, stats.geom(0.3)),
        (1, 4): (0.3, 2),
        (2, 1): (0.4, stats.poisson(1, loc=1)),
        (2, 4): (0.6, weibull),
    }
    masses = {
        (1, 3): lambda k: 0.3 * 0.7 ** (k - 1),
        (1, 4): lambda k: k == 2,
        (2, 1): lambda k: stats.poisson.pmf(k - 1, 1),
    }
    found = Counter()

    def walk(state, time, chance):
        if state in (3, 4):
            found[time, state] += chance
        for edge in (edge for edge in edges if edge[0] == state):
            for k in range(1, 9 - time):
                mass = masses[edge](k) if edge in masses else 0.5 ** (k - 1) ** 0.5 - 0.5**k**0.5
                walk(edge[1], time + k, chance * edges[edge][0] * mass)

    walk(1, 0, 1.0)
    model, times = phfit.DiscreteSemiMarkov({1: 1}, edges), np.arange(9)
    expected = np.array([[found[k, 3], found[k, 4]] for k in times])
    left = 1 - expected.cumsum(axis=0).sum(axis=1)
    assert_allclose(model.subdensity(times), expected, atol=1e-15)
    assert_allclose(model.cumulative_incidence(times + 0.5), expected.cumsum(axis=0), atol=1e-15)
    assert_allclose(model.hazard(times), expected / np.append(1, left[:-1])[:, None], atol=1e-14)
    assert model.quantile(0.5) == np.argmax(left <= 0.5)
    assert model.mean() == pytest.approx(model.survival(np.arange(5000)).sum())
    assert model.sample(20_000, 0)["time"].le(3).mean() == pytest.approx(1 - left[3], abs=0.01)
    with pytest.raises(phfit.ModelError, match="limit"):
        model.survival(1e9)


@pytest.mark.parametrize(("shape", "time"), [(400, 70.25), (2500, 70.25), (10_000, 200.5)])
def test_a_loop_of_regular_sojourns_keeps_its_beat(shape, time):
    law, n = stats.gamma(shape, scale=1 / shape), np.arange(1, 400)
    model = phfit.SemiMarkov({1: 1}, {(1, 1): (0.99, law), (1, "end"): (0.01, law)})
    chances, sums = 0.01 * 0.99 ** (n - 1), stats.gamma(n * shape, scale=1 / shape)
    assert model.subdensity(time).item() == pytest.approx(chances @ sums.pdf(time), rel=1e-4)
    assert model.cumulative_incidence(time).item() == pytest.approx(
        chances @ sums.cdf(time), abs=1e-6
    )


def test_a_beat_that_cannot_be_followed_is_announced():
    def loop(again):
        return phfit.SemiMarkov({1: 1}, {(1, 1): (again, 1), (1, "end"): (1 - again, 1)})

    assert loop(0.5).cumulative_incidence(450.5).item() == pytest.approx(1)
    for curve in (loop(0.999).cumulative_incidence, loop(0.999).subdensity):
        with pytest.warns(phfit.ConvergenceWarning, match="450.5"):
            curve(450.5)
    assert phfit.RestartProcess(loop(0)).expected_events(500.1).item() == pytest.approx(500)


@pytest.mark.parametrize(
    ("law", "first_infinite"),
    [
        (stats.invweibull(1.5), 2),
        (stats.invweibull(0.7), 1),
        (stats.pareto(2.5), 3),
        (stats.fisk(2), 2),
    ],
)
def test_moments_of_a_power_tail(law, first_infinite):
    model = phfit.SemiMarkov({1: 1}, {(1, "end"): (1, law)})
    assert model.moment(first_infinite) == model.moment(first_infinite + 2) == np.inf
    assert model.moment(first_infinite - 1) == pytest.approx(law.moment(first_infinite - 1))


def test_the_likelihood_of_a_discrete_law_with_mass_at_zero():
    law = stats.poisson(2)
    model = phfit.DiscreteSemiMarkov({1: 1}, {(1, "x"): (1, law)})
    frame = pd.DataFrame(
        {
            "time": [0, 0, 2, 3],
            "cause": ["censored", "x", "x", "x"],
            "lower": [None, None, 0, None],
            "entry": [0, 0, 0, 1],
        }
    )
    factors = [law.sf(0), law.pmf(0), law.cdf(2) - law.cdf(0), law.pmf(3) / law.sf(1)]
    found = model.log_likelihood(frame, lower_bound_col="lower", entry_col="entry")
    assert found == pytest.approx(np.log(factors).sum())
    with pytest.raises(phfit.ModelError, match="not whole"):
        phfit.DiscreteSemiMarkov(
            {1: 1}, {(1, 2): (1, stats.rv_discrete(values=([1, 2.5], [0.5, 0.5])))}
        )
