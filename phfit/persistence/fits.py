"""How a file holds a parametric fit: in natural parameters, never in an optimiser's coordinates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from phfit._record import Record, tagged
from phfit._types import Array, Label
from phfit.cure.family import CureFamily
from phfit.effects.choice import EFFECTS
from phfit.effects.family import EffectsFamily
from phfit.inference.covariance import Covariance, Stencil
from phfit.models.family import Baseline, CoreFamily, Searchable
from phfit.models.sojourns import SOJOURNS, name_shape_and_scale
from phfit.optimize.search import Control
from phfit.parametric.component import Component
from phfit.parametric.result import SAVED_UNITS, Derived, FitResult, PathsResult, Result, Statistics
from phfit.persistence import data as saved_data
from phfit.persistence import population as saved_units
from phfit.persistence.steps import read_reference, reference_fields
from phfit.semi_markov.discrete import DiscreteSemiMarkov
from phfit.semi_markov.model import SemiMarkov
from phfit.terms.covariates import Covariates

FIT, PATHS = "fit", "paths"
_ALWAYS, _OF_EFFECTS = (
    ("estimate", "se", "lower", "upper"),
    ("ratio", "ratio_lower", "ratio_upper", "p"),
)


def _count(record: Record, key: str) -> float:
    """A number of parameters, which stays a whole number unless it is an effective one."""
    value = record.number(key, 0)
    return int(value) if isinstance(record.value(key), int) else value


def _component_fields(component: Component, covariance: Covariance) -> dict[str, object]:
    family = component.family
    return {
        "name": component.name,
        "weight": component.weight,
        "family": {"kind": family.core.kind} | family.core.specification(),
        "cure": family.has_cure,
        "effects": family.kind if isinstance(family, EffectsFamily) else None,
        "typical_time": family.typical_time if isinstance(family, EffectsFamily) else None,
        "parameters": [parameter.name for parameter in family.parameters(component.theta)],
        "estimates": component.values,
        "covariance_at": covariance.values,
        "covariance_factor": covariance.factor,
        "stencil": None if covariance.stencil is None else covariance.stencil._asdict(),
        "refinement": component.refinement,
        "log_likelihood": component.log_likelihood,
        "n_parameters": component.n_parameters,
    }


def _read_family(
    record: Record,
    causes: tuple[Label, ...],
    covariates: Covariates | None,
    families: Mapping[str, type[CoreFamily]],
) -> Searchable:
    specification = record.record("family")
    family: Baseline = families[specification.text("kind", families)].from_specification(
        causes, specification
    )
    if record.flag("cure"):
        family = CureFamily(family)
    record.require(
        record.has("effects") == (covariates is not None), "effects", "as the covariates"
    )
    if covariates is None:
        return family
    effects = EFFECTS[record.text("effects", EFFECTS)]
    return effects(family, covariates, record.number("typical_time", 1e-300))


def _natural_values(record: Record, key: str, family: Searchable) -> Array:
    """Parameters that are a model of the family, as they are if its coordinates give them back."""
    names = record.texts("parameters")
    values = record.array(key, (len(names),))
    found = family.parameters(family.coordinates(values))
    record.require(tuple(each.name for each in found) == names, "parameters", "those of the family")
    again = np.array([each.value for each in found])
    record.require(np.allclose(again, values, rtol=1e-6, atol=1e-9), key, "valid parameters")
    return values


def _read_stencil(record: Record, family: Searchable, size: int) -> Stencil:
    plus = record.array("plus", (None, size))
    minus = record.array("minus", plus.shape)
    for key, side in (("plus", plus), ("minus", minus)):
        record.require(all(np.isfinite(family.coordinates(v)).all() for v in side), key, "valid")
    return Stencil(plus, minus, record.array("weights", (len(plus), None)))


def _read_component(record: Record, family: Searchable) -> tuple[Component, Covariance]:
    component = Component(
        family,
        _natural_values(record, "estimates", family),
        record.number("refinement", 1, 1024),
        record.number("log_likelihood"),
        _count(record, "n_parameters"),
        record.number("weight", 1e-300, 1),
        record.text("name"),
    )
    factor = record.array("covariance_factor", (len(component.values), None))
    stencil = (
        _read_stencil(record.record("stencil"), family, len(factor))
        if record.has("stencil")
        else None
    )
    return component, Covariance(_natural_values(record, "covariance_at", family), factor, stencil)


def _read_summary(record: Record, with_effects: bool) -> pd.DataFrame:
    names = record.texts("parameter")
    numbers = (*_ALWAYS, *_OF_EFFECTS) if with_effects else _ALWAYS
    columns: dict[str, object] = {
        key: record.array(key, (len(names),), finite=False) for key in numbers
    }
    columns["status"] = np.array(record.texts("status", len(names)), dtype=object)
    return pd.DataFrame(columns, pd.Index(list(names), name="parameter"))


def _process_fields(model: SemiMarkov) -> dict[str, object]:
    transitions = [
        {"source": tagged(source), "target": tagged(target), "probability": probability}
        | dict(zip(("sojourn", "shape", "scale"), name_shape_and_scale(law), strict=True))
        for (source, target), (probability, law) in model.transitions.items()
    ]
    return {
        "states": tagged(list(model.initial)),
        "initial": list(model.initial.values()),
        "causes": tagged(list(model.causes)),
        "transitions": transitions,
    }


def _read_process(record: Record) -> SemiMarkov:
    states, edges = record.labels("states"), record.records("transitions")
    transitions = {
        (edge.value("source"), edge.value("target")): (
            edge.number("probability", 0, 1),
            SOJOURNS[edge.text("sojourn", SOJOURNS)].law(
                edge.number("shape", 1e-300), edge.number("scale", 1e-300)
            ),
        )
        for edge in edges
    }
    is_discrete = any(edge.text("sojourn") == "discrete_weibull" for edge in edges)
    initial = dict(zip(states, record.array("initial", (len(states),)).tolist(), strict=True))
    kind = DiscreteSemiMarkov if is_discrete else SemiMarkov
    return kind(initial, transitions, record.labels("causes"))


def fields_of(result: Result, include_data: bool) -> dict[str, object]:
    """The content of a file, less the fitter's name and settings."""
    figures, table = result.statistics, result.summary
    fields: dict[str, object] = {
        "kind": FIT if isinstance(result, FitResult) else PATHS,
        "title": result.title,
        "data": saved_data.description_fields(result.description),
        "keywords": saved_data.keyword_fields(result.options),
        "statistics": {
            "log_likelihood": figures.log_likelihood,
            "n_parameters": figures.n_parameters,
            "converged": figures.converged,
            "history": figures.history,
            "n_starts": figures.n_starts,
            "n_starts_at_best": figures.n_at_best,
        },
        "summary": {"parameter": list(table.index)} | table.to_dict("list"),
        "warnings": result.warnings,
        "notes": result.notes,
    }
    if not isinstance(result, FitResult):
        assert isinstance(result.model, SemiMarkov)
        return fields | {"process": _process_fields(result.model)}
    (designs, weights), control, covariates = (
        result.population(SAVED_UNITS),
        result.control,
        result.covariates,
    )
    pairs = zip(result.components, result.covariances, strict=True)
    return fields | {
        "covariates": None if covariates is None else saved_data.covariate_fields(covariates),
        "components": [_component_fields(*pair) for pair in pairs],
        "search": {
            "n_starts": control.n_starts,
            "max_iter": control.max_iter,
            "tol": float(control.tol),
            "seed": str(control.seed),  # as text, since a double cannot hold it
        },
        "reference": reference_fields(result.reference),
        "population": {"weight": weights} | saved_data.design_fields(designs),
        "units": saved_units.fields_of(result.units),
        "rows": saved_data.row_fields(result.rows()) if include_data else None,
    }


def read(content: Record, families: Mapping[str, type[CoreFamily]]) -> Result:
    """The fit that `fields_of` wrote."""
    description, figures = (
        saved_data.read_description(content.record("data")),
        content.record("statistics"),
    )
    head = (
        content.text("title"),
        Statistics(
            figures.number("log_likelihood"),
            _count(figures, "n_parameters"),
            figures.flag("converged"),
            figures.array("history", finite=False),
            figures.integer("n_starts"),
            figures.integer("n_starts_at_best"),
        ),
        description,
        saved_data.read_keywords(content.record("keywords")),
        list(content.texts("warnings")),
        list(content.texts("notes")),
    )
    if content.text("kind") == PATHS:
        table = _read_summary(content.record("summary"), False)
        return PathsResult(*head, _read_process(content.record("process")), table)
    covariates = data = None
    if content.has("covariates"):
        covariates = saved_data.read_covariates(content.record("covariates"))
    if content.has("rows"):
        data = saved_data.read_rows(content.record("rows"), description, covariates)
    parts = [
        _read_component(record, _read_family(record, description.causes, covariates, families))
        for record in content.records("components")
    ]
    total = sum(component.weight for component, _ in parts)
    content.require(abs(total - 1) < 1e-9, "components", "of weights that sum to 1")
    search, population = content.record("search"), content.record("population")
    weights = population.array("weight", (None,), 1e-300)
    population.require(len(weights) > 0, "weight", "not empty")
    stored = Derived(
        _read_summary(content.record("summary"), covariates is not None),
        tuple(covariance for _, covariance in parts),
        read_reference(content.record("reference"), description.causes),
        (saved_data.read_designs(population, len(weights), covariates), weights),
        None if covariates is None else saved_units.read(content, "units", covariates.variables),
    )
    search.require(search.text("seed").isdecimal(), "seed", "digits")
    control = Control(
        search.integer("n_starts", 1) if search.has("n_starts") else None,
        search.integer("max_iter", 1),
        search.number("tol", 0),
        int(search.text("seed")),
    )
    result = FitResult(*head, tuple(part for part, _ in parts), control, covariates, data, stored)
    content.require(result.model.causes == description.causes, "components", "of the data's causes")
    return result
