"""Values to JSON and back. Only the types listed here can come out, so reading runs no code."""

import dataclasses
import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit.data.covariates import Covariates, Encoding
from phfit.data.description import Description
from phfit.data.formulas import require_safe
from phfit.data.observations import Layout, Observations
from phfit.effects.mixture import RegressionFamily
from phfit.estimators.aalen_johansen import FittedSteps
from phfit.estimators.fitted import Fitted, Outcome
from phfit.estimators.paths import FittedPaths
from phfit.families.coxian import CoxianFamily
from phfit.families.semi_markov import SemiMarkovFamily
from phfit.families.sojourns import SOJOURNS
from phfit.families.structure import Structure
from phfit.models.discrete import DiscreteSemiMarkov
from phfit.models.laws import DiscreteWeibull, parameters_of
from phfit.models.phase_type import CanonicalCoxian
from phfit.models.semi_markov import SemiMarkov
from phfit.models.steps import Steps
from phfit.numerics.aalen_johansen import Estimate
from phfit.optimize.search import Control, Optimum

# The tags and the records' field names are the file format: changing one needs a migration.
_RECORDS: dict[str, Any] = {
    "control": Control,
    "covariates": Covariates,
    "coxian_family": CoxianFamily,
    "description": Description,
    "discrete_weibull": DiscreteWeibull,
    "encoding": Encoding,
    "estimate": Estimate,
    "fit": Fitted,
    "layout": Layout,
    "observations": Observations,
    "optimum": Optimum,
    "outcome": Outcome,
    "paths_fit": FittedPaths,
    "regression_family": RegressionFamily,
    "semi_markov_family": SemiMarkovFamily,
    "steps": Steps,
    "steps_fit": FittedSteps,
    "structure": Structure,
}
_MODELS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "canonical_coxian": (CanonicalCoxian, ("rates", "probabilities", "causes")),
    "semi_markov": (SemiMarkov, ("initial", "transitions", "causes")),
    "discrete_semi_markov": (DiscreteSemiMarkov, ("initial", "transitions", "causes")),
}
_DTYPES = {"f": np.float64, "i": np.int64, "b": np.bool_}


def _tagged(tag: str, **fields: Any) -> dict[str, Any]:
    return {"type": tag} | {name: encode(value) for name, value in fields.items()}


def _encode_record(value: Any) -> dict[str, Any]:
    if isinstance(value, Encoding):
        require_safe(value.formula)
    for tag, record in _RECORDS.items():
        if type(value) is record:
            names = getattr(record, "_fields", None) or [f.name for f in dataclasses.fields(record)]
            return _tagged(tag, **{name: getattr(value, name) for name in names})
    for tag, (model, names) in _MODELS.items():
        if type(value) is model:
            return _tagged(tag, **{name: getattr(value, name) for name in names})
    for name, kind in SOJOURNS.items():
        if kind.scipy_name and kind.scipy_name == getattr(
            getattr(value, "dist", None), "name", None
        ):
            given = parameters_of(value)
            return _tagged(
                "law", name=name, shape=given.get(value.dist.shapes, 1.0), scale=given["scale"]
            )
    raise DataError(f"{value!r} cannot be saved. Labels and categories must be text or numbers.")


def encode(value: Any) -> Any:
    """A value as strict JSON data."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in _DTYPES:
        flat = value.ravel().tolist()
        values = flat if np.isfinite(value).all() else encode(flat)
        return {
            "type": "array",
            "kind": value.dtype.kind,
            "shape": list(value.shape),
            "values": values,
        }
    if type(value) is list or isinstance(value, np.ndarray | set):
        return [encode(item) for item in value]
    if type(value) is tuple:
        return _tagged("tuple", items=list(value))
    if isinstance(value, Mapping):
        return _tagged("dict", items=[list(pair) for pair in value.items()])
    if isinstance(value, pd.DataFrame):
        return _tagged(
            "table", name=value.index.name, index=list(value.index), columns=value.to_dict("list")
        )
    if isinstance(value, datetime.timedelta):
        return _tagged("timedelta", seconds=value.total_seconds())
    return _encode_record(value)


def decode(data: Any) -> Any:
    """The inverse of ``encode``."""
    if isinstance(data, list):
        return [decode(item) for item in data]
    if not isinstance(data, dict):
        return data
    tag, fields = (
        data["type"],
        {name: decode(item) for name, item in data.items() if name != "type"},
    )
    if tag == "encoding":
        require_safe(fields["formula"])
    if tag in _RECORDS:
        return _RECORDS[tag](**fields)
    if tag in _MODELS:
        return _MODELS[tag][0](**fields)
    readers: dict[str, Any] = {
        "float": lambda value: float(value),
        "array": lambda kind, shape, values: np.array(values, dtype=_DTYPES[kind]).reshape(shape),
        "tuple": lambda items: tuple(items),
        "dict": lambda items: dict(items),
        "table": lambda name, index, columns: pd.DataFrame(columns, pd.Index(index, name=name)),
        "timedelta": lambda seconds: datetime.timedelta(seconds=seconds),
        "law": lambda name, shape, scale: SOJOURNS[name].law(shape, scale),
    }
    return readers[tag](**fields)
