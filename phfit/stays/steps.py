"""An Aalen-Johansen fit to stays."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._text import counted, listed
from phfit._types import Array, Label
from phfit.data.stay_rows import RESET, Stays
from phfit.inference.bootstrap import Plan
from phfit.inference.contrasts import Contrast
from phfit.models.regression import Request
from phfit.models.time_lost import OF_ALL_CAUSES, require_finite
from phfit.multistate.process import Arrows, Move, ProcessResult, through_states
from phfit.nonparametric.contrasts import gap_errors, group_masks
from phfit.nonparametric.estimate import StepEstimate
from phfit.nonparametric.reference import round_times
from phfit.numerics.chains import reachability
from phfit.plotting.states import Prevalence
from phfit.results.answers import band_table
from phfit.results.kinds import OF_STATES, limits_of
from phfit.results.requests import Query, band_frame
from phfit.results.text import as_text
from phfit.stays.counts import Counts, Pieces
from phfit.stays.product_integral import Graph

_UNFINISHED = 0.1  # a share of the stays that the data do not follow to their end


class OfStays(ProcessResult):
    """What every fit to stays shares. Its description's causes are all the states."""

    graph: Graph

    @property
    def states(self) -> tuple[Label, ...]:
        return self.description.causes

    def _pairs(self) -> list[Move]:
        pairs = zip(self.graph.source, self.graph.target, strict=True)
        return [(self.states[source], self.states[target]) for source, target in pairs]

    @property
    def moves(self) -> tuple[Move, ...]:
        # Earlier states come first, as a picture has them.
        onward = reachability(self.graph.matrix()).sum(axis=1)
        return tuple(sorted(self._pairs(), key=lambda move: -onward[self.states.index(move[0])]))

    def with_rates(self, rates: Array, where: str = "") -> Arrows:
        """The arrows, given each move's chance over the time that a stay lasts, within the data."""
        texts = {move: f"{rate:.3g}" for move, rate in zip(self._pairs(), rates, strict=True)}
        return Arrows(texts, f"Arrows: the rate of each move, averaged over a stay{where}.")

    def data_sentences(self) -> list[str]:
        late = self.description.in_population().n_delayed
        found = replace(self.description, n_delayed=0).sentences("stay")
        return found + [f"{counted(late, 'unit')} entered late."] * bool(late)

    def warn_of_unfinished(self, shares: Array, consequence: str) -> None:
        """Warn of the states, among those that are left, whose stays outlast the data."""
        if names := [self.states[k] for k in self.graph.origins[shares > _UNFINISHED]]:
            warn(
                f"Up to {shares.max():.0%} of the stays in {listed(names)} outlast the data, so "
                f"the mean {consequence}. predict_time_in_state has a horizon instead.",
                DataWarning,
            )


def beginning_note(stays: Stays, initial: Array) -> str:
    """How many paths there are, and where they begin."""
    pairs = zip(stays.causes, initial, strict=True)
    shares = [f"{state!r}" + f" ({p:.1%})" * bool(p < 1) for state, p in pairs if p]
    units = counted(stays.in_population().n_units, "unit")
    return f"The stays are those of {units}. Without start=, units begin in {', '.join(shares)}."


class Lengths(NamedTuple):
    """Estimates for a stay, up to the longest seen in its state.

    By origin: the restricted mean, its error, and the share that lasts longer. By move: its chance.
    """

    mean: Array
    error: Array
    unfinished: Array
    chance: Array

    @classmethod
    def of(cls, stays: Stays, graph: Graph) -> "Lengths":
        """Aalen and Johansen's, on a clock that is reset."""
        found = []
        for state in graph.origins:
            steps = StepEstimate.of(stays.of_state(state, np.arange(graph.n_states), RESET))
            times, _, _, survival, incidence = steps.estimate
            mean, error = steps.at("restricted_mean_life", times[-1:])
            chance = incidence[-1, graph.target[graph.source == state]]
            found.append((mean[0], error[0], survival[-1:], chance))
        return cls(*map(np.concatenate, zip(*found, strict=True)))


class Stored(NamedTuple):
    """What a file keeps of all that is computed from the rows, since it may not keep those."""

    variances: dict[str, Array]  # of each kind by state, for units that begin as the fitted did
    lengths: Lengths


@dataclass
class StayStepsResult(OfStays):
    """``groupings`` are the table's columns by which a contrast may split the rows."""

    kind = "aalen_johansen_stays"
    is_stepped = True

    counts: Counts
    data: Stays | None
    groupings: pd.DataFrame = field(default_factory=pd.DataFrame)
    stored: Stored | None = None

    def __post_init__(self) -> None:
        self.graph, self._known = self.counts.graph, dict[str, Pieces]()

    def rows(self) -> Stays:
        """The data."""
        if self.data is None:
            raise DataError(
                "This needs the rows, which were not saved. Use save(path, include_data=True)."
            )
        return self.data

    def from_beginning(self, kind: str) -> Pieces:
        """The curves of units that begin as the fitted ones did, with their variances."""
        if kind not in self._known:
            if self.stored is None:
                found = self.counts.pieces(kind, stays=self.rows().running)
            else:
                found = self.counts.pieces(kind)._replace(variances=self.stored.variances[kind])
            self._known[kind] = found
        return self._known[kind]

    def _by_state(self, request: Request, of_errors: bool) -> Array:
        if np.ndim(request.since):
            raise DataError("Aalen-Johansen takes one age in given_survival_to.")
        if (since := float(request.since)) >= self.description.last_time:
            raise DataError(f"No unit was followed past {since:g}. Give an earlier age.")
        if request.kind == "time_in_state":
            require_finite(request.times)
        state = None if request.start is None else self.states.index(request.start)
        if not of_errors:
            return self.counts.pieces(request.kind, state, since).estimate(request.times)[None]
        if not since and (state is None or self.counts.initial[state] == 1):
            return self.from_beginning(request.kind).errors(request.times)[None]
        pieces = self.counts.pieces(request.kind, state, since, self.rows().running)
        return pieces.errors(request.times)[None]

    def _answer(self, request: Request, of_errors: bool) -> Array:
        if of_errors and request.kind in OF_ALL_CAUSES:
            kind = "state_probabilities" if request.kind == "survival" else "time_in_state"
            return self._by_state(request._replace(kind=kind), True)[..., -1:]

        def by_state(own: Request) -> Array:
            values = self._by_state(own, of_errors)[..., :-1]
            return values if own.kind in ("visits", "time_in_state") else np.minimum(values, 1)

        return through_states(request, self.is_absorbing, by_state)

    def curves(self, request: Request) -> Array:
        values, last = self._answer(request, False), self.description.last_time
        if (request.times > last).any():
            end = request._replace(kind="survival", times=np.array([last]))
            if self._answer(end, False).item() > 1e-12:
                warn(
                    f"The follow-up ends at time {last:g}, and Aalen-Johansen knows nothing past "
                    "it: every unit was kept in its state. A parametric fit can extrapolate.",
                    DataWarning,
                )
        return values

    def errors(self, request: Request) -> Array:
        return self._answer(request, True)

    def band(self, request: Request, estimate: Array, level: float) -> dict[str, Array]:
        errors = self.errors(request)
        return limits_of(request, estimate, errors, level) | {"se": errors}

    @property
    def summary(self) -> pd.DataFrame:
        counts, request = self.counts, Request("state_probabilities", self.counts.times)
        estimate, entries = self.curves(request), np.eye(len(self.states))[self.graph.target]
        band = self.band(request, estimate, 0.95)
        values = {"at_risk": counts.at_risk[None], "entries": (counts.events @ entries)[None]}
        values |= {"estimate": estimate} | {name: band[name] for name in ("se", "lower", "upper")}
        return band_frame(counts.times, pd.Index(list(self.states), name="state"), values)

    def shown_tables(self) -> list[str]:
        last = self.description.last_time
        request = Request("state_probabilities", np.union1d(round_times(last)[1:], last))
        table = band_table(self, Query(request, None), None, 0.95, None, False)
        return [as_text(table.set_index(["state", "time"]))]

    @cached_property
    def lengths(self) -> Lengths:
        """Those of the stays in each state that is left."""
        return Lengths.of(self.rows(), self.graph) if self.stored is None else self.stored.lengths

    def sojourns(self, designs: Array) -> tuple[Array, Array]:
        self.warn_of_unfinished(self.lengths.unfinished, "counts only up to the longest one seen")
        return self.lengths.mean[None], self.lengths.error[None]

    def arrows(self, design: Array | None) -> Arrows:
        means = self.lengths.mean[np.searchsorted(self.graph.origins, self.graph.source)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.with_rates(self.lengths.chance / means)

    def prevalence(self) -> Prevalence:
        times = np.linspace(self.description.first_entry, self.description.last_time, 401)
        shares = self.curves(Request("state_probabilities", times))[0]
        return Prevalence(times, shares, shares)

    def _groups(self, name: Label, values: list[Label]) -> list["StayStepsResult"]:
        data, groups = self.rows(), []
        masks = group_masks(self.groupings.reindex(range(len(data))), data, name, values)
        if data.cluster is not None:
            found = np.concatenate([np.unique(data.cluster[mask]) for mask in masks])
            if len(np.unique(found)) < len(found):
                raise ModelError(
                    "These groups share clusters, which Aalen-Johansen's contrast of stays does "
                    f"not allow for. Put {name!r} in a formula, and use method='bootstrap'."
                )
        for rows in map(data.take, masks):
            counts = Counts.of(rows.running, self.graph)
            own = {"description": rows.described(), "counts": counts, "data": rows}
            groups.append(replace(self, stored=None, **own))  # type: ignore[arg-type]
        return groups

    def contrast(
        self, name: Label, values: list[Label], request: Request, X: object, plan: Plan | None
    ) -> Contrast:
        if X is not None or plan is not None:
            raise ModelError("Aalen-Johansen compares its own groups, with only method='delta'.")
        groups = self._groups(name, values)
        curves = np.concatenate([each.curves(request) for each in groups])
        errors = gap_errors(curves, np.concatenate([each.errors(request) for each in groups]))
        by, labels = ("state", self.states) if request.kind in OF_STATES else ("cause", self.causes)
        return Contrast(name, values, request.kind, request.times, labels, curves, errors, by=by)

    def contrast_times(self, name: Label, values: list[Label], since: float) -> Array:
        last = min(each.description.last_time for each in self._groups(name, values))
        return np.linspace(since, last, 400)


def estimate_warnings(stays: Stays, counts: Counts) -> list[str]:
    """The reasons to doubt the estimate."""
    found, graph = [], counts.graph
    if stuck := [stays.causes[k] for k in np.setdiff1d(stays.source, graph.source)]:
        found.append(
            f"Every stay in {listed(stuck)} is censored, so the estimate never leaves it, and it "
            "counts among the causes."
        )
    if stays.entry[stays.first_and_last[0]].any():
        left = counts.pieces("state_probabilities").values[0, :, -1]
        if (is_over := left[:-1] < 1e-12).any():
            found.append(
                f"Everyone at risk had been absorbed by time {counts.times[is_over.argmax() - 1]:g}"
                ", so later moves, among units that entered later, do not change the curves. "
                "Predict from a time when more are at risk, with start= and given_survival_to=."
            )
    return found
