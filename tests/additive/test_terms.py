"""The terms s, tv, strata, re and offset, against closed forms, quadrature, R and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import phfit
from phfit.additive.fitting import _by_cause
from phfit.additive.likelihood import AdditiveLikelihood
from phfit.fitters.diagnostics import fit_result_of
from tests.fitters import test_contract as contract
from tests.support import MIXED_OPTIONS, shared, warnings_allowed


def fitted(frame, formula, **keywords):
    return phfit.AutoFitter().fit(frame, hazard_formula=formula, **keywords)


def trial(n=2500, seed=0):
    """x acts as a wave, sites differ, and arm triples the hazard until time 0.5, and then stops."""
    generator = np.random.default_rng(seed)
    x, arm = generator.uniform(-2, 2, n), generator.integers(0, 2, n)
    site, effects = generator.integers(0, 40, n), 0.6 * norm.ppf((np.arange(40) + 0.5) / 40)
    wear = generator.exponential(size=n) / np.exp(0.6 * np.sin(2 * x) + effects[site] - 0.5)
    life = np.where(arm, np.where(wear < 1.5, wear / 3, wear - 1), wear)
    end = generator.uniform(1, 4, n)
    frame = pd.DataFrame({"time": np.minimum(life, end), "cause": (life < end).astype(int)})
    return frame.assign(x=x, arm=arm, site=site, noise=generator.normal(size=n))


@pytest.fixture(scope="module")
def fit():
    return fitted(trial(), "s(x) + tv(arm) + re(site) + s(noise)")


def test_each_effect_is_recovered_and_tested(fit):
    table, summary = fit.hazard_ratios([0.2, 1.5]), fit.summary
    curve, changing = (table[table.term == term] for term in ("s(x)", "tv(arm)"))
    assert_allclose(np.log(curve.ratio), 0.6 * np.sin(2 * curve.value.astype(float)), atol=0.2)
    assert_allclose(changing.ratio, [3, 1], rtol=0.2)
    assert summary.loc["sd[site, 1]", "lower"] < 0.6 < summary.loc["sd[site, 1]", "upper"] < 0.9
    assert (summary.p[[f"hazard[{x}, 1]" for x in ("s(x)", "tv(arm)", "re(site)")]] < 1e-8).all()
    assert summary.p["hazard[s(noise), 1]"] > 0.05
    assert summary.edf["hazard[s(noise), 1]"] < 4 < summary.edf["hazard[s(x), 1]"]


def test_a_changing_ratio_is_that_of_the_predicted_hazards(fit):
    times, units = [0.1, 0.7, 2.0], pd.DataFrame({"arm": [0, 1], "x": 0, "site": 3, "noise": 0})
    hazards = fit.predict_hazard(times, units).to_numpy()
    ratios = fit.hazard_ratios(times).query("term == 'tv(arm)'").ratio
    assert_allclose(hazards[:, 1] / hazards[:, 0], ratios, rtol=1e-9)
    model, breaks = fit.model_for(units.iloc[1]), fit_result_of(fit).regression.known.ratios.breaks
    area = quad(
        lambda t: model.hazard(t)[0, 0], 0, 2, points=np.exp(breaks[breaks < 0.69]), limit=99
    )[0]
    assert fit.predict_survival_function([2], units).iloc[0, 1] == pytest.approx(np.exp(-area))


def test_a_new_group_gets_the_average_over_groups_and_a_wider_band(fit):
    units = pd.DataFrame({"arm": 0, "x": 0, "noise": 0, "site": [3, "new"]})
    known, new = fit.predict_survival_function([1], units).iloc[0]
    own = fit.hazard_ratios([1]).query("term == 're(site)' and value == '3'").ratio.item()
    hazard, deviation = -np.log(known) / own, fit.summary.estimate["sd[site, 1]"]
    mean = quad(lambda z: np.exp(-hazard * np.exp(deviation * z)) * norm.pdf(z), -8, 8)[0]
    assert new == pytest.approx(mean, abs=1e-4)
    band = fit.confidence_bands([1], units)
    assert np.diff(np.log(band.upper / band.lower)).item() > 0.7


def test_an_offset_is_a_known_effect():
    frame = trial(800).assign(rate=lambda d: np.exp(d.noise))
    frame = frame.assign(time=np.random.default_rng(0).exponential(size=800) / frame.rate, cause=1)
    found = fitted(frame, "noise + offset(log(rate))")
    plain = fitted(frame, "noise").summary.iloc[0]
    assert found.summary.estimate.iloc[0] == pytest.approx(plain.estimate - 1, abs=0.2 * plain.se)
    assert found.summary.se.iloc[0] == pytest.approx(plain.se, rel=0.05)


def test_strata_match_coxph_and_follow_each_groups_steps(mgus2):
    found = fitted(mgus2, "age + strata(sex)").summary.loc["hazard[age, 2]"]
    assert found.estimate == pytest.approx(0.0645623, abs=0.00362074 / 2)
    assert found.se == pytest.approx(0.00362074, rel=0.03)
    generator, group = np.random.default_rng(0), np.arange(2000) % 2
    frame = pd.DataFrame({"time": generator.weibull(0.6 + 2 * group), "cause": 1, "g": group})
    times = np.array([0.1, 0.5, 1, 1.5])
    curves = fitted(frame, "strata(g)").predict_survival_function(times, {"g": [0, 1]})
    assert_allclose(curves, np.exp(-(times[:, None] ** np.array([0.6, 2.6]))), atol=0.03)


def test_centres_match_coxph():
    summary = fitted(shared("data/tables/Dialysis.csv"), "age + re(center)").summary
    assert summary.estimate["hazard[age, 1]"] == pytest.approx(0.03513, abs=0.00206 / 2)
    assert summary.estimate["sd[center, 1]"] == pytest.approx(0.649, rel=0.15)


def test_the_gradient_and_information_are_those_of_the_exact_likelihood():
    frame = contract.MIXED.assign(g=contract.MIXED.site % 3)
    for rows, options in (
        (frame, MIXED_OPTIONS),
        (frame[frame.lower.isna() & (frame.cause < 9)], {"entry_col": "entry"}),
    ):
        result = fit_result_of(fitted(rows, "tv(x) + strata(g) + re(site)", **options))
        family, theta, data = result.components[0].family, result.components[0].theta, result.data
        reference, effects = family.split(theta)
        likelihood = AdditiveLikelihood(data, family.layout, family.baseline, reference)
        own = _by_cause(family.baseline, 0 * reference)
        step = 1e-5 * np.random.default_rng(0).normal(size=effects.shape)
        found = [
            likelihood([np.append(a, b) for a, b in zip(effects + k * step, own, strict=True)])
            for k in (0, 1, -1)
        ]
        exact = [
            data.weight @ family.regression(np.append(reference, effects + k * step)).row_logs(data)
            for k in (1, -1)
        ]
        size = family.layout.size
        slope = sum(gradient[:size] @ d for gradient, d in zip(found[0][1], step, strict=True))
        assert slope == pytest.approx((exact[0] - exact[1]) / 2, rel=0.01)
    for j in range(2):  # with exact times, the information is the curvature itself
        change = (found[2][1][j] - found[1][1][j]) / 2
        assert_allclose(found[0][2][j][:, :size] @ step[j], change, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "formula"),
    [("mixed", "tv(x)"), ("rounded", "s(x)"), ("hazards", "s(x)"), ("changing", "tv(x)")],
)
def test_every_kind_of_observation_and_answer(name, formula, tmp_path, monkeypatch):
    frame, options = contract.DATA[name]
    monkeypatch.setitem(contract.DATA, name, (frame, options | {"hazard_formula": formula}))
    contract.check_fit(phfit.AutoFitter(), name, tmp_path)


def test_errors_with_intervals_and_clusters_are_near_the_plain_fits():
    for name in ("mixed", "hazards"):
        frame, options = contract.DATA[name]
        options = {key: value for key, value in options.items() if key != "hazard_formula"}
        plain, other = (
            fitted(frame, x, **options).summary for x in ("x", "x + offset(1e-9 * site)")
        )
        assert_allclose(other.estimate, plain.estimate, atol=0.01)
        assert_allclose(other.se, plain.se, rtol=0.15)


def test_saved_contrasted_and_drawn(fit, tmp_path):
    loaded = phfit.load(fit.save(tmp_path / "fit.json"))
    pd.testing.assert_frame_equal(loaded.hazard_ratios([1]), fit.hazard_ratios([1]))
    table = loaded.contrast("arm", [0, 1], [0.4]).iloc[0]
    assert 0.2 < table.lower < table.estimate < table.upper < 0.4
    titles = [ax.get_title() for ax in loaded.plot_effects()]
    assert sorted(titles) == ["re(site)", "s(noise)", "s(x)", "tv(arm)"]


def test_plain_ratios_are_the_summarys(mgus2):
    plain = phfit.IndependentRisksFitter().fit(mgus2, hazard_formula="age + sex")
    table = plain.hazard_ratios([5]).set_index(["term", "cause"])
    expected = plain.summary.loc["hazard[sex[T.M], 2]", ["ratio", "ratio_lower", "ratio_upper"]]
    assert_allclose(table.loc[("sex[T.M]", 2), ["ratio", "lower", "upper"]], expected.astype(float))


def test_formulas_keep_their_meaning_and_terms_may_overlap():
    frame = (
        trial(300).rename(columns={"noise": "s", "site": "re"}).assign(**{"s(x)": lambda d: d.x})
    )
    assert list(fitted(frame, "s + re + `s(x)`").summary.index) == [
        f"hazard[{name}, 1]" for name in ("s", "re", "s(x)")
    ]
    one, other = (
        fitted(trial(300), text) for text in ("tv(arm) + s(x)", "arm + x + tv(arm) + s(x)")
    )
    assert one.log_likelihood_ == pytest.approx(other.log_likelihood_, abs=0.01)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hazard_formula": "s(x):arm"}, "term by itself"),
        ({"hazard_formula": "s(x, k=4)"}, "no options"),
        ({"hazard_formula": "s(arm)"}, "three or more"),
        ({"hazard_formula": "s(C(site))"}, "column of numbers"),
        ({"hazard_formula": "strata(x)"}, "from 2 to 200"),
        ({"hazard_formula": "arm + strata(arm)"}, "does not vary within"),
        ({"hazard_formula": "offset(100 * x)"}, "log scale"),
        ({"formula": "s(x)"}, "belongs in hazard_formula"),
        ({"formula": "arm", "hazard_formula": "s(x)"}, "Leave out formula"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises((phfit.DataError, phfit.ModelError), match=message):
        phfit.AutoFitter().fit(trial(300), **keywords)


def test_other_fitters_name_the_one_that_can_and_an_unknown_stratum_is_refused():
    frame = trial(300)
    for fitter in (phfit.CoxianFitter(1), phfit.IndependentRisksFitter()):
        with pytest.raises(phfit.ModelError, match="AutoFitter"):
            fitter.fit(frame, hazard_formula="tv(arm)")
    with pytest.raises(phfit.DataError, match="unknown stratum"):
        fitted(frame, "strata(arm)").predict_survival_function([1], {"arm": 2})


def test_too_few_events_point_to_shrinkage():
    frame = trial(30).join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(30, 6))).add_prefix("z")
    )
    with warnings_allowed():
        found = fitted(frame, "z0 + z1 + z2 + z3 + z4 + z5")
    assert any('covariates="all"' in message for message in found.warnings_)


def test_heaped_times_leave_the_curves_where_the_plain_fit_has_them():
    frame, visits = trial(600), np.array([0.1, 0.3, 0.6, 1.2, 2.4, 4])
    frame["time"] = visits[np.searchsorted(visits, frame.time)]
    with pytest.warns(phfit.ConvergenceWarning, match="no regular grid"):
        fits = [fitted(frame, formula) for formula in ("arm", "tv(arm)")]
    assert_allclose(*(x.predict_survival_function([1, 2], average=True) for x in fits), atol=0.03)


def test_cutting_units_with_unknown_causes_into_rows_leaves_the_errors_alone():
    whole = trial(300).assign(start=0.0, unit=range(300))
    whole["cause"] *= np.resize([1, 2, 1, 2, -1], 300)
    early = whole.assign(time=whole.time / 2, cause=0)
    cut = pd.concat([early, whole.assign(start=early.time)], ignore_index=True)
    options = {"entry_col": "start", "id_col": "unit", "unknown_cause": -1}
    one, two = (fitted(rows, "x + offset(0.1 * noise)", **options).summary for rows in (whole, cut))
    assert_allclose(two.se, one.se, rtol=1e-3)
