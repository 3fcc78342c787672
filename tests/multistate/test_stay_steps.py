import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import phfit
from phfit.stays import counts as stay_counts
from tests.multistate.stay_support import KINDS, RECURRING, STOPS, by_unit, illness_and_death
from tests.support import shared, warnings_allowed

# From R's survfit: by kind, each state's estimate and error at the later of two times.
SURVFIT = {
    ("ebmt3", 1825): [
        [(0.338732, 0.0109129), (0.424032, 0.0121606), (0.237236, 0.0101177)],
        [(686.928, 17.8981), (602.429, 16.7887), (535.643, 16.5479)],
    ],
    ("colon", 365): [
        [(0.0839612, 0.00909889), (0.752422, 0.0141605), (0.163617, 0.0121369)],
        [(11.4575, 1.52078), (323.469, 2.82875), (30.0732, 2.23171)],
    ],
    ("prothr", 1000): [
        [(0.389339, 0.0234832), (0.161827, 0.0182900), (0.448834, 0.0242496)],
        [(244.766, 16.6942), (254.294, 13.5312), (500.940, 17.9788)],
    ],
}


def fitted(table, **keywords):
    return phfit.AalenJohansenFitter().fit_paths(table, **STOPS, **keywords)


@pytest.mark.parametrize(("name", "time"), SURVFIT)
def test_equals_survfit(name, time):
    with warnings_allowed():
        fit = fitted(shared(f"data/histories/stays_{name}.csv"), event_col="to", from_col="from")
    for kind, expected in zip(KINDS, SURVFIT[name, time], strict=False):
        assert_allclose(fit.confidence_bands([time], kind=kind)[["estimate", "se"]], expected, 1e-5)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.1, 9))
def test_without_censoring_it_is_the_mean_over_units(seed, time):
    table = illness_and_death(60, RECURRING, seed, (10, 10))
    fit = fitted(table)
    for kind in KINDS[:3]:
        units, band = by_unit(table, kind, time), fit.confidence_bands([time], kind=kind)
        assert_allclose(band["estimate"], units.mean(), atol=1e-12)
        assert_allclose(band["se"], units.std(ddof=0) / np.sqrt(60), atol=1e-7)


def test_errors_are_the_derivatives_in_each_clusters_weight(monkeypatch):
    monkeypatch.setattr(stay_counts, "_SMALLEST_BLOCK", 16)
    table = illness_and_death(48, RECURRING).assign(site=lambda t: t["id"] % 12)
    entry = table["id"] % 5 * 0.7
    table = table.assign(start=np.maximum(table["start"], entry), w=1 + table["id"] % 7 / 3)
    table = table[table["stop"] > table["start"]]
    asked = [(kind, {}) for kind in (*KINDS, "survival", "restricted_mean_life")]
    asked += [(kind, {"given_survival_to": 3}) for kind in KINDS]
    asked += [(kind, {"given_survival_to": 3, "start": "ill"}) for kind in KINDS]

    def bands(site, step):
        weights = table["w"] * (1 + step * (table["site"] == site))
        fit = fitted(table.assign(w=weights), weights_col="w", cluster_col="site")
        return pd.concat([fit.confidence_bands([4, 11], kind=k, **given) for k, given in asked])

    found = bands(0, 0)
    slopes = [(bands(k, 1e-7)["estimate"] - found["estimate"]) / 1e-7 for k in range(12)]
    assert_allclose(found["se"], np.linalg.norm(slopes, axis=0), rtol=1e-4, atol=1e-6)


def test_one_origin_is_the_fit_to_times_and_causes():
    table = phfit.datasets.load_mgus2()
    table = table.assign(from_state="well", entry=np.where(table.index % 3, 0, table["time"] // 2))
    stays = phfit.AalenJohansenFitter().fit_paths(table, entry_col="entry")
    plain = phfit.AalenJohansenFitter().fit(table, entry_col="entry", robust=True)
    for kind in ("cumulative_incidence", "survival", "time_lost", "restricted_mean_life"):
        for since in (0, 24):
            bands = (
                x.confidence_bands([30, 200], kind=kind, given_survival_to=since)
                for x in (stays, plain)
            )
            pd.testing.assert_frame_equal(*bands)
    first, second = (x.contrast("sex", ["F", "M"], [120]) for x in (stays, plain))
    pd.testing.assert_frame_equal(first, second)


def test_recurring_failures_have_nelsons_mean_cumulative_count():
    table = pd.DataFrame({"id": [1, 1, 1, 2, 2], "time": [1, 3, 2, 2, 1], "from_state": "up"})
    table["cause"] = ["up", "up", "censored", "up", "censored"]
    fit = phfit.AalenJohansenFitter().fit_paths(table)
    assert_allclose(fit.predict_visits([1, 2, 4])["up"], [0.5, 1, 2])
    assert_allclose(fit.predict_first_passage([1, 2])["up"], [0.5, 0.75])


def test_mean_sojourns_of_whole_stays_are_their_means():
    table = illness_and_death(100, follow_up=(500, 500))
    stays = (table["stop"] - table["start"]).groupby(table["from_state"])
    found = fitted(table).mean_sojourns()
    assert_allclose(found["estimate"], stays.mean())
    assert_allclose(found["se"], stays.std(ddof=0) / np.sqrt(stays.size()))
    with pytest.warns(phfit.DataWarning, match="outlast the data"):
        fitted(illness_and_death(100, follow_up=(2, 3))).mean_sojourns()


def test_it_warns_past_the_follow_up_and_of_a_state_that_no_one_leaves():
    table = illness_and_death(50, follow_up=(4, 6))
    with pytest.warns(phfit.DataWarning, match="follow-up ends"):
        fitted(table).predict_state_probabilities([7, np.inf])
    with pytest.warns(phfit.DataWarning, match="Every stay in 'ill' is censored"):
        fitted(table.assign(cause=table["cause"].mask(table["from_state"] == "ill", "censored")))


def test_a_saved_fit_answers_as_it_did(tmp_path, capsys):
    fit = fitted(illness_and_death(80, RECURRING).assign(arm=lambda t: t["id"] % 2))
    bare = phfit.load(fit.save(tmp_path / "bare.json"))
    whole = phfit.load(fit.save(tmp_path / "whole.json", include_data=True))
    later = {"start": "ill", "given_survival_to": 2}
    for ask in (
        *(lambda x, kind=kind: x.confidence_bands([3, 9], kind=kind) for kind in KINDS),
        lambda x: x.predict_time_in_state([9], **later),
        lambda x: x.summary,
        lambda x: x.standard_errors_,
        lambda x: x.mean_sojourns(),
    ):
        pd.testing.assert_frame_equal(ask(bare), ask(fit), check_exact=True)
    for ask in (
        lambda x: x.confidence_bands([9], **later),
        lambda x: x.contrast("arm", [0, 1], [9], "time_in_state"),
    ):
        pd.testing.assert_frame_equal(ask(whole), ask(fit))
        with pytest.raises(phfit.DataError, match="include_data"):
            ask(bare)
    texts = [(each.print_summary(), capsys.readouterr().out)[1] for each in (fit, bare)]
    assert texts[0] == texts[1] and "80 units" in texts[0]
    assert bare.save(tmp_path / "again.json").read_text() == (tmp_path / "bare.json").read_text()
