"""What is the same for every fit over states, whether it saw visits or whole stays.

The causes of such a fit are its absorbing states, so their curves follow from those by state.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from phfit._errors import ModelError
from phfit._types import Array, Label
from phfit.inference.bands import positive_limits
from phfit.models.regression import Request
from phfit.models.time_lost import OF_ALL_CAUSES, require_finite
from phfit.plotting import states as figures
from phfit.plotting.diagram import Picture
from phfit.plotting.style import PlotOptions
from phfit.results.kinds import OF_STATES, limits_of
from phfit.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BY_STATE = {
    "cumulative_incidence": "state_probabilities",
    "survival": "state_probabilities",
    "time_lost": "time_in_state",
    "restricted_mean_life": "time_in_state",
}

Move = tuple[Label, Label]


def through_states(
    request: Request, is_absorbing: Array, by_state: Callable[[Request], Array]
) -> Array:
    """Any of a `ProcessResult`'s kinds, from a function that answers the four kinds by state."""
    if request.kind in OF_STATES:
        return by_state(request)
    if request.kind not in OF_ALL_CAUSES and not is_absorbing.any():
        raise ModelError(
            "Every state of this fit can be left, so it has no causes. Use predict_first_passage "
            "for the chance of having entered a state, or predict_visits for how often."
        )
    if (kind := _BY_STATE[request.kind]) == "time_in_state":
        require_finite(request.times)
    values = by_state(request._replace(kind=kind))
    if request.kind not in OF_ALL_CAUSES:
        return values[..., is_absorbing]
    total = values[..., ~is_absorbing].sum(axis=-1, keepdims=True)
    return np.minimum(total, 1) if request.kind == "survival" else total


class Arrows(NamedTuple):
    """A short text for each move of a graph, and a caption that says what the texts are."""

    labels: Mapping[Move, str]
    caption: str


class ProcessResult(Result):
    """A fit over states. It has no fields, so it mixes with any other kind of result.

    A subclass overrides ``states`` with its sorted states, and answers through `through_states`.
    """

    kinds = (*OF_STATES, *_BY_STATE)

    @property
    @abstractmethod
    def moves(self) -> tuple[Move, ...]:
        """The pairs of states between which units move."""

    @abstractmethod
    def sojourns(self, designs: Array) -> tuple[Array, Array]:
        """The mean length of one stay, and its error, by unit and state that can be left."""

    @abstractmethod
    def arrows(self, design: Array | None) -> Arrows:
        """The figures on the graph, for one unit or, with None, for a unit at the means."""

    @abstractmethod
    def prevalence(self) -> figures.Prevalence:
        """The fitted units' shares in each state, as observed and as fitted."""

    @property
    def is_absorbing(self) -> Array:
        """Which of the states cannot be left."""
        left = {source for source, _ in self.moves}
        return np.array([state not in left for state in self.states])

    @property
    def causes(self) -> tuple[Label, ...]:
        return tuple(s for s, ends in zip(self.states, self.is_absorbing, strict=True) if ends)

    def band(self, request: Request, estimate: Array, level: float) -> dict[str, Array]:
        if request.kind != "time_in_state" or np.isfinite(request.times).all():
            return super().band(request, estimate, level)
        # A time without a horizon is no share of one.
        errors = self.errors(request)
        with np.errstate(invalid="ignore"):
            found = limits_of(request, estimate, errors, level)
        arms = np.where(np.isinf(estimate), 0, errors)
        endless = zip(found.items(), positive_limits(estimate, arms, level), strict=True)
        is_endless = np.isinf(request.times)[:, None]
        return {name: np.where(is_endless, other, own) for (name, own), other in endless}

    @property
    def flow_order(self) -> list[Label]:
        """The states as units tend to meet them: by the moves that leave them, or lead to them."""
        left = list(dict.fromkeys(source for source, _ in self.moves))
        entered = {target for _, target in self.moves}
        left.sort(key=lambda state: state in entered)

        def origin(end: Label) -> float:
            return float(np.mean([left.index(a) for a, b in self.moves if b == end] or 0))

        return left + sorted(self.causes, key=origin)

    def picture(self, design: Array | None) -> Picture:
        """The graph, for one unit or a unit at the means."""
        order, count = self.flow_order, len(self.states) - len(self.causes)
        place, (labels, caption) = {state: k for k, state in enumerate(order)}, self.arrows(design)
        edges = [(place[source], place[target], text) for (source, target), text in labels.items()]
        return Picture(list(map(str, order[:count])), order[count:], [0.0] * count, edges, caption)

    def plot(self, ax: "Axes | None", options: PlotOptions, bands: bool) -> "Axes":
        if options.at_risk or options.show_censored:
            raise ModelError("A fit over states is drawn without at_risk and show_censored.")
        times = np.linspace(0, self.description.last_time, 400 if self.is_stepped else 101)
        request = Request("state_probabilities", times, *self.fitted_units(None))
        if self.covariates is None:
            request = Request(request.kind, times)
        shares = self.curves(request)
        limits = self.band(request, shares, 0.95) if bands else None
        return figures.plot_lines(self.title, times, shares[0], limits, self.states, ax, options)
