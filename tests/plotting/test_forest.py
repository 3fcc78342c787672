"""Effects in words, for a stated step, and their forest plot."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import phfit
from phfit.fitters.base import result_of
from phfit.plotting.comparisons import Ratios, plot_ratios
from phfit.plotting.effects import plot_forest
from phfit.plotting.style import PlotOptions
from phfit.terms.covariates import Covariates
from phfit.terms.effect_names import effect_names, readable_effects
from phfit.terms.linear import Linear

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": RNG.normal(60, 12, 200),
        "bili": RNG.lognormal(size=200),
        "sex": RNG.integers(1, 3, 200),
        "stage": RNG.integers(1, 4, 200),
        "site: name": RNG.choice(["a", "b, 1]", "c:d"], 200),
        "arm": RNG.choice(["drug", "placebo"], 200),
    }
)


def covariates_of(formula, table=TABLE):
    return Covariates((Linear.learn(formula, table, np.ones(len(table)), "hazard")[0],))


@pytest.mark.parametrize(
    ("formula", "words", "step"),
    [
        ("age", "age: per 10", 10),
        ("log(bili)", "bili: per doubling", np.log(2)),
        ("sex", "sex: 2 against 1", 1),
        ("stage", "stage: per 1", 1),
        ("C(stage)", "stage: 3 against 1", 1),
        ("C(stage, contr.treatment(3))", "stage: 2 against 3", 1),
        ("`site: name`", "site: name: c:d against a", 1),
        ("age * arm", "age by arm: per 10, placebo", 10),
        ("`site: name` * age", "site: name by age: c:d, per 10", 10),
    ],
)
def test_a_column_in_words(formula, words, step):
    *_, last = effect_names(covariates_of(formula), "hazard").values()
    assert (str(last), last.step) == (words, step)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-12, 12))
def test_a_step_is_round_and_near_the_spread(exponent):
    table = TABLE[["age"]] * 10**exponent
    step = effect_names(covariates_of("age", table), "hazard")["age"].step
    assert 0.45 < step / table["age"].std() < 4.1 and f"{step:e}"[:4] in ("1.00", "2.00", "5.00")


def test_a_ratio_for_a_step_is_that_of_two_units_hazards(mgus2):
    frame = mgus2.assign(age=mgus2["age"] * 1e-6)  # its ratio for one unit overflows
    fit = phfit.IndependentRisksFitter().fit(frame, hazard_formula="age + sex")
    effects = readable_effects(fit.summary, result_of(fit).covariates).query("covariate == 'age'")
    hazards = fit.predict_hazard([50], pd.DataFrame({"age": [6e-5, 7e-5], "sex": "F"}))
    assert_allclose(effects["ratio"], (hazards[1] / hazards[0]).iloc[0], rtol=1e-6)
    assert effects["change"].tolist() == ["per 1e-05"] * 2


def test_the_forest_groups_levels_and_shows_a_limit_on_one_side():
    covariates = covariates_of("age + `site: name`")
    rows = [f"hazard[{name}, {cause}]" for cause in (1, 2) for name in covariates.names("hazard")]
    summary = pd.DataFrame({"ratio": 1.1, "ratio_lower": 1.0, "ratio_upper": 1.2}, index=rows)
    summary.iloc[-1], summary.iloc[-2] = (1e-200, 0, 0.4), (1e200, np.nan, np.nan)
    ax = plot_forest(summary, Figure().subplots(), covariates=covariates)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [
        "age: per 10",
        *(f"site: name: {level}" for level in ("a (reference)", "b, 1]", "c:d")),
    ]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["cause 1", "cause 2"]
    assert_allclose(ax.lines[0].get_xdata(), [1.1**10, 1.1, 1.1])
    assert 0.005 < ax.get_xlim()[0] < ax.get_xlim()[1] < 20
    assert [text.get_text() for text in ax.texts] == [" not determined"]
    assert [line.get_marker() for line in ax.lines].count("<") == 1


def test_a_ratio_that_no_period_determines_gets_a_panel():
    nothing = np.full((2, 1), np.nan)
    series = [Ratios(1, np.array([1.0, 2]), nothing, nothing, np.array([800.0]))]
    (ax,) = plot_ratios(series, ["age"], [Figure().subplots()], PlotOptions(), covariates_of("age"))
    ax.figure.canvas.draw()
    assert ax.get_title() == "age: per 10" and 0.1 < ax.get_ylim()[0] < 1 < ax.get_ylim()[1] < 10
