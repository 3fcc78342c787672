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
from phfit.models.curves import Curves, Likelihood, Pullback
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
from phfit.semi_markov.discrete import DiscreteSemiMarkov
from phfit.semi_markov.lattice_curves import RenewalCurves, absorption
from phfit.semi_markov.likelihood import RenewalLikelihood
from phfit.semi_markov.model import SemiMarkov
from phfit.semi_markov.spikes import NARROW, SpikeTest
from phfit.semi_markov.structure import Structure, Values, transferred

LEAST_SHARPNESS = 0.05
SPIKE = "narrowed into a spike"
_MAX_REGULAR = 50.0  # the sharpness that a regular hidden sojourn may reach: a spread of 2.5%
_DIFFUSE = 0.1  # a law less sharp has most of its mass before the first time or after the last
# What such laws must gain over every interior optimum. Chance alone often gives them 1 to 3.
_NARROW_HANDICAP, _DIFFUSE_HANDICAP = 5.0, 2.0
# In log time, past the data. With the least sharpness, a law that 1 unit in 20,000 has finished by
# the last time has a scale as far out as this.
_SHORTEST_SCALE, _LONGEST_SCALE = -15.0, 200.0
_SEARCH_GRID, _FINEST_GRID = 64, 2048


@dataclass(frozen=True)
class SemiMarkovFamily(CoreFamily):
    """Theta is roots of the free probabilities, log scales, and angles whose sines span the log
    sharpnesses from ``min_sharpness`` to each law's ``max_sharpness``.

    ``held`` names those of the ``fixed`` that the search fixed, and ``is_bound_given`` says that
    the user set ``max_sharpness``. Both matter only while fitting.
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
    def n_parameters(self) -> int:
        free, roots, _, _ = self._slots
        return len(free) - len(set(self._group[free[roots]]))

    def values(self, theta: Array) -> Values:
        """The model's numbers."""
        (free, roots, _, angles), flat, own = self._slots, self._known.copy(), theta.copy()
        (together, room), (middle, half) = self._root_groups, self._sine_range
        own[roots] = room * theta[roots] ** 2 / (together @ theta[roots] ** 2)
        own[angles] = middle + half * np.sin(theta[angles])
        flat[free] = own
        return self.structure.split(flat)

    def theta_of(self, values: Values) -> Array:
        """The nearest theta to a model's numbers."""
        (free, roots, _, angles), (middle, half) = self._slots, self._sine_range
        theta, together = np.concatenate(values)[free], self._root_groups[0]
        shares = theta[roots] + (together @ theta[roots] == 0)
        theta[roots] = np.sqrt(shares / (together @ shares))
        sines = (theta[angles] - middle) / half
        theta[angles] = np.arcsin(np.where(np.abs(sines) < 1 - 1e-14, sines, np.sign(sines)))
        return theta

    def theta_gradient(self, theta: Array, gradient: Values) -> Array:
        """The gradient in theta, from that in the model's numbers."""
        (free, roots, _, angles), (together, room) = self._slots, self._root_groups
        result, squares = np.concatenate(gradient)[free], theta[roots] ** 2
        norm = together @ squares
        centred = result[roots] - together @ (squares * result[roots]) / norm
        result[roots] = 2 * room * theta[roots] * centred / norm
        result[angles] *= self._sine_range[1] * np.cos(theta[angles])
        return result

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
        return (
            values.initial
            @ absorption(self.structure, values.probability)[1][: len(values.initial)]
        )

    def curves(self, times: Array, refinement: float, with_incidence: bool = True) -> Curves:
        size = _lattice_size(refinement)
        engine = RenewalCurves(self.structure, times, self.longest, size, 2 + with_incidence)

        def evaluate(theta: Array) -> tuple[Array, Pullback]:
            logs, pull = engine(self.values(theta))
            return logs, lambda outer: self.theta_gradient(theta, pull(outer))

        return evaluate

    def log_likelihood(self, terms: Terms, refinement: float) -> Likelihood:
        if self.is_discrete:
            return super().log_likelihood(terms, refinement)
        return _CompiledLikelihood(self, terms, refinement)

    def nodes(self, terms: Terms, refinement: float) -> Terms:
        if self.structure.is_discrete:
            return terms.merged()
        return super().nodes(terms, refinement)

    def _past_range(self, log_scales: Array, margin: float = 0) -> Array:
        low, high = np.log(self.shortest) + _SHORTEST_SCALE, np.log(self.longest) + _LONGEST_SCALE
        return beyond(log_scales, low + margin, high - margin)

    def penalty(self, theta: Array) -> tuple[float, Array]:
        excess, scales = np.zeros(len(theta)), self._slots[2]
        excess[scales] = self._past_range(theta[scales])
        return float(excess @ excess), 2 * excess

    def _usage(self, values: Values) -> tuple[Array, Array]:
        """The expected visits to each edge's source, and the expected sojourns by each law."""
        structure = self.structure
        visits = (values.initial @ absorption(structure, values.probability)[0])[structure.source]
        return visits, np.bincount(structure.law, visits * values.probability)

    def metric(self, theta: Array, terms: Terms) -> Array:
        free, _, scales, angles = self._slots
        values, laws = self.values(theta), len(self._powers)
        usage = self._usage(values)[1].clip(0.02, 1)
        diagonal = np.full(len(theta), 0.5)
        diagonal[scales] = (np.exp(-2 * values.log_sharpness) / usage)[
            free[scales] - len(self._known) + laws
        ]
        diagonal[angles] = 1 / usage[free[angles] - len(self._known)] / self._sine_range[1] ** 2
        return np.diag(diagonal / terms.n_events)

    def off_boundary(self, theta: Array, amount: float) -> Array:
        (_, roots, _, angles), together = self._slots, self._root_groups[0]
        theta, edge = self.theta_of(self.values(theta)), np.pi / 2 - np.sqrt(amount)
        theta[roots] = np.sqrt((1 - amount) * theta[roots] ** 2 + amount / together.sum(axis=1))
        theta[angles] = np.clip(theta[angles], -edge, edge)
        return theta

    def to_boundary(self, theta: Array, margin: float) -> Array:
        (_, roots, _, angles), theta = self._slots, self.theta_of(self.values(theta))
        theta[roots] *= theta[roots] ** 2 >= margin
        near = np.abs(theta[angles]) > np.pi / 2 - np.sqrt(margin)
        theta[angles] = np.where(near, np.sign(theta[angles]) * np.pi / 2, theta[angles])
        values = self.values(theta)
        # A law that no path uses would otherwise report whatever shape it drifted to.
        values.log_sharpness[self._usage(values)[1] == 0] = 0
        theta[angles] = self.theta_of(values)[angles]
        return theta

    def _statuses(self, theta: Array) -> Array:
        (free, _, _, angles), values = self._slots, self.values(theta)
        status = np.where(np.isnan(self._known), FREE, FIXED).astype(object)
        shares = np.append(np.concatenate(values[:2]), np.full(2 * len(self._powers), 0.5))
        status[(status == FREE) & (shares == 0)] = AT_ZERO
        status[(status == FREE) & (shares == 1)] = AT_ONE
        scales = self._slots[2]
        status[free[scales][self._past_range(theta[scales], 1) != 0]] = AT_BOUND
        status[free[angles][np.abs(theta[angles]) == np.pi / 2]] = AT_BOUND
        visits, usage = self._usage(values)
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
        with np.errstate(all="ignore"):
            means = [law.mean() for chance, law in self.transitions(theta).values() if chance]
        return rounding_warning(np.array(means), data)

    def embed(self, other: Self, theta: Array) -> Array:
        return self.theta_of(transferred(other.structure, other.values(theta), self.structure))

    def degeneracies(
        self, theta: Array, terms: Terms, test: SpikeTest | None = None
    ) -> dict[str, float]:
        (free, _, _, angles), structure, values = self._slots, self.structure, self.values(theta)
        laws = free[angles] - len(self._known) + len(self._powers)
        laws = laws[self._usage(values)[1][laws] * terms.n_events > 0.01]
        sharpness, names = np.exp(values.log_sharpness), structure.shape_names
        at_bound = sharpness >= np.maximum(0.9 * np.array(self.max_sharpness), NARROW)
        found: dict[str, float] = {}
        if structure.is_hidden:
            found |= {names[law]: _DIFFUSE_HANDICAP for law in laws[sharpness[laws] < _DIFFUSE]}
            found |= {names[law]: _NARROW_HANDICAP for law in laws[at_bound[laws]]}
        spikes = (test or SpikeTest(structure, terms))(values, laws, at_bound)
        return found | {names[law]: np.inf for law in spikes}

    def holding(self, shapes: Mapping[str, float]) -> Self:
        """The contained family in which some shapes, which would collapse, are held."""
        return replace(self, fixed=(*self.fixed, *shapes.items()), held=(*self.held, *shapes))

    def _stopped(self, theta: Array) -> Array:
        """Which laws in use are as sharp as the default bound lets them be."""
        bounds, sharpness = np.array(self.max_sharpness), np.exp(self.values(theta).log_sharpness)
        is_estimated = np.isin(self._statuses(theta)[-len(bounds) :], (FREE, AT_BOUND))
        at_default = (sharpness > 0.99 * bounds) & (bounds < _MAX_REGULAR)
        return is_estimated & at_default & (not self.is_bound_given)

    def moderate_shapes(self, theta: Array) -> dict[str, float]:
        """For each law that the default bound stops, a shape that is half as sharp."""
        laws = np.flatnonzero(self._stopped(theta))
        shapes = (np.array(self.max_sharpness) / 2) ** self._powers
        return {self.structure.shape_names[law]: float(shapes[law]) for law in laws}

    def widened(self, theta: Array) -> Self | None:
        """The family with room for the shapes that the default bound stops, if it stops any."""
        if not (stopped := self._stopped(theta)).any():
            return None
        bounds = np.where(stopped, _MAX_REGULAR, self.max_sharpness)
        return replace(self, max_sharpness=tuple(bounds.tolist()))


def _lattice_size(refinement: float) -> int:
    return int(min(_SEARCH_GRID * refinement, _FINEST_GRID))


class _CompiledLikelihood:
    """The compiled likelihood, with that of the log curves wherever it would underflow."""

    def __init__(self, family: SemiMarkovFamily, terms: Terms, refinement: float) -> None:
        self._family, self._terms, self._refinement = family, terms, refinement

    @cached_property
    def _compiled(self) -> RenewalLikelihood:
        family, size = self._family, _lattice_size(self._refinement)
        return RenewalLikelihood(family.structure, self._terms, family.longest, size)

    @cached_property
    def _in_logs(self) -> Likelihood:
        return CoreFamily.log_likelihood(self._family, self._terms, self._refinement)

    def term_logs(self, theta: Array) -> Array:
        return self._in_logs.term_logs(theta)

    @np.errstate(all="ignore")
    def __call__(self, theta: Array) -> tuple[float, Array]:
        if (found := self._compiled(self._family.values(theta))) is None:
            return self._in_logs(theta)
        return found[0], self._family.theta_gradient(theta, found[1])
