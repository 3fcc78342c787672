"""How a file holds what came from the data: their description, keywords, formulas and rows."""

import numpy as np

from phfit._limits import MAX_CAUSES
from phfit._record import Record, tagged
from phfit._types import Array
from phfit.data.causes import NO_EVENT, UNKNOWN
from phfit.data.description import Description
from phfit.data.designs import no_covariates
from phfit.data.observations import Observations
from phfit.data.options import FLAG, KEYWORDS, ROUNDINGS, TEXT, DataOptions
from phfit.io.columns import SECONDS
from phfit.terms.base import ROLES, Term
from phfit.terms.covariates import Covariates
from phfit.terms.groups import RandomEffect, Strata
from phfit.terms.linear import Linear
from phfit.terms.raw import RawColumn
from phfit.terms.special import Offset, Smooth, Varying

_TERMS: dict[str, type[Term]] = {
    term.kind: term for term in (Smooth, Varying, Offset, Strata, RandomEffect, RawColumn)
}


def description_fields(description: Description) -> dict[str, object]:
    return {
        "n_rows": description.n_rows,
        "causes": tagged(list(description.causes)),
        "n_events": description.events,
        "n_unknown_cause": description.n_unknown,
        "n_censored": description.n_censored,
        "n_intervals": description.n_intervals,
        "n_delayed": description.n_delayed,
        "censoring_labels": tagged(list(description.censoring_labels)),
        "first_entry": description.first_entry,
        "last_time": description.last_time,
        "resolution": description.resolution,
        "rounding": description.rounding,
        "time_unit": description.time_unit,
        "survey_scale": description.survey_scale,
    }


def read_description(record: Record) -> Description:
    causes = record.labels("causes")
    record.require(0 < len(causes) <= MAX_CAUSES, "causes", f"1 to {MAX_CAUSES} labels")
    events = record.array("n_events", (len(causes),), 0)
    record.require(events.any(), "n_events", "above 0 for some cause")
    return Description(
        n_rows=record.integer("n_rows", 1),
        causes=causes,
        events=tuple(events.tolist()),
        n_unknown=record.number("n_unknown_cause", 0),
        n_censored=record.number("n_censored", 0),
        n_intervals=record.number("n_intervals", 0),
        n_delayed=record.number("n_delayed", 0),
        censoring_labels=record.labels("censoring_labels"),
        first_entry=record.number("first_entry", 0),
        last_time=record.number("last_time", 1e-300),
        resolution=record.number("resolution", 1e-300) if record.has("resolution") else None,
        rounding=record.text("rounding", ROUNDINGS),
        time_unit=record.text("time_unit", SECONDS) if record.has("time_unit") else None,
        survey_scale=record.number("survey_scale", 1e-300) if record.has("survey_scale") else None,
    )


def keyword_fields(options: DataOptions) -> dict[str, object]:
    return {name: tagged(value) for name, value in options.given().items()}


def read_keywords(record: Record) -> DataOptions:
    given = {name: record.value(name) for name in record.names()}
    options = DataOptions().changed(given)
    for name, value in given.items():
        kinds = {TEXT: str, FLAG: int}.get(KEYWORDS[name].kind, object)
        record.require(isinstance(value, kinds), name, f"of the type {KEYWORDS[name].kind}")
    return options


def covariate_fields(covariates: Covariates) -> dict[str, object]:
    """The plain columns of each formula under what they act on, and then the other terms."""
    plain = {x.acts_on: x.fields() for x in covariates.terms if isinstance(x, Linear)}
    terms = [{"kind": term.kind} | term.fields() for term in covariates.penalised]
    return dict.fromkeys(ROLES) | plain | {"terms": terms, "shared_effects": covariates.shared}


def read_covariates(record: Record) -> Covariates:
    plain = (Linear.read(record.record(role)) for role in ROLES if record.has(role))
    terms = (_TERMS[each.text("kind", _TERMS)].read(each) for each in record.records("terms"))
    return Covariates((*plain, *terms), record.flag("shared_effects"))


def design_fields(designs: Array) -> dict[str, object]:
    return {"design": designs if designs.size else None}


def read_designs(record: Record, count: int, covariates: Covariates | None) -> Array:
    if covariates is None:
        return no_covariates(count)
    return record.array("design", (count, covariates.width))


def row_fields(data: Observations) -> dict[str, object]:
    """The rows. A cause is its position from 1, 0 if censored, and -1 if unknown."""
    return {
        "time": data.time,
        "cause": data.cause - NO_EVENT,
        "weight": data.weight,
        "entry": data.entry,
        "lower": data.lower,
        "unit": data.unit,
        "cluster": data.cluster,
        "robust": data.robust,
        "notes": data.notes,
    } | design_fields(data.designs)


def read_rows(
    record: Record, description: Description, covariates: Covariates | None
) -> Observations:
    shape = (description.n_rows,)
    time = record.array("time", shape, 0)
    entry, lower = (
        record.array(key, shape, 0) if record.has(key) else None for key in ("entry", "lower")
    )
    for key, bound in (("entry", entry), ("lower", lower)):
        record.require(bound is None or (bound <= time).all(), key, "at most the time")
    unit, cluster = (
        record.integers(key, shape, 0, len(time)) if record.has(key) else None
        for key in ("unit", "cluster")
    )
    cause = record.integers("cause", shape, UNKNOWN - NO_EVENT, len(description.causes)) + NO_EVENT
    return Observations(
        time,
        cause.astype(np.int16),
        record.array("weight", shape, 1e-300),
        description.causes,
        entry,
        lower,
        description.resolution,
        description.rounding,
        None if covariates is None else read_designs(record, len(time), covariates),
        unit,
        cluster,
        record.flag("robust"),
        description.censoring_labels,
        description.time_unit,
        record.texts("notes"),
        description.survey_scale,
    )
