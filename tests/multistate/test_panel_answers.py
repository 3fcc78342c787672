"""A panel fit's predictions, limits, figures, files and messages."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from sklearn.base import clone

import phfit
from benchmarks.panel import CAV_MOVES, CAV_RATES, simulate, truth
from phfit.models.regression import Request
from phfit.panel.chain import Chain
from phfit.panel.structure import Graph, Structure
from phfit.results.kinds import OF_STATES
from tests.support import warnings_allowed

CAV = phfit.datasets.load_cav()


def fitter(**settings):
    return phfit.MultiStateFitter(CAV_MOVES, exact_states=[4], **settings)


@pytest.fixture(scope="module")
def plain():
    return fitter().fit(CAV)


@pytest.fixture(scope="module")
def rich():
    table = CAV[CAV["id"] < 100300]
    is_last = ~table["id"].duplicated(keep="last") & (table["state"] == 3)
    table = table.assign(state=table["state"].mask(is_last, 99))
    model = fitter(n_phases={1: 2}, misread=[(2, 1)], n_starts=2)
    with warnings_allowed():
        return model.fit(table, hazard_formula={(1, 2): "dage + cumrej"}, censored={99: [2, 3]})


@given(st.integers(0, 10_000), st.sampled_from([1e-3, 1.0, 30.0]))
def test_every_answer_is_that_of_expm(seed, when):
    generator, graph = np.random.default_rng(seed), Graph.of([*CAV_MOVES, (3, 1)])
    structure = Structure(graph, (*generator.integers(1, 4, 3).tolist(), 1))
    chain = Chain(structure, generator.normal(-1, 1.5, structure.size), np.eye(4)[0], np.inf)
    expected = truth(structure.matrix(np.exp(chain.theta)), structure.owner, when)
    for kind in OF_STATES:
        found = chain.curves(Request(kind, np.array([when + 2]), since=2.0, start=1))[0, 0]
        assert found == pytest.approx(expected[kind], rel=1e-8, abs=1e-12)
    assert chain.stays(np.zeros((1, 0)))[0] == pytest.approx(expected["mean_sojourns"])


def test_the_answers_on_cav_are_those_of_msm(plain):
    shares = plain.predict_state_probabilities([10], start=1)
    assert shares.iloc[0].tolist() == pytest.approx(
        [0.309425, 0.0975029, 0.0878735, 0.505199], 1e-5
    )
    stays = plain.predict_time_in_state([10, np.inf], start=1).to_numpy()
    expected = [[5.60255, 1.17224, 0.717781, 2.50743], [8.81637, 2.22990, 1.74785, np.inf]]
    assert stays == pytest.approx(np.array(expected), rel=1e-5)
    sojourns = plain.mean_sojourns()
    assert sojourns["estimate"].tolist() == pytest.approx([5.86994, 1.64484, 2.28789], rel=1e-5)
    assert sojourns["se"].tolist() == pytest.approx([0.3308, 0.1288, 0.2744], rel=3e-4)
    band = plain.confidence_bands([np.inf], kind="time_in_state")
    assert (band["lower"] < band["estimate"])[:3].all() and band.notna().all(axis=None)


def test_two_ways_to_ask_agree(rich):
    unit, times = {"dage": 40, "cumrej": 1}, [1, 5, 50, np.inf]
    incidence = rich.predict_cumulative_incidence(times, unit, start=2).to_numpy()
    assert incidence == pytest.approx(rich.model_for(unit, 2).cumulative_incidence(times))
    for other in (rich.predict_first_passage, rich.predict_visits):
        assert other(times, unit, start=2).to_numpy()[:, 3:] == pytest.approx(incidence)
    alive = rich.predict_survival_function(times, average=True).to_numpy()
    later = rich.predict_survival_function(times, average=True, given_survival_to=5).to_numpy()
    assert later == pytest.approx(np.minimum(alive / alive[1], 1))
    path = pd.DataFrame({"start": [0, 3], "dage": 40, "cumrej": [1, 6]})
    along = rich.predict_cumulative_incidence([2, 8], path=path).to_numpy().ravel()
    low, high = (rich.model_for(row) for _, row in path.iterrows())
    alive = low.initial @ expm(3 * low.subgenerator) @ expm(5 * high.subgenerator)
    assert along == pytest.approx([low.cumulative_incidence([2]).item(), 1 - alive.sum()])


def test_a_process_that_never_ends():
    table = simulate([[0, 0.2], [1, 0]], 50, 10, 0)
    fit = phfit.MultiStateFitter([(1, 2), (2, 1)]).fit(table)
    down, up = fit.summary["estimate"]
    shares = fit.predict_state_probabilities([1e4, 1e30, np.inf])[2]
    assert shares.tolist() == pytest.approx([down / (down + up)] * 3, rel=1e-9)
    counts = fit.predict_visits([1e30, np.inf])[2].tolist()
    assert counts == pytest.approx([1e30 * down * up / (down + up), np.inf])
    with pytest.raises(phfit.ModelError, match="predict_first_passage"):
        fit.predict_cumulative_incidence([1])
    with pytest.raises(phfit.ModelError, match="no absorbing state"):
        phfit.PeriodicInspection(fit, 1)
    with pytest.warns(phfit.DataWarning, match="taken to be in 1"):
        fitter().fit(
            CAV[CAV.groupby("id")["time"].transform("size") > 4].query("time > 0")
        ).model_for()


def test_the_bootstrap_agrees_with_the_delta_method(plain):
    delta, drawn = (
        plain.confidence_bands([5], kind="visits", method=method, n_boot=60)
        for method in ("delta", "bootstrap")
    )
    assert (drawn.eval("upper - lower") / delta.eval("upper - lower")).between(0.6, 1.5).all()
    life = plain.bootstrap(lambda model: model.mean(), n_boot=10)
    assert life.estimate == pytest.approx(8.81637 + 2.22990 + 1.74785, rel=1e-5)
    assert phfit.best_replacement_age(plain, 1, 50, n_boot=2).intervals.notna().all(axis=None)
    assert 11 < life.lower < life.upper < 15


def test_the_observed_prevalence_follows_a_true_model():
    table = simulate(CAV_RATES, 12_000, 20, 0, gaps=(0.3, 0.3), exact=[4], effects=0.5)
    table = table[table.groupby("id").cumcount() <= 5 + table["id"] % 20]  # early censoring
    shares = (
        fitter().fit(table.round({"x": 0}), hazard_formula="x", shared_effects=True).prevalence()
    )
    assert shares.eval("observed - fitted").abs().max() < 0.025


def test_the_figures_show_the_answers(plain):
    ax = plain.plot_state_probabilities([0, 10], start=1)
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.505199, 1e-5)
    assert {"0.128", "0.0403", "0.306"} <= {text.get_text() for text in plain.plot_graph().texts}
    fitted = plain.prevalence().query("state == 2")["fitted"]
    assert plain.plot_prevalence()[1].lines[1].get_ydata() == pytest.approx(fitted.to_numpy())
    assert len(plain.plot(bands=True).collections) == 4


@pytest.mark.parametrize("include_data", [False, True])
def test_a_loaded_fit_gives_the_same(rich, tmp_path, include_data):
    loaded = phfit.load(rich.save(tmp_path / "fit.json", include_data=include_data))
    again = phfit.load(loaded.save(tmp_path / "again.json", include_data=include_data))
    unit = {"dage": 40, "cumrej": 1}
    questions = [
        lambda fit: fit.summary,
        lambda fit: fit.prevalence(),
        lambda fit: fit.mean_sojourns(unit),
        lambda fit: fit.confidence_bands([5], unit, kind="visits"),
        lambda fit: fit.predict_time_in_state([5], average=True),
    ]
    if include_data:
        questions.append(lambda fit: fit.confidence_bands([5], unit, method="bootstrap", n_boot=2))
    for ask in questions:
        pd.testing.assert_frame_equal(ask(again), ask(rich), check_exact=True)
    assert again.get_params() == clone(rich).get_params() and again.BIC_ == rich.BIC_
    assert again.score(CAV) == pickle.loads(pickle.dumps(rich)).score(CAV)


def changed(row, **values):
    table = CAV.assign(w=1).astype({"state": object, "dage": float})
    for name, value in values.items():
        table.loc[row, name] = value
    return table


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        (changed(3, state=4), {}, "visit after the absorbing state 4: id 100002.*new id"),
        (changed(2, time=CAV["time"][1]), {}, "two states at one time: id 100002"),
        (changed(2, dage=np.nan), {"hazard_formula": "dage"}, "column 'dage': id 100002. Fill"),
        (changed(2, state=None), {}, "missing 'state': id 100002"),
        (changed(2, state="lost"), {}, "id 100002.*censored='lost'"),
        (changed(0, state=9), {"censored": 9}, "first state is not known: id 100002"),
        (changed(2, time=np.nan), {}, "missing or infinite times in 1 row"),
        (changed(2, w=0), {"weights_col": "w"}, "whose weight changes: id 100002"),
        (CAV, {"id_col": CAV.index}, "visits at two times. Check id_col"),
        (CAV, {"state_col": "grade"}, "no column 'grade'.*state_col"),
        (CAV, {"hazard_formula": "s(age)"}, "plain terms only"),
        (CAV.assign(state=1), {}, "No unit changes"),
        (CAV[:0], {}, "visits at two times"),
    ],
)
def test_a_bad_table_is_refused_with_its_units(table, keywords, message):
    with pytest.raises(phfit.DataError, match=message):
        fitter().fit(table, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weights_col": np.full(len(CAV), 1.5)}, "not whole numbers.*933 units"),
        ({"cluster_col": CAV["id"] % 3}, "only 3 clusters"),
        ({"hazard_formula": {(1, 2): "group"}}, "'n/a' in column 'group' was read as a category"),
    ],
)
def test_the_warnings_of_other_fitters_are_given(keywords, message):
    with pytest.warns(phfit.DataWarning, match=message):
        fitter().fit(CAV.assign(group=np.where(CAV["sex"], "n/a", "m")), **keywords)


def test_an_impossible_step_is_named():
    with pytest.raises(phfit.DataError, match=r"impossible step.*\(2, 1\).*id 100.*misread="):
        phfit.MultiStateFitter([(1, 2), (2, 3), (3, 4)]).fit(CAV)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.concat([CAV, CAV.iloc[[2, 6]]]), "repeated.*id 100002"),
        (pd.concat([CAV, CAV[:1].assign(id=7)]), r"only one visit of 1 unit \(id 7\)"),
        (changed(6, dage=np.nan), "'dage' is missing at the last visit of 1 unit"),
    ],
)
def test_rows_that_tell_nothing_are_announced(table, message):
    with pytest.warns(phfit.DataWarning, match=message):
        fit = fitter().fit(table, hazard_formula="dage")
    assert -2 * fit.log_likelihood_ == pytest.approx(3930.911017, abs=2e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transitions": [(1, 1), (1, 2)]}, "Staying in a state"),
        ({"transitions": [(1, 2), ("2", 3)]}, "two ways"),
        ({"exact_states": [7]}, "exact_states names 7"),
        ({"n_phases": {4: 2}}, "never left"),
        ({"n_phases": "many"}, "n_phases must be"),
        ({"n_phases": 40}, "limit"),
        ({"misread": [(3, 4)], "exact_states": [4]}, "cannot be mistaken"),
        ({"misread": [1, 2]}, "pairs of states"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, message):
    with pytest.raises(phfit.ModelError, match=message):
        phfit.MultiStateFitter(**{"transitions": CAV_MOVES} | settings)
