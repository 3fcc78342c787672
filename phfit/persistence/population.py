"""How a file holds the fitted units' covariates, over which a contrast averages."""

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._record import Record, tagged
from phfit.data.population import Population


def _column_fields(series: pd.Series) -> dict[str, object]:
    codes, values = pd.factorize(series)
    return {"values": tagged(values.tolist()), "codes": codes}


def fields_of(population: Population | None) -> dict[str, object] | None:
    if population is None:
        return None
    try:
        columns = {str(name): _column_fields(series) for name, series in population.table.items()}
    except DataError:  # values such as decimals, which JSON lacks; a contrast then asks for X
        return None
    return {
        "columns": columns,
        "weight": population.weight,
        "group": population.group,
        "copies": population.copies,
        "changing": population.changing,
    }


def _read_column(record: Record, count: int) -> pd.Series:
    values = pd.Series(record.labels("values"))
    codes = record.integers("codes", (count,), 0, len(values) - 1)
    return values.iloc[codes].reset_index(drop=True)


def read(content: Record, key: str, variables: tuple[str, ...]) -> Population | None:
    """What `fields_of` wrote under a key, if anything."""
    if key not in content.names() or not content.has(key):
        return None
    record = content.record(key)
    weight, copies = (record.array(name, (None,), 1e-300) for name in ("weight", "copies"))
    record.require(np.size(weight) > 0, "weight", "not empty")
    columns = record.record("columns")
    table = pd.DataFrame({v: _read_column(columns.record(v), len(weight)) for v in variables})
    group = record.integers("group", weight.shape, 0, len(copies) - 1)
    return Population(table, weight, group, copies, record.texts("changing"))
