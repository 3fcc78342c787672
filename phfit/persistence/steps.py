"""How a file holds nonparametric curves: an Aalen-Johansen fit, or a parametric fit's reference."""

import numpy as np
import pandas as pd

from phfit._record import Record
from phfit._types import Array, Label
from phfit.models.steps import Steps
from phfit.nonparametric.estimate import StepEstimate
from phfit.nonparametric.result import StepsResult
from phfit.nonparametric.step_influence import Variances
from phfit.numerics.aalen_johansen import Estimate
from phfit.persistence.data import (
    read_rows,
    row_fields,
)
from phfit.persistence.stay_steps import grouping_fields, read_groupings
from phfit.results.result import Head

_ONE = 1 + 1e-9


def _times(record: Record) -> Array:
    times = record.array("times", (None,), 0)
    record.require(len(times) > 0 and (np.diff(times) > 0).all(), "times", "rising, and not empty")
    return times


def _optional(record: Record, key: str, shape: tuple[int | None, ...]) -> Array | None:
    return record.array(key, shape, 0) if record.has(key) else None


def _area_fields(variances: Variances) -> dict[str, object]:
    return {"area_variance": variances.area, "area_covariance": variances.cross}


def _read_variances(record: Record, errors: Array) -> Variances:
    area = record.array("area_variance", errors.shape, 0)
    return Variances(errors**2, area, record.array("area_covariance", errors.shape))


def fields_of(fit: StepsResult, include_data: bool) -> dict[str, object]:
    result = fit.steps
    found = result.estimate
    estimate = {
        "times": found.times,
        "at_risk": found.at_risk,
        "events": found.events,
        "survival": found.survival,
        "incidence": found.incidence,
        "survival_se": result.survival_errors,
        "incidence_se": result.errors,
        "censoring_times": result.censored,
        "robust": None if result.robust is None else _area_fields(result.robust),
    }
    if not include_data or result.data is None:
        return {"estimate": estimate, "rows": None}
    rows = row_fields(result.data) | {"groupings": grouping_fields(fit.groupings)}
    return {"estimate": estimate, "rows": rows}


def read(content: Record, head: Head, families: object) -> StepsResult:
    description, record = head.description, content.record("estimate")
    times = _times(record)
    by_time, by_cause = (len(times),), (len(times), len(description.causes))
    estimate = Estimate(
        times,
        record.array("at_risk", by_time, 0),
        record.array("events", by_cause, 0),
        record.array("survival", by_time, 0, _ONE),
        record.array("incidence", by_cause, 0, _ONE),
    )
    errors = record.array("incidence_se", by_cause, 0), record.array("survival_se", by_time, 0)
    robust = None
    if "robust" in record.names() and record.has("robust"):
        robust = _read_variances(record.record("robust"), np.column_stack(errors))
    censored = _optional(record, "censoring_times", (None,))
    data, groupings = None, pd.DataFrame()
    if content.has("rows"):
        data = read_rows(rows := content.record("rows"), description, None)
        groupings = read_groupings(rows, len(data))
    steps = StepEstimate(description, estimate, *errors, censored, robust, data)
    return StepsResult(*head, steps, groupings)


def reference_fields(steps: Steps) -> dict[str, object]:
    return {
        "name": steps.name,
        "times": steps.times,
        "incidence": steps.incidence,
        "given_survival_to": steps.since,
        "holds_between_times": steps.exact,
        "lower": steps.lower,
        "upper": steps.upper,
        "risk_times": steps.risk_times,
        "at_risk": steps.at_risk,
        "censoring_times": steps.censored,
        "warnings": steps.warnings,
    }


def read_reference(record: Record, causes: tuple[Label, ...]) -> Steps:
    times, marks = _times(record), _optional(record, "risk_times", (None,))
    shape = (len(times), len(causes))
    return Steps(
        record.text("name"),
        causes,
        times,
        record.array("incidence", shape, 0, _ONE),
        record.number("given_survival_to", 0),
        record.flag("holds_between_times"),
        _optional(record, "lower", shape),
        _optional(record, "upper", shape),
        None if marks is None else record.array("at_risk", marks.shape, 0),
        marks,
        _optional(record, "censoring_times", (None,)),
        record.texts("warnings"),
    )
