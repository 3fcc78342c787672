"""The comparison of groups by their Aalen-Johansen estimates."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._text import folded, listed
from phfit._types import Array, Label
from phfit.data.groups import by_label, require_constant
from phfit.data.observations import Observations
from phfit.inference.contrasts import Contrast
from phfit.models.time_lost import AREAS, OF_ALL_CAUSES
from phfit.nonparametric.estimate import StepEstimate
from phfit.nonparametric.reference import exhausted_warning
from phfit.nonparametric.step_errors import rows_of
from phfit.nonparametric.step_influence import influences

MOST_VALUES = 100  # of a column that may tell groups apart


def groupings_in(frame: pd.DataFrame, outcomes: Iterable[object]) -> pd.DataFrame:
    """A copy of the columns that may tell groups apart, as far as their first rows show."""

    def has_few_values(series: pd.Series) -> bool:
        try:
            return series.iloc[: 10 * MOST_VALUES].nunique() <= MOST_VALUES
        except (TypeError, NotImplementedError):  # cells such as lists
            return False

    used = set(map(folded, outcomes))
    kept = [folded(name) not in used and has_few_values(series) for name, series in frame.items()]
    return frame.loc[:, kept].reset_index(drop=True).copy()


def group_masks(
    groupings: pd.DataFrame, data: Observations, name: Label, values: list[Label]
) -> list[Array]:
    """The rows that have each value in a column."""
    names = list(groupings.columns)
    found = [n for n in names if n == name] or [n for n in names if folded(n) == folded(name)]
    if len(found) != 1:
        raise DataError(
            f"{name!r} must name one column of the fitted table with at most {MOST_VALUES} "
            f"different values. Such columns are {listed(names, 30) or 'none'}."
        )
    require_constant(series := groupings[found[0]], data)
    masks = by_label(series, MOST_VALUES)
    if absent := [value for value in values if value not in masks]:
        raise DataError(f"Column {name!r} has no value {listed(absent)}; it has {listed(masks)}.")
    return [masks[value] for value in values]


def warn_past_follow_up(result: StepEstimate, times: Array, whose: str = "") -> None:
    """Warn if times lie past the last, at which some units were left."""
    last = result.description.last_time
    if result.estimate.survival[-1] > 0 and (times > last).any():
        warn(
            f"The follow-up{whose} ends at time {last:g}, and Aalen-Johansen knows nothing past "
            "it: the curves and their limits there are those of that time. A parametric fit can "
            "extrapolate.",
            DataWarning,
        )


def groups_of(
    data: Observations, groupings: pd.DataFrame, name: Label, values: list[Label]
) -> dict[Label, StepEstimate]:
    """The estimate within each of the groups to compare."""
    groups = {}
    for value, mask in zip(values, group_masks(groupings, data, name, values), strict=True):
        groups[value] = StepEstimate.of(rows := data.take(mask))
        for note in exhausted_warning(groups[value].estimate):
            warn(f"Where {name} is {value!r}: {note}", DataWarning)
        if rows.cluster is not None and not np.ptp(rows.cluster):
            raise DataError(f"Where {name} is {value!r} there is one cluster. Errors need many.")
    _warn_unequal_starts(name, groups)
    return groups


def _warn_unequal_starts(name: Label, groups: dict[Label, StepEstimate]) -> None:
    """A group's curve stays at 0 until its first entry, whatever the risk was until then."""
    late = max(groups, key=lambda value: groups[value].description.first_entry)
    start = groups[late].description.first_entry
    steps = (each.estimate for each in groups.values())
    if start and any(found.events[found.times <= start].any() for found in steps):
        warn(
            f"Where {name} is {late!r}, no unit entered before time {start:g}, and another group "
            "had failures by then. The curves are comparable only from a time at which all the "
            "groups are at risk: keep the rows that go past it, and raise their entry times to it.",
            DataWarning,
        )


def _covariances(groups: list[StepEstimate], kind: str, times: Array) -> Array | float:
    """Those of each later group's curves with the first's, through the clusters that they share."""
    clusters = [each.data.cluster for each in groups if each.data and each.data.cluster is not None]
    if not clusters:
        return 0.0
    count = 1 + max(codes.max() for codes in clusters)
    moves = np.array(
        [
            influences(each.estimate, rows_of(each.data, codes), count, times, kind in AREAS)
            for each, codes in zip(groups, clusters, strict=True)
            if each.data
        ]
    )
    moves = moves[..., -1:] if kind in OF_ALL_CAUSES else moves[..., :-1]
    return (moves[1:] * moves[0]).sum(axis=1)


def gap_errors(curves: Array, errors: Array, shared: Array | float = 0.0) -> Array:
    """The errors of differences and log ratios, given later groups' covariances with the first."""
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = errors / curves
        variances = [
            errors[1:] ** 2 + errors[0] ** 2 - 2 * shared,
            relative[1:] ** 2 + relative[0] ** 2 - 2 * shared / (curves[1:] * curves[0]),
        ]
    return np.sqrt(np.maximum(variances, 0))


def group_contrast(
    name: Label, groups: dict[Label, StepEstimate], times: Array, kind: str, since: float = 0.0
) -> Contrast:
    """Each later group against the first."""
    results = list(groups.values())
    curves, errors = np.stack([each.at(kind, times, since) for each in results], axis=1)
    for value, each in groups.items():
        warn_past_follow_up(each, times, f" where {name} is {value!r}")
    errors = gap_errors(curves, errors, _covariances(results, kind, times))
    return Contrast(name, list(groups), kind, times, results[0].description.causes, curves, errors)
