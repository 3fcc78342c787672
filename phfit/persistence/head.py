"""What every saved fit holds in the same way, and its table of parameters."""

import numpy as np
import pandas as pd

from phfit._record import Record
from phfit.persistence import data as saved_data
from phfit.results.result import Head, Result, Statistics

_ALWAYS = ("estimate", "se", "lower", "upper")


def parameter_count(record: Record, key: str) -> float:
    """A number of parameters, which stays a whole number unless it is an effective one."""
    value = record.number(key, 0)
    return int(value) if isinstance(record.value(key), int) else value


def summary_fields(table: pd.DataFrame) -> dict[str, object]:
    """A table of parameters."""
    return {"parameter": list(table.index)} | table.to_dict("list")


def read_summary(record: Record) -> pd.DataFrame:
    """What `summary_fields` wrote."""
    names = record.texts("parameter")
    # A JSON object has no order of its own.
    further = ("ratio", "ratio_lower", "ratio_upper", "edf", "statistic", "p")
    columns: dict[str, object] = {
        key: record.array(key, (len(names),), finite=False)
        for key in (*_ALWAYS, *(key for key in further if key in record.names()))
    }
    columns["status"] = np.array(record.texts("status", len(names)), dtype=object)
    return pd.DataFrame(columns, pd.Index(list(names), name="parameter"))


def _statistics_fields(figures: Statistics) -> dict[str, object]:
    fields = figures._asdict()
    fields["n_starts_at_best"] = fields.pop("n_at_best")
    return fields


def _read_statistics(record: Record) -> Statistics:
    return Statistics(
        record.number("log_likelihood"),
        parameter_count(record, "n_parameters"),
        record.flag("converged"),
        record.array("history", finite=False),
        record.integer("n_starts"),
        record.integer("n_starts_at_best"),
    )


def fields_of(result: Result) -> dict[str, object]:
    """The fields of a result's `Head`."""
    covariates, figures = result.covariates, result.statistics
    return {
        "kind": result.kind,
        "title": result.title,
        "data": saved_data.description_fields(result.description),
        "keywords": saved_data.keyword_fields(result.options),
        "warnings": result.warnings,
        "notes": result.notes,
        "covariates": None if covariates is None else saved_data.covariate_fields(covariates),
        "statistics": None if figures is None else _statistics_fields(figures),
    }


def read(content: Record) -> Head:
    """What `fields_of` wrote."""
    has, record = content.has, content.record
    return Head(
        content.text("title"),
        saved_data.read_description(record("data")),
        saved_data.read_keywords(record("keywords")),
        list(content.texts("warnings")),
        list(content.texts("notes")),
        saved_data.read_covariates(record("covariates")) if has("covariates") else None,
        _read_statistics(record("statistics")) if has("statistics") else None,
    )
