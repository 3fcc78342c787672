import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.linalg import expm
from scipy.optimize import brentq

import phfit
from phfit import PeriodicInspection, RestartProcess, best_inspection_interval
from tests.models.test_representations import SLIDE_A, SLIDE_B
from tests.support import CYCLIC

S = [[0.25, 0.75], [1, 0]]
EXPONENTIAL = phfit.CanonicalCoxian([1], [1])


def paper(z):
    return phfit.PhaseType([1, 0], [[-2, 1], [0, -5 - z]], [[1, 0], [5, z]], ["failure", "PM"])


@pytest.mark.parametrize("z", [0, 0.3, 2, 50])
def test_every_closed_form_of_section_3_5(z):
    process = RestartProcess(paper(z), {"failure": S[0]})
    assert_allclose(
        process.cause_chain, np.array([[40 + z, 7 * z], [40 + 4 * z, 4 * z]]) / (40 + 8 * z)
    )
    assert_allclose(process.cause_frequencies, np.array([40 + 4 * z, 7 * z]) / (40 + 11 * z))
    assert process.mean_cycle_length == pytest.approx((12 + 4 * z) / (40 + 11 * z), rel=1e-13)
    assert_allclose(
        process.recurrence_times, [(3 + z) / (10 + z), (12 + 4 * z) / (7 * z) if z else np.inf]
    )
    assert process.cost_rate({"PM": 1, "failure": 3}) == pytest.approx(
        (3 * (40 + 4 * z) + 7 * z) / (12 + 4 * z), rel=1e-13
    )
    assert process.availability(1) == pytest.approx((5 + 4 * z) / (12 + 4 * z), rel=1e-13)


def test_restarts_of_a_cyclic_chain_against_its_generator_and_simulation():
    process = RestartProcess(CYCLIC, [[0, 0, 1], [0.5, 0.5, 0]])
    law = expm(200 * process.generator)[0]
    assert process.availability([0, 2]) == pytest.approx(law[0] + law[2])
    counts = integrate.quad_vec(
        lambda t: CYCLIC.initial @ expm(process.generator * t) @ CYCLIC.exit_rates, 0, 3
    )[0]
    assert_allclose(process.expected_events([3, 0]), [counts, [0, 0]])
    history = process.simulate(50_000, random_state=0)
    assert_allclose(
        50_000 / history["cause"].value_counts().sort_index(), process.recurrence_times, rtol=0.03
    )


def test_a_semi_markov_model_restarts_as_new():
    markov, general = RestartProcess(CYCLIC), RestartProcess(CYCLIC.to_semi_markov())
    assert (general.cost_rate([1, 5]), general.availability(2)) == pytest.approx(
        (markov.cost_rate([1, 5]), markov.availability(2))
    )
    assert_allclose(
        general.expected_events([0.5, 40]), markov.expected_events([0.5, 40]), rtol=1e-6
    )
    erlang = RestartProcess(phfit.SemiMarkov({1: 1}, {(1, "end"): (1, stats.gamma(2))}))
    assert erlang.expected_events(3)[0, 0] == pytest.approx(1.25 + np.exp(-6) / 4)
    assert len(erlang.simulate(20_000, 0)) == pytest.approx(10_000, rel=0.03)


def test_the_reference_inspection():
    inspected = PeriodicInspection(paper(2), 0.5, repair=S)
    assert_allclose(inspected.after_inspection, [0.507064361665, 0.492935638335, 0, 0], atol=1e-11)
    assert_allclose(
        inspected.before_inspection,
        [0.186538554007, 0.049130673885, 0.591739952599, 0.172590819508],
        atol=1e-11,
    )
    assert_allclose(inspected.downtime, [0.194353958441, 0.059087727976], atol=1e-11)
    assert inspected.cost_rate(1, {"failure": 10, "PM": 0}, [0, 100]) == pytest.approx(
        2 * (1 + 5.91739952599 + 5.9087727976)
    )


@pytest.mark.parametrize("interval", [1e-12, 1e-5, 30, 1e9])
def test_very_short_and_very_long_intervals(interval):
    with mpmath.workdps(90):
        Q, L, V = (
            mpmath.matrix(np.asarray(a).tolist())
            for a in (paper(2).subgenerator, paper(2).exit_rates, S)
        )
        ageing = mpmath.expm(Q * interval)
        failing = Q**-1 * (ageing - mpmath.eye(2))
        cycle = ageing + failing * L * V
        g = mpmath.matrix([[cycle[1, 0], cycle[0, 1]]]) / (cycle[1, 0] + cycle[0, 1])
        expected = [
            [*(g * ageing), *(g * failing * L)],
            list(g * (Q**-1 * failing - interval * Q**-1) * L),
        ]
    inspected = PeriodicInspection(paper(2), interval, repair=S)
    assert_allclose(inspected.before_inspection, np.array(expected[0], dtype=float), rtol=1e-11)
    assert_allclose(inspected.downtime, np.array(expected[1], dtype=float), rtol=1e-11)


@pytest.mark.parametrize(
    "inspected",
    [
        PeriodicInspection(CYCLIC, 0.7),
        PeriodicInspection.perfect_repair(CYCLIC, 0.7),
        PeriodicInspection.imperfect_repair(CYCLIC, 0.7, {"a": 0.5, "b": 0.9}),
    ],
)
def test_inspection_against_simulation(inspected):
    history = inspected.simulate(60_000, random_state=0)
    assert_allclose(
        np.bincount(history["before"]) / 60_000, inspected.before_inspection, atol=0.007
    )
    assert_allclose(
        np.bincount(history["after"], minlength=5) / 60_000, inspected.after_inspection, atol=0.007
    )
    assert_allclose(
        history.groupby("cause")["downtime"].sum() / 60_000, inspected.downtime, rtol=0.04
    )


def test_perfect_repair_starts_every_interval_anew():
    assert_allclose(
        PeriodicInspection.perfect_repair(CYCLIC, 0.7).before_inspection[3:],
        CYCLIC.cumulative_incidence(0.7)[0],
    )


def test_invariance_under_b():
    B, rows = SLIDE_A.similarity_to(SLIDE_B), np.array([[0.8, 0.2], [0.6, 0.4]])
    a, b = RestartProcess(SLIDE_A, rows), RestartProcess(SLIDE_B, rows @ B)
    assert_allclose(
        [*a.cause_frequencies, a.mean_cycle_length], [*b.cause_frequencies, b.mean_cycle_length]
    )
    a, b = PeriodicInspection(SLIDE_A, 0.3, rows), PeriodicInspection(SLIDE_B, 0.3, rows @ B)
    assert_allclose(
        [*a.downtime, *a.before_inspection[2:]], [*b.downtime, *b.before_inspection[2:]]
    )
    assert_allclose(a.after_inspection[:2] @ B, b.after_inspection[:2])


@pytest.mark.parametrize("visit", [1e-12, 0.1, 6.9])
def test_the_best_interval_of_an_exponential_life(visit):
    expected = brentq(lambda t: 7 * stats.gamma(2).cdf(t) - visit, 1e-9, 50, xtol=1e-18)
    assert best_inspection_interval(EXPONENTIAL, visit, 3, 10).interval == pytest.approx(
        expected, rel=1e-4
    )


def test_where_no_finite_interval_is_best():
    never, always = (
        best_inspection_interval(EXPONENTIAL, 8, 3, 10),
        best_inspection_interval(EXPONENTIAL, 0, 3, 10),
    )
    assert (never.interval, never.cost_rate) == (
        np.inf,
        pytest.approx(10),
    ) and "No finite interval" in str(never)
    assert (always.interval, always.cost_rate) == (0, pytest.approx(3))
    assert never.plot().get_title() == "No finite interval is best"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RestartProcess(paper(2), [[1, 0]]), "shape"),
        (lambda: RestartProcess(paper(2), [[1, 0], [0.5, 0.4]]), "row 1 sums to 0.9"),
        (
            lambda: RestartProcess(phfit.PhaseType([0.5, 0.5], -np.eye(2), np.eye(2)), np.eye(2)),
            "no unique stationary law",
        ),
        (lambda: RestartProcess(paper(2)).cost_rate({"failure": 1}), "no value for 'PM'"),
        (lambda: RestartProcess(paper(2)).availability(3), "up to 2"),
        (lambda: RestartProcess(CYCLIC.to_semi_markov(), np.eye(2, 3)), "as good as new"),
        (lambda: PeriodicInspection(paper(2), 0), "positive"),
        (
            lambda: PeriodicInspection(paper(2), 1, maintenance=np.eye(4)),
            "no unique stationary law",
        ),
        (lambda: PeriodicInspection(paper(2), 1, maintenance=np.eye(3)), "shape"),
        (lambda: PeriodicInspection(paper(2), 1, S, np.eye(4)), "not both"),
        (lambda: PeriodicInspection(CYCLIC.to_semi_markov(), 1, np.eye(2, 3)), "phase-type"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(phfit.ModelError, match=message):
        build()


def test_availability_over_a_very_long_interval():
    assert 1e17 * PeriodicInspection(paper(2), 1e17).availability == pytest.approx(4 / 7)


def test_a_table_of_restarts_is_read_by_label():
    table = pd.DataFrame(S[::-1], index=["PM", "failure"])
    assert_allclose(RestartProcess(paper(2), table).restart, S)
