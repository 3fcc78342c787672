"""Semi-Markov models of one structure."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from phfit._errors import ModelError
from phfit._record import Record
from phfit._text import listed
from phfit._types import Array, Label
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.models.curves import Curves, Pullback
from phfit.models.family import CoreFamily, beyond, rounding_warning, tangents
from phfit.models.laws import Law
from phfit.models.parameters import (
    AT_BOUND,
    AT_ONE,
    AT_ZERO,
    FIXED,
    FREE,
    POSITIVE,
    PROBABILITY,
    UNDETERMINED,
    Parameter,
)
from phfit.models.sojourns import SOJOURNS
from phfit.semi_markov.curves import RenewalCurves, every_reading, readings_of
from phfit.semi_markov.discrete import DiscreteSemiMarkov
from phfit.semi_markov.extremes import HELD_HANDICAP, INSTANT, Extremes, is_instant, made_instant
from phfit.semi_markov.likelihood import ThetaLikelihood
from phfit.semi_markov.model import SemiMarkov
from phfit.semi_markov.spikes import NARROW, SHARP, SpikeTest
from phfit.semi_markov.structure import Structure, Values, transferred

LEAST_SHARPNESS = 0.05
SPIKE = "narrowed into a spike"
_MAX_REGULAR = 50.0  # the sharpness that a regular hidden sojourn may reach: a spread of 2.5%
# In log time, past the data. With the least sharpness, a law that 1 unit in 20,000 has finished by
# the last time has a scale as far out as this.
_SHORTEST_SCALE, _LONGEST_SCALE = INSTANT - 0.5, 200.0
_ROUGHEST_GRID, _SEARCH_GRID, _FINEST_GRID = 48, 64, 2048


@dataclass(frozen=True)
class SemiMarkovFamily(CoreFamily):
    """Theta is roots of the free probabilities, log scales, and angles whose sines span the log
    sharpnesses from ``min_sharpness`` to each law's ``max_sharpness``.

    ``held`` names those of the ``fixed`` that the search fixed, ``is_bound_given`` says that the
    user set ``max_sharpness``, and ``held_handicap`` is for `Extremes`. These matter only while
    fitting. ``values``, ``theta_of``, ``penalty``, ``metric`` and ``off_boundary`` also take
    several points, along a first axis.
    """

    kind = "semi_markov"

    structure: Structure
    fixed: tuple[tuple[str, float], ...]
    max_sharpness: tuple[float, ...]
    shortest: float
    longest: float
    min_sharpness: float = LEAST_SHARPNESS
    held: tuple[str, ...] = ()
    is_bound_given: bool = False
    held_handicap: float = HELD_HANDICAP

    def __post_init__(self) -> None:
        object.__setattr__(self, "causes", self.structure.causes)

    @property
    def is_discrete(self) -> bool:
        return self.structure.is_discrete

    @property
    def has_grid(self) -> bool:
        return bool(self.structure.inner.any())

    @cached_property
    def _powers(self) -> Array:
        return np.array([SOJOURNS[kind].power for kind in self.structure.kinds])

    @cached_property
    def _group(self) -> Array:
        """Which probabilities sum to 1 together: the initial law, then each state's edges."""
        return np.append(np.zeros(len(self.structure.states), int), self.structure.source + 1)

    @cached_property
    def _known(self) -> Array:
        """The ``Values`` end to end, NaN where free."""
        structure, group = self.structure, self._group
        flat = np.full(len(structure.names), np.nan)
        flat[: len(structure.states)] = [np.nan if p is None else p for p in structure.initial]
        structure.split(flat).log_sharpness[self._powers == 0] = 0
        free = [name for name, value in zip(structure.names, flat, strict=True) if np.isnan(value)]
        powers = np.concatenate([np.ones(len(flat) - len(self._powers)), self._powers])
        for name, value in self.fixed:
            if name not in free:
                raise ModelError(
                    f"{name!r} cannot be held fixed. The parameters are {listed(free, 40)}."
                )
            i = structure.names.index(name)
            if not isinstance(value, Real) or not (
                0 <= value <= 1 if i < len(group) else 0 < value < np.inf
            ):
                raise ModelError(f"{value!r} is not a valid value for {name}.")
            flat[i] = value if i < len(group) else np.log(value) / powers[i]
        shares = flat[: len(group)]
        for g in range(group.max() + 1):
            loose, rest = (group == g) & np.isnan(shares), 1 - np.nansum(shares[group == g])
            if rest < -1e-9 or (rest > 1e-9 and not loose.any()):
                names = [structure.names[i] for i in np.flatnonzero(group == g)]
                raise ModelError(f"The fixed values do not let {listed(names)} sum to 1.")
            if loose.sum() == 1 or rest < 1e-12:
                shares[loose] = max(rest, 0)
        return flat

    @cached_property
    def _slots(self) -> tuple[Array, slice, slice, slice]:
        """Where theta's entries go in the ``Values``, and which are roots, scales and angles."""
        free = np.flatnonzero(np.isnan(self._known))
        a, b = np.searchsorted(free, [len(self._group), len(self._known) - len(self._powers)])
        return free, slice(0, a), slice(a, b), slice(b, len(free))

    @cached_property
    def _root_groups(self) -> tuple[Array, Array]:
        """Which roots belong together, and the probability that each one's group has to share."""
        free, roots, _, _ = self._slots
        group, held = self._group[free[roots]], np.nan_to_num(self._known[: len(self._group)])
        return (group[:, None] == group).astype(float), 1 - np.bincount(self._group, held)[group]

    @cached_property
    def _sine_range(self) -> tuple[Array, Array]:
        free, _, _, angles = self._slots
        high = np.log(self.max_sharpness)[free[angles] - len(self._known)]
        return (high + np.log(self.min_sharpness)) / 2, (high - np.log(self.min_sharpness)) / 2

    @property
    def size(self) -> int:
        """The length of theta."""
        return len(self._slots[0])

    @property
    def n_parameters(self) -> int:
        free, roots, _, _ = self._slots
        return len(free) - len(set(self._group[free[roots]]))

    def flat(self, thetas: Array) -> tuple[Array, Pullback]:
        """The ``Values`` end to end, in a row for each of some points, and the way back."""
        (free, roots, _, angles), (together, room) = self._slots, self._root_groups
        own, squares, (middle, half) = thetas.copy(), thetas[:, roots] ** 2, self._sine_range
        norms = squares @ together
        own[:, roots] = room * squares / norms
        own[:, angles] = middle + half * np.sin(thetas[:, angles])
        flat = self._known[None].repeat(len(thetas), axis=0)
        flat[:, free] = own

        def pull(outer: Array) -> Array:
            gradient = outer.take(free, 1)
            centred = gradient[:, roots] - (squares * gradient[:, roots]) @ together / norms
            gradient[:, roots] = 2 * room * thetas[:, roots] * centred / norms
            gradient[:, angles] *= half * np.cos(thetas[:, angles])
            return gradient

        return flat, pull

    def values(self, theta: Array) -> Values:
        """The model's numbers."""
        flat = self.flat(np.atleast_2d(theta))[0]
        return self.structure.split(flat if theta.ndim > 1 else flat[0])

    def theta_of(self, values: Values, inside: float = 0.0) -> Array:
        """The nearest theta to a model's numbers, or one that is a share ``inside`` its bounds."""
        (free, roots, _, angles), (middle, half) = self._slots, self._sine_range
        theta, together = np.concatenate(values, axis=-1)[..., free], self._root_groups[0]
        shares = theta[..., roots] + (theta[..., roots] @ together == 0)
        shares = (1 - inside) * shares / (shares @ together) + inside / together.sum(axis=1)
        sines, edge = (theta[..., angles] - middle) / half, np.pi / 2 - np.sqrt(inside)
        sines = np.where(np.abs(sines) < 1 - 1e-14, sines, np.sign(sines))
        theta[..., roots], theta[..., angles] = np.sqrt(shares), np.arcsin(sines).clip(-edge, edge)
        return theta

    def transitions(self, theta: Array) -> dict[tuple[Label, Label], tuple[float, Law]]:
        """The edges, as a model takes them."""
        values, structure = self.values(theta), self.structure
        shapes, scales = np.exp(values.log_sharpness * self._powers), np.exp(values.log_scale)
        laws = [
            SOJOURNS[k].law(float(shapes[i]), float(scales[i]))
            for i, k in enumerate(structure.kinds)
        ]
        chances = values.probability.tolist()
        return {
            edge: (chances[e], laws[structure.law[e]]) for e, edge in enumerate(structure.labels)
        }

    def model(self, theta: Array) -> SemiMarkov:
        initial = dict(zip(self.structure.states, self.values(theta).initial.tolist(), strict=True))
        kind = DiscreteSemiMarkov if self.structure.is_discrete else SemiMarkov
        return kind(initial, self.transitions(theta), self.causes)

    def cause_probabilities(self, theta: Array) -> Array:
        values = self.values(theta)
        fate = self.structure.absorption(values.probability)[1]
        return values.initial @ fate[: len(values.initial)]

    def curves(self, times: Array, refinement: float, with_incidence: bool = True) -> Curves:
        shape = 2 + with_incidence, len(self.causes), len(times)
        readings, size = every_reading(times, *shape[:2]), _lattice_size(refinement)
        engine = RenewalCurves(self.structure, readings, self.longest, size)

        def evaluate(theta: Array) -> tuple[Array, Pullback]:
            flat, pull = self.flat(theta[None])
            logs = engine(flat)[0].reshape(shape)
            return logs, lambda outer: pull(engine(flat, outer.ravel())[1])[0]

        return evaluate

    def log_likelihood(self, terms: Terms, refinement: float) -> ThetaLikelihood:
        size = _lattice_size(refinement)
        curves = RenewalCurves(self.structure, readings_of(terms), self.longest, size)
        return ThetaLikelihood(terms, curves, self.flat)

    def objective(self, terms: Terms, refinement: float) -> ThetaLikelihood:
        return replace(self.log_likelihood(terms, refinement), penalty=self.penalty)

    def nodes(self, terms: Terms, refinement: float) -> Terms:
        if self.structure.is_discrete:
            return terms.merged()
        return super().nodes(terms, refinement)

    @cached_property
    def _scale_range(self) -> tuple[float, float]:
        return np.log(self.shortest) + _SHORTEST_SCALE, np.log(self.longest) + _LONGEST_SCALE

    def penalty(self, theta: Array) -> tuple[float, Array]:
        excess, scales = np.zeros(theta.shape), self._slots[2]
        excess[..., scales] = beyond(theta[..., scales], *self._scale_range)
        return (excess * excess).sum(axis=-1), 2 * excess

    def metric(self, theta: Array, terms: Terms) -> Array:
        (free, _, _, angles), values = self._slots, self.values(theta)
        inverse = ~is_instant(values, self.shortest) / self.structure.usage(values).clip(0.02, 1)
        roots = np.full((*theta.shape[:-1], len(self._group)), 0.5)
        parts = [roots, np.exp(-2 * values.log_sharpness) * inverse, inverse]
        diagonal = np.concatenate(parts, axis=-1)[..., free]
        diagonal[..., angles] /= self._sine_range[1] ** 2
        return diagonal[..., None] / terms.n_events * np.eye(len(free))

    def off_boundary(self, theta: Array, amount: float) -> Array:
        return self.theta_of(self.values(theta), amount)

    def to_boundary(self, theta: Array, margin: float) -> Array:
        (_, roots, _, angles), theta = self._slots, self.theta_of(self.values(theta))
        theta[roots] *= theta[roots] ** 2 >= margin
        near = np.abs(theta[angles]) > np.pi / 2 - np.sqrt(margin)
        theta[angles] = np.where(near, np.sign(theta[angles]) * np.pi / 2, theta[angles])
        values = self.values(theta)
        is_brief = (values.log_sharpness > -0.7) & (np.exp(values[2]) < 10 * margin * self.shortest)
        values = made_instant(values, is_brief & self.structure.is_hidden, self.shortest)
        # A law that no path uses would otherwise report whatever shape it drifted to.
        values.log_sharpness[self.structure.usage(values) == 0] = 0
        theta[roots.stop :] = self.theta_of(values)[roots.stop :]
        return theta

    def _statuses(self, theta: Array) -> Array:
        (free, _, _, angles), values = self._slots, self.values(theta)
        status = np.where(np.isnan(self._known), FREE, FIXED).astype(object)
        shares = np.append(np.concatenate(values[:2]), np.full(2 * len(self._powers), 0.5))
        status[(status == FREE) & (shares == 0)] = AT_ZERO
        status[(status == FREE) & (shares == 1)] = AT_ONE
        scales, (low, high) = self._slots[2], self._scale_range
        status[free[scales][beyond(theta[scales], low + 1, high - 1) != 0]] = AT_BOUND
        status[free[angles][np.abs(theta[angles]) == np.pi / 2]] = AT_BOUND
        visits, usage = self.structure.visits(values), self.structure.usage(values)
        idle = np.concatenate([np.ones(len(values.initial)), visits, usage, usage]) < 1e-14
        status[idle & (status != FIXED)] = UNDETERMINED
        return status

    def directions(self, theta: Array) -> Array:
        free, roots, _, _ = self._slots
        group, moving = self._group[free[roots]], self._statuses(theta)[free] == FREE
        blocks = [tangents((theta * moving)[roots][group == g]) for g in np.unique(group)]
        return block_diag(*blocks, np.eye(len(theta) - len(group))[:, moving[len(group) :]])

    @cached_property
    def _shown(self) -> Array:
        """Which of the ``Values`` are parameters: not a sure start, nor an exponential's shape."""
        shown = np.append(np.ones(len(self._known) - len(self._powers), bool), self._powers != 0)
        initial = self._known[: len(self.structure.states)]
        shown[: len(initial)] = not (initial == 1).any() or self.structure.initial.count(None) > 1
        return shown

    def parameters(self, theta: Array) -> list[Parameter]:
        values, count = self.values(theta), len(self._group)
        sizes = np.exp([values.log_scale, values.log_sharpness * self._powers])
        flat, statuses = np.concatenate([*values[:2], *sizes]), self._statuses(theta)
        return [
            Parameter(name, flat[i], PROBABILITY if i < count else POSITIVE, statuses[i])
            for i, name in enumerate(self.structure.names)
            if self._shown[i]
        ]

    def coordinates(self, values: Array) -> Array:
        flat = np.ones(len(self._known))
        flat[self._shown] = values
        initial, probability, scale, shape = self.structure.split(flat)
        log_sharpness = np.log(shape) / np.where(self._powers == 0, 1, self._powers)
        return self.theta_of(Values(initial, probability, np.log(scale), log_sharpness))

    def specification(self) -> dict[str, object]:
        return self.structure.specification() | {
            "fixed": {name: float(value) for name, value in self.fixed},
            "min_sharpness": self.min_sharpness,
            "max_sharpness": self.max_sharpness,
            "time_range": [self.shortest, self.longest],
        }

    @classmethod
    def from_specification(cls, causes: tuple[Label, ...], record: Record) -> Self:
        structure, held = Structure.from_specification(causes, record), record.record("fixed")
        least = record.number("min_sharpness", 1e-6, 1)
        most = record.array("max_sharpness", (len(structure.kinds),), 1)
        shortest, longest = record.array("time_range", (2,), 1e-300).tolist()
        fixed = tuple((name, held.number(name)) for name in held.names())
        return cls(structure, fixed, tuple(most.tolist()), shortest, longest, least)

    def warnings(self, theta: Array, data: Observations) -> list[str]:
        if self.is_discrete:
            return []
        laws = [law for chance, law in self.transitions(theta).values() if chance]
        with np.errstate(all="ignore"):
            means = np.array([law.mean() for law in laws])
        # A sojourn that is over long before the first time cannot describe how that was rounded.
        return rounding_warning(means[means > self.shortest / 100], data)

    def embed(self, other: Self, theta: Array) -> Array:
        return self.theta_of(transferred(other.structure, other.values(theta), self.structure))

    @cached_property
    def angles(self) -> tuple[slice, Array]:
        """Where theta has its angles, and the law of each."""
        free, _, _, angles = self._slots
        return angles, free[angles] - len(self._known) + len(self._powers)

    def extremes(self, terms: Terms) -> Extremes:
        """The rules for extreme shapes, on these terms."""
        is_estimated = np.isnan(self.structure.split(self._known).log_sharpness)
        return Extremes(
            self.structure, SpikeTest(self.structure, terms), is_estimated,
            np.array(self.max_sharpness), self.is_bound_given, self.held_handicap,
            self.shortest, terms.weight.sum(),
        )  # fmt: skip

    def degeneracies(self, theta: Array, terms: Terms) -> dict[str, float]:
        costs = self.extremes(terms).handicaps(self.values(theta[None]))[0].tolist()
        return {name: c for name, c in zip(self.structure.shape_names, costs, strict=True) if c}

    def capped(self, laws: Array) -> Self:
        """The contained family in which some laws are no sharper than a held one."""
        bounds = np.where(laws, SHARP, self.max_sharpness)
        return replace(self, max_sharpness=tuple(bounds.tolist()))

    def holding(self, shapes: Mapping[str, float]) -> Self:
        """The contained family in which some shapes, which would collapse, are held."""
        return replace(self, fixed=(*self.fixed, *shapes.items()), held=(*self.held, *shapes))

    def widened(self, theta: Array) -> Self | None:
        """The family with room for regular sojourns, if the default bound stops one in use."""
        theta = self.to_boundary(theta, 1e-4)
        bounds, sharpness = np.array(self.max_sharpness), np.exp(self.values(theta).log_sharpness)
        is_estimated = np.isin(self._statuses(theta)[-len(bounds) :], (FREE, AT_BOUND))
        is_stopped = is_estimated & (sharpness > np.maximum(0.9 * bounds, NARROW))
        if self.is_bound_given or not (is_stopped & (bounds < _MAX_REGULAR)).any():
            return None
        return replace(self, max_sharpness=tuple(np.maximum(bounds, _MAX_REGULAR).tolist()))


def _lattice_size(refinement: float) -> int:
    return int(np.clip(_SEARCH_GRID * refinement, _ROUGHEST_GRID, _FINEST_GRID))
