"""The valid rows that every estimator reads."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from phfit._types import Array, Label
from phfit.data.causes import NO_EVENT, UNKNOWN
from phfit.data.designs import no_covariates
from phfit.data.options import ROUNDINGS
from phfit.data.units import consecutive_rows


@dataclass(frozen=True)
class Observations:
    """Valid rows, as recorded. ``lower`` equals ``time`` where an event was seen exactly.

    ``unit`` joins the rows of one unit and ``cluster`` those of one cluster; None means that each
    row is its own. ``robust`` asks for sandwich errors.

    A ``weight`` always says how much information a row carries. Counts do so as they are. Survey
    weights have been divided by ``survey_scale``, so that no answer depends on their own scale.
    """

    time: Array
    cause: Array
    weight: Array
    causes: tuple[Label, ...]
    entry: Array | None = None
    lower: Array | None = None
    resolution: float | None = None
    rounding: str = "up"
    covariates: Array | None = None
    unit: Array | None = None
    cluster: Array | None = None
    robust: bool = False
    censoring_labels: tuple[Label, ...] = ()
    time_unit: str | None = None
    notes: tuple[str, ...] = ()
    survey_scale: float | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def is_event(self) -> Array:
        """Which rows are failures."""
        return self.cause != NO_EVENT

    @property
    def designs(self) -> Array:
        """The covariates; without columns if there are none."""
        return no_covariates(len(self)) if self.covariates is None else self.covariates

    @property
    def is_complete(self) -> bool:
        """Whether every failure has its own recorded time and a known cause."""
        no_intervals = self.lower is None or bool((self.lower == self.time).all())
        return no_intervals and not (self.cause == UNKNOWN).any()

    @property
    def is_rounded(self) -> Array:
        """Which rows are failures whose time ``resolution`` applies to."""
        rounded = self.is_event & (self.resolution is not None)
        return rounded if self.lower is None else rounded & (self.lower == self.time)

    @property
    def upper(self) -> Array:
        """The times, with each rounded failure at the latest moment at which it can have come."""
        if self.resolution is None or self.rounding == "up":
            return self.time
        return self.time + self.is_rounded * (ROUNDINGS[self.rounding] * self.resolution)

    @cached_property
    def first_and_last(self) -> tuple[Array, Array]:
        """Which rows begin a unit, and which end one."""
        first, last = np.ones((2, len(self)), dtype=bool)
        if self.unit is not None and self.entry is not None:
            earlier, later = consecutive_rows(self.unit, self.entry, self.time)
            first[later], last[earlier] = False, False
        return first, last

    @property
    def n_units(self) -> float:
        """The sample size."""
        weight = self.weight if self.unit is None else self.weight[self.first_and_last[0]]
        return float(weight.sum())

    def independent_groups(self) -> tuple[Array, Array]:
        """Each row's group, and how many independent copies of each group were seen.

        These are what is resampled and put into folds: clusters, or else units. A count stands for
        so many copies, but a survey weight or a cluster for one.
        """
        codes = self.unit if self.cluster is None else self.cluster
        if codes is None:
            group = first = np.arange(len(self))
        else:
            first, group = np.unique(codes, return_index=True, return_inverse=True)[1:]
        return group, np.ones(len(first)) if self.robust else self.weight[first]

    def counts(self) -> Array:
        """The weight of each cause, then of the unknown causes, then of the censored units."""
        weight = self.weight if self.unit is None else self.weight * self.first_and_last[1]
        return np.roll(np.bincount(self.cause - UNKNOWN, weight, len(self.causes) + 2), -2)

    def take(self, rows: Array) -> "Observations":
        """Some of the rows."""

        def part(column: Array | None) -> Array | None:
            return None if column is None else column[rows]

        return replace(
            self,
            time=self.time[rows],
            cause=self.cause[rows],
            weight=self.weight[rows],
            entry=part(self.entry),
            lower=part(self.lower),
            unit=part(self.unit),
            cluster=part(self.cluster),
            covariates=None if self.covariates is None else self.covariates[rows],
        )

    def reweighted(self, weight: Array) -> "Observations":
        """The same rows with other weights, less those of weight 0."""
        return replace(self, weight=weight.astype(float)).take(weight > 0)

    def subsample(self, most: int) -> "Observations":
        """About ``most`` rows, even in time within each cause: for starting values alone."""
        if len(self) <= most:
            return self
        groups = [np.flatnonzero(self.cause == code) for code in np.unique(self.cause)]
        chosen, weights = [], []
        for rows in groups:
            count, rows = most // len(groups), rows[np.argsort(self.time[rows], kind="stable")]
            weight = self.weight[rows]
            if len(rows) > count:
                marks = (np.arange(count) + 0.5) / count * weight.sum()
                rows = rows[np.searchsorted(np.cumsum(weight), marks)]
                weight = np.full(count, weight.sum() / count)
            chosen.append(rows)
            weights.append(weight)
        return replace(self.take(np.concatenate(chosen)), weight=np.concatenate(weights))

    def surveyed(self) -> "Observations":
        """The rows with their weights read as survey weights.

        The failures, which carry the information, then add up to Kish's effective number: that of
        unweighted ones whose count would be as precise. Weights that are all equal become 1.
        """
        own = self.weight[self.is_event] if self.is_event.any() else self.weight
        scale = float(np.average(own, weights=own / own.max())) if np.ptp(own) else float(own[0])
        return replace(self, weight=self.weight / scale, survey_scale=scale)

    def in_population(self) -> "Observations":
        """The rows with their weights as they were given, to count units and not information."""
        if self.survey_scale is None:
            return self
        return replace(self, weight=self.weight * self.survey_scale, survey_scale=None)

    @property
    def copies(self) -> Array:
        """How many units were seen with each row's values: its count, or 1 in a survey."""
        return self.weight if self.survey_scale is None else np.ones(len(self))

    def evident_rounding(self) -> float | None:
        """The grid on which exact failure times seem to have been recorded, if they are tied."""
        if self.resolution is not None:
            return None
        stride = slice(None, None, max(1, len(self) // 20_000))
        exact = self.cause[stride] != NO_EVENT
        if self.lower is not None:
            exact &= self.lower[stride] == self.time[stride]
        times = np.unique(self.time[stride][exact])
        if len(times) < 3 or self.copies[stride][exact].sum() < 1.1 * len(times):
            return None
        gaps = np.diff(times)
        step = np.quantile(gaps, 0.1, method="lower")
        step = np.mean(gaps[np.abs(gaps / step - 1) < 0.05])
        on_grid = np.abs(gaps / step - np.maximum(1, np.round(gaps / step))) < 0.05
        return float(step) if on_grid.mean() >= 0.9 else None
