"""A formula's design matrix against columns computed by hand."""

import dataclasses
import datetime
from decimal import Decimal
from fractions import Fraction
from unittest import mock

import formulaic
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline, CubicSpline

import phfit
from phfit._record import Record, to_json
from phfit.terms.encoding import learn
from phfit.terms.formulas import require_safe
from phfit.terms.linear import Linear

N = 120
_generator = np.random.default_rng(0)
X, Z = _generator.uniform(1, 3, (2, N))
DOSE, FLAG = 1 + np.arange(N) % 5, np.arange(N) % 2
TABLE = pd.DataFrame({"x": X, "z": Z, "dose": DOSE, "flag": FLAG, "site": np.resize([*"abc"], N)})


def learned(formula, table=TABLE):
    return learn(formula, table, np.ones(len(table)))


def assert_columns(formula, table, *columns):
    """The design holds these columns, at fitting and for a row by itself, and may be saved."""
    encoding, design = learned(formula, table)
    expected = np.column_stack(columns).astype(float)
    np.testing.assert_allclose(design + encoding.means, expected, atol=1e-12)
    np.testing.assert_allclose(encoding.design(table[:1]), design[:1], atol=1e-12)
    require_safe(encoding.formula)


@pytest.mark.parametrize(
    "name",
    ["x-ray", "ph.ecog", "dose (mg)", "mg/kg", "x:y", "x*w", "2nd", "a|b", "größe", "class", "C"],
)
def test_a_column_of_any_name_is_used(name):
    table = TABLE.drop(columns="z").assign(**{name: Z})
    assert_columns(f"x + {name}", table, X, Z)
    assert_columns(f"x + `{name}`", table, X, Z)
    assert_columns(f"x + log({name})", table, X, np.log(Z))


@pytest.mark.parametrize("name", ["Intercept", "__x", "scale", "np", "exp10"])
def test_a_column_named_like_a_part_of_formulaic(name):
    assert_columns(f"x + {name}", TABLE.assign(**{name: Z}), X, Z)


@pytest.mark.parametrize("name", ["x:z", "log(x)", "x+z"])
def test_a_name_that_is_also_an_expression_is_announced(name):
    with pytest.warns(phfit.DataWarning, match="read as an expression.*backticks"):
        learned(name, TABLE.assign(**{name: DOSE}))


@pytest.mark.parametrize("formula", ["x - z", "x - 50", "-z + x", "x + x-ray"])
def test_a_subtraction_that_removes_nothing_is_announced(formula):
    with pytest.warns(phfit.DataWarning, match=r"no effect.*I\(a - b\)"):
        learned(formula)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("center(`a b`) + center(`a-b`)", {"a b": X, "a-b": Z}),
        ("center(`a b`) + center(a_b)", {"a b": X, "a_b": Z}),
        ("x:z + `x:z`", {"x:z": DOSE}),
        ("I(`True` * x)", {"True": DOSE}),
        ("x + `1`", {"1": DOSE}),
        ("g", {"g": np.resize(["A", "__b", "c"], N)}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*read as an expression")
def test_names_that_formulaic_would_confuse_are_refused(formula, columns):
    with pytest.raises(phfit.DataError, match="Rename"):
        learned(formula, TABLE.assign(**columns))


def test_one_column_does_not_stand_in_for_two():
    encoding, _ = learned("x + X", TABLE.assign(X=Z))
    with pytest.raises(phfit.DataError, match="both 'X' and 'x'"):
        encoding.design(TABLE)


def test_the_global_generator_is_left_alone():
    before = np.random.get_state()[1:3]  # noqa: NPY002
    assert_columns("I(`a b` * `a b`)", TABLE.assign(**{"a b": X}), X**2)
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


@pytest.mark.parametrize(
    "values",
    [
        [Decimal(int(d)) for d in DOSE],
        [Fraction(int(d)) for d in DOSE],
        [Decimal(int(d)) if d % 2 else float(d) for d in DOSE],
        *(pd.array(DOSE, dtype) for dtype in ("Int8", "UInt64", "Float32", "Sparse[int]", object)),
    ],
)
def test_numbers_of_any_type_are_numbers(values):
    assert_columns(
        "d + I(d**-1) + I(d**30 / 1e20)", TABLE.assign(d=values), DOSE, 1 / DOSE, DOSE**30.0 / 1e20
    )


def test_flags_and_categories_in_arithmetic():
    assert_columns("I(2**-flag)", TABLE, 2.0**-FLAG)
    assert_columns("C(flag) + I(x * (flag + 1)**-1)", TABLE, FLAG, X / (FLAG + 1))
    table = TABLE.assign(a=pd.array(FLAG > 0, object), b=pd.array(DOSE > 2, object))
    assert_columns("I(a + b) + I(a & b)", table, FLAG + (DOSE > 2), FLAG * (DOSE > 2))
    assert learned("C(dose)")[0].names[0] == "C(dose)[T.2]"


@pytest.mark.parametrize(
    "values",
    [
        (DOSE / 2).astype(str),
        [datetime.date(2020, 1, d) for d in DOSE],
        [f"2020-01-0{d}" for d in DOSE],
        ["n.d.", *(np.arange(1, N) % 15).astype(str)],
    ],
)
def test_numbers_and_dates_read_as_categories_are_announced(values):
    with pytest.warns(phfit.DataWarning, match=r"read as \d+ categories.*C\(d\)"):
        learned("d", TABLE.assign(d=values))
    learned("C(d)", TABLE.assign(d=values))


def test_exp10_is_ten_to_the_power_unless_it_was_fitted_otherwise():
    assert_columns("exp10(x)", TABLE, 10**X)
    old = dataclasses.replace(learned("exp10(x)")[0], legacy_exp10=True)
    np.testing.assert_allclose(old.design(TABLE)[:, 0] + old.means, X**10)


@pytest.mark.parametrize("formula", ["cr(x, df=3)", "cs(x, 3)", "cr(`x 2`, knots=[1.5, 2.5])"])
def test_natural_splines_span_scipys(formula):
    table = TABLE.assign(**{"x 2": X})
    encoding, design = learned(formula, table)
    knots = next(iter(encoding.transform_state.values()))["knots"]
    spline = CubicSpline(knots, [0.3, -1, 2, 0.5], bc_type="natural")(X)
    assert design.shape[1] == 3
    assert np.linalg.lstsq(design, spline - spline.mean())[1] < 1e-18
    np.testing.assert_allclose(encoding.design(table[:2]), design[:2])


def test_a_natural_spline_is_saved(mgus2, tmp_path):
    fit = phfit.CoxianFitter(1).fit(mgus2, formula="cr(age, df=3) * sex")
    curves = [
        f.predict_survival_function([60], mgus2[:3])
        for f in (fit, phfit.load(fit.save(tmp_path / "a.json")))
    ]
    pd.testing.assert_frame_equal(*curves)


@pytest.mark.parametrize(
    "formula",
    [
        "a*b",
        "C(n):C(m)",
        "a:bs(x, df=10)",
        "I(a + b)",
        "C(x * 1000 // 1):flag:site",
        "poly(x, 10**6)",
        "bs(x, df=150) + cr(z, df=150)",
    ],
)
def test_too_many_columns_are_refused_before_they_are_made(formula):
    n, m = np.random.default_rng(0).integers(0, 40, (2, 1200))
    table = pd.concat([TABLE] * 10).assign(n=n, m=m, a=[f"a{k}" for k in n], b=[f"b{k}" for k in m])
    with (
        mock.patch.object(formulaic.ModelSpec, "get_model_matrix", side_effect=AssertionError),
        pytest.raises(phfit.DataError, match="limit of 200"),
    ):
        learned(formula, table)


def test_the_columns_are_counted_exactly():
    table = pd.DataFrame([(a, b) for a in range(67) for b in range(3)] * 2, columns=["a", "b"])
    assert learned("C(a) * C(b)", table)[1].shape[1] == 200


LETTERS = [f"v{k}" for k in range(40)]


@pytest.mark.parametrize(
    "formula",
    [
        f"({'+'.join(LETTERS[:10])})**9",
        f"({'+'.join(LETTERS[:5])})^15",
        "((((a+b+c+d+e)**4)**4)**4)**4",
        "(a+b)**999999999999",
        "*".join(LETTERS),
        ":".join(f"({name}+w{name})" for name in LETTERS),
        ":".join(f"C({name})" for name in LETTERS[:15]),
        "+".join(f"v{k}" for k in range(3000)),
        "(" * 500 + "x" + ")" * 500,
        "I(" + "-" * 5000 + "x)",
        "I(" + "+".join(["x"] * 3000) + ")",
        "I(x*9**9**9)",
        "I(x*I(9)**np.abs(9)**C(9))",
        "I(x*(True+True)**(10**30+10**12-10**30))",
        "I(x*(1<<10**11))",
        "I(x*" + "*".join(["99**99"] * 3) + "*0 + 10**300*10**300)",
        "I(x == 'a'*10**11)",
        "I(x == I('%9999999999d') % 1)",
        "bs(x, knots=[1]*10**10)",
        "bs(x, df=10**9)",
        "bs(x, 1000000)",
        "bs(x, degree=99999)",
        "bs(x, df=np.exp(20))",
        "cr(x, knots=z)",
        "poly(x, 1e9)",
        "bs(bs(bs(x, df=99), df=99), df=99)",
        "poly(x, 100):poly(z, 100)",
        "y ~ x",
        "I(x",
        None,
    ],
    ids=lambda formula: str(formula)[:40],
)
def test_an_edited_formula_that_would_not_end_is_refused(formula):
    with pytest.raises(phfit.DataError):
        require_safe(formula)


@pytest.mark.parametrize(
    "formula",
    [
        f"({'+'.join(LETTERS[:19])})**2",
        "*".join(LETTERS[:7]),
        "+".join(f"v{k}" for k in range(200)),
        "~ a/b + c %in% d - 1",
        "I(x / 10**20) + I(2**(year - 1984)) + I(np.log(2)**2 * x) + I(x * (1 << 3))",
        "bs(x, df=2 + 2, knots=None) + C(site, Treatment('b'), levels=['a', 'b']):I(site == 'a')",
    ],
    ids=lambda formula: formula[:40],
)
def test_large_but_sensible_formulas_may_be_saved(formula):
    assert require_safe(formula) is None


def test_text_is_not_repeated():
    with pytest.raises(phfit.DataError, match="arithmetic on column 'site'"):
        learned("I(site * 99999999999)")


GRADE = pd.Categorical.from_codes(DOSE % 3 * 2, ["low", "odd", "mid", "rare", "high"], ordered=True)
STAGE = np.array([1, 2, "3A"], dtype=object)[DOSE % 3]
ORDINARY = TABLE.assign(
    group=pd.Categorical(DOSE % 3, [2, 0, 1]),
    grade=GRADE,
    stage=STAGE,
    band=pd.cut(X, [1, 2, np.inf]),
)


@pytest.mark.parametrize(
    ("formula", "columns", "new"),
    [
        ("group", [DOSE % 3 == 0, DOSE % 3 == 1], {"group": 1}),
        ("C(group)", [DOSE % 3 == 0, DOSE % 3 == 1], {"group": 1.0}),
        ("log(group + 1)", [np.log(DOSE % 3 + 1)], {"group": 1}),
        ("C(group > 0)", [DOSE % 3 > 0], {"group": 1}),
        ("C(dose) + dose:x", [*(k == DOSE for k in range(2, 6)), DOSE * X], {"dose": 1, "x": X[0]}),
        ("stage", [STAGE == 2, STAGE == "3A"], {"stage": 2}),
        ("C(stage)", [STAGE == 2, STAGE == "3A"], {"stage": "2"}),
        ("I(grade >= 'mid')", [DOSE % 3 >= 1], {"grade": "mid"}),
        ("C(grade > 'rare')", [DOSE % 3 == 2], {"grade": "odd"}),
        ("band", [X > 2], {"band": str(ORDINARY["band"][0])}),
    ],
)
def test_ordinary_categories_for_new_rows_and_after_saving(formula, columns, new):
    assert_columns(formula, ORDINARY, *columns)
    term, design = Linear.learn(formula, ORDINARY, np.ones(N), "hazard")
    for each in (term, Linear.read(Record(to_json(term.fields()), "term"))):
        np.testing.assert_allclose(each.columns(ORDINARY), design, atol=1e-12)
        np.testing.assert_allclose(each.columns(pd.DataFrame([new])), design[:1], atol=1e-12)


def test_categories_from_a_threshold_on_many_values():
    x = np.linspace(-1, 1, 500)
    assert_columns("C(x > 0)", pd.DataFrame({"x": x}), x > 0)


def test_powers_of_a_year_span_those_of_a_centred_year():
    year = 2010 + np.arange(N) % 5
    design = learned("year + I(year**2) + I(year**3)", pd.DataFrame({"year": year}))[1]
    basis, cube = np.linalg.qr(design)[0], (year - 2012.0) ** 3
    np.testing.assert_allclose(basis @ (basis.T @ cube), cube, atol=1e-4)
    with pytest.raises(phfit.DataError, match="collinear"):
        learned("year + I(year**2) + I(year**3)", pd.DataFrame({"year": year.clip(0, 2012)}))


def test_a_b_spline_goes_on_along_its_tangent():
    encoding = learned("bs(x, df=5)")[0]
    (state,) = encoding.transform_state.values()
    spline, ends = BSpline(state["knots"], np.eye(6)[:, 1:], 3), np.array([X.min(), X.max()])
    beyond = np.array([[-0.05], [0.1]])
    found = encoding.design(pd.DataFrame({"x": ends + beyond[:, 0]})) + encoding.means
    np.testing.assert_allclose(found, spline(ends) + beyond * spline(ends, 1), atol=1e-5)
    with pytest.warns(phfit.DataWarning, match="straight line for 1 row far outside"):
        encoding.design(pd.DataFrame({"x": [2, 9]}))


def test_a_saved_spline_with_too_many_knots():
    fields = Linear.learn("cr(x, df=3)", TABLE, np.ones(N), "hazard")[0].fields()
    (state,) = fields["transforms"].values()
    next(pair for pair in state["pairs"] if pair[0] == "knots")[1] = list(range(300))
    with pytest.raises(phfit.DataError, match="knots for its columns"):
        Linear.read(Record(to_json(fields), "term"))


def test_an_array_of_another_width(tmp_path):
    y = pd.DataFrame({"time": X, "cause": FLAG})
    fit = phfit.CoxianFitter(1).fit(np.column_stack([Z, DOSE]), y)
    for each in (fit, phfit.load(fit.save(tmp_path / "fit.json"))):
        each.predict_survival_function([1], {"x0": 1, "x1": 2, "x2": 3})
        with pytest.raises(phfit.DataError, match="3 columns, and the fitted array had 2"):
            each.predict_survival_function([1], np.ones((4, 3)))
        with pytest.raises(phfit.DataError, match="3 columns"):
            each.score(np.column_stack([FLAG, Z, DOSE]), y)
