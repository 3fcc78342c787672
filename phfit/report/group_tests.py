"""Whether groups differ, without a model: Gray's test, and the differences in time lost."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit.data.groups import require_constant
from phfit.data.observations import Observations
from phfit.data.tables import Dataset
from phfit.io.columns import column
from phfit.nonparametric.contrasts import group_contrast
from phfit.nonparametric.estimate import StepEstimate
from phfit.nonparametric.gray import gray_table
from phfit.nonparametric.reference import round_times
from phfit.report.groups import Grouping


class GroupTests(NamedTuple):
    """The tables that apply, and why the others do not. Time is lost up to the ``horizon``."""

    gray: pd.DataFrame | None = None
    time_lost: pd.DataFrame | None = None
    horizon: float = 0.0
    remarks: tuple[str, ...] = ()


def _late_time(data: Observations) -> float:
    """A time at which a tenth of the units are still followed, after which curves are noisy."""
    last = data.first_and_last[1]
    times, weights = data.upper[last], data.weight[last]
    return float(np.quantile(times, 0.9, weights=weights, method="inverted_cdf"))


def _time_lost(dataset: Dataset, grouping: Grouping) -> tuple[pd.DataFrame, float]:
    """Each later group less the first, up to a round time at which every curve is well known."""
    subsets = {label: dataset.data.take(g.mask) for label, g in grouping.members.items()}
    if any(rows.cluster is not None and not np.ptp(rows.cluster) for rows in subsets.values()):
        raise DataError("A group has one cluster, and errors need many.")
    groups = {label: StepEstimate.of(rows) for label, rows in subsets.items()}
    ends = [
        _late_time(subsets[label]) for label, each in groups.items() if each.estimate.survival[-1]
    ]
    if not (known := min(ends, default=_late_time(dataset.data))):
        raise DataError("Hardly any unit of some group was followed at all.")
    horizon = min(float(f"{round_times(known, 10)[-1]:.12g}"), known)
    table = group_contrast(grouping.column, groups, np.array([horizon]), "time_lost").table(0.95)
    table = table[table["measure"] == "difference"]
    table = table.rename(
        columns={"value": "group", "at_value": "in_group", "estimate": "difference"}
    )
    columns = ["in_group", "at_reference", "difference", "lower", "upper", "p_value"]
    table = table.set_index(["cause", "group", "reference"])[columns]
    return table.rename(columns={"at_reference": "in_reference"}), horizon


def compare_groups(dataset: Dataset, grouping: Grouping) -> GroupTests:
    """Both comparisons, as far as the data allow them."""
    opening = "There is no Gray's test or time lost."
    if len(grouping.members) < 2:
        return GroupTests(remarks=(f"{opening} There is only one group.",))
    if not dataset.data.is_complete:
        return GroupTests(remarks=(f"{opening} They need exact times and known causes.",))
    try:
        require_constant(column(dataset.frame, grouping.column, "by"), dataset.data)
    except DataError as error:
        return GroupTests(remarks=(f"{opening} {error}",))
    found = GroupTests()
    try:
        masks = [group.mask for group in grouping.members.values()]
        found = found._replace(gray=gray_table(dataset.data, masks))
    except DataError as error:
        found = found._replace(remarks=(f"There is no Gray's test. {error}",))
    try:
        table, horizon = _time_lost(dataset, grouping)
    except DataError as error:
        return found._replace(remarks=(*found.remarks, f"There is no time lost. {error}"))
    return found._replace(time_lost=table, horizon=horizon)
