"""Every registered fitter, and one that only the tests have, with every kind of data and answer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import phfit
from phfit.cli import main
from phfit.fitters import registry
from phfit.fitters.parametric import ParametricFitter
from tests import hyperexponential
from tests.support import MIXED_OPTIONS, TWO_PHASES, censored_sample, mixed_sample, warnings_allowed

FITTERS = [
    entry.fitter
    for entry in (*registry.REGISTRY, hyperexponential.ENTRY)
    if issubclass(entry.fitter, ParametricFitter)
]
SMALL = {"n_phases": 2, "n_states": 1, "n_types": 1}
TIMES = np.array([0, 0.3, 1, 2.5])
UNITS = pd.DataFrame({"x": [-0.8, 0.5]})


def with_covariate(frame):
    return frame.assign(x=np.sin(np.arange(len(frame))), site=np.arange(len(frame)) % 40)


PLAIN = with_covariate(censored_sample(TWO_PHASES, 250))
MIXED = with_covariate(mixed_sample(TWO_PHASES, 250))
ROUNDED = PLAIN.assign(time=np.floor(4 * PLAIN.time) / 4)
SPLIT = pd.concat(
    [
        PLAIN.assign(start=0.0, time=PLAIN.time / 2, cause=0),
        PLAIN.assign(start=PLAIN.time / 2, x=-PLAIN.x),
    ]
).reset_index(names="id")
DATA = {
    "censored": (PLAIN, {}),
    "mixed": (MIXED, MIXED_OPTIONS),
    "rounded": (ROUNDED, {"resolution": 0.25, "rounding": "down"}),
    "time": (MIXED, MIXED_OPTIONS | {"formula": "x"}),
    "odds": (PLAIN, {"formula": "x", "cause_formula": "x", "shared_effects": True}),
    "hazards": (MIXED, MIXED_OPTIONS | {"hazard_formula": "x", "cluster_col": "site"}),
    "changing": (SPLIT, {"entry_col": "start", "id_col": "id", "hazard_formula": "x"}),
}


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setattr(registry, "REGISTRY", [*registry.REGISTRY, hyperexponential.ENTRY])


def small(kind, **settings):
    own = kind().get_params()
    return kind(**{name: value for name, value in SMALL.items() if name in own}, **settings)


def has_x(options):
    return any(name.endswith("formula") for name in options)


def likelihood_from_the_curves(fit, frame, options):
    """Row by row, from the public curves of each unit's own model."""
    total, step = 0.0, options.get("resolution", 0)
    for row in frame.to_dict("records"):
        model = fit.model_for({"x": row["x"]} if has_x(options) else None)
        causes = [0, 1] if row["cause"] == 9 else [row["cause"] - 1]
        ends = [row["time"], row["time"] + step] if step else [row.get("lower"), row["time"]]
        if not row["cause"]:
            value = model.survival(row["time"])[0]
        elif pd.notna(ends[0]):
            value = np.diff(model.cumulative_incidence(ends)[:, causes].sum(axis=1))[0]
        else:
            value = model.subdensity(row["time"])[0, causes].sum()
        entry = row[options["entry_col"]] if "entry_col" in options else 0
        total += row.get("weight", 1) * np.log(value / model.survival(entry)[0])
    return total


def check_curves(fit, X):
    incidence = fit.predict_cumulative_incidence([*TIMES, np.inf], **X).to_numpy()
    survival = fit.predict_survival_function([*TIMES, np.inf], **X).to_numpy()
    assert_allclose(incidence.reshape(5, -1, 2).sum(axis=2) + survival, 1, atol=1e-8)
    model = fit.model_for(UNITS.iloc[0] if X else None)
    assert_allclose(model.cumulative_incidence([*TIMES, np.inf]), incidence[:, :2], atol=1e-7)
    jumps = [t for t in np.exp(getattr(model, "_breaks", [])) if 0.3 < t < 1]  # of changing ratios
    gain = quad(lambda t: model.subdensity(t)[0, 1], 0.3, 1, epsabs=1e-7, points=jumps)[0]
    assert gain == pytest.approx(incidence[2, 1] - incidence[1, 1], abs=1e-6)
    hazard, density = (
        f(TIMES[1:], **X).to_numpy() for f in (fit.predict_hazard, fit.predict_subdensity)
    )
    assert_allclose(hazard * np.repeat(survival[1:4], 2, axis=1), density, rtol=1e-7)
    aged = fit.predict_cumulative_incidence([2.5], given_survival_to=[0.3, 1], **X).to_numpy()
    for unit, row in enumerate((1, 2)):
        own = unit if X else 0
        gain = (incidence[3] - incidence[row])[2 * own : 2 * own + 2] / survival[row, own]
        assert_allclose(aged[0, 2 * unit : 2 * unit + 2], gain, atol=1e-7)
    assert model.survival(model.quantile(0.2))[0] == pytest.approx(0.8)
    drawn = model.sample(4000, 0)
    seen = ((drawn.time <= 1) & (drawn.cause == 1)).mean()
    assert seen == pytest.approx(incidence[2, 0], abs=0.03)


def check_bands(fit, X):
    for kind in ("survival", "hazard", "subdensity", "cumulative_incidence"):
        band = fit.confidence_bands(TIMES[1:3], kind=kind, **X)
        assert (band.lower < band.estimate).all() and (band.estimate < band.upper).all()
    assert (band.upper - band.lower).between(0.02, 0.35).all()
    with warnings_allowed():
        again = fit.confidence_bands(TIMES[1:3], method="bootstrap", n_boot=8, **X)
    assert 0.3 < (again.upper - again.lower).sum() / (band.upper - band.lower).sum() < 1.7


def check_decisions(fit, X):
    unit = UNITS.iloc[:1] if X else None
    model = fit.model_for(unit)
    area = quad(lambda t: model.cumulative_incidence(t)[0, 0], 0, 1, epsabs=1e-5)[0]
    assert fit.predict_time_lost([1], unit).iloc[0, 0] == pytest.approx(area, abs=1e-4)
    life = fit.life_quantiles(0.1, unit).iloc[-1]
    assert life.lower < life.estimate == pytest.approx(model.quantile(0.1), rel=1e-4)
    fleet = pd.DataFrame({"age": [0.3], "count": [200], "x": UNITS.x[0]})
    total = fit.forecast(0.7, fleet, age_col="age", count_col="count").iloc[-1]
    alive = model.survival([0.3, 1])
    assert total.lower < total.expected == pytest.approx(200 * (1 - alive[1] / alive[0]), rel=1e-4)


def check_fit(fitter, name, tmp_path):
    frame, options = DATA[name]
    X = {"X": UNITS} if has_x(options) else {}
    with warnings_allowed():
        fit = fitter.fit(frame, **options)
    n_units = frame["weight"].sum() if "weight" in frame else 250
    assert fit.converged_ and fit.score(frame) * n_units == pytest.approx(fit.log_likelihood_)
    few = frame.iloc[:12]
    expected = likelihood_from_the_curves(fit, few, options) / few.get("weight", np.ones(12)).sum()
    assert fit.score(few) == pytest.approx(expected, abs=1e-6)
    check_curves(fit, X)
    check_bands(fit, X)
    check_decisions(fit, X)
    for copy in (phfit.load(fit.save(tmp_path / "fit.json")), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.summary, fit.summary, check_exact=True)
        assert copy.confidence_bands([1], **X).equals(fit.confidence_bands([1], **X))
    fit.print_summary()
    assert fit.plot().lines


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("kind", FITTERS)
def test_every_fitter_with_every_kind_of_data(kind, name, tmp_path):
    if kind is phfit.IndependentRisksFitter and name == "odds":
        with pytest.raises(phfit.ModelError, match="no cause_formula"):
            kind().fit(PLAIN, cause_formula="x")
    else:
        check_fit(small(kind), name, tmp_path)


@pytest.mark.parametrize("name", ["mixed", "odds", "hazards"])
@pytest.mark.parametrize("kind", [kind for kind in FITTERS if "cure" in kind().get_params()])
def test_every_fitter_with_cure(kind, name, tmp_path, monkeypatch):
    frame, options = DATA[name]
    cured = np.arange(len(frame)) % 4 == 0
    frame = frame.assign(time=frame.time.mask(cured, 12.0), cause=frame.cause.mask(cured, 0))
    if "lower" in frame:
        frame["lower"] = frame["lower"].mask(cured)
    monkeypatch.setitem(DATA, name, (frame, options))
    check_fit(fitter := small(kind, cure=True), name, tmp_path)
    assert 0.15 < fitter.cure_fraction_ < 0.45 and fitter.model_.mean() == np.inf


def test_a_new_family_reaches_its_closed_form():
    fit = hyperexponential.HyperexponentialFitter(1).fit(PLAIN)
    events = np.bincount(PLAIN.cause)[1:]
    assert_allclose(fit.model_.rates[0], events / PLAIN.time.sum(), rtol=1e-5)
    assert_allclose(fit.summary.se[1:], np.sqrt(events) / PLAIN.time.sum(), rtol=1e-3)
    assert fit.model_.mean() == pytest.approx(PLAIN.time.sum() / events.sum(), rel=1e-5)


def test_a_new_family_gets_the_rest_of_the_package(tmp_path, capsys):
    fitter, frame = hyperexponential.HyperexponentialFitter(), censored_sample(TWO_PHASES, 1500)
    selection = phfit.select_order(frame, 2, fitter=fitter, criterion="AIC")
    process = phfit.RestartProcess(selection.best)
    assert selection.order == 2
    assert process.mean_cycle_length == pytest.approx(TWO_PHASES.mean(), rel=0.1)
    assert 0 < selection.best.goodness_of_fit(n_boot=5).p_value <= 1
    PLAIN.to_csv(path := tmp_path / "units.csv", index=False)
    saved, page = str(tmp_path / "fit.json"), tmp_path / "page.html"
    assert main(["fit", str(path), "--model", "hyperexponential:1", "-o", saved]) == 0
    assert main(["predict", saved, "--times", "1", "--bands"]) == 0
    options = ["--models", "hyperexponential:1", "--max-phases", "1", "-o", str(page)]
    assert main(["report", str(path), *options]) == 0
    assert "Hyperexponential, 1 types" in page.read_text()
