"""How a file holds what came from the data: their description, keywords, formulas and rows."""

import numpy as np

from phfit._limits import MAX_CAUSES
from phfit._record import Record, tagged
from phfit._types import Array
from phfit.data.causes import NO_EVENT, UNKNOWN
from phfit.data.covariates import Covariates
from phfit.data.description import Description
from phfit.data.designs import Designs
from phfit.data.encoding import Encoding
from phfit.data.formulas import require_safe
from phfit.data.observations import Observations
from phfit.data.options import FLAG, KEYWORDS, ROUNDINGS, TEXT, DataOptions
from phfit.io.columns import SECONDS

_FORMULAS = ("time", "odds", "hazard")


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
    fields: dict[str, object] = {"shared_effects": covariates.shared}
    for name, encoding, root in zip(_FORMULAS, covariates.encodings, covariates.roots, strict=True):
        require_safe(encoding.formula)
        fields[name] = {
            "formula": encoding.formula,
            "variables": encoding.variables,
            "columns": encoding.names,
            "means": encoding.means,
            "covariance_root": root,
            "categories": {
                factor: tagged(levels) for factor, levels in encoding.categories.items()
            },
            "transforms": {call: tagged(state) for call, state in encoding.transform_state.items()},
            "legacy_exp10": encoding.legacy_exp10,
        }
    return fields


def _read_formula(record: Record) -> tuple[Encoding, Array]:
    require_safe(formula := record.text("formula"))
    names, levels, states = (
        record.texts("columns"),
        *map(record.record, ("categories", "transforms")),
    )
    root = record.array("covariance_root", (len(names), len(names)))
    is_triangular = not np.tril(root, -1).any() and (np.diag(root) > 0).all()
    record.require(is_triangular, "covariance_root", "upper triangular, with a positive diagonal")
    transforms = {call: states.value(call) for call in states.names()}
    record.require(all(isinstance(s, dict) for s in transforms.values()), "transforms", "pairs")
    encoding = Encoding(
        formula,
        record.texts("variables"),
        names,
        record.array("means", (len(names),)),
        {factor: list(levels.labels(factor)) for factor in levels.names()},
        transforms,
        record.flag("legacy_exp10"),
    )
    return encoding, root


def read_covariates(record: Record) -> Covariates:
    (time, cause, hazard), roots = zip(
        *(_read_formula(record.record(n)) for n in _FORMULAS), strict=True
    )
    return Covariates(time, cause, hazard, record.flag("shared_effects"), roots)


def design_fields(designs: Designs) -> dict[str, object]:
    return {
        f"{name}_design": matrix if matrix.size else None
        for name, matrix in zip(_FORMULAS, designs.matrices, strict=True)
    }


def read_designs(record: Record, count: int, covariates: Covariates | None) -> Designs:
    widths = [0, 0, 0] if covariates is None else [len(each.names) for each in covariates.encodings]
    return Designs(
        *(
            record.array(f"{name}_design", (count, width)) if width else np.zeros((count, 0))
            for name, width in zip(_FORMULAS, widths, strict=True)
        )
    )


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
    )
