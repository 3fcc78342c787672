"""Semi-Markov processes whose absorbing states are the causes."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import compress
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._limits import MAX_MODEL_STATES, whole_number
from phfit._text import listed
from phfit._types import Array, Label, Seed
from phfit.data.causes import sorted_labels
from phfit.models.base import Model
from phfit.models.checks import as_times, checked_law
from phfit.models.laws import Law, checked_sojourn, raw_moment, scaled
from phfit.models.likelihood import Curve
from phfit.numerics.chains import draw_rows, occupation, reachability, stuck_states
from phfit.numerics.kinds import DENSITY, TAIL
from phfit.semi_markov import renewal

Edge = tuple[Label, Label]
Transitions = Mapping[Edge, tuple[float, Law]]


def _pairs(transitions: Transitions) -> dict[Edge, tuple[float, Law]]:
    try:
        edges = {(i, j): (float(p), law) for (i, j), (p, law) in transitions.items()}
    except (AttributeError, TypeError, ValueError):
        edges = {}
    if not edges:
        raise ModelError("transitions must be a dict {(source, target): (probability, law)}.")
    return edges


def _of_state(laws: Mapping[Label, Law], state: Label, name: str) -> Law:
    if state not in laws:
        raise ModelError(f"{name} has no law for state {state!r}.")
    return laws[state]


class SemiMarkov(Model):
    """A semi-Markov process on any graph, in which a sojourn may depend on the next state.

    For the other two conventions, see `by_current_state` and `by_previous_state`.

    Parameters
    ----------
    initial : dict
        ``{state: probability}``.
    transitions : dict
        ``{(source, target): (probability, law)}``. A law is a frozen continuous ``scipy.stats``
        distribution or a fixed duration. States that nothing leaves are the causes.
    causes : sequence, optional
        The order of the causes; sorted by default.
    tolerance : float
        The error allowed in a probability. A density may err by 100 times this, relatively. Where
        the solver cannot reach that, it gives a `ConvergenceWarning`.

    Attributes
    ----------
    states : tuple
        The states that can be left, in the order of their first appearance as a source.

    Examples
    --------
    >>> import phfit
    >>> from scipy.stats import expon, weibull_min
    >>> moves = {("new", "worn"): (1, weibull_min(2, scale=10)), ("worn", "failed"): (1, expon())}
    >>> round(phfit.SemiMarkov({"new": 1}, moves).mean(), 2)
    9.86
    """

    states: tuple[Label, ...]
    _initial: dict[Label, float]
    _transitions: dict[Edge, tuple[float, Law]]
    _graph: renewal.Graph
    _start: Array
    _nodes: tuple[Label, ...]  # the solver's states: pairs, if sojourns depend on the previous one
    _shown: tuple[Label, ...]  # the user's state behind each
    is_discrete = False
    _oversample = 1

    def __init__(
        self,
        initial: Mapping[Label, float],
        transitions: Transitions,
        causes: Sequence[Label] | None = None,
        *,
        tolerance: float = 1e-6,
    ) -> None:
        edges = _pairs(transitions)
        nodes = tuple(dict.fromkeys(source for source, _ in edges))
        ends = sorted_labels({target for _, target in edges} - set(nodes))
        if causes is not None and sorted_labels(causes) != ends:
            raise ModelError(f"causes must list the states that nothing leaves: {listed(ends)}.")
        if len(nodes) + len(ends) > MAX_MODEL_STATES:
            raise ModelError(f"The model has more states than the limit of {MAX_MODEL_STATES}.")
        if not isinstance(initial, Mapping):
            raise ModelError("initial must be a dict {state: probability}.")
        if strange := [state for state in initial if state not in nodes and initial[state]]:
            raise ModelError(f"initial names {listed(strange)}, which no transition leaves.")
        if not 1e-12 <= tolerance < 1:
            raise ModelError(f"tolerance must lie between 1e-12 and 1; got {tolerance!r}.")
        labels = tuple(ends if causes is None else causes)
        index = {state: i for i, state in enumerate(nodes + labels)}
        source, target = (np.array([index[edge[end]] for edge in edges]) for end in (0, 1))
        chance = np.array([probability for probability, _ in edges.values()])
        for i, state in enumerate(nodes):
            name = f"The row of probabilities out of state {state!r}"
            chance[source == i] = checked_law(chance[source == i], name)
        laws = tuple(
            checked_sojourn(law, edge, self.is_discrete) for edge, (_, law) in edges.items()
        )
        self._freeze(
            causes=labels,
            states=nodes,
            _initial=dict(initial),
            _transitions=edges,
            _graph=renewal.Graph(len(nodes), source, target, chance, laws),
            _start=checked_law([initial.get(state, 0.0) for state in nodes], "initial"),
            _nodes=nodes,
            _shown=nodes,
            _tolerance=tolerance,
        )

    @classmethod
    def by_current_state(
        cls,
        initial: Mapping[Label, float],
        probabilities: Mapping[Edge, float],
        sojourns: Mapping[Label, Law],
        **options: Any,
    ) -> Self:
        """A process in which a sojourn depends on the current state alone.

        Parameters
        ----------
        initial : dict
            ``{state: probability}``.
        probabilities : dict
            ``{(source, target): probability}``.
        sojourns : dict
            ``{state: law}``.
        **options
            Passed to the constructor.
        """
        edges = {e: (p, _of_state(sojourns, e[0], "sojourns")) for e, p in probabilities.items()}
        return cls(initial, edges, **options)

    @classmethod
    def by_previous_state(
        cls,
        initial: Mapping[Label, float],
        transitions: Transitions,
        first_sojourns: Mapping[Label, Law],
        **options: Any,
    ) -> Self:
        """A process in which a sojourn depends on the state from which it was entered.

        Parameters
        ----------
        initial : dict
            ``{state: probability}``.
        transitions : dict
            ``{(source, target): (probability, law)}``, where the law is that of the stay in
            *target* after this move; None if the target is a cause.
        first_sojourns : dict
            ``{state: law}`` of the first stay, for each state in which the process may start.
        **options
            Passed to the constructor.
        """
        edges = _pairs(transitions)
        states = tuple(dict.fromkeys(source for source, _ in edges))
        starts = [state for state in initial if initial[state]] + list(first_sojourns)
        stays: dict[Edge, Law] = {
            (None, s): _of_state(first_sojourns, s, "first_sojourns") for s in starts
        }
        stays |= {edge: law for edge, (_, law) in edges.items() if edge[1] in states}
        paired: dict[Edge, tuple[float, Law]] = {
            (node, (i, j) if j in states else j): (probability, law)
            for node, law in stays.items()
            for (i, j), (probability, _) in edges.items()
            if i == node[1]
        }
        model = cls({(None, state): p for state, p in initial.items()}, paired, **options)
        current: dict[Label, Label] = {node: node[1] for node in stays}
        return model._with(states=states, _shown=tuple(current[node] for node in model._nodes))

    def _with(self, **changes: object) -> Self:
        model = copy.copy(self)
        model._freeze(**changes)
        return model

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: states {list(self.states)}, causes {list(self.causes)}>"

    @property
    def initial(self) -> Mapping[Label, float]:
        """``{state: probability}`` at time 0."""
        return MappingProxyType(self._initial)

    @property
    def transitions(self) -> Transitions:
        """``{(source, target): (probability, law)}``.

        For a model made `by_previous_state`, states here are the pairs (previous, current).
        """
        return MappingProxyType(self._transitions)

    def refined(self, factor: int = 4) -> Self:
        """The same model on grids ``factor`` times finer than the solver would choose."""
        return self._with(_oversample=self._oversample * whole_number(factor, "factor", most=16))

    def _first_node(self, state: Label) -> Label:
        node = state if self._nodes == self._shown else (None, state)
        if node not in self._nodes:
            raise ModelError(
                f"The process cannot start in {state!r}: it needs a first sojourn, and must be one "
                f"of {listed(self.states)}."
            )
        return node

    def starting_in(self, state: Label) -> Self:
        """The same process, started in the given state rather than from the initial law."""
        node = self._first_node(state)
        return self._with(
            _initial={node: 1.0}, _start=np.eye(len(self._nodes))[self._nodes.index(node)]
        )

    @cached_property
    def _jumps(self) -> Array:
        return self._graph.matrix(len(self._nodes) + len(self.causes))

    @cached_property
    def _visits(self) -> Array:
        """The expected number of visits to each node, from each node."""
        moves, exits = np.hsplit(self._jumps, [len(self._nodes)])
        if (stuck := stuck_states(moves, exits)).size:
            raise ModelError(
                f"No absorbing state can be reached from {listed(self._shown[i] for i in stuck)}, "
                "so there is no time to absorption. At finite times, occupancy, exit_density, "
                "first_passage and sample_paths do not need one."
            )
        return occupation(moves, exits.sum(axis=1))

    @cached_property
    def _absorption(self) -> Array:
        """The probability of each cause from each node, and then from each cause."""
        exits = self._jumps[:, len(self._nodes) :]
        return np.vstack([self._visits @ exits, np.eye(len(self.causes))])

    @cached_property
    def _membership(self) -> Array:
        return np.eye(len(self.states))[[self.states.index(state) for state in self._shown]]

    def _solve(self, curve: int, weights: Array, times: Array) -> Curve:
        accuracy = (self._tolerance, self._oversample)
        return renewal.solve(self._graph, self._start, curve, weights, times, *accuracy)

    def _log_curve(self, curve: int, times: Array) -> Curve:
        ends = self._absorption[self._graph.target]
        return self._solve(
            curve, ends if curve == TAIL else ends * ~self._graph.inner[:, None], times
        )

    def _by_state(self, curve: int, t: ArrayLike, what: str) -> Array:
        times = as_times(t)
        finite = np.isfinite(times)
        values = np.zeros((len(times), len(self.states)))
        if not finite.all():
            self.expected_visits()  # the limit is 0 only if absorption is sure
        found = self._solve(curve, self._membership[self._graph.source], times[finite])
        values[finite] = self._checked(found, curve == DENSITY, times[finite], what)
        return values

    def occupancy(self, t: ArrayLike) -> Array:
        """U(t): the probability of being in each of `states`, a row for each time."""
        return np.minimum(self._by_state(TAIL, t, "occupancy"), 1.0)

    def exit_density(self, t: ArrayLike) -> Array:
        """w(t): the rate at which each of `states` is left, a row for each time."""
        return self._by_state(DENSITY, t, "exit density")

    def absorption_probabilities(self) -> Array:
        """The probability of each cause, a row for a start in each of `states`."""
        # The sojourns play no part, so any node that stands for a state will do.
        return self._absorption[[self._shown.index(state) for state in self.states]]

    def expected_visits(self) -> Array:
        """The expected number of stays in each of `states` before absorption."""
        return self._start @ self._visits @ self._membership

    def _moment_matrix(self, order: int) -> Array:
        moments = np.array([raw_moment(law, order) for law in self._graph.laws])
        # A finite stand-in for infinity, which would turn into NaN where it has no weight.
        return self._graph.matrix(self._jumps.shape[1], np.minimum(moments, 1e300))

    def mean_time_in_states(self) -> Array:
        """The expected total time in each of `states` before absorption."""
        stays = self._start @ self._visits * self._moment_matrix(1).sum(axis=1) @ self._membership
        return np.where(stays > 1e200, np.inf, stays)

    def _partial_moments(self, order: int) -> Array:
        moments, sojourns = [self._absorption], [self._moment_matrix(r + 1) for r in range(order)]
        for k in range(1, order + 1):
            with np.errstate(over="ignore"):
                gain = sum(math.comb(k, r + 1) * sojourns[r] @ moments[k - r - 1] for r in range(k))
                total = np.minimum(self._visits @ np.minimum(gain, 1e300), 1e300)
            moments.append(np.pad(total, ((0, len(self.causes)), (0, 0))))
        result = self._start @ moments[order][: len(self._nodes)]
        return np.where(result > 1e200, np.inf, result)

    def first_passage(self, source: Label, target: Label) -> Self:
        """The time from entering ``source`` until first entering ``target``.

        Parameters
        ----------
        source, target : label
            Two of `states`. If they are the same, this is the time of first return.

        Returns
        -------
        SemiMarkov
            A model whose first cause is ``target``; any others are the states in which it gets out
            of reach. So ``cause_probabilities()[0]`` is the chance of passage, and ``mean(target)``
            and ``given_cause(target)`` describe its time.
        """
        if target not in self.states:
            raise ModelError(f"{target!r} is not one of the states {listed(self.states)}.")
        graph, first = self._graph, self._nodes.index(self._first_node(source))
        shown = [*self._shown, *self.causes]
        is_target = np.array([state == target for state in shown])
        reach = reachability(np.pad(self._jumps, ((0, len(self.causes)), (0, 0))))
        onward = reach @ is_target & ~is_target
        if not self._jumps[first] @ (onward | is_target):
            raise ModelError(f"State {target!r} cannot be reached from state {source!r}.")
        edges: dict[Edge, tuple[float, Law]] = {}
        for i, k, p, law in zip(
            graph.source, graph.target, graph.probability, graph.laws, strict=True
        ):
            end = ("via", int(k)) if onward[k] else shown[k]
            for origin in compress([("via", int(i)), ("from", source)], [onward[i], i == first]):
                edges[origin, end] = (p, law)
        others = sorted_labels({end for _, end in edges} - {start for start, _ in edges} - {target})
        return type(self)(
            {("from", source): 1.0}, edges, [target, *others], tolerance=self._tolerance
        )

    def _stretched(self, factors: Array, probabilities: Array) -> Self:
        # One copy of the graph for each cause, conditioned on that cause (Doob's h-transform).
        initial: dict[Label, float] = {}
        graph, edges = self._graph, {}
        for j in np.flatnonzero(probabilities):
            chance = self._absorption[:, j]
            names = [*((node, self.causes[j]) for node in self._nodes), *self.causes]
            start = self._start * chance[: graph.n_states]
            initial |= dict(zip(names, probabilities[j] * start / start.sum(), strict=False))
            for i, k, p, law in zip(
                graph.source, graph.target, graph.probability, graph.laws, strict=True
            ):
                if p * chance[k] > 0:
                    edges[names[i], names[k]] = (p * chance[k] / chance[i], scaled(law, factors[j]))
        (first, _), (_, law) = next(iter(edges.items()))
        edges |= {(first, self.causes[j]): (0.0, law) for j in np.flatnonzero(probabilities == 0)}
        return type(self)(initial, edges, self.causes, tolerance=self._tolerance)

    def _walk(
        self, n: int, until: float, generator: np.random.Generator
    ) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield, jump by jump: the paths still going, their edges, clocks and stays."""
        graph = self._graph
        if np.isinf(until):
            self.expected_visits()  # a path must end
        choices = np.eye(graph.n_states)[graph.source].T * graph.probability
        path, clock = np.arange(n), np.zeros(n)
        node = draw_rows(self._start[None], 0 * path, generator)
        while len(path):
            edge, stay = draw_rows(choices, node, generator), np.empty(len(path))
            for e in np.unique(edge):
                stay[edge == e] = graph.laws[e].rvs(size=(edge == e).sum(), random_state=generator)
            yield path, edge, clock, stay
            going = graph.inner[edge] & (clock + stay < until)
            path, node, clock = path[going], graph.target[edge[going]], (clock + stay)[going]

    def _draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        times, ends = np.zeros(n), np.zeros(n, dtype=int)
        for path, edge, clock, stay in self._walk(n, np.inf, generator):
            times[path], ends[path] = clock + stay, self._graph.target[edge]
        return times, ends - len(self._nodes)

    def sample_paths(
        self, n: int, until: float = np.inf, random_state: Seed = None
    ) -> pd.DataFrame:
        """Simulate whole paths.

        Parameters
        ----------
        n : int
            How many.
        until : float
            When observation stops. It must be finite if no state absorbs.
        random_state : int or numpy.random.Generator, optional
            A seed.

        Returns
        -------
        pandas.DataFrame
            A row for each sojourn, as ``fit_paths`` reads them: ``id``, ``from_state``, ``start``,
            its length ``time``, and as ``cause`` the next state, or "censored".
        """
        if not until > 0:
            raise ModelError(f"until must be positive; got {until!r}.")
        steps = self._walk(whole_number(n, "n"), until, np.random.default_rng(random_state))
        path, edge, clock, stay = (np.concatenate(part) for part in zip(*steps, strict=True))
        names = pd.Series([*self._shown, *self.causes, "censored"], dtype=object).to_numpy()
        table = {
            "id": path,
            "from_state": names[self._graph.source[edge]],
            "start": clock,
            "time": np.minimum(stay, until - clock),
            "cause": names[np.where(clock + stay > until, -1, self._graph.target[edge])],
        }
        return pd.DataFrame(table).sort_values("id", kind="stable", ignore_index=True)
