"""The likelihood against scipy's expm, and the fits against R's msm."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import phfit
from benchmarks.panel import CAV_MOVES, CAV_RATES, misread, simulate
from phfit.data.options import DataOptions
from phfit.inference.bands import jacobian
from phfit.panel import search as panel_search
from phfit.panel.data import Layout, read_panel
from phfit.panel.likelihood import Likelihood
from phfit.panel.structure import Graph, Structure
from tests.support import shared, warnings_allowed

CHAIN = [(1, 2), (2, 3), (3, 4)]
BOTH_WAYS = [*CHAIN, (2, 1), (3, 2), (4, 3)]
MISTAKES = [(1, 2), (2, 1), (2, 3), (3, 2)]
CAV = phfit.datasets.load_cav()


def fit_cav(table=CAV, **keywords):
    return phfit.MultiStateFitter(CAV_MOVES, exact_states=[4]).fit(table, **keywords)


def by_expm(structure, theta, table, design):
    """Row by row. 4 is exact, 9 means 1 or 3, and a row that is ``sure`` is read rightly."""
    owner, read, total = structure.owner + 1, structure.misreading(theta), 0.0
    rows, designs = table.to_dict("records"), design(table)
    for k, row in enumerate(rows):
        if not k or rows[k - 1]["id"] != row["id"]:
            law = np.eye(len(owner))[list(owner).index(row["state"])]
            continue
        before = rows[k - 1]
        logs = structure.log_rates(theta, designs[[k - 1]])
        rates = structure.matrix(np.exp(logs[:, 0]))
        law = law @ expm((rates - np.diag(rates.sum(axis=1))) * (row["time"] - before["time"]))
        if row["state"] == 4:
            law = law @ rates * (owner == 4)
        elif row["state"] == 9 or row["sure"]:
            law = law * np.isin(owner, [1, 3] if row["state"] == 9 else row["state"])
        else:
            law = law * read[owner - 1, row["state"] - 1]
        total, law = total + row["w"] * np.log(law.sum()), law / law.sum()
    return total


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from([0, 1, 3]), st.booleans())
def test_the_likelihood_and_its_gradient_with_everything_at_once(seed, spread, shared_effects):
    generator, table = np.random.default_rng(seed), simulate(CAV_RATES, 4, 4, seed, exact=[4])
    is_open = table["id"].duplicated() & (table["state"] < 4)
    table = table.assign(
        state=table["state"].mask(is_open & (generator.random(len(table)) < 0.2), 9),
        x=generator.normal(size=len(table)),
        sure=generator.random(len(table)) < 0.3,
        w=1 + table["id"] % 3,
    )
    graph = Graph.of(CAV_MOVES, [4], MISTAKES)
    options = DataOptions("time", "state", id_col="id", weights_col="w")
    layout = Layout(options.changed({"shared_effects": shared_effects}), {9: [1, 3]}, "sure")
    panel = read_panel(table, layout, graph, {(1, 2): "x", (2, 4): "x", (2, 1): "time"})
    structure = Structure(graph, (2, 3, 1, 1), panel.effects)
    theta = 0.3 * generator.normal(size=structure.size) * (spread > 0) - 1  # 0 ties all the rates
    theta[: len(structure.links) : 3] += spread * 2
    likelihood = Likelihood(structure, panel.steps)
    value, gradient = likelihood(theta)
    design = panel.effects.covariates.designs
    assert value == pytest.approx(by_expm(structure, theta, table, design), rel=1e-8)
    slopes = jacobian(lambda x: np.array(likelihood(x)[0]), theta)
    assert gradient == pytest.approx(slopes, rel=1e-5, abs=1e-5)


def test_cav_has_the_rates_and_errors_of_msm():
    fit = fit_cav()
    assert -2 * fit.log_likelihood_ == pytest.approx(3968.797881, abs=2e-6)
    rates = [0.127874, 0.0424854, 0.225102, 0.342596, 0.0402660, 0.130624, 0.306460]
    errors = [0.0705594, 0.112119, 0.150695, 0.115540, 0.647076, 0.253251, 0.128531]
    assert fit.summary["estimate"].tolist() == pytest.approx(rates, rel=1e-4)
    assert fit.summary.eval("se / estimate").tolist() == pytest.approx(errors, rel=3e-4)
    assert pytest.approx(3968.797881 + 7 * np.log(622)) == fit.BIC_
    assert fit.score(CAV) * 622 == pytest.approx(fit.log_likelihood_)


def test_cav_with_the_covariate_on_which_msm_overflows():
    fit = fit_cav(hazard_formula="dage")
    assert -2 * fit.log_likelihood_ == pytest.approx(3930.911017, abs=2e-6)
    effect = fit.summary.loc["hazard[dage, 2->4]"]
    assert [effect["estimate"], effect["se"]] == pytest.approx([-0.0594053, 0.05239], rel=1e-3)
    rates = [0.133336, 0.0411572, 0.232469, 0.342454, 0.0388149, 0.131296, 0.304741]
    assert fit.transition_rates({"dage": 30})["estimate"].tolist() == pytest.approx(rates, rel=2e-4)


def test_a_limit_on_the_boundary_is_reached_and_named():
    with pytest.warns(phfit.ConvergenceWarning, match=r"do not determine .*hazard\[sex, 2->4\]"):
        fit = fit_cav(hazard_formula="sex")
    assert -2 * fit.log_likelihood_ == pytest.approx(3954.776604, abs=2e-6)
    assert fit.converged_ and fit.summary["se"].isna().sum() == 2
    band = fit.confidence_bands([10], pd.DataFrame({"sex": [0, 1]}))
    assert (band["upper"] - band["lower"]).between(0.05, 0.35).all()


def test_cav_with_misread_states():
    moves = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
    fit = phfit.MultiStateFitter(moves, exact_states=4, misread=MISTAKES).fit(CAV)
    assert -2 * fit.log_likelihood_ == pytest.approx(3933.737901, abs=2e-6)
    chances = fit.summary["estimate"].filter(like="misread").tolist()
    assert chances == pytest.approx([0.0269061, 0.174910, 0.0631730, 0.115100], rel=2e-4)


@pytest.mark.parametrize(
    ("name", "moves", "phases", "reference"),
    [
        ("psor", CHAIN, 1, 1246.015280),
        ("psor", CHAIN, 2, 1234.568484),
        ("aneur", CHAIN, 1, 1793.921396),
        ("aneur", CHAIN, 2, 1788.88908),
        ("aneur", BOTH_WAYS, 1, 2800.813187),
        ("aneur", BOTH_WAYS, 2, 2782.772995),
    ],
)
def test_the_other_reference_optima_without_a_warning(name, moves, phases, reference):
    table = shared(f"data/histories/panel_{name}.csv")
    if moves is CHAIN:
        table["state"] = table.groupby("id")["state"].cummax()
    fit = phfit.MultiStateFitter(moves, n_phases={1: phases}).fit(table)
    assert -2 * fit.log_likelihood_ == pytest.approx(reference, abs=1e-5)
    band = fit.confidence_bands([10], kind="state_probabilities", start=1)
    assert (band["upper"] - band["lower"]).between(0.005, 0.2).all()


def test_psor_has_the_hazard_ratios_of_msm():
    table = shared("data/histories/panel_psor.csv")
    fitter, formula = phfit.MultiStateFitter(CHAIN), "hieffusn + ollwsdrt"
    with pytest.raises(phfit.DataError, match="34 units with missing values in column 'ollwsdrt'"):
        fitter.fit(table, hazard_formula=formula)
    fit = fitter.fit(table.dropna(), hazard_formula=formula)
    assert -2 * fit.log_likelihood_ == pytest.approx(1112.613303, abs=2e-6)
    ratio = fit.summary.loc["hazard[ollwsdrt, 2->3]", ["ratio", "ratio_lower", "ratio_upper"]]
    assert ratio.tolist() == pytest.approx([0.457856, 0.264274, 0.793236], rel=2e-4)


def test_if_every_state_is_exact_the_rates_are_counts_over_times():
    table = pd.DataFrame(
        {
            "id": [1, 1, 1, 1, 1, 2, 2, 2],
            "time": [0, 2, 3, 4, 9, 1, 2, 6],
            "state": ["up", "down", "down", "up", "up", "up", "down", "up"],
        }
    )
    moves = [("up", "down"), ("down", "up")]
    fit = phfit.MultiStateFitter(moves, exact_states=["up", "down"]).fit(table)
    assert fit.summary["estimate"].tolist() == pytest.approx([2 / 8, 2 / 6], rel=1e-5)
    assert fit.summary["se"].tolist() == pytest.approx(2**0.5 / np.array([8, 6]), rel=1e-4)


def test_competing_risks_are_the_case_of_two_rows_a_unit(vhf):
    ends = vhf.rename(columns={"cause": "state"}).replace("censored", "working")
    table = pd.concat([ends.assign(time=0, state="working"), ends]).rename_axis("id").reset_index()
    causes, times = ["confirmed", "unconfirmed"], [100, 630]
    moves = [("working", cause) for cause in causes]
    fit = phfit.MultiStateFitter(moves, exact_states=causes, n_phases=2).fit(table)
    other = phfit.CoxianFitter(2).fit(vhf)
    assert [fit.log_likelihood_, fit.BIC_] == pytest.approx([other.log_likelihood_, other.BIC_])
    for name in ("cumulative_incidence", "survival_function", "time_lost"):
        ours, theirs = (
            getattr(each, f"predict_{name}")(times, given_survival_to=50) for each in (fit, other)
        )
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)


def test_order_scale_dates_and_labels_do_not_matter():
    fit, names = fit_cav(), {1: "d", 2: "c", 3: "b", 4: "a"}
    other = CAV.sample(frac=1, random_state=0).assign(
        time=lambda t: pd.Timestamp("2001-01-01") + pd.to_timedelta(t["time"] + t["id"] % 100, "D"),
        state=lambda t: t["state"].map(names).str.upper(),
    )
    before = other.copy()
    fitter = phfit.MultiStateFitter([(names[a], names[b]) for a, b in CAV_MOVES], exact_states="a")
    rates = fitter.fit(other, time_unit="seconds").summary["estimate"] * 86400
    assert rates.tolist() == pytest.approx(fit.summary["estimate"].tolist(), rel=1e-3)
    pd.testing.assert_frame_equal(other, before)


def test_weights_count_units_and_clusters_do_not():
    plain, twice = fit_cav(), pd.concat([CAV, CAV.assign(id=-CAV["id"])])
    weighted = fit_cav(CAV.assign(w=2), weights_col="w")
    pd.testing.assert_frame_equal(weighted.summary, fit_cav(twice).summary, rtol=1e-4)
    assert weighted.log_likelihood_ == pytest.approx(2 * plain.log_likelihood_)
    robust = fit_cav(CAV.assign(w=0.01), weights_col="w", robust=True).summary
    clustered = fit_cav(twice, cluster_col=twice["id"].abs().to_numpy()).summary
    pd.testing.assert_frame_equal(robust, clustered, rtol=1e-3)
    assert (robust["se"] / plain.summary["se"]).between(0.8, 1.5).all()


def test_a_covariate_holds_from_its_visit_to_the_next():
    lives = [
        simulate([[0, rate], [rate, 0]], 4000, 1, 0).assign(x=rate > 0.2) for rate in (0.1, 0.5)
    ]
    table = pd.concat([lives[0], lives[1].assign(id=lives[1]["id"] + 4000)], ignore_index=True)
    table["x"] ^= table["time"] > 0  # what is recorded at the step's end must not count
    with warnings_allowed():
        fit = phfit.MultiStateFitter([(1, 2), (2, 1)]).fit(
            table, hazard_formula="x", shared_effects=True
        )
    effect = fit.summary.loc["hazard[x]"]
    assert effect["lower"] < np.log(5) < effect["upper"] < np.log(7)


def test_rates_that_the_visits_cannot_tell_are_named():
    table = simulate([[0, 0.3, 0], [0, 0, 0.4], [0, 0, 0]], 200, 5, 0)
    with pytest.warns(phfit.ConvergenceWarning, match=r"determine 'rate\[5->1\]'"):
        phfit.MultiStateFitter([(1, 2), (2, 3), (5, 1)]).fit(table)
    with pytest.warns(phfit.ConvergenceWarning, match="best rate for '2->1' is 0"):
        fit = phfit.MultiStateFitter([(1, 2), (2, 3), (2, 1)]).fit(table)
    assert fit.summary.loc["rate[2->1]", "status"] == "boundary: zero"
    assert 1e-3 < fit.transition_rates().loc["2->1", "upper"] < 0.1
    flickering = simulate([[0, 40], [60, 0]], 100, 3, 0)
    with warnings_allowed():
        fit = phfit.MultiStateFitter([(1, 2), (2, 1)]).fit(flickering)
    assert (fit.summary["status"] == "not determined").all()
    band = fit.confidence_bands([5], kind="state_probabilities").iloc[0]
    assert 0.5 < band["lower"] < 0.6 < band["upper"] < 0.7


@pytest.mark.parametrize(("slower", "chosen"), [(0.8, 1), (0.04, 2)])
def test_bic_adds_a_phase_only_where_it_is_needed(slower, chosen):
    rates = [[0, 0.7, 0.8, 0], [0, 0, slower, 0], [0, 0, 0, 0.3], [0, 0, 0, 0]]
    table = simulate(rates, 300, 6, 2, labels=[1, 1, 2, 3], gaps=(1, 1))
    fit = phfit.MultiStateFitter([(1, 2), (2, 3)], n_phases="auto", n_starts=4).fit(table)
    assert fit.n_phases_ == {1: chosen, 2: 1}


def test_more_starts_never_end_lower():
    table = simulate([[0, 0.5, 0.1], [0.3, 0, 0.4], [0, 0, 0]], 40, 5, 3, gaps=(1, 1))
    moves = [(1, 2), (1, 3), (2, 1), (2, 3)]
    with warnings_allowed():
        fits = [
            phfit.MultiStateFitter(moves, n_phases=2, n_starts=n).fit(table) for n in (2, 6, 14)
        ]
    assert [fit.n_starts_ for fit in fits] == [2, 6, 14]
    assert np.diff([fit.log_likelihood_ for fit in fits]).min() > -1e-4


def test_a_search_on_a_sample_ends_at_the_maximum_of_all(monkeypatch):
    chances = np.array([[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]])
    table = misread(simulate([[0, 0.2, 0.02], [0, 0, 0.3], [0, 0, 0]], 2000, 6, 0), chances, 1)
    fitter = phfit.MultiStateFitter([(1, 2), (1, 3), (2, 3)], misread=MISTAKES[:2], n_starts=2)
    whole = fitter.fit(table).log_likelihood_
    monkeypatch.setattr(panel_search, "_SAMPLE", 1000)
    assert fitter.fit(table).log_likelihood_ == pytest.approx(whole, abs=1e-6)


def test_inspections_of_lindqvists_example_give_back_its_figures():
    truth = phfit.PhaseType([1, 0], [[-2, 1], [0, -7]], [[1, 0], [5, 2]], [3, 4])
    repair = [[0.25, 0.75], [1, 0]]
    log = phfit.PeriodicInspection(truth, 0.5, repair=repair).simulate(60_000, random_state=0)
    left, found = 1 + log["after"].to_numpy()[:-1], 1 + log["before"].to_numpy()[1:]
    table = pd.DataFrame(
        {
            "id": np.tile(np.arange(len(left)), 2),
            "time": np.repeat([0, 0.5], len(left)),
            "state": np.append(left, found),
        }
    )
    fit = phfit.MultiStateFitter([(1, 2), (1, 3), (2, 3), (2, 4)]).fit(table)
    assert (abs(fit.summary["estimate"] - [1, 1, 5, 2]) < 3 * fit.summary["se"]).all()
    inspected = phfit.PeriodicInspection(fit, 0.5, repair=repair)
    assert inspected.after_inspection[:2] == pytest.approx([0.507064, 0.492936], abs=0.006)
    before = [0.186539, 0.049131, 0.591740, 0.172591]
    assert inspected.before_inspection == pytest.approx(before, abs=0.006)
    assert inspected.downtime == pytest.approx([0.194354, 0.059088], rel=0.03)
    ours, theirs = (phfit.best_inspection_interval(m, 1, 5, 100).interval for m in (fit, truth))
    assert ours == pytest.approx(theirs, rel=0.03)  # a new unit is in state 1, as in the paper
