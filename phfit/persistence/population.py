"""How a file holds the fitted units: their covariates, to average over, and perhaps their rows."""

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._record import Record, tagged
from phfit.data.cohort import Cohort
from phfit.data.population import Population
from phfit.persistence.data import design_fields, read_designs, read_rows, row_fields
from phfit.results.model_result import SAVED_UNITS, ModelResult
from phfit.terms.covariates import Covariates


def column_fields(series: pd.Series) -> dict[str, object]:
    """A column of labels or numbers, in which the code -1 is a gap."""
    codes, values = pd.factorize(series)
    return {"values": tagged(values.tolist()), "codes": codes}


def _unit_fields(population: Population | None) -> dict[str, object] | None:
    if population is None:
        return None
    try:
        columns = {str(name): column_fields(series) for name, series in population.table.items()}
    except DataError:  # values such as decimals, which JSON lacks; a contrast then asks for X
        return None
    return {
        "columns": columns,
        "weight": population.weight,
        "group": population.group,
        "copies": population.copies,
        "changing": population.changing,
    }


def read_column(record: Record, count: int) -> pd.Series:
    """What `column_fields` wrote."""
    values = pd.Series(record.labels("values"))
    codes = record.integers("codes", (count,), -1, len(values) - 1)
    return values.reindex(codes).reset_index(drop=True)


def _read_units(record: Record, variables: tuple[str, ...]) -> Population:
    weight, copies = (record.array(name, (None,), 1e-300) for name in ("weight", "copies"))
    record.require(np.size(weight) > 0, "weight", "not empty")
    columns = record.record("columns")
    table = pd.DataFrame({v: read_column(columns.record(v), len(weight)) for v in variables})
    group = record.integers("group", weight.shape, 0, len(copies) - 1)
    return Population(table, weight, group, copies, record.texts("changing"))


def _cohort_fields(cohort: Cohort) -> dict[str, object] | None:
    """The units at risk in each period, unless the population says as much."""
    if len(cohort.starts) == 1:
        return None
    fields = {"starts": cohort.starts, "period": cohort.period, "weight": cohort.weights}
    return fields | design_fields(cohort.designs)


def _read_cohort(record: Record, covariates: Covariates | None) -> Cohort:
    starts, weights = record.array("starts", (None,), 0), record.array("weight", (None,), 1e-300)
    record.require(len(starts) > 0 and (np.diff(starts) > 0).all(), "starts", "rising")
    period = record.integers("period", weights.shape, 0, len(starts) - 1)
    is_whole = (np.diff(period) >= 0).all() and len(np.unique(period)) == len(starts)
    record.require(is_whole, "period", "in order, with none left out")
    return Cohort(starts, period, read_designs(record, len(weights), covariates), weights)


def fields_of(result: ModelResult, include_data: bool) -> dict[str, object]:
    """The fields "population", "units", "cohort" and "rows"."""
    designs, weights = result.population(SAVED_UNITS)
    return {
        "population": {"weight": weights} | design_fields(designs),
        "units": _unit_fields(result.units),
        "cohort": _cohort_fields(result.cohort),
        "rows": row_fields(result.rows()) if include_data else None,
    }


def restore(result: ModelResult, content: Record) -> None:
    """Give a loaded result what `fields_of` wrote."""
    population, covariates = content.record("population"), result.covariates
    weights = population.array("weight", (None,), 1e-300)
    population.require(len(weights) > 0, "weight", "not empty")
    result.saved_population = read_designs(population, len(weights), covariates), weights
    if covariates is not None and content.has("units"):
        result.saved_units = _read_units(content.record("units"), covariates.variables)
    if "cohort" in content.names() and content.has("cohort"):
        result.saved_cohort = _read_cohort(content.record("cohort"), covariates)
    if content.has("rows"):
        result.data = read_rows(content.record("rows"), result.description, covariates)
