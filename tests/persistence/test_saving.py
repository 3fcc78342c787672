import functools
import json
import operator
import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import phfit
from phfit.persistence.files import checksum
from phfit.semi_markov.family import SemiMarkovFamily
from tests.support import ROOT, warnings_allowed

TIMES = [0, 10, 100, 300]
UNIT = pd.DataFrame({"age": [70], "sex": ["M"], "dxyr": [1985]})
FORMULAS = {
    "formula": "bs(age, df=4) + C(sex, contr.sum):scale(dxyr)",
    "cause_formula": "sex + poly(age, 2)",
}


def fit_of(name):
    vhf, mgus2 = phfit.datasets.load_vhf(), phfit.datasets.load_mgus2()
    paths = phfit.SemiMarkov(
        {1: 1}, {(1, 2): (1, stats.gamma(2)), (2, "end"): (1, stats.expon())}
    ).sample_paths(40, 9, 0)
    with warnings_allowed():
        return {
            "coxian": lambda: phfit.CoxianFitter(2).fit(vhf, resolution=8),
            "canonical": lambda: phfit.CanonicalFitter(2).fit(mgus2[::5], **FORMULAS),
            "semi_markov": lambda: phfit.SemiMarkovFitter(
                2, sojourn={"S1": "gamma"}, sojourn_by="state", fixed={"shape[S2]": 1}
            ).fit(vhf),
            "discrete": lambda: phfit.SemiMarkovFitter(1, sojourn="discrete_weibull").fit(vhf),
            "paths": lambda: phfit.SemiMarkovFitter().fit_paths(paths),
            "aalen_johansen": lambda: phfit.AalenJohansenFitter().fit(vhf),
        }[name]()


every_kind = pytest.mark.parametrize(
    "name", ["coxian", "canonical", "semi_markov", "discrete", "paths", "aalen_johansen"]
)


def results(fit, name):
    X = {"X": UNIT} if name == "canonical" else {}
    bands = [] if name == "paths" else [fit.confidence_bands(TIMES, **X)]
    return [fit.predict_cumulative_incidence(TIMES, **X), fit.summary, *bands]


@every_kind
def test_a_loaded_fit_is_identical(name, tmp_path, capsys):
    fit = fit_of(name)
    loaded = phfit.load(fit.save(tmp_path / "fit.json"))
    assert repr(loaded) == repr(fit)
    for before, after in zip(results(fit, name), results(loaded, name), strict=True):
        pd.testing.assert_frame_equal(before, after, check_exact=True)
    texts = [(each.print_summary(), capsys.readouterr().out)[1] for each in (fit, loaded)]
    assert texts[0] == texts[1]
    assert loaded.save(tmp_path / "again.json").read_text() == (tmp_path / "fit.json").read_text()
    if name != "paths":
        assert len(loaded.plot().lines) == len(fit.plot().lines)


@every_kind
def test_files_of_format_1_still_open(name):
    folder = ROOT / "tests/fixtures/format-1"
    found = results(phfit.load(folder / f"{name}.json"), name)
    for table, values in zip(
        found, json.loads((folder / "expected.json").read_text())[name], strict=True
    ):
        assert_allclose(
            table.select_dtypes(float), np.array(values, dtype=float), rtol=1e-6, atol=1e-12
        )


FORMAT_1 = ROOT / "tests/fixtures/format-1"
RELEASED = json.loads((FORMAT_1 / "expected-more.json").read_text())
UNITS = pd.DataFrame({"age": [70, 55], "sex": ["M", "F"], "dxyr": [1985, 1980]})


def answers(fit, name):
    X = {"X": UNITS} if "formula" in name else {}
    return [
        fit.predict_cumulative_incidence(TIMES, **X),
        fit.predict_survival_function(TIMES, average=True),
        fit.predict_hazard(TIMES[1:], **X),
        fit.summary,
        fit.life_summary.iloc[: 2 + len(fit.causes_)][["estimate"]],
        fit.confidence_bands(TIMES, **X),
        fit.confidence_bands(TIMES[2:], kind="survival", given_survival_to=20, average=True),
        fit.confidence_bands(TIMES[1:], kind="subdensity", **X),
    ]


def assert_as_released(fit, name):
    for table, values in zip(answers(fit, name), RELEASED[name]["tables"], strict=True):
        expected = np.array(values, dtype=float)
        assert_allclose(table.select_dtypes(float), expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", RELEASED)
def test_format_1_gives_what_its_release_gave_also_when_saved_again(name, tmp_path):
    bare, whole = (phfit.load(FORMAT_1 / f"{name}{end}.json") for end in ("", "-rows"))
    assert repr(bare) == RELEASED[name]["repr"]
    assert_as_released(bare, name)
    assert_as_released(phfit.load(whole.save(tmp_path / "a.json", include_data=True)), name)
    X = {"X": UNIT} if "formula" in name else {}
    with warnings_allowed():
        band = whole.confidence_bands([100], method="bootstrap", n_boot=3, **X)
    assert (band["lower"] < band["upper"]).all()


FORMAT_2 = ROOT / "tests/fixtures/format-2"
SAVED = json.loads((FORMAT_2 / "expected.json").read_text())


def answers_of_format_2(fit, name):
    if name == "paths":
        return results(fit, name)
    if name == "aalen_johansen":
        return [*results(fit, name), fit.confidence_bands(TIMES, kind="time_lost")]
    if "formula" in name:
        return [*answers(fit, name), fit.contrast("sex", ["F", "M"], [100])]
    return [*answers(fit, name), fit.forecast(50, [0, 10, 20])]


@pytest.mark.parametrize("name", SAVED)
def test_files_of_format_2_give_what_they_gave(name):
    found = answers_of_format_2(phfit.load(FORMAT_2 / f"{name}.json"), name)
    for table, values in zip(found, SAVED[name], strict=True):
        numbers = table.select_dtypes(float).to_numpy().ravel()
        assert_allclose(numbers, np.array(values, dtype=float).ravel(), rtol=1e-4, atol=1e-9)


def test_files_do_not_depend_on_the_optimisers_coordinates(tmp_path, monkeypatch):
    saved = phfit.load(FORMAT_1 / "two_states.json").save(tmp_path / "a.json")
    usual = SemiMarkovFamily._sine_range.func

    def wider(family):
        middle, half = usual(family)
        return middle - 0.8, half + 0.8

    monkeypatch.setattr(SemiMarkovFamily, "_sine_range", property(wider))
    for path in (FORMAT_1 / "two_states.json", saved):
        assert_as_released(phfit.load(path), "two_states")


def places_in(value, path=()):
    """Every field, and the first item of every list."""
    items = value.items() if isinstance(value, dict) else enumerate(value[:1])
    for key, item in items:
        yield (*path, key)
        if isinstance(item, dict | list):
            yield from places_in(item, (*path, key))


@pytest.mark.parametrize("name", ["shared_formula-rows", "paths", "aalen_johansen"])
def test_any_edit_is_refused_on_loading_or_does_no_harm(name, tmp_path, capsys):
    fit, path = phfit.load(FORMAT_1 / f"{name}.json"), tmp_path / "fit.json"
    text, refused = fit.save(path, include_data=True).read_text(), 0
    places = list(places_in(json.loads(text)["content"]))
    for number, (*parents, key) in enumerate(places):
        document = json.loads(text)
        holder = functools.reduce(operator.getitem, parents, document["content"])
        holder[key] = [{"x": 1}, [[1.5], 2], "text", -7, None][number % 5]
        path.write_text(json.dumps(document | {"checksum": checksum(document["content"])}))
        try:
            loaded = phfit.load(path)
            loaded.print_summary()
            loaded.predict_cumulative_incidence([10], **{"X": UNIT} if "formula" in name else {})
        except phfit.DataError:
            refused += 1
    assert refused > 0.8 * len(places)


def test_rows_are_saved_only_on_request(vhf_fit, tmp_path):
    bootstrap = {"method": "bootstrap", "n_boot": 5}
    with pytest.raises(phfit.DataError, match="include_data"):
        phfit.load(vhf_fit.save(tmp_path / "a.json")).confidence_bands([100], **bootstrap)
    whole = phfit.load(vhf_fit.save(tmp_path / "b.json", include_data=True))
    assert whole.confidence_bands([100], **bootstrap).equals(
        vhf_fit.confidence_bands([100], **bootstrap)
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "not valid JSON"),
        (lambda text: "[1]", "not a fit saved by phfit"),
        (lambda text: text.replace("-2376.5", "-2376.6"), "damaged"),
        (lambda text: text.replace('"format_version": 3', '"format_version": 4'), "newer phfit"),
    ],
)
def test_damaged_files(vhf_fit, tmp_path, damage, message):
    path = vhf_fit.save(tmp_path / "fit.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(phfit.DataError, match=message):
        phfit.load(path)


@pytest.mark.parametrize(
    "formula",
    [
        "open('ran', 'w')",
        "np.save('ran', age)",
        "I(age.to_csv('ran'))",
        "I([open for x in age])",
        "{(lambda: age)()}",
        "I(np.log.__class__)",
        "C(sex, levels=['a\"]'])",
    ],
)
def test_a_saved_formula_cannot_run_code(mgus2_regression, tmp_path, monkeypatch, formula):
    monkeypatch.chdir(tmp_path)
    document = json.loads(
        mgus2_regression.save("fit.json").read_text().replace('"age + sex"', json.dumps(formula))
    )
    (tmp_path / "fit.json").write_text(
        json.dumps(document | {"checksum": checksum(document["content"])})
    )
    with pytest.raises(phfit.DataError, match="saved formula may not contain"):
        phfit.load("fit.json")
    assert os.listdir() == ["fit.json"]


def test_a_formula_that_could_not_be_loaded_is_not_saved(mgus2, tmp_path):
    fit = phfit.CoxianFitter(1).fit(mgus2, formula="np.sin(age)")
    with pytest.raises(phfit.DataError, match="Compute that column before fitting"):
        fit.save(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_old_file(vhf_fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.json"
    path.write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"fit\.json"):
        vhf_fit.save(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["fit.json"]
