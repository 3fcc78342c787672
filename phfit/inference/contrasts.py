"""Differences and ratios between curves, with their limits, as a table."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from phfit._errors import ModelError
from phfit._types import Array, Label
from phfit.inference.bands import normal_quantile, widened
from phfit.models.time_lost import AREAS, OF_ALL_CAUSES

MEASURES = ("difference", "ratio")
_DURATIONS = (*AREAS, "time_in_state")


def compared_values(values: Iterable[Label]) -> list[Label]:
    """Two or more different values, of which the first is the reference."""
    found = list(values) if pd.api.types.is_list_like(values, allow_sets=False) else []
    is_plain = all(pd.api.types.is_scalar(value) for value in found)
    if len(found) < 2 or not is_plain or len(set(found)) < len(found):
        raise ModelError(
            "values must be a list of two or more different values, of which the first is the "
            f"reference; got {values!r:.100}."
        )
    return found


def gaps(curves: Array) -> Array:
    """From curves by value, time and column: each later one's difference, and its log ratio."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([curves[1:] - curves[0], np.log(curves[1:] / curves[0])])


class Contrast(NamedTuple):
    """Curves by value, time and column, and the errors of their `gaps`."""

    name: Label
    values: list[Label]
    kind: str
    times: Array
    causes: Sequence[Label]
    curves: Array
    errors: Array
    n_failed: int | None = None  # of a bootstrap's refits
    last_time: float | None = None  # past which a model's curves are extrapolated
    by: str = "cause"  # or "state"
    at_edges: Callable[[float], list[Array]] = lambda level: []  # the gaps at the fit's edges

    def _limits(self, estimate: Array, errors: Array, level: float) -> Array:
        """By end, and then as the gaps."""
        arm, edges = normal_quantile(level) * errors, self.at_edges(level)
        found = [
            widened(own, [own - arm[k], own + arm[k]], [edge[k] for edge in edges], k == 1)
            for k, own in enumerate(estimate)
        ]
        return np.swapaxes(found, 0, 1)

    def _p_values(self, estimate: Array, errors: Array) -> Array:
        """By the arm that reaches towards no gap. A ratio that runs off has its difference's."""
        lower, upper = self._limits(estimate, errors, 0.95)
        arm = np.where(estimate > 0, estimate - lower, upper - estimate)
        scores = np.where(arm > 0, normal_quantile(0.95) * np.abs(estimate) / arm, np.nan)
        runs_off = np.isfinite(arm[1]) & np.isinf(upper - lower)[1]
        return 2 * ndtr(-np.where(runs_off, scores[0], scores))

    def table(self, level: float, since: float = 0.0) -> pd.DataFrame:
        """The long table, with Wald limits and p-values; for a ratio, on the log scale."""
        estimate = gaps(self.curves)
        errors = np.where(np.isfinite(estimate), self.errors, np.nan)
        ends = np.array([estimate, *self._limits(estimate, errors, level)])
        most = np.full((len(self.times), 1), np.inf if self.kind == "visits" else 1.0)
        if self.kind in _DURATIONS:
            most = np.maximum(self.times - since, 0)[:, None]
        with np.errstate(all="ignore"):
            ends[:, 0], ends[:, 1] = np.clip(ends[:, 0], -most, most), np.exp(ends[:, 1])
            p_value = self._p_values(estimate, errors)
        numbers = dict(zip(("estimate", "lower", "upper"), ends, strict=True))
        numbers |= {"p_value": p_value, "at_value": self.curves[1:], "at_reference": self.curves[0]}
        causes = ["all"] if self.kind in OF_ALL_CAUSES else self.causes
        measure, value, cause, time = np.indices(estimate.swapaxes(2, 3).shape).reshape(4, -1)
        labels = pd.Series(self.values).to_numpy()
        columns = {
            "time": self.times[time],
            self.by: pd.Series(causes).to_numpy()[cause],
            "value": labels[1 + value],
            "reference": labels[0 * value],
            "measure": np.array(MEASURES, dtype=object)[measure],
        }
        for key, array in numbers.items():
            columns[key] = np.broadcast_to(array, estimate.shape)[measure, value, time, cause]
        table = pd.DataFrame(columns)
        table.attrs.update(name=self.name, kind=self.kind, level=level)
        if self.last_time is not None:
            table["extrapolated"] = table["time"] > self.last_time
        if self.n_failed is not None:
            table.attrs["n_failed"] = self.n_failed
        return table
