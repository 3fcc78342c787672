import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.linalg import expm

import phfit
from tests.multistate.stay_support import KINDS, RECURRING, STOPS, by_unit, illness_and_death
from tests.support import shared, warnings_allowed

NAMES = {"event_col": "to", "from_col": "from"} | STOPS
STATES = ["dead", "ill", "well"]
both_clocks = pytest.mark.parametrize("clock", ["reset", "forward"])


@functools.cache
def recurring():
    return illness_and_death(300, RECURRING).assign(x=lambda t: t["id"] % 5 / 2)


@functools.cache
def weibull_fit():
    return phfit.SemiMarkovFitter().fit_paths(recurring(), **STOPS)


@both_clocks
def test_constant_hazards_give_the_matrix_exponential(clock):
    fit = phfit.IndependentRisksFitter("exponential").fit_paths(
        recurring(), hazard_formula="x", clock=clock, **STOPS
    )
    X, rates = pd.DataFrame({"x": [2.0]}), np.zeros((3, 3))
    for state, own in fit.fits_by_state_.items():
        for target, rate in own.predict_hazard([1], X)[0].iloc[0].items():
            rates[STATES.index(state), STATES.index(target)] = rate
    generator = rates - np.diag(rates.sum(axis=1))
    into_ill = np.outer(rates[:, 1], [0, 1, 0])
    for since, time in ((0, 30), (4, 9)):
        given = {"start": "ill", "given_survival_to": since}

        def area(matrix, span=time - since):
            return expm(np.block([[matrix, np.eye(3)], [np.zeros((3, 6))]]) * span)[1, 3:]

        chances = expm(generator * (time - since))[1]
        assert_allclose(fit.predict_state_probabilities([time], X, **given), [chances], atol=2e-6)
        assert_allclose(
            fit.predict_time_in_state([time], X, **given), [area(generator)], 1e-5, 1e-8
        )
        assert_allclose(
            fit.predict_visits([time], X, **given), [area(generator) @ rates], 1e-5, 1e-7
        )
        back = fit.predict_first_passage([time], X, **given)[0]["ill"]
        assert_allclose(back, area(generator - into_ill) @ rates[:, 1], atol=2e-6)
    assert_allclose(fit.mean_sojourns(X)["estimate"], 1 / rates.sum(axis=1)[1:], rtol=1e-5)


def test_a_running_clock_solves_the_forward_equation():
    fit = phfit.IndependentRisksFitter().fit_paths(recurring(), clock="forward", **STOPS)
    values = fit.summary["estimate"]

    def slope(time, chances):
        change = np.zeros(3)
        for source, target in RECURRING.transitions:
            scale, shape = (values[f"{name}[{source}->{target}]"] for name in ("scale", "shape"))
            flow = chances[STATES.index(source)] * shape / scale * (time / scale) ** (shape - 1)
            change[[STATES.index(source), STATES.index(target)]] += [-flow, flow]
        return change

    expected = integrate.solve_ivp(slope, (1, 15), [0, 1, 0], t_eval=[2, 15], rtol=1e-9, atol=1e-11)
    found = fit.predict_state_probabilities([2, 15], start="ill", given_survival_to=1)
    assert_allclose(found, expected.y.T, atol=2e-6)


def test_a_reset_clock_agrees_with_the_models_own_solver():
    fit, times = weibull_fit(), [0, 0.01, 1, 7, 60, np.inf]
    model, found = fit.model_, fit.predict_state_probabilities(times)
    assert_allclose(found[list(model.states)], model.occupancy(times), atol=2e-6)
    assert_allclose(found[["dead"]], fit.predict_cumulative_incidence(times), atol=2e-6)
    assert_allclose(fit.predict_hazard([1, 7]), model.hazard([1, 7]))
    passage = model.first_passage("ill", "ill").cumulative_incidence(times)[:, 0]
    assert_allclose(fit.predict_first_passage(times, start="ill")["ill"], passage, atol=2e-6)
    later = fit.predict_state_probabilities([5, 20, np.inf], given_survival_to=4)["dead"]
    assert_allclose(1 - later, model.survival([5, 20, np.inf]) / model.survival(4), atol=1e-5)


@pytest.mark.parametrize("start", [None, "ill"])
def test_a_later_start_is_the_mean_over_the_paths_that_are_there(start):
    table = illness_and_death(15_000, weibull_fit().model_, 1, (12, 12))
    there = by_unit(table, "state_probabilities", 4)[[start] if start else ["ill", "well"]].any(
        axis=1
    )
    for kind in KINDS:
        units = by_unit(table, kind, 9, 4)[there]
        found = getattr(weibull_fit(), f"predict_{kind}")([9], start=start, given_survival_to=4)
        assert (abs(found.iloc[0] - units.mean()) < 4 * units.sem()).all()


def test_whole_number_stays():
    table = illness_and_death(200, RECURRING)
    table = table.assign(time=np.ceil(table.pop("stop") - table.pop("start")))
    fit = phfit.SemiMarkovFitter(sojourn="discrete_weibull").fit_paths(table)
    model, times = fit.model_, [0, 2.5, 9]
    assert_allclose(fit.predict_state_probabilities(times)[["ill", "well"]], model.occupancy(times))
    assert_allclose(fit.predict_time_in_state(times)[["dead"]], fit.predict_time_lost(times))
    later = fit.predict_state_probabilities([9], given_survival_to=3)["dead"]
    assert_allclose(1 - later, model.survival(9) / model.survival(3))


@both_clocks
def test_one_origin_is_the_fit_to_times_and_causes(clock):
    table, X = phfit.datasets.load_mgus2()[::3].assign(from_state="well"), {"age": 70}
    plain = phfit.IndependentRisksFitter().fit(table, hazard_formula="age")
    stays = phfit.IndependentRisksFitter().fit_paths(table, hazard_formula="age", clock=clock)
    assert pytest.approx(plain.BIC_) == stays.BIC_
    for keywords in ({}, {"kind": "time_lost", "given_survival_to": 24}):
        bands = (each.confidence_bands([30, 200], X, **keywords) for each in (stays, plain))
        pd.testing.assert_frame_equal(*bands, rtol=1e-3)
    given = {"average": True, "given_survival_to": 60}
    assert_allclose(*(x.predict_survival_function([99], **given) for x in (stays, plain)), 1e-5)
    first, second = (each.contrast("age", [60, 70], [120]) for each in (stays, plain))
    pd.testing.assert_frame_equal(first, second, rtol=1e-2)


@pytest.mark.parametrize(
    ("name", "formula", "expected", "move", "effect"),
    [
        ("ebmt3", "I(tcd == 'TCD')", -15009.4676, "transplant->recovered", 0.612112),
        ("colon", "node4", -7565.51597, "recurrence->death", 0.502485),
    ],
)
def test_weibull_hazards_equal_survregs(name, formula, expected, move, effect):
    table = shared(f"data/histories/stays_{name}.csv")
    fit = phfit.IndependentRisksFitter().fit_paths(table, hazard_formula=formula, **NAMES)
    assert fit.log_likelihood_ == pytest.approx(expected, abs=1e-3)
    found = fit.summary["estimate"].filter(like="hazard").filter(like=move)
    assert found.item() == pytest.approx(effect, abs=1e-4)


def test_smoothed_hazards_follow_ebmt3_and_a_weibull_fit_shows_that_it_does_not(capsys):
    table, times = shared("data/histories/stays_ebmt3.csv"), np.arange(0, 2500, 5)
    steps = phfit.AalenJohansenFitter().fit_paths(table, **NAMES).predict_state_probabilities(times)
    for clock in ("reset", "forward"):
        fit = phfit.AutoFitter().fit_paths(table, clock=clock, **NAMES)
        assert_allclose(fit.predict_state_probabilities(times), steps, atol=0.02)
    weibull = phfit.SemiMarkovFitter().fit_paths(table, **NAMES)
    curves = np.array([np.interp(365, *line.get_data()) for line in weibull.plot().lines])
    assert abs(curves[:3] - curves[3:]).max() == pytest.approx(0.063, abs=0.003)
    weibull.print_summary()
    assert "from Aalen-Johansen's" in " ".join(capsys.readouterr().out.split())


def test_the_bootstrap_agrees_with_the_delta_method():
    fit = phfit.IndependentRisksFitter("exponential").fit_paths(recurring(), **STOPS)
    delta, boot = (
        fit.confidence_bands([0.2, 6], kind="state_probabilities", method=method, n_boot=50)
        for method in ("delta", "bootstrap")
    )
    assert_allclose(boot["upper"] - boot["lower"], delta["upper"] - delta["lower"], rtol=0.35)


def test_settings_reach_each_states_fit():
    fit = phfit.SemiMarkovFitter(
        sojourn={"ill": "lognormal"}, fixed={"shape[well->ill]": 1.5}
    ).fit_paths(recurring(), **STOPS)
    assert fit.summary.loc["shape[well->ill]", ["estimate", "status"]].tolist() == [1.5, "fixed"]
    assert fit.model_.transitions["ill", "well"][1].dist.name == "lognorm"
    for fitter, keywords, message in (
        (phfit.SemiMarkovFitter(fixed={"shape[lost->ill]": 1}), {}, "held fixed"),
        (phfit.SemiMarkovFitter(fixed={"shape[well->lost]": 1}), {}, "held fixed"),
        (phfit.SemiMarkovFitter(cure=True), {}, "no cure"),
        (phfit.SemiMarkovFitter(), {"clock": "forward"}, "resets its clock"),
        (phfit.AutoFitter(), {"clock": "on"}, "clock must be"),
    ):
        with pytest.raises(phfit.ModelError, match=message):
            fitter.fit_paths(recurring(), **STOPS, **keywords)


@pytest.mark.parametrize(
    ("fitter", "keywords"),
    [
        (phfit.SemiMarkovFitter(), {"formula": "x"}),
        (phfit.AutoFitter(), {"hazard_formula": "x", "clock": "forward"}),
    ],
)
def test_a_saved_fit_answers_as_it_did(fitter, keywords, tmp_path, capsys):
    with warnings_allowed():
        fit, X = fitter.fit_paths(recurring().query("id < 100"), **STOPS, **keywords), {"x": 1}
    bare = phfit.load(fit.save(tmp_path / "bare.json"))
    whole = phfit.load(fit.save(tmp_path / "whole.json", include_data=True))
    assert "[x, ill->well]" in " ".join(fit.summary.index)
    for ask in (
        lambda x: x.confidence_bands([6], X, kind="visits", start="ill"),
        lambda x: x.predict_time_in_state([6], average=True),
        lambda x: x.summary,
        lambda x: x.prevalence(),
    ):
        pd.testing.assert_frame_equal(ask(bare), ask(fit), check_exact=True)
    bands = (x.confidence_bands([6], X, method="bootstrap", n_boot=2) for x in (whole, fit))
    pd.testing.assert_frame_equal(*bands)
    texts = [(each.print_summary(), capsys.readouterr().out)[1] for each in (fit, bare)]
    assert texts[0] == texts[1]
    assert bare.save(tmp_path / "again.json").read_text() == (tmp_path / "bare.json").read_text()


@both_clocks
def test_units_begin_where_they_were_first_seen(clock):
    table = illness_and_death(200).query("id % 3 > 0 or from_state == 'ill'")
    began = table.groupby("id")["start"].transform("min")
    table = table.assign(start=table["start"] - began, stop=table["stop"] - began)
    later = table.assign(start=table["start"] + 50, stop=table["stop"] + 50)
    fitter = phfit.IndependentRisksFitter("exponential")
    expected = fitter.fit_paths(table, **STOPS).predict_state_probabilities(
        [3, 9], given_survival_to=2
    )
    with warnings_allowed():
        fitter.fit_paths(later, clock=clock, **STOPS)
    found = fitter.predict_state_probabilities([53, 59], given_survival_to=52)
    assert_allclose(found, expected, atol=2e-5)


def test_a_move_into_the_same_state_keeps_its_name_in_a_file(tmp_path):
    table = pd.DataFrame({"from_state": "a", "time": [1, 2, 3, 6], "cause": list("axax")})
    fit = phfit.SemiMarkovFitter(sojourn="exponential", fixed={"scale[a->a]": 3}).fit_paths(table)
    loaded = phfit.load(fit.save(tmp_path / "fit.json"))
    assert loaded.summary["estimate"]["scale[a->a]"] == pytest.approx(3)
    assert_allclose(loaded.predict_visits([np.inf]), [[1, 1]], rtol=1e-3)
    ended = -np.expm1(-6 / np.array([3, 4]))  # by the longest stay, for each of the two means
    rate = ended[0] / (ended @ [3, 4])
    assert f"{rate:.3g}" in " ".join(text.get_text() for text in loaded.plot_graph().texts)


def test_a_group_that_never_makes_a_move_has_a_one_sided_limit():
    new = pd.DataFrame({"id": np.arange(40) + 1000, "start": 0.0, "stop": 10.0, "new": 1})
    ill = new[:5].assign(id=lambda t: t["id"] + 40, from_state="ill", cause="dead", stop=3.0)
    well = new.assign(from_state="well", cause="censored")
    table = pd.concat([illness_and_death(100).assign(new=0), well, ill])
    with pytest.warns(phfit.ConvergenceWarning, match="new"):
        fit = phfit.IndependentRisksFitter("exponential").fit_paths(
            table, hazard_formula="new", **STOPS
        )
    band = fit.confidence_bands([10], {"new": 1}, kind="first_passage", start="well")
    assert (
        0.06 < band["upper"][STATES.index("ill")] < 0.1
    )  # no event in 40 has the exact limit 0.088
    with warnings_allowed():
        assert fit.mean_sojourns({"new": 1}).loc[(0, "well"), "lower"] < 400
