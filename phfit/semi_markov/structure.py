"""The graph and the kinds of law of a semi-Markov model that is to be fitted."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from phfit._errors import ModelError
from phfit._limits import MAX_FITTED_STATES
from phfit._record import Record, tagged
from phfit._text import counted, listed, plain
from phfit._types import Array, Label
from phfit.data.causes import label_key
from phfit.models.checks import checked_law
from phfit.models.sojourns import SOJOURNS, law_names
from phfit.numerics.chains import reachability, stuck_states
from phfit.phase_type.model import state_names


class Values(NamedTuple):
    """A model's numbers, or a gradient in them: by state, by edge, and by law twice."""

    initial: Array
    probability: Array
    log_scale: Array
    log_sharpness: Array

    def rows(self, which: Array | None) -> "Values":
        """Some of several models. For None, one model as the only one of several."""
        return Values(*(numbers[which] for numbers in self))


@dataclass(frozen=True)
class Structure:
    """Targets past the states are causes. Each edge has a law of its own, or its source's."""

    states: tuple[Label, ...]
    causes: tuple[Label, ...]
    edges: tuple[tuple[int, int], ...]
    sojourns: tuple[str, ...]  # by edge
    by_state: bool
    initial: tuple[float | None, ...]  # None where it is to be estimated

    @cached_property
    def source(self) -> Array:
        return np.array([edge[0] for edge in self.edges])

    @cached_property
    def target(self) -> Array:
        return np.array([edge[1] for edge in self.edges])

    @cached_property
    def inner(self) -> Array:
        """Which edges end in a state."""
        return self.target < len(self.states)

    @cached_property
    def enters(self) -> Array:
        """By state and edge, 1 where the edge ends in the state."""
        return (np.arange(len(self.states))[:, None] == self.target).astype(float)

    @cached_property
    def exits(self) -> Array:
        """By edge and cause, 1 where the edge ends in the cause."""
        return (self.target[:, None] == len(self.states) + np.arange(len(self.causes))).astype(
            float
        )

    @cached_property
    def may_start(self) -> Array:
        """In which states the process can start."""
        return np.array([p is None or p > 0 for p in self.initial])

    @cached_property
    def law(self) -> Array:
        """The law of each edge."""
        return self.source if self.by_state else np.arange(len(self.edges))

    @cached_property
    def kinds(self) -> list[str]:
        """The kind of each law."""
        return [self.sojourns[e] for e in np.unique(self.law, return_index=True)[1]]

    @cached_property
    def stretch(self) -> Array:
        """By law, the slope of its log scale in its log sharpness while its bulk stays in place."""
        return np.array([SOJOURNS[kind].log_scale_for(1, np.exp(1)) for kind in self.kinds])

    def log_typical(self, values: Values) -> Array:
        """The logarithm of the time near which each law's bulk lies."""
        return values.log_scale - self.stretch * values.log_sharpness

    @property
    def is_discrete(self) -> bool:
        return self.sojourns[0] == "discrete_weibull"

    @cached_property
    def labels(self) -> list[tuple[Label, Label]]:
        """Each edge as a user writes it."""
        names = self.states + self.causes
        return [(names[i], names[k]) for i, k in self.edges]

    @cached_property
    def names(self) -> list[str]:
        """The names of the ``Values``, laid end to end."""
        edges = [f"{source}->{target}" for source, target in self.labels]
        laws = self.states if self.by_state else edges
        groups = {"initial": self.states, "probability": edges, "scale": laws, "shape": laws}
        return [f"{group}[{item}]" for group, items in groups.items() for item in items]

    @property
    def shape_names(self) -> list[str]:
        """The name of each law's shape."""
        return self.names[-len(self.kinds) :]

    @property
    def is_hidden(self) -> bool:
        """Whether a time and a cause leave some of the path unknown."""
        return bool(self.inner.any()) or len(self.states) > 1

    @cached_property
    def has_loop(self) -> bool:
        """Whether a path can return to a state."""
        moves, inner = np.zeros((len(self.states),) * 2), self.inner
        moves[self.source[inner], self.target[inner]] = 1
        return bool((moves * reachability(moves).T).any())

    def absorption(self, probability: Array) -> tuple[Array, Array]:
        """The expected visits between states, and each cause's chance from each state and cause.

        ``probability`` is by edge, after any axes for several models.
        """
        count, causes = len(self.states), len(self.causes)
        jumps = np.zeros((*probability.shape[:-1], count + causes, count + causes))
        jumps[..., self.source, self.target] = probability
        # The excess over 1 keeps a loop that has become endless from being singular.
        paths = np.linalg.inv((1 + 1e-15) * np.eye(count + causes) - jumps)
        return paths[..., :count, :count], np.maximum(paths[..., count:], 0)

    def split(self, flat: Array) -> Values:
        """``Values`` from their concatenation along the last axis."""
        a, b = len(self.states), len(self.states) + len(self.edges)
        c = b + len(self.kinds)
        return Values(flat[..., :a], flat[..., a:b], flat[..., b:c], flat[..., c:])

    def visits(self, values: Values) -> Array:
        """The expected visits to each edge's source."""
        between = self.absorption(values.probability)[0]
        return (values.initial[..., None] * between).sum(axis=-2)[..., self.source]

    def usage(self, values: Values) -> Array:
        """The expected number of sojourns by each law."""
        flows = self.visits(values) * values.probability
        return (flows[..., None, :] * (np.arange(len(self.kinds))[:, None] == self.law)).sum(-1)

    def specification(self) -> dict[str, object]:
        """The graph for a file. Positions count from 1, over the states and then the causes."""
        return {
            "states": tagged(list(self.states)),
            "source": self.source + 1,
            "target": self.target + 1,
            "sojourn": self.sojourns,
            "sojourn_by": "state" if self.by_state else "transition",
            "initial": [np.nan if p is None else p for p in self.initial],
        }

    @classmethod
    def from_specification(cls, causes: tuple[Label, ...], record: Record) -> Self:
        """The structure that wrote a ``specification``."""
        states, sojourns = record.labels("states"), record.texts("sojourn")
        record.require(0 < len(states) <= MAX_FITTED_STATES, "states", "a few states")
        record.require(set(sojourns) <= SOJOURNS.keys(), "sojourn", f"some of {listed(SOJOURNS)}")
        source = record.integers("source", (len(sojourns),), 1, len(states)) - 1
        target = record.integers("target", (len(sojourns),), 1, len(states + causes)) - 1
        initial = record.array("initial", (len(states),), 0, 1, finite=False).tolist()
        structure = cls(
            states,
            causes,
            tuple(zip(source.tolist(), target.tolist(), strict=True)),
            sojourns,
            record.text("sojourn_by", ("state", "transition")) == "state",
            tuple(None if np.isnan(p) else p for p in initial),
        )
        if problem := structure.problem():
            raise ModelError(problem)
        return structure

    def problem(self) -> str | None:
        """Why the graph cannot explain data with these causes, if it cannot."""
        size, count = len(self.states + self.causes), len(self.states)
        joined = np.zeros((size, size))
        joined[self.source, self.target] = 1
        reach, names = reachability(joined), self.states + self.causes
        if (stuck := stuck_states(*np.hsplit(joined[:count], [count]))).size:
            return f"No cause can be reached from {listed(names[i] for i in stuck)}."
        starts = np.flatnonzero(self.may_start)
        if (unreached := np.flatnonzero(~reach[starts].any(axis=0))).size:
            return f"The transitions never lead to {listed(names[i] for i in unreached)}."
        return None

    @property
    def title(self) -> str:
        """Its name in summaries and tables."""
        laws = law_names(self.sojourns) + (" by state" if self.by_state else "")
        return f"Semi-Markov {laws}, {counted(len(self.states), 'state')}"

    def without_last_state(self) -> "Structure | None":
        """The contained structure with one state fewer, if that can still explain the data."""
        last = len(self.states) - 1
        kept = [e for e, edge in enumerate(self.edges) if last not in edge]
        edges = tuple((i, k - (k > last)) for i, k in (self.edges[e] for e in kept))
        sojourns, initial = tuple(self.sojourns[e] for e in kept), self.initial[:-1]
        other = Structure(self.states[:-1], self.causes, edges, sojourns, self.by_state, initial)
        return other if kept and not self.initial[last] and other.problem() is None else None

    def contained(self) -> list["Structure"]:
        """The next smaller structures: less a state, one law to a state, and exponential laws."""
        smaller, count = [self.without_last_state()], len(self.states)
        if not self.by_state and len(set(zip(self.source, self.sojourns, strict=True))) == count:
            smaller.append(replace(self, by_state=True))
        if all(SOJOURNS[kind].is_exponential_at_one for kind in self.sojourns):
            smaller.append(replace(self, sojourns=("exponential",) * len(self.edges)))
        return [other for other in smaller if other is not None and other != self]


def chain(count: int, causes: tuple[Label, ...]) -> list[tuple[Label, Label]]:
    """The default graph: states in a row, from each of which every cause can be reached."""
    states = state_names(count, causes)
    return [
        (state, target)
        for i, state in enumerate(states)
        for target in (*states[i + 1 : i + 2], *causes)
    ]


def edge_list(transitions: Iterable[tuple[Label, Label]]) -> list[tuple[Label, Label]]:
    """A user's edges, checked."""
    try:
        edges = [(plain(source), plain(target)) for source, target in transitions]
        distinct = len(set(edges)) == len(edges)
    except (TypeError, ValueError):
        edges, distinct = [], False
    if not edges or not distinct:
        raise ModelError("transitions must be a list of different (source, target) pairs.")
    if len({source for source, _ in edges}) > MAX_FITTED_STATES:
        raise ModelError(f"transitions has more states than the limit of {MAX_FITTED_STATES}.")
    return edges


def kinds_by_edge(sojourn: object, edges: Sequence[tuple[Label, Label]]) -> tuple[str, ...]:
    """Each edge's kind of law, from one name, or a dict by edge or by source."""
    kinds = [sojourn] * len(edges)
    if isinstance(sojourn, Mapping):
        if strange := [key for key in sojourn if not any(key in (e, e[0]) for e in edges)]:
            raise ModelError(
                f"sojourn names {listed(strange)}, but the edges are {listed(edges, 20)}."
            )
        kinds = [sojourn.get(edge, sojourn.get(edge[0], "weibull")) for edge in edges]
    for kind in kinds:
        if not isinstance(kind, str) or kind not in SOJOURNS:
            raise ModelError(f"sojourn must be one of {listed(SOJOURNS)}; got {kind!r}.")
    if "discrete_weibull" in kinds and len(set(kinds)) > 1:
        raise ModelError("discrete_weibull cannot be mixed with continuous sojourns.")
    return tuple(map(str, kinds))


def _initial(initial: object, states: list[Label], entered: set[Label]) -> tuple[float | None, ...]:
    if initial is None:
        initial = [state for state in states if state not in entered] or states
    named = list(initial) if isinstance(initial, Mapping | list | tuple | set) else [initial]
    if not named or any(state not in states for state in named):
        raise ModelError(f"initial must name some of the states {listed(states)}; got {initial!r}.")
    if isinstance(initial, Mapping):
        return tuple(checked_law([initial.get(state, 0) for state in states], "initial").tolist())
    return tuple(None if state in named else 0.0 for state in states)


def structure_of(
    edges: list[tuple[Label, Label]],
    causes: tuple[Label, ...],
    sojourn: object,
    by_state: bool,
    initial: object,
) -> Structure:
    """The structure that a fitter's settings describe, for data with these causes."""
    states = list(dict.fromkeys(source for source, _ in edges))
    index = {label_key(cause): len(states) + j for j, cause in enumerate(causes)}
    if both := [state for state in states if state in causes]:
        raise ModelError(f"{listed(both)} is a cause in the data, so no transition may leave it.")
    exact = {name: i for i, name in enumerate([*states, *causes])}
    if strange := {k for _, k in edges if k not in exact and label_key(k) not in index}:
        raise ModelError(
            f"Nothing leaves {listed(strange)}, so it must be one of the data's causes: "
            f"{listed(causes)}."
        )
    pairs = tuple((exact[i], exact[k] if k in exact else index[label_key(k)]) for i, k in edges)
    kinds = kinds_by_edge(sojourn, edges)
    if by_state and len({(i, kind) for (i, _), kind in zip(pairs, kinds, strict=True)}) > len(
        states
    ):
        raise ModelError('With sojourn_by="state", all edges out of a state need the same sojourn.')
    start = _initial(initial, states, {target for _, target in edges})
    structure = Structure(tuple(states), causes, pairs, kinds, by_state, start)
    if problem := structure.problem():
        raise ModelError(problem)
    return structure


def transferred(old: Structure, values: Values, new: Structure) -> Values:
    """A model's numbers on another graph with the same first states. New edges get no chance."""
    count, extra = len(old.states), len(new.states) - len(old.states)
    place = {(i, k + extra * (k >= count)): e for e, (i, k) in enumerate(old.edges)}
    probability = np.array([values.probability[place[e]] if e in place else 0.0 for e in new.edges])
    scale, sharpness = (
        np.full(len(new.kinds), np.median(values.log_scale)),
        np.zeros(len(new.kinds)),
    )
    for edge, law in zip(new.edges, new.law, strict=True):
        if edge in place:
            scale[law], sharpness[law] = (numbers[old.law[place[edge]]] for numbers in values[2:])
    return Values(np.pad(values.initial, (0, extra)), probability, scale, sharpness)
