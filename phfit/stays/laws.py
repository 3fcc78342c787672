"""The law of a stay in each state, which both clocks read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.models.regression import Regression
from phfit.stays.product_integral import Graph

_REMEMBERED = 10_000_000  # numbers


class Law:
    """One state's regression at times that all units share.

    One that ``remembers`` is read only once while the other states' laws are varied.
    """

    def __init__(self, regression: Regression, remembers: bool = False) -> None:
        self.regression, self._room = regression, _REMEMBERED * remembers
        self._known: dict[tuple[object, ...], Array] = {}

    def _logs(self, curve: str, times: Array, designs: Array, *since: Array) -> Array:
        key = curve, *(each.tobytes() for each in (times, designs, *since)), len(designs)
        if (logs := self._known.get(key)) is None:
            logs = getattr(self.regression, curve)(*since, times.reshape(1, -1), designs)
            logs = np.broadcast_to(logs, (len(designs), *logs.shape[1:]))
            if logs.size <= self._room:
                self._known[key], self._room = logs, self._room - logs.size
        return logs.reshape(len(designs), *times.shape, *logs.shape[2:])

    def log_survival(self, times: Array, designs: Array) -> Array:
        """By unit and time."""
        return self._logs("log_survival", times, designs)

    def log_density(self, times: Array, designs: Array) -> Array:
        """By unit, time and move."""
        return self._logs("log_density", times, designs)

    def incidence(self, since: float, times: Array, designs: Array) -> Array:
        """The chance of each move between ``since`` and each time."""
        return np.exp(self._logs("log_incidence", times, designs, np.full((1, 1), since)))


@dataclass(frozen=True)
class Laws:
    """A law for each of a graph's origins, and that of the state when units were first seen.

    Questions from before ``first_entry`` take the ``initial`` law to be that at time 0.
    """

    graph: Graph
    laws: tuple[Law, ...]
    initial: Array
    first_entry: float

    def beginning(self, since: float) -> float:
        """The time at which the initial law holds, for a question from ``since``."""
        return self.first_entry if since >= self.first_entry and len(self.laws) > 1 else 0.0

    def by_origin(self) -> list[tuple[int, Law, Array]]:
        """Each state that can be left, with its law and its moves."""
        pairs = zip(self.graph.origins.tolist(), self.laws, strict=True)
        return [(state, law, np.flatnonzero(self.graph.source == state)) for state, law in pairs]


class Question(NamedTuple):
    """A kind of curve by state, for units that are in ``state`` at ``since``.

    With None they are in any state that can be left. No time is before ``since``. ``size`` is the
    number of cells in a grid.
    """

    kind: str
    times: Array
    designs: Array
    state: int | None
    since: float
    size: int
