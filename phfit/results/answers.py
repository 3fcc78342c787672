"""Any fit's predictions, bands and contrasts, from a user's arguments to a table."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._text import listed
from phfit._types import Array, Label
from phfit.data.labels import label_key
from phfit.inference import bands
from phfit.inference.bootstrap import Plan
from phfit.inference.contrasts import compared_values
from phfit.models.checks import as_times
from phfit.models.regression import Request
from phfit.models.time_lost import OF_ALL_CAUSES
from phfit.results.kinds import DURATIONS, OF_STATES, RATES
from phfit.results.requests import Query, ages_of, band_frame, wide_frame
from phfit.results.result import Result

Columns = dict[str, Array]


def _require_kind(result: Result, kind: str, kinds: Iterable[str]) -> None:
    if kind not in (kinds := list(dict.fromkeys(kinds))):
        raise ModelError(
            f"For this fit ({result.title}), kind must be one of {listed(kinds, 12)}; got {kind!r}."
        )


def _from_state(result: Result, request: Request, start: Label) -> Request:
    if start is None:
        return request
    origins = result.states if "state_probabilities" in result.kinds else result.states[:1]
    found = [state for state in origins if state == start]
    if not (found := found or [x for x in origins if label_key(x) == label_key(start)]):
        raise ModelError(f"start must be one of the states {listed(origins, 20)}; got {start!r}.")
    return request._replace(start=found[0])


def _answered(result: Result, request: Request, answer: Callable[[Request], Columns]) -> Columns:
    """Arrays by unit, time and column. Competing risks are the process with one origin."""
    derived = [kind for kind, parts in OF_STATES.items() if {*parts} <= {None, *result.kinds}]
    _require_kind(result, request.kind, [*result.kinds, *derived])
    if request.kind in result.kinds:
        return answer(request)
    of_origin, of_causes = OF_STATES[request.kind]
    later = answer(request._replace(kind=of_causes))
    first = {name: np.zeros_like(values[..., :1]) for name, values in later.items()}
    if of_origin is not None:
        first = answer(request._replace(kind=of_origin))
    return {name: np.concatenate([first[name], later[name]], axis=2) for name in later}


def _labels(result: Result, kind: str) -> pd.Index:
    name, labels = ("state", result.states) if kind in OF_STATES else ("cause", result.causes)
    return pd.Index(list(labels), name=name)


def prediction(result: Result, asked: Query, start: Label) -> pd.DataFrame:
    """The wide table of a curve."""
    request = _from_state(result, asked.request, start)
    values = _answered(result, request, lambda own: {"estimate": result.curves(own)})["estimate"]
    kind = request.kind
    columns = pd.Index([kind]) if kind in OF_ALL_CAUSES else _labels(result, kind)
    return wide_frame(request.times, columns, values, asked.rows)


def band_table(
    result: Result, asked: Query, start: Label, level: float, plan: Plan | None, simultaneous: bool
) -> pd.DataFrame:
    """The long table of a curve with its limits: by bootstrap, if there is a plan for one."""
    request, attrs = _from_state(result, asked.request, start), {}
    if request.kind == "hazard" and np.isinf(request.times).any():
        raise DataError("Bands for a hazard are given at finite times only.")

    def with_limits(own: Request) -> Columns:
        estimate = result.curves(own)
        if plan is None:
            found = result.band(own, estimate, level)
        else:
            curves, attrs["n_failed"] = result.replicates(own, plan)
            limits = bands.percentile_limits(curves, level)
            if simultaneous:
                is_probability = own.kind not in (*RATES, *DURATIONS, "visits")
                limits = bands.simultaneous_limits(estimate, curves, level, is_probability)
            lower, upper = result.widened(own, estimate, limits, level)
            found = {"lower": lower, "upper": upper}
        lower, upper = np.minimum(found["lower"], estimate), np.maximum(found["upper"], estimate)
        return {"estimate": estimate} | found | {"lower": lower, "upper": upper}

    values, kind = _answered(result, request, with_limits), request.kind
    columns = pd.Index(["all"], name="cause") if kind in OF_ALL_CAUSES else _labels(result, kind)
    frame = band_frame(request.times, columns, values, asked.rows)
    frame.attrs.update(attrs)
    return frame


def contrast(
    result: Result,
    name: Label,
    values: Iterable[Label],
    times: ArrayLike,
    kind: str,
    X: object,
    since: float,
    start: Label,
    plan: Plan | None,
    level: float,
) -> pd.DataFrame:
    """The long table of differences and ratios."""
    _require_kind(result, kind, (each for each in result.kinds if each not in RATES))
    if np.ndim(since):
        raise DataError("For a contrast, given_survival_to is one age for all units.")
    unit = result.description.time_unit
    age = float(ages_of(since, None, unit)[0])
    request = _from_state(result, Request(kind, as_times(times, unit), since=age), start)
    return result.contrast(name, compared_values(values), request, X, plan).table(level, age)
