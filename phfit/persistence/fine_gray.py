"""How a file holds a Fine-Gray fit."""

import numpy as np

from phfit._record import Record
from phfit.fine_gray.model import Estimate
from phfit.fine_gray.result import FineGrayResult
from phfit.fine_gray.separation import Separation
from phfit.persistence import population
from phfit.persistence.head import read_summary, summary_fields
from phfit.persistence.steps import read_reference, reference_fields
from phfit.results.result import Head


def fields_of(result: FineGrayResult, include_data: bool) -> dict[str, object]:
    return {
        "cause_position": result.position,
        "estimate": result.estimate._asdict(),
        "summary": summary_fields(result.summary),
        "separation": None if result.separation is None else result.separation._asdict(),
        "reference": reference_fields(result.reference),
    } | population.fields_of(result, include_data)


def _read_estimate(record: Record, width: int) -> Estimate:
    times = record.array("times", (None,), 0)
    baseline, clock = (record.array(key, times.shape, 0) for key in ("baseline", "clock"))
    knots = record.integers("knots", (None,), 0, len(times) - 1)
    for key, values in {
        "times": times,
        "baseline": baseline,
        "clock": clock,
        "knots": knots,
    }.items():
        record.require(
            len(values) > 0 and (np.diff(values) >= 0).all(), key, "rising, and not empty"
        )
    record.require(knots[-1] == len(times) - 1, "knots", "ended by the last time")
    coefficients, centre = (record.array(key, (width,)) for key in ("coefficients", "centre"))
    factor = record.array("factor", (width + len(knots),) * 2)
    return Estimate(coefficients, centre, times, baseline, knots, factor, clock)


def read(content: Record, head: Head, families: object) -> FineGrayResult:
    causes, width = head.description.causes, head.covariates.width if head.covariates else 0
    position, separation = content.integer("cause_position", 0, len(causes) - 1), None
    if content.has("separation"):
        record = content.record("separation")
        separation = Separation(*(record.array(key, (None, width)) for key in Separation._fields))
    result = FineGrayResult(
        *head,
        position,
        _read_estimate(content.record("estimate"), width),
        read_summary(content.record("summary")),
        separation,
        read_reference(content.record("reference"), (causes[position],)),
    )
    population.restore(result, content)
    return result
