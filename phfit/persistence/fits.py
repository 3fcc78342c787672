"""How a file holds a parametric fit: in natural parameters, never in an optimiser's coordinates."""

from collections.abc import Mapping

import numpy as np

from phfit._record import Record
from phfit._types import Array, Label
from phfit.additive.family import AdditiveFamily
from phfit.cure.family import CureFamily
from phfit.effects.choice import EFFECTS
from phfit.effects.family import EffectsFamily
from phfit.inference.covariance import Covariance, Stencil
from phfit.models.family import Baseline, CoreFamily, Family
from phfit.optimize.search import Control
from phfit.parametric.component import Component
from phfit.parametric.result import Derived, FitResult
from phfit.persistence import population as saved_units
from phfit.persistence.head import parameter_count, read_summary, summary_fields
from phfit.persistence.steps import read_reference, reference_fields
from phfit.results.result import Head
from phfit.terms.covariates import Covariates


def _component_fields(component: Component, covariance: Covariance) -> dict[str, object]:
    family = component.family
    return {
        "name": component.name,
        "weight": component.weight,
        "family": {"kind": family.core.kind} | family.core.specification(),
        "cure": family.has_cure,
        "effects": family.kind if isinstance(family, EffectsFamily | AdditiveFamily) else None,
        "additive": family.fields() if isinstance(family, AdditiveFamily) else None,
        "typical_time": family.typical_time if isinstance(family, EffectsFamily) else None,
        "parameters": [parameter.name for parameter in family.parameters(component.theta)],
        "estimates": component.values,
        "covariance_at": covariance.values,
        "covariance_factor": covariance.factor,
        "stencil": None if covariance.stencil is None else covariance.stencil._asdict(),
        "edges": covariance.edges,
        "refinement": component.refinement,
        "log_likelihood": component.log_likelihood,
        "n_parameters": component.n_parameters,
    }


def _read_family(
    record: Record,
    causes: tuple[Label, ...],
    covariates: Covariates | None,
    families: Mapping[str, type[CoreFamily]],
) -> Family:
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
    if record.text("effects") == AdditiveFamily.kind:
        return AdditiveFamily.read(record.record("additive"), family, covariates)
    effects = EFFECTS[record.text("effects", EFFECTS)]
    return effects(family, covariates, record.number("typical_time", 1e-300))


def _natural_values(record: Record, key: str, family: Family) -> Array:
    """Parameters that are a model of the family, as they are if its coordinates give them back."""
    names = record.texts("parameters")
    values = record.array(key, (len(names),))
    found = family.parameters(family.coordinates(values))
    record.require(tuple(each.name for each in found) == names, "parameters", "those of the family")
    again = np.array([each.value for each in found])
    record.require(np.allclose(again, values, rtol=1e-6, atol=1e-9), key, "valid parameters")
    return values


def _read_stencil(record: Record, family: Family, size: int) -> Stencil:
    plus = record.array("plus", (None, size))
    minus = record.array("minus", plus.shape)
    for key, side in (("plus", plus), ("minus", minus)):
        record.require(all(np.isfinite(family.coordinates(v)).all() for v in side), key, "valid")
    return Stencil(plus, minus, record.array("weights", (len(plus), None)))


def _read_component(record: Record, family: Family) -> tuple[Component, Covariance]:
    component = Component(
        family,
        _natural_values(record, "estimates", family),
        record.number("refinement", 1, 1024),
        record.number("log_likelihood"),
        parameter_count(record, "n_parameters"),
        record.number("weight", 1e-300, 1),
        record.text("name"),
    )
    factor = record.array("covariance_factor", (len(component.values), None))
    stencil = (
        _read_stencil(record.record("stencil"), family, len(factor))
        if record.has("stencil")
        else None
    )
    edges = record.array("edges", (None, 2, None)) if record.has("edges") else None
    values = _natural_values(record, "covariance_at", family)
    return component, Covariance(values, factor, stencil, edges)


def fields_of(result: FitResult, include_data: bool) -> dict[str, object]:
    """The content of a file, less its head."""
    control = result.control
    pairs = zip(result.components, result.covariances, strict=True)
    return saved_units.fields_of(result, include_data) | {
        "summary": summary_fields(result.summary),
        "components": [_component_fields(*pair) for pair in pairs],
        "search": {
            "n_starts": control.n_starts,
            "max_iter": control.max_iter,
            "tol": float(control.tol),
            "seed": str(control.seed),  # as text, since a double cannot hold it
        },
        "reference": reference_fields(result.reference),
    }


def read(content: Record, head: Head, families: Mapping[str, type[CoreFamily]]) -> FitResult:
    """The fit that `fields_of` wrote."""
    description, covariates = head.description, head.covariates
    parts = [
        _read_component(record, _read_family(record, description.causes, covariates, families))
        for record in content.records("components")
    ]
    total = sum(component.weight for component, _ in parts)
    content.require(abs(total - 1) < 1e-9, "components", "of weights that sum to 1")
    search = content.record("search")
    stored = Derived(
        read_summary(content.record("summary")),
        tuple(covariance for _, covariance in parts),
        read_reference(content.record("reference"), description.causes),
    )
    search.require(search.text("seed").isdecimal(), "seed", "digits")
    control = Control(
        search.integer("n_starts", 1) if search.has("n_starts") else None,
        search.integer("max_iter", 1),
        search.number("tol", 0),
        int(search.text("seed")),
    )
    assert head.statistics is not None
    components = tuple(part for part, _ in parts)
    result = FitResult(*head[:-1], head.statistics, components, control, stored)
    saved_units.restore(result, content)
    content.require(result.model.causes == description.causes, "components", "of the data's causes")
    return result
