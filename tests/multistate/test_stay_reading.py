import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import phfit
from tests.multistate.stay_support import STOPS, illness_and_death
from tests.support import shared, warnings_allowed

TIMES = [2, 5, 12]
FITTERS = {
    "steps": phfit.AalenJohansenFitter,
    "model": lambda: phfit.IndependentRisksFitter("exponential"),
}
each_fitter = pytest.mark.parametrize("make", FITTERS.values(), ids=FITTERS)


def answers(fit):
    table = fit.confidence_bands(TIMES, kind="state_probabilities")
    return table[["estimate", "lower", "upper"]].to_numpy()


def lengths(table):
    return table.assign(time=table["stop"] - table["start"]).drop(columns=["start", "stop"])


def rows(*rows):
    return pd.DataFrame(rows, columns=["id", "from_state", "start", "stop", "cause"])


def cut(table):
    """Each row as two."""
    middle = (table["start"] + table["stop"]) / 2
    return pd.concat([table.assign(start=middle), table.assign(stop=middle, cause="censored")])


def said_by(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in said if each.category is phfit.DataWarning]


@each_fitter
def test_every_layout_of_one_table_gives_one_answer(make):
    table = illness_and_death(120)
    kept = table.copy()
    expected = answers(make().fit_paths(table, **STOPS))
    days = {name: pd.to_timedelta(table[name], "D") for name in ("start", "stop")}
    blank = table["cause"].where(table["cause"] != "censored")
    for fit in (
        make().fit_paths(table.sample(frac=1, random_state=0), **STOPS),
        make().fit_paths(table.drop(columns="id"), **STOPS),
        make().fit_paths(table.assign(**days), **STOPS),
        make().fit_paths(table.assign(cause=blank, s=blank.notna()), status_col="s", **STOPS),
        make().fit_paths(lengths(table)),
        make().fit_paths(lengths(table).drop(columns="id")),
        make().fit_paths(lengths(table).assign(start=table["start"])),
        make().fit_paths(lengths(table.sort_values("start")).rename(columns={"id": "ID"})),
    ):
        assert_allclose(answers(fit), expected, atol=1e-5)
    # A model's bands rest on each row's score, so they move a little when rows are cut.
    found = answers(make().fit_paths(cut(table), **STOPS))
    assert_allclose(found[:, 0], expected[:, 0], atol=1e-5)
    assert_allclose(found, expected, atol=1e-9 if make is FITTERS["steps"] else 0.02)
    pd.testing.assert_frame_equal(table, kept)


@each_fitter
def test_counts_are_repeated_rows_and_survey_weights_have_no_scale(make):
    table = illness_and_death(80).assign(w=lambda t: 1 + t["id"] % 3)
    copies = pd.concat(
        [table[table["w"] > k].assign(id=lambda t, k=k: t["id"] + 1000 * k) for k in range(3)]
    )
    counted = make().fit_paths(table, weights_col="w", **STOPS)
    assert_allclose(answers(counted), answers(make().fit_paths(copies, **STOPS)), atol=1e-5)
    small, large = (
        make().fit_paths(table.assign(w=table["w"] * k), weights_col="w", robust=True, **STOPS)
        for k in (0.1, 500)
    )
    assert_allclose(answers(small), answers(large), atol=1e-4)


def test_sums_of_lengths_keep_their_ties():
    table = illness_and_death(150)
    table[["start", "stop"]] = np.ceil(table[["start", "stop"]])
    table = lengths(table)
    with warnings_allowed():
        whole = phfit.AalenJohansenFitter().fit_paths(table)
        tenths = phfit.AalenJohansenFitter().fit_paths(table.assign(time=table["time"] * 0.1))
    assert_allclose(tenths.summary["estimate"], whole.summary["estimate"], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "keywords", "text"),
    [
        (lambda t: t, {"duration_col": "stop"}, "column 'start'"),
        (lambda t: lengths(t).replace("censored", "alive"), {}, "'alive'"),
        (lambda t: lengths(t).replace("censored", "lost to follow-up"), {}, "read as a cause"),
        (lambda t: lengths(t).assign(count=1 + t["id"] % 3), {}, "weights_col='count'"),
        (lambda t: lengths(t).assign(w=1.5), {"weights_col": "w"}, "survey"),
    ],
)
def test_stays_get_the_warnings_that_fit_gives(change, keywords, text):
    table = change(illness_and_death(60))
    said = [said_by(lambda m=m: m().fit_paths(table, **keywords)) for m in FITTERS.values()]
    assert said[0] == said[1] and len(said[0]) == 1 and text in said[0][0]
    assert said[0][0] in said_by(lambda: phfit.AalenJohansenFitter().fit(table, **keywords))


def test_the_outcome_in_a_formula_is_noticed():
    with pytest.warns(phfit.DataWarning, match="cannot explain itself"):
        phfit.IndependentRisksFitter("exponential").fit_paths(
            illness_and_death(60), hazard_formula="stop", **STOPS
        )


@each_fitter
@pytest.mark.parametrize("name", ["alive", "working", 0])
def test_a_state_that_is_left_is_not_taken_for_censoring(make, name):
    table = rows((1, name, 0, 2, "x"), (1, "x", 2, 3, name), (1, name, 3, 7, "censored"))
    table = pd.concat(
        [table.assign(id=k, start=table.start * k, stop=table.stop * k) for k in (1, 2, 3)]
    )
    assert {*make().fit_paths(table, **STOPS).states_} == {name, "x"}


@each_fitter
def test_a_censoring_label_that_is_also_a_state(make):
    table, numbers = illness_and_death(80), {"well": 0, "ill": 1, "dead": 2}

    def coded(censored):
        codes = numbers | {"censored": censored}
        return table.assign(from_state=table.from_state.map(codes), cause=table.cause.map(codes))

    expected = answers(make().fit_paths(coded(9), censored=9, **STOPS))
    assert_allclose(answers(make().fit_paths(coded(0), censored=0, **STOPS)), expected)
    assert "pass censored=0" in " ".join(said_by(lambda: make().fit_paths(coded(0), **STOPS)))


@each_fitter
def test_pairs_of_visits_are_not_taken_for_stays_in_silence(make):
    visits = phfit.datasets.load_cav()
    later = visits.groupby("id")[["time", "state"]].shift(-1)
    pairs = visits[["id"]].assign(from_state=visits.state, time=later.time - visits.time)
    with pytest.warns(phfit.DataWarning, match="MultiStateFitter"):
        make().fit_paths(pairs.assign(cause=later.state).dropna())


@each_fitter
def test_rows_out_of_order_without_ids_or_starts(make):
    table = lengths(illness_and_death(60).sort_values("start"))
    with pytest.warns(phfit.DataWarning, match="id_col"):
        make().fit_paths(table.rename(columns={"id": "patient"}))


def test_lengths_out_of_order_have_no_running_clock():
    table = lengths(illness_and_death(60))[::-1]
    with pytest.raises(phfit.DataError, match="Sort each unit's rows"):
        phfit.AalenJohansenFitter().fit_paths(table)
    with pytest.warns(phfit.DataWarning, match="initial law"):
        FITTERS["model"]().fit_paths(table)


@each_fitter
@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((7, "b", 1, 5, "c"), "overlap: id 7"),
        ((7, "a", 2, 5, "c"), "does not start in the state.*id 7"),
        ((7, "b", 4, 4, "c"), "very time of a late entry: id 7"),
        ((7, None, 2, 5, "c"), "missing state"),
        ((None, "b", 2, 5, "c"), "missing id"),
        ((7, "b", 2, 1, "c"), "entry after the exit"),
        ((8, "b", 6, 9, "c"), "does not start in the state.*id 8"),
    ],
)
def test_what_cannot_be_a_path_is_refused(make, second, message):
    table = rows((7, "a", 0, 2, "b"), second, (8, "a", 0, 1, "b"), (8, "b", 1, 3, "c"))
    with pytest.raises(phfit.DataError, match=message):
        make().fit_paths(table, **STOPS)


def test_no_move_is_lost_with_a_stay_of_length_0():
    table = rows(
        *[(1, "a", 0, 2, "b"), (1, "b", 2, 2, "dead")],
        *[(2, "b", 0, 0, "dead"), (2, "a", 0, 0, "b")],
        *[(3, "a", 0, 0, "b"), (3, "b", 0, 4, "dead")],
        *[
            (4, "a", 0, 3, "b"),
            (4, "b", 3, 3, "a"),
            (4, "a", 3, 6, "b"),
            (4, "b", 6, 6, "censored"),
        ],
    )
    with pytest.warns(phfit.DataWarning, match="No move was dropped"):
        fit = phfit.AalenJohansenFitter().fit_paths(table, **STOPS)
    expected = [[2, 1, 1], [1, 1, 2], [1, 1, 2], [1, 0, 3], [0, 1, 3]]
    assert_allclose(4 * fit.predict_state_probabilities([0, 2, 3, 4, 6]), expected, atol=1e-12)


def test_every_fit_keeps_the_deaths_of_prothr(capsys):
    table = shared("data/histories/stays_prothr.csv")
    for clock in ("reset", "forward"):
        with pytest.warns(phfit.DataWarning, match="32 stays is 0, with a move in 8"):
            fit = phfit.IndependentRisksFitter("exponential").fit_paths(
                table, "stop", "to", from_col="from", entry_col="start", clock=clock
            )
        exposure = (table["stop"] - table["start"]).groupby(table["from"]).sum()
        scales = fit.summary["estimate"]
        deaths = sum(exposure[state] / scales[f"scale[{state}->death]"] for state in exposure.index)
        assert deaths == pytest.approx(292, abs=0.05)


def test_a_stay_that_began_before_it_was_seen():
    table = illness_and_death(300).assign(entered=lambda t: t["start"])
    late = table[table["stop"] > 3].assign(start=lambda t: t["start"].clip(lower=3))
    fitter = phfit.IndependentRisksFitter()
    with warnings_allowed():
        assert "entered_col" in said_by(lambda: fitter.fit_paths(late, **STOPS))[0]
        assert not said_by(lambda: fitter.fit_paths(late, entered_col="entered", **STOPS))
        for state, own in late.groupby("from_state"):
            ages = own[["stop", "start"]].sub(own["entered"], axis=0).assign(cause=own["cause"])
            alone = phfit.IndependentRisksFitter().fit(ages, **STOPS)
            found = fitter.fits_by_state_[state].log_likelihood_
            assert found == pytest.approx(alone.log_likelihood_)
