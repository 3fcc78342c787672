"""Phase-type laws for competing risks, and their canonical Coxian form."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from phfit._errors import ModelError
from phfit._limits import MAX_MODEL_STATES, MAX_PERMUTED_PHASES
from phfit._text import listed, plain
from phfit._types import Array, Label
from phfit.models.base import Model
from phfit.models.checks import checked_array, checked_law
from phfit.models.likelihood import Curve
from phfit.numerics.chains import (
    draw_rows,
    occupation,
    reachability,
    stuck_states,
    topological_order,
)
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.markov import MarkovFlow
from phfit.phase_type import representations
from phfit.semi_markov.model import SemiMarkov

_LONGEST_WALK = 1e4  # expected jumps; beyond it sampling inverts the distribution function


def _labels(causes: Sequence[Label] | None, count: int) -> tuple[Label, ...]:
    labels = tuple(range(1, count + 1)) if causes is None else tuple(map(plain, causes))
    if len(labels) != count or len(set(labels)) != count:
        raise ModelError(f"causes must be {count} different labels; got {listed(labels)}.")
    return labels


def _allowed_order(m: int) -> int:
    if m > MAX_MODEL_STATES:
        raise ModelError(f"The model has {m} phases, above the limit of {MAX_MODEL_STATES}.")
    return m


def _by_cause(values: ArrayLike, name: str, phases: int) -> Array:
    array = checked_array(values, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or len(array) != phases or not array.size:
        raise ModelError(
            f"{name} must have a row for each of the {phases} phases and a column for each cause; "
            f"its shape is {array.shape}."
        )
    return array


def _chain(rates: Array, probabilities: Array) -> tuple[Array, Array, Array]:
    """(p, Q, L) of the Coxian that leaves after phase i by cause j with ``probabilities[i, j]``."""
    reach = np.cumsum(probabilities.sum(axis=1)[::-1])[::-1]
    # A phase that is never reached may exit in any way.
    exits = np.where(reach[:, None] > 0, probabilities, probabilities.sum(axis=0))
    scale = rates / np.where(reach > 0, reach, 1.0)
    subgenerator = np.diag(-rates) + np.diag(scale[:-1] * reach[1:], 1)
    return np.eye(len(rates))[0], subgenerator, exits * scale[:, None]


class PhaseType(Model):
    """The time and place of absorption of a continuous-time Markov chain: the papers' (p, Q, L).

    Parameters
    ----------
    initial : array_like, shape (m,)
        The probability of starting in each phase.
    subgenerator : array_like, shape (m, m)
        The rates between phases. Cycles are allowed.
    exit_rates : array_like, shape (m, K) or (m,)
        The rates from each phase into each cause. The rows of Q and L together sum to 0.
    causes : sequence, optional
        Labels for the causes; 1 to K by default.

    Raises
    ------
    ModelError
        If these do not describe a chain that is absorbed in the end.

    Examples
    --------
    >>> import phfit
    >>> model = phfit.PhaseType([1, 0], [[-2, 1], [0, -7]], [[1, 0], [5, 2]], ["failure", "PM"])
    >>> model.cause_probabilities().round(3)
    array([0.857, 0.143])
    """

    initial: Array
    subgenerator: Array
    exit_rates: Array
    _moves: Array

    def __init__(
        self,
        initial: ArrayLike,
        subgenerator: ArrayLike,
        exit_rates: ArrayLike,
        causes: Sequence[Label] | None = None,
    ) -> None:
        start = checked_law(initial, "initial")
        m, rates = _allowed_order(start.size), checked_array(subgenerator, "subgenerator")
        if start.ndim != 1 or rates.shape != (m, m):
            raise ModelError(
                "initial must be a vector, and subgenerator a square matrix of the same order; "
                f"their shapes are {start.shape} and {rates.shape}."
            )
        exits = _by_cause(exit_rates, "exit_rates", m)
        leaving = np.abs(np.diag(rates))
        flows = np.hstack([rates - np.diag(np.diag(rates)), exits])
        if (flows < -1e-12 * leaving[:, None]).any():
            raise ModelError("exit_rates, and subgenerator off its diagonal, must not be negative.")
        sums = rates.sum(axis=1) + exits.sum(axis=1)
        if (wrong := np.flatnonzero(np.abs(sums) > 1e-8 * leaving)).size:
            raise ModelError(
                "Each row of subgenerator and exit_rates together must sum to 0, but row "
                f"{wrong[0]} sums to {sums[wrong[0]]:g}."
            )
        moves, exits = np.hsplit(np.maximum(flows, 0), [m])
        if (stuck := stuck_states(moves, exits)).size:
            raise ModelError(f"No cause can be reached from the phases in rows {listed(stuck)}.")
        labels = _labels(causes, exits.shape[1])
        self._freeze(
            initial=start, subgenerator=rates, exit_rates=exits, causes=labels, _moves=moves
        )

    def __repr__(self) -> str:
        arrays = (a.tolist() for a in (self.initial, self.subgenerator, self.exit_rates))
        return f"PhaseType({', '.join(map(str, arrays))}, causes={list(self.causes)})"

    @property
    def n_phases(self) -> int:
        """The order m of this representation."""
        return len(self.initial)

    @property
    def n_parameters(self) -> int:
        """(K + 1) m - 1, the number of free parameters of a law of this order."""
        return (len(self.causes) + 1) * self.n_phases - 1

    @cached_property
    def _leaving(self) -> Array:
        return self._moves.sum(axis=1) + self.exit_rates.sum(axis=1)

    @cached_property
    def _occupation(self) -> Array:
        """The mean time in each phase, from each phase."""
        return occupation(self._moves, self.exit_rates.sum(axis=1))

    @cached_property
    def _absorption(self) -> Array:
        return self._occupation @ self.exit_rates

    @cached_property
    def _reached(self) -> Array:
        return np.flatnonzero(self.initial @ reachability(self._moves))

    def _jump_rates(self) -> Array:
        """The generator over phases and causes, without its diagonal."""
        return np.pad(np.hstack([self._moves, self.exit_rates]), ((0, len(self.causes)), (0, 0)))

    def _expectation(self, in_phases: Array, absorbed: Array, times: Array) -> tuple[Array, Array]:
        live = np.concatenate([self._reached, self.n_phases + np.arange(len(self.causes))])
        flow = MarkovFlow(self._jump_rates()[np.ix_(live, live)])
        start = np.pad(self.initial, (0, len(self.causes)))[live]
        return flow.log_expectation(start, np.vstack([in_phases, absorbed])[live], times)

    def _log_curve(self, curve: int, times: Array) -> Curve:
        in_phases = {
            DENSITY: self.exit_rates,
            TAIL: self._absorption,
            INCIDENCE: 0 * self.exit_rates,
        }
        absorbed = np.eye(len(self.causes)) * (curve == INCIDENCE)
        logs, offset = self._expectation(in_phases[curve], absorbed, times)
        return Curve(logs + offset[:, None])

    def _hazard(self, times: Array) -> Array:
        settled = 1e18 * self._occupation.sum(axis=1).max()  # the limit is reached to rounding
        values = np.column_stack([self.exit_rates, np.ones(self.n_phases)])
        absorbed = np.zeros((len(self.causes), values.shape[1]))
        logs, _ = self._expectation(values, absorbed, np.minimum(times, settled))
        return np.exp(logs[:, :-1] - logs[:, -1:])

    def _partial_moments(self, order: int) -> Array:
        weights = self.initial
        for k in range(1, order + 1):
            weights = k * weights @ self._occupation
        return weights @ self._absorption

    def _draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        if n and self.initial @ self._occupation @ self._leaving > _LONGEST_WALK:
            times = self.quantile(generator.random(n))
            hazards = np.cumsum(self._hazard(times), axis=1)
            return times, (generator.random((n, 1)) * hazards[:, -1:] > hazards).sum(axis=1)
        state = draw_rows(self.initial[None], np.zeros(n, dtype=int), generator)
        times, active, jumps = np.zeros(n), np.arange(n), np.hstack([self._moves, self.exit_rates])
        while len(active):
            times[active] += generator.exponential(1 / self._leaving[state[active]])
            state[active] = draw_rows(jumps, state[active], generator)
            active = active[state[active] < self.n_phases]
        return times, state - self.n_phases

    def _stretched(self, factors: Array, probabilities: Array) -> "PhaseType":
        # One block for each cause: the chain conditioned on that cause (Doob's h-transform).
        starts, blocks, exits = [], [], []
        for j in np.flatnonzero(probabilities):
            live = self._absorption[:, j] > 0
            chance = self._absorption[live, j]
            start = self.initial[live] * chance
            starts.append(probabilities[j] * start / start.sum())
            conditioned = self.subgenerator[np.ix_(live, live)] * chance / chance[:, None]
            blocks.append(conditioned / factors[j])
            leak = self.exit_rates[live, j] / chance / factors[j]
            exits.append(np.outer(leak, np.eye(len(factors))[j]))
        return PhaseType(np.concatenate(starts), block_diag(*blocks), np.vstack(exits), self.causes)

    def laplace_transform(self, s: ArrayLike, by_cause: bool = False) -> Array:
        """E[exp(-s T)].

        Parameters
        ----------
        s : array_like
            Real or complex arguments, with real part at least 0.
        by_cause : bool
            Give E[exp(-s T); C = j] instead, a column for each cause.

        Returns
        -------
        numpy.ndarray
            One row for each argument.
        """
        points = np.ravel(s)
        if not (points.real >= 0).all() or not np.isfinite(points).all():
            raise ModelError("s must be finite, with a real part of at least 0.")
        if np.iscomplexobj(points):
            inverses = [
                np.linalg.inv(z * np.eye(self.n_phases) - self.subgenerator) for z in points
            ]
        else:
            inverses = [occupation(self._moves, self.exit_rates.sum(axis=1) + z) for z in points]
        values = self.initial @ np.reshape(inverses, (-1, *self._moves.shape)) @ self.exit_rates
        return values if by_cause else values.sum(axis=1)

    def to_canonical(self) -> "CanonicalCoxian":
        """The same law as a Coxian with descending rates.

        Raises
        ------
        ModelError
            If the chain has a cycle.
        """
        order = topological_order(self._moves)
        if order is None:
            raise ModelError(
                "The chain has a cycle, and only an acyclic one is sure to have a canonical Coxian "
                "form. All curves and maintenance figures work on the model as it is."
            )
        form = representations.canonical_form(self.initial, self._moves, self.exit_rates, order)
        return CanonicalCoxian(*form, self.causes)

    def equivalent_coxians(self) -> list["PhaseType"]:
        """Every ordering of the rates that is a valid Coxian of this law.

        Returns
        -------
        list of PhaseType
            The canonical, descending order first. Tied rates are not told apart.

        Raises
        ------
        ModelError
            If the chain has a cycle or more than 8 phases.
        """
        if self.n_phases > MAX_PERMUTED_PHASES:
            raise ModelError(
                f"Orderings are listed up to the limit of {MAX_PERMUTED_PHASES} phases; this model "
                f"has {self.n_phases}."
            )
        canonical = self.to_canonical()
        forms = representations.valid_orderings(canonical.rates, canonical.probabilities)
        return [PhaseType(*_chain(*form), self.causes) for form in forms]

    def _columns_of(self, other: "PhaseType") -> list[int] | None:
        if not isinstance(other, PhaseType):
            raise ModelError(f"Expected a PhaseType to compare with, got {type(other).__name__}.")
        same = set(self.causes) == set(other.causes)
        return [other.causes.index(cause) for cause in self.causes] if same else None

    def is_equivalent(self, other: "PhaseType", tolerance: float = 1e-9) -> bool:
        """Whether two representations, of any orders, have the same law.

        Parameters
        ----------
        other : PhaseType
            Its causes are matched by label.
        tolerance : float
            The largest difference in cumulative incidence that counts as none. It is checked at
            20 times a decade over all the time scales of both models. Since a rare long life can
            carry the mean, the means must also agree, relatively, to its square root.

        Returns
        -------
        bool
        """
        if (columns := self._columns_of(other)) is None:
            return False
        first = 1e-2 / max(model._leaving.max() for model in (self, other))
        last = 50 * max(model._occupation.sum(axis=1).max() for model in (self, other))
        times = np.geomspace(first, last, int(20 * np.log10(last / first)))
        gap = self.cumulative_incidence(times) - other.cumulative_incidence(times)[:, columns]
        same_mean = math.isclose(self.mean(), other.mean(), rel_tol=math.sqrt(tolerance))
        return bool(np.abs(gap).max() <= tolerance) and same_mean

    def similarity_to(self, other: "PhaseType") -> Array:
        """The matrix B of Lindqvist's Theorem 2 that carries this representation to another.

        Parameters
        ----------
        other : PhaseType
            An equivalent representation of the same order.

        Returns
        -------
        numpy.ndarray
            B, with rows that sum to 1, such that the other model is (p B, B^-1 Q B, B^-1 L).

        Raises
        ------
        ModelError
            If the laws differ, or if no such B exists because a representation is redundant.
        """
        if not self.is_equivalent(other, 1e-7):
            raise ModelError("The models are not equivalent, so no matrix B relates them.")
        matrix = None
        if self.n_phases == other.n_phases:
            matrix = representations.similarity(
                (self.initial, self.subgenerator, self.exit_rates),
                (other.initial, other.subgenerator, other.exit_rates[:, self._columns_of(other)]),
            )
        if matrix is None:
            raise ModelError(
                "The models have the same law, but no invertible B relates them, as happens with "
                "redundant phases. Call reduce() on both first."
            )
        return matrix

    def _smaller_candidates(self, tolerance: float) -> Iterator["PhaseType"]:
        parts = (self.initial, self._moves, self.exit_rates)
        for start, moves, exits in representations.merged_states(*parts, self._reached):
            rates = moves - np.diag(moves.sum(axis=1) + exits.sum(axis=1))
            yield PhaseType(start, rates, exits, self.causes)
        if topological_order(self._moves) is not None:
            canonical = self.to_canonical()
            forms = representations.less_one_rate(
                canonical.rates, canonical.probabilities, tolerance
            )
        else:
            forms = representations.on_real_poles(self.initial, self.subgenerator, self.exit_rates)
        yield from (CanonicalCoxian(*form, self.causes) for form in forms)

    def reduce(self, tolerance: float = 1e-9) -> "PhaseType":
        """The same law without the phases that do nothing.

        Phases that are never reached are dropped, phases with the same future are merged, and
        rates are removed while a valid Coxian of the same law remains.

        Parameters
        ----------
        tolerance : float
            As for `is_equivalent`.

        Returns
        -------
        PhaseType
            This model itself if no smaller one is found.
        """
        model = self
        while True:
            candidates = model._smaller_candidates(tolerance)
            smaller = next((c for c in candidates if self.is_equivalent(c, tolerance)), None)
            if smaller is None:
                return model
            model = smaller.to_canonical() if isinstance(self, CanonicalCoxian) else smaller

    def is_redundant(self) -> bool:
        """Whether the joint Laplace transform of (T, C) has fewer poles than there are phases.

        A redundant representation is not unique in any order. It may still need all its phases to
        keep its rates non-negative, and then `reduce` leaves it as it is.
        """
        if self.reduce(1e-13) is not self:
            return True
        if topological_order(self._moves) is not None:
            canonical = self.to_canonical()
            return representations.lacks_a_pole(canonical.rates, canonical.probabilities)
        poles = representations.poles(self.initial, self.subgenerator, self.exit_rates)
        return len(poles) < self.n_phases

    def to_semi_markov(self) -> SemiMarkov:
        """The same chain with explicit exponential sojourns, in states named S1, S2 and so on."""
        from scipy.stats import expon

        targets = [*state_names(self.n_phases, self.causes), *self.causes]
        jumps = self._jump_rates()
        transitions = {
            (targets[i], targets[k]): (jumps[i, k] / rate, expon(scale=1 / rate))
            for i, rate in enumerate(self._leaving)
            for k in range(len(targets))
            if jumps[i, k] or (i == 0 and k >= self.n_phases)  # an idle cause keeps its column
        }
        return SemiMarkov(dict(zip(targets, self.initial, strict=False)), transitions, self.causes)


def state_names(count: int, causes: Sequence[Label]) -> list[str]:
    """Names for hidden states that no cause has."""
    prefix = "S"
    while any(f"{prefix}{i + 1}" in causes for i in range(count)):
        prefix += "S"
    return [f"{prefix}{i + 1}" for i in range(count)]


class CanonicalCoxian(PhaseType):
    """Cumani's canonical form, extended to competing risks: a Coxian with descending rates.

    Parameters
    ----------
    rates : array_like, shape (m,)
        Positive rates in descending order; ties are allowed.
    probabilities : array_like, shape (m, K) or (m,)
        ``probabilities[i, j]`` is the chance of passing through exactly the ``i + 1`` fastest rates
        and ending in cause ``j``. They sum to 1.
    causes : sequence, optional
        Labels for the causes; 1 to K by default.

    Examples
    --------
    >>> import phfit
    >>> erlang = phfit.CanonicalCoxian([2.0, 2.0], [0.0, 1.0])
    >>> erlang.mean(), erlang.var()
    (1.0, 0.5)
    """

    rates: Array
    probabilities: Array

    def __init__(
        self, rates: ArrayLike, probabilities: ArrayLike, causes: Sequence[Label] | None = None
    ) -> None:
        speeds = np.atleast_1d(checked_array(rates, "rates"))
        if speeds.ndim != 1 or not speeds.size or (speeds <= 0).any():
            raise ModelError("rates must be a vector of positive numbers.")
        if (np.diff(speeds) > 1e-12 * speeds[1:]).any():
            raise ModelError(
                "rates must be in descending order. Sorting them would change the law: build a "
                "PhaseType and call to_canonical() instead."
            )
        table = _by_cause(probabilities, "probabilities", _allowed_order(len(speeds)))
        table = checked_law(table.ravel(), "probabilities").reshape(table.shape)
        super().__init__(*_chain(speeds, table), causes)
        self._freeze(rates=speeds, probabilities=table)

    def __repr__(self) -> str:
        return (
            f"CanonicalCoxian({self.rates.tolist()}, {self.probabilities.tolist()}, "
            f"causes={list(self.causes)})"
        )

    def _stretched(self, factors: Array, probabilities: Array) -> PhaseType:
        if (factors != factors[0]).any():
            return super()._stretched(factors, probabilities)
        totals = self.probabilities.sum(axis=0)
        table = self.probabilities * (probabilities / np.where(totals > 0, totals, 1))
        return CanonicalCoxian(self.rates / factors[0], table, self.causes)

    def to_canonical(self) -> "CanonicalCoxian":
        """This model itself."""
        return self

    def to_starting_form(self) -> PhaseType:
        """Cumani's other form, in which all chance lies in the starting state.

        Returns
        -------
        PhaseType
            One row of m phases for each cause, from the slowest rate to the fastest. A unit starts
            at rate ``i`` of row ``j`` with ``probabilities[i, j]``, and runs to the row's end.
        """
        rates, count = self.rates[::-1], len(self.causes)
        row = np.diag(-rates) + np.diag(rates[:-1], 1)
        end = np.eye(len(rates))[:, -1:] * rates[-1]
        start = self.probabilities[::-1].T.ravel()
        return PhaseType(start, block_diag(*[row] * count), block_diag(*[end] * count), self.causes)

    def to_frame(self) -> pd.DataFrame:
        """The probabilities as a table, indexed by phase and rate, with a column for each cause."""
        index = pd.MultiIndex.from_arrays(
            [range(1, self.n_phases + 1), self.rates], names=["phase", "rate"]
        )
        return pd.DataFrame(self.probabilities.copy(), index, list(self.causes))
