import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import phfit
from tests.support import TWO_PHASES, censored_sample, shared, warnings_allowed

SETS = [
    "abortion",
    "appliance_b",
    "hoel",
    "mgus2",
    "shock_absorber",
    "sir_adm",
    "transplant",
    "vhf",
]


@pytest.mark.parametrize("name", SETS)
def test_equals_r(name):
    frame, expected = shared(f"data/{name}.csv"), shared(f"reference/aalen_johansen/{name}.csv")
    options = {
        option: c for option, c in (("entry_col", "entry"), ("weights_col", "weight")) if c in frame
    }
    fit = phfit.AalenJohansenFitter().fit(frame, **options)
    assert_allclose(
        fit.predict_cumulative_incidence(expected["time"]),
        expected.filter(like="cif"),
        atol=1e-10,
        rtol=0,
    )
    if not options:  # otherwise R's errors are a jackknife's
        assert_allclose(
            fit.standard_errors_.loc[expected["time"]],
            expected.filter(like="se"),
            atol=1e-10,
            rtol=0,
        )


def test_worked_by_hand_with_ties_and_entry():
    frame = pd.DataFrame(
        {"time": [2, 2, 2, 3, 4], "cause": ["a", "b", 0, "a", "b"], "entry": [0, 0, 0, 0, 2]}
    )
    fit = phfit.AalenJohansenFitter().fit(frame, entry_col="entry")
    expected = [[0.5, 0.5], [0, 0], [0.25, 0.25], [0.5, 0.25], [0.25, 0.25]]
    assert_allclose(fit.predict_cumulative_incidence([np.inf, 0, 2, 3.5, 2]), expected)
    assert fit.standard_errors_.loc[2, "a"] == pytest.approx(np.sqrt(0.25 * 0.75 / 4))
    assert fit.summary["at_risk"].tolist()[:3] == [4, 2, 1]


def test_equals_lifelines_on_untied_data():
    from lifelines import AalenJohansenFitter

    frame = censored_sample(TWO_PHASES, 200)
    theirs, ours = (
        AalenJohansenFitter().fit(frame["time"], frame["cause"], 2),
        phfit.AalenJohansenFitter().fit(frame),
    )
    assert_allclose(
        ours.cumulative_incidence_[2], theirs.cumulative_density_.iloc[1:, 0], atol=1e-12
    )
    assert_allclose(
        ours.standard_errors_[2].iloc[:-1] ** 2, theirs.variance_.iloc[1:-1], atol=1e-12
    )


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 3), st.integers(1, 4)), max_size=12))
def test_small_tied_samples(rows):
    frame = pd.DataFrame([(1, 1, 1), *rows], columns=["time", "cause", "weight"])
    with warnings_allowed():
        fit = phfit.AalenJohansenFitter().fit(frame, weights_col="weight")
        repeated = phfit.AalenJohansenFitter().fit(frame.loc[frame.index.repeat(frame["weight"])])
    table = fit.summary
    assert (fit.cumulative_incidence_.sum(axis=1) <= 1).all()
    assert (
        (table.lower >= 0)
        & (table.lower <= table.estimate)
        & (table.estimate <= table.upper)
        & (table.upper <= 1)
    ).all()
    assert_allclose(
        fit.cumulative_incidence_.sum(axis=1)
        + fit.predict_survival_function(fit.cumulative_incidence_.index)["survival"],
        1,
    )
    assert_allclose(table[["estimate", "se"]], repeated.summary[["estimate", "se"]], atol=1e-12)


def test_an_empty_risk_set_is_pointed_out():
    frame = pd.DataFrame({"time": [1, 5], "cause": 1, "entry": [0, 3]})
    with pytest.warns(phfit.DataWarning, match="Everyone at risk had failed by time 1"):
        phfit.AalenJohansenFitter().fit(frame, entry_col="entry")


def test_intervals_are_refused(vhf):
    with pytest.raises(phfit.DataError, match="does not apply to intervals"):
        phfit.AalenJohansenFitter().fit(vhf.assign(lower=0), lower_bound_col="lower")


def test_time_lost_equals_r(mgus2):
    fit = phfit.AalenJohansenFitter().fit(mgus2)
    bands = [fit.confidence_bands(120, kind=k) for k in ("time_lost", "restricted_mean_life")]
    expected = [[4.0891384, 0.4848112], [37.3670114, 1.1871525], [78.5438502, 1.1925265]]
    assert_allclose(pd.concat(bands)[["estimate", "se"]], expected, atol=1e-7)
    assert_allclose(fit.predict_time_lost(120).iloc[0], bands[0]["estimate"])


def _surveyed(seed):
    """Tied times, delayed entry, survey weights, and sites that span both arms."""
    generator, n = np.random.default_rng(seed), 40
    frame = pd.DataFrame({"time": generator.integers(0, 9, n), "cause": np.arange(n) % 3})
    return frame.assign(
        entry=np.floor(frame["time"] * generator.uniform(-2, 1, n).clip(0)),
        weight=generator.uniform(0.5, 3, n),
        site=np.arange(n) // 4,
        arm=np.arange(n) % 2,
    )


@pytest.mark.parametrize("kind", ["cumulative_incidence", "time_lost", "restricted_mean_life"])
@pytest.mark.parametrize("sampling", [{"cluster_col": "site"}, {"robust": True}])
def test_robust_errors_are_the_derivatives_by_each_clusters_weight(kind, sampling, tmp_path):
    frame, times = _surveyed(len(kind)), [0, 2, 4.5, 6]
    group = frame["site"] if "cluster_col" in sampling else frame.index

    def fitted(factor):
        keywords = {"entry_col": "entry", "weights_col": frame["weight"] * factor}
        return phfit.AalenJohansenFitter().fit(frame, **keywords, **sampling)

    def estimates(fit):
        contrast = fit.contrast("arm", [0, 1], times, kind).query("measure == 'difference'")
        return pd.concat([fit.confidence_bands(times, kind=kind), contrast])

    found = estimates(fit := fitted(1))
    moved = [estimates(fitted(1 + 1e-7 * (group == g)))["estimate"] for g in set(group)]
    errors = np.linalg.norm(np.array(moved) - found["estimate"].to_numpy(), axis=0) / 1e-7
    of_contrast = (found["upper"] - found["estimate"]) / 1.959964
    assert_allclose(found["se"].fillna(of_contrast), errors, atol=1e-6)
    loaded = phfit.load(fit.save(tmp_path / "fit.json"))
    pd.testing.assert_frame_equal(*(f.confidence_bands(times, kind=kind) for f in (fit, loaded)))


def test_a_units_rows_count_as_one_unit(mgus2):
    early = mgus2.assign(start=0, time=mgus2["time"] / 2, cause=0)
    rows = pd.concat([early, mgus2.assign(start=early["time"])]).reset_index(names="id")
    expected = phfit.AalenJohansenFitter().fit(mgus2).confidence_bands([60, 300], kind="time_lost")
    for robust in (False, True):
        fit = phfit.AalenJohansenFitter().fit(rows, entry_col="start", id_col="id", robust=robust)
        pd.testing.assert_frame_equal(fit.confidence_bands([60, 300], kind="time_lost"), expected)
    fit.fit(rows.assign(late=rows["start"] > 0), entry_col="start", id_col="id")
    with pytest.raises(phfit.DataError, match="changes within a unit"):
        fit.contrast("late", [False, True], 60)


def test_a_contrast_is_that_of_separate_fits(mgus2, tmp_path):
    women, men = (
        phfit.AalenJohansenFitter().fit(group).confidence_bands([60, 120])
        for _, group in mgus2.groupby("sex")
    )
    fit = phfit.AalenJohansenFitter().fit(mgus2)
    table = fit.contrast("sex", ["F", "M"], [60, 120], level=0.9)[:4]
    arm = 1.6448536 * np.hypot(women["se"], men["se"])
    assert_allclose(table["lower"], men["estimate"] - women["estimate"] - arm, atol=1e-8)
    with pytest.warns(phfit.DataWarning, match="where sex is 'F' ends at time 394"):
        fit.contrast("sex", ["F", "M"], 400)
    with pytest.raises(phfit.DataError, match="no value 'X'"):
        fit.contrast("sex", ["F", "X"], 60)
    with pytest.raises(phfit.DataError, match="needs the rows"):
        phfit.load(fit.save(tmp_path / "fit.json")).contrast("sex", ["F", "M"], 60)


def test_a_saved_fit_has_its_rows_only_if_asked(tmp_path):
    mgus2 = phfit.datasets.load_mgus2()
    fit = phfit.AalenJohansenFitter().fit(mgus2)
    whole = phfit.load(fit.save(tmp_path / "whole.json", include_data=True))
    bare = phfit.load(fit.save(tmp_path / "bare.json"))
    pd.testing.assert_frame_equal(bare.confidence_bands([60]), fit.confidence_bands([60]))
    for ask in (
        lambda each: each.contrast("sex", ["F", "M"], [120]),
        lambda each: each.confidence_bands([120], given_survival_to=24),
    ):
        pd.testing.assert_frame_equal(ask(whole), ask(fit))
        with pytest.raises(phfit.DataError, match="include_data=True"):
            ask(bare)


def test_a_saved_fit_keeps_the_warnings_about_its_table(tmp_path):
    table = pd.DataFrame({"time": [1, 2, 3, 4], "cause": ["worn", "alive", "worn", "alive"]})
    with pytest.warns(phfit.DataWarning, match="'alive'") as said:
        fit = phfit.AalenJohansenFitter().fit(table)
    loaded = phfit.load(fit.save(tmp_path / "fit.json"))
    assert loaded.warnings_ == fit.warnings_ == [str(each.message) for each in said]


def test_given_survival_to_divides_by_the_survival():
    fit, times = phfit.AalenJohansenFitter().fit(phfit.datasets.load_mgus2()), [24, 60, 200]
    incidence = fit.predict_cumulative_incidence(times).to_numpy()
    expected = (incidence - incidence[0]) / (1 - incidence[0].sum())
    found = fit.predict_cumulative_incidence(times, given_survival_to=24)
    assert_allclose(found, expected, atol=1e-12)
