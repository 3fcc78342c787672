"""What must not change an answer, for every registered fitter, on seeded tables.

A subject is a fitter with a kind of table and its keywords. A change rewrites the table so that it
says the same thing, and all are made at once. To find which one matters, name only some, as in
PHFIT_CHANGES="unit cut". PHFIT_SEED gives other tables.
"""

import os
import re
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest

import phfit
from phfit.fitters import registry
from tests.support import warnings_allowed

SEED = int(os.environ.get("PHFIT_SEED", "0"))
TIMES = np.array([0.4, 1.1])
MOVES = [(1, 2), (1, 3), (2, 3)]


def people(n, rng):
    columns = {"x": rng.normal(size=n), "arm": np.arange(n) % 2, "site": np.arange(n) // 2 % 12}
    return pd.DataFrame(columns | {"z": rng.normal(0, 0.2, n), "id": np.arange(n)})


def lives(seed, n=100):
    """Two competing causes, and a row for each unit."""
    frame = people(n, rng := np.random.default_rng(seed))
    first = rng.weibull(1.5, n) * np.exp(-0.3 * frame.x - 0.3 * frame.arm)
    ends = np.array([rng.uniform(0.2, 3, n), first, rng.exponential(2, n)])
    return frame.assign(start=0.0, time=ends.min(axis=0), cause=ends.argmin(axis=0))


def stays(seed, n=100):
    """Illness and death, and a row for each stay."""
    well = lives(seed, n).assign(from_state=1, cause=lambda d: d.cause + (d.cause > 0))
    ill, rng = well[well.cause == 2], np.random.default_rng([seed, 1])
    length, end = rng.exponential(1, len(ill)), rng.uniform(0.2, 2, len(ill))
    ill = ill.assign(
        from_state=2,
        start=ill.time,
        time=ill.time + np.minimum(length, end),
        cause=3 * (length < end),
    )
    return pd.concat([well, ill]).sort_values(["id", "start"], ignore_index=True)


def visits(seed, n=100):
    """The same, seen only now and then."""
    found = []
    for time in (0, 0.3, 0.7, 1.2):
        rows = stays(seed, n).query("start <= @time").groupby("id").tail(1)
        state = rows.from_state.where(rows.time > time, rows.cause)
        found.append(rows.assign(time=float(time), state=state)[state > 0])
    frame = pd.concat(found).drop(columns=["start", "cause", "from_state"])
    frame = frame[~(frame.duplicated(["id", "state"]) & (frame.state == 3))]
    return frame[frame.duplicated("id", keep=False)].reset_index(drop=True)


@dataclass(frozen=True)
class Subject:
    fitter: object
    keywords: dict = field(default_factory=dict)
    table: object = lives

    def fit(self, frame, **keywords):
        fitter = type(self.fitter)(**self.fitter.get_params())
        own = {"id_col": "id"} | ({} if self.table is visits else {"entry_col": "start"})
        method = fitter.fit_paths if self.table is stays else fitter.fit
        return method(frame, **own | self.keywords | keywords)

    @property
    def has_covariates(self):
        return bool(self.keywords or self.fitter.get_params().get("covariates"))


HAZARDS, TIME = {"hazard_formula": "x + arm"}, {"formula": "x + arm"}
SUBJECTS = {
    "auto": Subject(phfit.AutoFitter()),
    "auto-hazards": Subject(phfit.AutoFitter(), {"hazard_formula": "x * arm"}),
    "auto-time": Subject(phfit.AutoFitter(), TIME),
    "auto-smooth": Subject(phfit.AutoFitter(), {"hazard_formula": "s(x) + tv(arm) + offset(z)"}),
    "auto-groups": Subject(phfit.AutoFitter(), {"hazard_formula": "x + strata(arm) + re(site)"}),
    "auto-columns": Subject(phfit.AutoFitter(covariates=["x", "arm"])),
    "coxian": Subject(phfit.CoxianFitter(2)),
    "canonical": Subject(phfit.CanonicalFitter(1), HAZARDS),
    "semi-markov": Subject(phfit.SemiMarkovFitter(1), TIME | {"cause_formula": "x"}),
    "independent": Subject(phfit.IndependentRisksFitter(), HAZARDS),
    "aalen-johansen": Subject(phfit.AalenJohansenFitter()),
    "fine-gray": Subject(phfit.FineGrayFitter(1), HAZARDS),
    "panel": Subject(phfit.MultiStateFitter(MOVES), {"hazard_formula": "x"}, visits),
    "semi-markov-stays": Subject(phfit.SemiMarkovFitter(), {}, stays),
    "independent-stays": Subject(phfit.IndependentRisksFitter(), {"hazard_formula": "x"}, stays),
    "auto-stays": Subject(phfit.AutoFitter(), {}, stays),
    "aalen-johansen-stays": Subject(phfit.AalenJohansenFitter(), {}, stays),
}


@dataclass(frozen=True)
class Version:
    """A table and its keywords, and the unit of time and the map of x in which it is written."""

    frame: pd.DataFrame
    keywords: dict = field(default_factory=dict)
    unit: float = 1.0
    shift: float = 0.0
    scale: float = 1.0
    is_saved: bool = False

    def written(self, frame):
        clocks = {name: frame[name] * self.unit for name in ("start", "time") if name in frame}
        return frame.assign(**clocks, x=self.shift + self.scale * frame.x)


def with_counts(frame, **keywords):
    return Version(frame.assign(w=1 + frame.id % 3), {"weights_col": "w"} | keywords)


def repeated(frame, **keywords):
    copies = [frame[frame.id % 3 >= k].assign(id=lambda d, k=k: d.id + 1000 * k) for k in range(3)]
    return Version(pd.concat(copies, ignore_index=True), keywords)


def surveyed(frame, scale):
    weights = scale * (1.1 + np.sin(frame.id)) ** 0.5
    return Version(frame.assign(w=weights), {"weights_col": "w", "robust": True})


def cut(frame):
    if "start" not in frame:  # another visit would be more information
        return frame
    middle = frame.start + (frame.time - frame.start) * (0.2 + 0.6 * (frame.id % 7) / 7)
    return pd.concat([frame.assign(time=middle, cause=0), frame.assign(start=middle)])


CHANGES = {
    "cut": lambda old: replace(old, frame=cut(old.frame)),
    "order": lambda old: replace(old, frame=old.frame.sample(frac=1, random_state=0)),
    "unit": lambda old: replace(old, unit=8766.0),
    "shift": lambda old: replace(old, shift=2015.0),
    "scale": lambda old: replace(old, scale=3.7),
    "saving": lambda old: replace(old, is_saved=True),
}
WEIGHTS = {
    "counts": lambda d: (repeated(d), with_counts(d)),
    "clusters": lambda d: (repeated(d, cluster_col="site"), with_counts(d, cluster_col="site")),
    "survey": lambda d: (surveyed(d, 1e-3), surveyed(d, 5000)),
}


def answers(subject, version, folder, in_full):
    """Figures that are free of every unit, and what the fit had to say."""
    fit = subject.fit(version.written(version.frame), **version.keywords)
    if version.is_saved and in_full:
        fit = phfit.load(fit.save(folder / "fit.json"))
    held_out, times = version.written(subject.table(SEED + 1, 30)), TIMES * version.unit
    X, limits = held_out[:1] if subject.has_covariates else None, ["estimate", "lower", "upper"]
    kind = "cumulative_incidence" if subject.table is lives else "state_probabilities"
    found = {
        "warnings": [re.sub(r"[\d.,e+-]*\d", "#", text) for text in fit.warnings_],
        "bands": fit.confidence_bands(times, X, kind=kind)[limits],
    }
    if hasattr(fit, "AIC_"):
        found["parameters"] = fit.n_parameters_ / 20
        found["sample size"] = (fit.BIC_ - fit.AIC_) / fit.n_parameters_
    if subject.table is lives and hasattr(fit, "forecast"):
        fleet = held_out[:2].assign(time=0.3 * version.unit, w=3000).drop(columns="cause")
        table = fit.forecast(times[0], fleet, count_col="w")
        found["forecast"] = table[["expected", "lower", "upper"]] / 6000
    if not in_full:
        return found
    if subject.has_covariates:
        values = version.shift + version.scale * np.array([0, 1])
        table = fit.contrast("x", list(values), times[1:], kind, X=X)
        found["contrast"] = table[table.measure == "difference"][limits]
    if "forecast" in found:
        found["life"] = fit.life_quantiles(0.2, X)[limits].tail(1) / version.unit
        # A density is for each unit of time.
        found["score"] = np.mean(held_out.cause > 0) * np.log(version.unit)
        found["score"] += fit.score(held_out.assign(w=1))
    elif subject.table is visits:
        found["score"] = fit.score(held_out.assign(w=1))
    elif subject.table is lives:
        found["score"] = phfit.brier_score(fit, held_out.assign(w=1), times)
    return found


def test_every_registered_fitter_is_a_subject():
    for entry in registry.REGISTRY:
        tables = {each.table for each in SUBJECTS.values() if type(each.fitter) is entry.fitter}
        assert tables and (stays in tables) == hasattr(entry.fitter, "fit_paths")


# These weigh their rows by the code of other subjects, so only a run with a seed tries all weights.
ONCE = (
    ()
    if "PHFIT_SEED" in os.environ
    else (
        "auto-hazards",
        "auto-time",
        "auto-groups",
        "auto-columns",
        "auto-stays",
        "semi-markov-stays",
    )
)


@pytest.mark.parametrize(
    ("name", "weights"),
    [(name, each) for name in SUBJECTS for each in WEIGHTS if each == "counts" or name not in ONCE],
)
def test_the_answers_stay_the_same(name, weights, tmp_path):
    subject, in_full = SUBJECTS[name], weights == "counts"
    one, other = WEIGHTS[weights](subject.table(SEED))
    for change in os.environ.get("PHFIT_CHANGES", " ".join(CHANGES)).split():
        other = CHANGES[change](other)
    with warnings_allowed():
        right, found = (answers(subject, each, tmp_path, in_full) for each in (one, other))
    assert found.pop("warnings") == right.pop("warnings")
    gaps = {key: np.abs(np.array(found[key]) - np.array(right[key])).max() for key in right}
    assert not {key: gap for key, gap in gaps.items() if not gap < 1e-3}


def said(subject, frame, keywords):
    """The refusal, or else the warnings about the table."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            subject.fit(frame, **keywords)
        except phfit.DataError as error:
            return [str(error)]
    return [str(each.message) for each in caught if each.category is phfit.DataWarning]


def in_row_3(frame, **values):
    return frame.assign(
        **{name: frame[name].mask(frame.index == 3, v) for name, v in values.items()}
    )


BAD_TABLES = {
    "negative time": (lambda d: in_row_3(d, time=-1.0), {}, "'time'.*index 3"),
    "missing time": (lambda d: in_row_3(d, time=np.nan), {}, "'time'.*index 3"),
    "no such column": (lambda d: d, {"weights_col": "weight"}, "'weight'"),
    "negative weight": (lambda d: in_row_3(d.assign(w=1), w=-1), {"weights_col": "w"}, "index 3"),
    "fractional weights": (lambda d: d.assign(w=1.5), {"weights_col": "w"}, "robust=True"),
    "unused counts": (lambda d: d.assign(count=2 + d.id % 5), {}, "weights_col='count'"),
    "few clusters": (lambda d: d, {"cluster_col": "arm"}, "only 2 clusters"),
    "missing id": (lambda d: in_row_3(d, id=np.nan), {}, "'id'.*index 3"),
    "missing covariate": (
        lambda d: in_row_3(d, x=np.nan),
        {"hazard_formula": "x"},
        "'x'.*(index|id) 3",
    ),
    "code in a covariate": (
        lambda d: d.assign(x=d.x.mask(d.id == 3, -9999)),
        {"hazard_formula": "x"},
        "-9999",
    ),
    "time in a formula": (lambda d: d, {"hazard_formula": "arm + arm:time"}, "'time'"),
}


@pytest.mark.parametrize("fault", BAD_TABLES)
def test_a_bad_table_gets_one_message_from_every_fitter(fault):
    spoil, keywords, pattern = BAD_TABLES[fault]
    messages = {}
    for name, subject in SUBJECTS.items():
        if name.startswith("auto-") and subject.table is lives:
            continue
        if "hazard_formula" in keywords and isinstance(subject.fitter, phfit.AalenJohansenFitter):
            continue
        if subject.table is visits and fault in ("negative time", "time in a formula"):
            continue  # a visit's time may count from any origin, and is not its outcome
        found = said(replace(subject, keywords={}), spoil(subject.table(SEED, 60)), keywords)
        assert re.search(pattern, " ".join(found)), name
        assert found == messages.setdefault(subject.table, found), name
