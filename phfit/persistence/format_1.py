"""The frozen reader of format 1, which it rewrites as format 2.

Format 1 held the optimiser's vector theta, and a covariance in its coordinates. This module keeps
its own copy of what theta meant, and imports nothing that could change it. Never update it to
follow the families.
"""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np

from phfit._record import Json, tagged, to_json
from phfit._types import Array

Old = Any  # a decoded value of format 1. Format 2's reader checks all that comes of it.

_LEAST_SHARPNESS = 0.05
_STEP = 1e-4  # of the central differences behind its bands
_POWERS = {"weibull": 1, "lognormal": -1, "gamma": 2, "exponential": 0, "discrete_weibull": 1}
_DTYPES = {"f": np.float64, "i": np.int64, "b": np.bool_}
_KEYWORD_DEFAULTS = {"duration_col": "time", "event_col": "cause", "time_unit": "days"}


def _decoded(data: Json) -> Old:
    """Tagged values as themselves, and records as dicts that keep their ``type``."""
    if isinstance(data, list):
        return [_decoded(item) for item in data]
    if not isinstance(data, dict):
        return data
    fields = {name: _decoded(item) for name, item in data.items()}
    match fields["type"]:
        case "float":
            return float(fields["value"])
        case "array":
            return np.array(fields["values"], _DTYPES[fields["kind"]]).reshape(fields["shape"])
        case "tuple":
            return tuple(fields["items"])
        case "dict":
            return dict(fields["items"])
        case "timedelta":
            return datetime.timedelta(seconds=fields["seconds"])
    return fields


Natural = Callable[[Array], Array]
"""From theta, the natural parameters in the order of the summary."""


def _coxian(family: Old) -> tuple[dict[str, object], Natural]:
    """Theta is the log rates, then roots whose normalised squares are the probabilities."""
    m = family["order"]

    def natural(theta: Array) -> Array:
        return np.append(np.exp(theta[:m]), theta[m:] ** 2 / np.sum(theta[m:] ** 2))

    return {
        "kind": "coxian",
        "n_phases": m,
        "log_rate_range": [family["low"], family["high"]],
    }, natural


def _semi_markov(family: Old) -> tuple[dict[str, object], Natural]:
    """Theta is roots of the free probabilities, log scales, and angles for the log sharpnesses."""
    structure = family["structure"]
    states, initial = structure["states"], structure["initial"]
    source, target = np.array(structure["edges"]).T
    labels = (*states, *structure["causes"])
    edges = [f"{labels[i]}->{labels[k]}" for i, k in structure["edges"]]
    laws = states if structure["by_state"] else edges
    first_edge = (
        np.unique(source, return_index=True)[1] if structure["by_state"] else range(len(edges))
    )
    powers = np.array([_POWERS[structure["sojourns"][e]] for e in first_edge])
    groups = {"initial": states, "probability": edges, "scale": laws, "shape": laws}
    names = [f"{group}[{item}]" for group, items in groups.items() for item in items]
    group = np.append(np.zeros(len(states), int), source + 1)
    scales, shapes = len(group), len(group) + len(laws)  # where each begins

    known = np.full(len(names), np.nan)  # natural values, NaN where free
    known[: len(states)] = [np.nan if p is None else p for p in initial]
    known[shapes:][powers == 0] = 1
    for name, value in family["fixed"]:
        known[names.index(name)] = value
    for g in np.unique(group):
        loose, rest = (
            (group == g) & np.isnan(known[:scales]),
            1 - np.nansum(known[:scales][group == g]),
        )
        if loose.sum() == 1 or rest < 1e-12:
            known[:scales][loose] = max(rest, 0)
    free = np.flatnonzero(np.isnan(known))
    roots, angles = free < scales, free >= shapes
    own_group, law = group[free[roots]], free[angles] - shapes
    room = 1 - np.bincount(group, np.nan_to_num(known[:scales]))[own_group]
    low, high = np.log(_LEAST_SHARPNESS), np.log(family["ceilings"])[law]
    shown = np.append(np.ones(shapes, bool), powers != 0)
    shown[: len(states)] = not (known[: len(states)] == 1).any() or initial.count(None) > 1

    def natural(theta: Array) -> Array:
        own, flat, squares = np.exp(theta), known.copy(), theta[roots] ** 2
        own[roots] = room * squares / np.bincount(own_group, squares)[own_group]
        log_sharpness = (high + low) / 2 + (high - low) / 2 * np.sin(theta[angles])
        own[angles] = np.exp(log_sharpness * powers[law])
        flat[free] = own
        return flat[shown]

    specification = {
        "kind": "semi_markov",
        "states": tagged(list(states)),
        "source": source + 1,
        "target": target + 1,
        "sojourn": structure["sojourns"],
        "sojourn_by": "state" if structure["by_state"] else "transition",
        "initial": [np.nan if p is None else p for p in initial],
        "fixed": {name: float(value) for name, value in family["fixed"]},
        "min_sharpness": _LEAST_SHARPNESS,
        "max_sharpness": family["ceilings"],
        "time_range": [family["shortest"], family["longest"]],
    }
    return specification, natural


def _family(family: Old, n_causes: int) -> tuple[dict[str, object], Natural]:
    """With covariates, theta ends with the whitened effects on time and then on the odds."""
    if family["type"] != "regression_family":
        return {"coxian_family": _coxian, "semi_markov_family": _semi_markov}[family["type"]](
            family
        )
    specification, of_baseline = _family(family["baseline"], n_causes)
    time, odds = family["time_whitening"], family["cause_whitening"]
    time_shape = (len(time), 1 if family["covariates"]["shared"] else n_causes)
    n_time, n_odds = time_shape[0] * time_shape[1], len(odds) * (n_causes - 1)

    def natural(theta: Array) -> Array:
        own, on_time, on_odds = np.split(theta, [len(theta) - n_time - n_odds, len(theta) - n_odds])
        effects = (
            time @ on_time.reshape(time_shape),
            odds @ on_odds.reshape(len(odds), n_causes - 1),
        )
        return np.concatenate([*(block.T.ravel() for block in effects), of_baseline(own)])

    return specification, natural


def _component(result: Old, derived: Old) -> dict[str, object]:
    optimum, outcome = result["optimum"], result["outcome"]
    specification, natural = _family(optimum["family"], len(outcome["description"]["causes"]))
    inside, factor = derived["spread"]
    plus, minus = (
        np.reshape(
            [natural(inside + d) for d in step * np.eye(len(inside))],
            (len(inside), len(natural(inside))),
        )
        for step in (_STEP, -_STEP)
    )
    weights = factor / (2 * _STEP)
    has_effects = result["covariates"] is not None
    return {
        "name": "",
        "weight": 1.0,
        "family": specification,
        "cure": False,
        "effects": "time_and_odds" if has_effects else None,
        "typical_time": outcome["description"]["last_time"] if has_effects else None,
        "parameters": derived["summary"]["index"],
        "estimates": natural(optimum["theta"]),
        "covariance_at": natural(inside),
        "covariance_factor": (plus - minus).T @ weights,
        "stencil": {"plus": plus, "minus": minus, "weights": weights},
        "refinement": optimum["fineness"],
        "log_likelihood": outcome["log_likelihood"],
        "n_parameters": outcome["n_parameters"],
    }


def _description(old: Old) -> dict[str, object]:
    same = ("n_rows", "n_censored", "n_intervals", "n_delayed", "first_entry", "last_time")
    return {name: old[name] for name in (*same, "resolution", "time_unit")} | {
        "causes": tagged(list(old["causes"])),
        "n_events": old["events"],
        "n_unknown_cause": old["n_unknown"],
        "censoring_labels": tagged(list(old["censoring_labels"])),
        "rounding": "up",
    }


def _formula(encoding: Old, whitening: Array) -> dict[str, object]:
    return {
        "formula": encoding["formula"],
        "variables": encoding["variables"],
        "columns": encoding["names"],
        "means": encoding["means"],
        "covariance_root": np.triu(np.linalg.inv(whitening)),
        "categories": {name: tagged(levels) for name, levels in encoding["categories"].items()},
        "transforms": {name: tagged(state) for name, state in encoding["transform_state"].items()},
        "legacy_exp10": True,
    }


def _covariates(old: Old, family: Old) -> dict[str, object]:
    none = {"formula": "1", "variables": [], "names": [], "means": []}
    return {
        "shared_effects": old["shared"],
        "time": _formula(old["time"], family["time_whitening"]),
        "odds": _formula(old["cause"], family["cause_whitening"]),
        "hazard": _formula(none | {"categories": {}, "transform_state": {}}, np.zeros((0, 0))),
    }


def _head(outcome: Old, summary: Old, covariates: Old) -> dict[str, object]:
    keywords = {
        name: tagged(value)
        for name, value in outcome["layout"].items()
        if name != "type" and value != _KEYWORD_DEFAULTS.get(name)
    }
    if covariates is not None:
        formulas = {"formula": covariates["time"], "cause_formula": covariates["cause"]}
        keywords |= {name: each["formula"] for name, each in formulas.items() if each["names"]}
        keywords |= {"shared_effects": True} if covariates["shared"] else {}
    same = ("log_likelihood", "n_parameters", "converged", "history", "n_starts")
    return {
        "title": outcome["title"],
        "data": _description(outcome["description"]),
        "keywords": keywords,
        "statistics": {name: outcome[name] for name in same}
        | {"n_starts_at_best": outcome["n_at_best"]},
        "summary": {"parameter": summary["index"]} | summary["columns"],
        "warnings": outcome["warnings"],
        "notes": [],
    }


def _rows(old: Old) -> dict[str, object]:
    return {
        name: old[name] for name in ("time", "weight", "entry", "lower", "notes", "time_design")
    } | {
        "cause": old["cause"] + 1,
        "odds_design": old["cause_design"],
        "unit": None,
        "cluster": None,
        "robust": False,
    }


def _fit(result: Old, derived: Old) -> dict[str, object]:
    covariates, control, steps = result["covariates"], result["control"], derived["reference"]
    (time_design, odds_design), weight = derived["population"]
    same = ("name", "times", "incidence", "lower", "upper", "risk_times", "at_risk")
    return _head(result["outcome"], derived["summary"], covariates) | {
        "kind": "fit",
        "covariates": None
        if covariates is None
        else _covariates(covariates, result["optimum"]["family"]),
        "components": [_component(result, derived)],
        "search": {name: control[name] for name in ("n_starts", "max_iter", "tol")}
        | {"seed": str(control["seed"])},
        "reference": {name: steps[name] for name in same}
        | {
            "given_survival_to": steps["since"],
            "holds_between_times": steps["exact"],
            "censoring_times": None,
            "warnings": [],
        },
        "population": {
            "weight": [1.0] if weight is None else weight,
            "time_design": time_design,
            "odds_design": odds_design,
        },
        "rows": None if result["data"] is None else _rows(result["data"]),
    }


def _paths(result: Old) -> dict[str, object]:
    model = result["outcome"]["model"]
    transitions = [
        {
            "source": tagged(source),
            "target": tagged(target),
            "probability": probability,
            "sojourn": law.get("name", law["type"]),
            "shape": law["shape"],
            "scale": law["scale"],
        }
        for (source, target), (probability, law) in model["transitions"].items()
    ]
    process = {
        "states": tagged(list(model["initial"])),
        "initial": list(model["initial"].values()),
        "causes": tagged(list(model["causes"])),
        "transitions": transitions,
    }
    return _head(result["outcome"], result["summary"], None) | {"kind": "paths", "process": process}


def _aalen_johansen(result: Old) -> dict[str, object]:
    same = ("times", "at_risk", "events", "survival", "incidence")
    estimate = {name: result["estimate"][name] for name in same} | {
        "incidence_se": result["errors"],
        "survival_se": result["survival_errors"],
        "censoring_times": None,
    }
    return {
        "kind": "aalen_johansen",
        "data": _description(result["description"]),
        "estimate": estimate,
    }


def upgraded(content: Old) -> Json:
    """The content of a format 1 file, as format 2 has it."""
    result = _decoded(content["result"])
    if result["type"] == "fit":
        fields = _fit(result, {name: _decoded(item) for name, item in content["derived"].items()})
    else:
        fields = {"paths_fit": _paths, "steps_fit": _aalen_johansen}[result["type"]](result)
    settings = {name: tagged(_decoded(value)) for name, value in content["settings"].items()}
    return to_json({"fitter": content["fitter"], "settings": settings} | fields)
