"""What all kinds of effect share: their coordinates, and a table of the baseline in log time.

The baseline's log curves are tabulated on a grid in log time and interpolated at each row. It is
thus solved at a few hundred times however many rows there are, and the interpolant's slope gives
the gradient in effects that stretch time.
"""

import re
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.effects import interpolation
from phfit.models.base import Model
from phfit.models.curves import Curves
from phfit.models.family import Baseline, CoreFamily, Searchable, beyond
from phfit.models.parameters import EFFECT, FREE, UNDETERMINED, Parameter
from phfit.terms.base import ROLES
from phfit.terms.covariates import Covariates
from phfit.terms.linear import Linear

_SPACING = 0.05  # of the table, where log times have a standard deviation of at least a half
_PAGE, _LONGEST_TABLE = 32, 50_000
_STRONGEST = 15.0  # an effect for each standard deviation; a penalty holds it within this


class _Block(NamedTuple):
    """The coefficients of one formula: a row for each of its columns, and one for each suffix."""

    group: str
    names: tuple[str, ...]
    suffixes: list[str]
    positions: Array  # of its columns in the design
    root: Array  # from coefficients to uncorrelated ones, for columns of unit variance
    whitening: Array  # its inverse
    to_outcomes: Array  # from the suffixes to the causes, and for odds to cure
    spreads: Array  # of its columns, by which an effect's size is judged

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.names), len(self.suffixes)


def _spreads(term: Linear) -> Array:
    """Each column's standard deviation, given the other columns that are made of its variables.

    A year's square varies greatly, but little for a given year, and a shift changes only the first.
    """
    patterns = [rf"(?<!\w){re.escape(variable)}(?!\w)" for variable in term.variables]
    uses = np.array([[bool(re.search(p, name)) for p in patterns] for name in term.names], int)
    spreads = np.empty(len(term.names))
    kinds, kind = np.unique(uses, axis=0, return_inverse=True)
    for k, own in enumerate(kinds):
        related = np.flatnonzero((uses @ own > 0) | (kind == k))
        inverse = np.linalg.inv(np.linalg.qr(term.root[:, related], mode="r"))
        spreads[kind == k] = 1 / np.linalg.norm(inverse, axis=1)[kind[related] == k]
    return spreads


@dataclass(frozen=True)
class EffectsFamily(Searchable):
    """Theta is the baseline's, then the whitened effects on time, on odds and on hazards."""

    kind: ClassVar[str]  # its name in saved files

    baseline: Baseline
    covariates: Covariates
    typical_time: float  # any time within the follow-up
    rows: Array | None = field(default=None, repr=False)  # those behind the terms
    has_constants: bool = False  # each formula has the design's last column too, which is all 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "causes", self.baseline.causes)

    @property
    def has_grid(self) -> bool:
        return True

    @property
    def has_cure(self) -> bool:
        return self.baseline.has_cure

    @property
    def core(self) -> CoreFamily:
        return self.baseline.core

    @property
    def designs(self) -> Array:
        """The covariates of the rows behind the terms."""
        assert self.rows is not None
        return self.rows

    def with_rows(self, data: Observations | None) -> Self:
        return replace(self, rows=None if data is None else data.designs)

    def with_constants(self, designs: Array | None) -> Self:
        """The family with a constant term in each formula, for some rows."""
        rows = None if designs is None else np.column_stack([designs, np.ones(len(designs))])
        return replace(self, rows=rows, has_constants=True)

    @cached_property
    def _blocks(self) -> list[_Block]:
        count, by_cause = len(self.causes), [f", {label}" for label in self.causes]
        own = ([""], np.ones((1, count))) if self.covariates.shared else (by_cause, np.eye(count))
        later = [*by_cause[1:], ", cure"] if self.has_cure else by_cause[1:]
        odds = later, np.eye(count + 1)[1 : 1 + len(later)]
        blocks = []
        for role, (suffixes, to_outcomes) in zip(ROLES, (own, odds, own), strict=True):
            terms = [
                t for t in self.covariates.terms if isinstance(t, Linear) and t.acts_on == role
            ]
            root = terms[0].root if terms else np.zeros((0, 0))
            names, positions = self.covariates.names(role), self.covariates.positions(role)
            spreads = _spreads(terms[0]) if terms else np.zeros(0)
            if terms and self.has_constants:
                names, positions = (*names, ""), np.append(positions, self.covariates.width)
                root, spreads = block_diag(root, 1), np.append(spreads, 1)
            head = role, names, suffixes, positions
            blocks.append(_Block(*head, root, np.linalg.inv(root), to_outcomes, spreads))
        return blocks

    @cached_property
    def n_effects(self) -> int:
        """The number of coefficients."""
        return sum(rows * columns for rows, columns in (block.shape for block in self._blocks))

    @property
    def n_parameters(self) -> int:
        return self.baseline.n_parameters + self.n_effects

    def split(self, theta: Array) -> tuple[Array, Array]:
        """The baseline's part, and the effects."""
        return theta[: -self.n_effects], theta[-self.n_effects :]

    def _by_block(self, flat: Array) -> list[tuple[_Block, Array]]:
        ends = np.cumsum([block.shape[0] * block.shape[1] for block in self._blocks])
        return list(zip(self._blocks, np.split(flat, ends[:-1]), strict=True))

    def _coefficients(self, theta: Array) -> list[tuple[_Block, Array]]:
        parts = self._by_block(self.split(theta)[1])
        return [(block, block.whitening @ part.reshape(block.shape)) for block, part in parts]

    def effects(self, theta: Array) -> list[Array]:
        """The effects on time, odds and hazards, each by covariate and outcome."""
        return [values @ block.to_outcomes for block, values in self._coefficients(theta)]

    def design_effects(self, theta: Array) -> list[Array]:
        """The same, with a row for every column of the design."""
        pairs = zip(self._blocks, self.effects(theta), strict=True)
        identity = np.eye(self.covariates.width + self.has_constants)
        return [identity[:, block.positions] @ own for block, own in pairs]

    @cached_property
    def effect_slopes(self) -> Array:
        """The matrix that takes theta's effects to the reported ones."""
        return block_diag(
            *(
                np.einsum("ik,jl->jikl", block.whitening, np.eye(block.shape[1])).reshape(
                    size, size
                )
                for block in self._blocks
                if (size := block.shape[0] * block.shape[1])
            )
        )

    @property
    def effect_columns(self) -> list[str]:
        """The column behind each reported effect."""
        return [name for block in self._blocks for _ in block.suffixes for name in block.names]

    @property
    def is_effect(self) -> Array:
        """Which of the reported effects are not constants."""
        return np.array(self.effect_columns) != ""

    def effect_steps(self, terms: Terms) -> Array:
        """The size of each at which risks differ by a factor of about e over its column's range.

        The range leaves out the outer tenths of the different values, which may be wild. A
        column of a resample may have none.
        """
        scales, values = (terms.log_time_sd(), 1, 1), map(np.unique, self.designs.T)
        ranges = np.array([x[-1 - len(x) // 10] - x[len(x) // 10] or 1 for x in values])
        pairs = zip(self._blocks, scales, strict=True)
        return np.concatenate([np.tile(s / ranges[b.positions], b.shape[1]) for b, s in pairs])

    def whitened(self, values: Array) -> Array:
        """Theta's effects, from the reported ones."""
        parts = self._by_block(values)
        return np.concatenate([(b.root @ x.reshape(b.shape[::-1]).T).ravel() for b, x in parts])

    def term_columns(self, terms: Terms) -> list[Array]:
        """The covariates that act on time, on odds and on hazards, each by column and term."""
        rows = np.asarray(terms.row)
        return [np.ascontiguousarray(self.designs.T[b.positions][:, rows]) for b in self._blocks]

    def effects_gradient(self, outer: list[Array]) -> Array:
        """The gradient in theta's effects, given that in ``effects``."""
        pairs = zip(self._blocks, outer, strict=True)
        return np.concatenate([(b.whitening.T @ d @ b.to_outcomes.T).ravel() for b, d in pairs])

    @abstractmethod
    def without_effects(self, theta: Array, data: Observations, terms: Terms) -> Terms:
        """The terms at about the times that units at the covariates' means would have had."""

    def model(self, theta: Array) -> Model:
        return self.baseline.model(self.split(theta)[0])

    def parameters(self, theta: Array) -> list[Parameter]:
        found = []
        for block, values in self._coefficients(theta):
            for (j, i), value in np.ndenumerate(values.T):
                # An effect that has run most of the way to the penalty is not held by the data.
                status = UNDETERMINED if abs(value * block.spreads[i]) > _STRONGEST / 2 else FREE
                name = f"{block.group}[{block.names[i]}{block.suffixes[j]}]"
                found.append(Parameter(name, value, EFFECT, status, float(block.spreads[i])))
        return found + self.baseline.parameters(self.split(theta)[0])

    def coordinates(self, values: Array) -> Array:
        effects, own = np.split(values, [self.n_effects])
        return np.append(self.baseline.coordinates(own), self.whitened(effects))

    def nodes(self, terms: Terms, refinement: float) -> Terms:
        return terms

    def exact(self, theta: Array, terms: Terms) -> float:
        return self.regression(theta).log_likelihood(terms, self.designs)

    def penalty(self, theta: Array) -> tuple[float, Array]:
        own, effects = self.split(theta)
        (penalty, slope), excess = (
            self.baseline.penalty(own),
            beyond(effects, -_STRONGEST, _STRONGEST),
        )
        return penalty + float(excess @ excess), np.append(slope, 2 * excess)

    def prior_factor(self, theta: Array) -> Array:
        return np.pad(
            self.baseline.prior_factor(self.split(theta)[0]), ((0, 0), (0, self.n_effects))
        )

    def metric(self, theta: Array, terms: Terms) -> Array:
        shares = terms.cause_shares().clip(0.02)
        own = np.ones(1) if self.covariates.shared else 1 / shares
        odds = (np.append(1 / shares[1:], 1) + 1 / shares[0])[: self._blocks[1].shape[1]]
        variances = [
            np.tile(variance, len(block.names))
            for block, variance in zip(
                self._blocks, (terms.log_time_sd() ** 2 * own, odds, own), strict=True
            )
        ]
        effects = np.diag(np.concatenate(variances) / terms.n_events)
        return block_diag(self.baseline.metric(self.split(theta)[0], terms), effects)

    def off_boundary(self, theta: Array, amount: float) -> Array:
        own, effects = self.split(theta)
        return np.append(self.baseline.off_boundary(own, amount), effects)

    def to_boundary(self, theta: Array, margin: float) -> Array:
        own, effects = self.split(theta)
        return np.append(self.baseline.to_boundary(own, margin), effects)

    def directions(self, theta: Array) -> Array:
        return block_diag(self.baseline.directions(self.split(theta)[0]), np.eye(self.n_effects))

    def degeneracies(self, theta: Array, terms: Terms) -> dict[str, float]:
        # The times are judged as recorded: a small effect on time would hide their ties.
        return self.baseline.degeneracies(self.split(theta)[0], terms)

    def embed(self, other: Self, theta: Array) -> Array | None:
        own, effects = other.split(theta)
        inner = self.baseline.embed(other.baseline, own)
        return None if inner is None else np.append(inner, effects)

    def warnings(self, theta: Array, data: Observations) -> list[str]:
        return self.baseline.warnings(self.split(theta)[0], data)

    def remarks(self, theta: Array) -> list[str]:
        return self.baseline.remarks(self.split(theta)[0])


class LogTimeTable:
    """A uniform grid in log time, which grows to hold the places at which it is read.

    A place is a log time in cells from the longest time. ``curves`` takes the grid's log times.
    """

    def __init__(self, terms: Terms, refinement: float, curves: Callable[[Array], Curves]) -> None:
        self.spacing = _SPACING * min(1, 2 * terms.log_time_sd()) / refinement
        self._origin, self._curves = np.log(terms.span()[1]), curves
        self._longest = min(_LONGEST_TABLE * refinement, 400 / self.spacing)
        self._built: dict[tuple[int, int], Curves] = {}

    def places(self, log_times: Array) -> Array:
        """The places of some log times."""
        return (log_times - self._origin) / self.spacing

    def covering(self, low: float, high: float) -> tuple[int, Curves | None]:
        """The first place and the curves of a grid that holds a range; None if it is absurd."""
        low, high = low - interpolation.MARGIN, high + interpolation.MARGIN + 1
        if not high - low < self._longest:
            return 0, None
        key = (int(low // _PAGE) * _PAGE, (int(high // _PAGE) + 1) * _PAGE)
        if key not in self._built:
            self._built = {key: self._curves(self._origin + self.spacing * np.arange(*key))}
        return key[0], self._built[key]


def summed_over_rows(columns: Array, outer: Array) -> Array:
    """The gradient in coefficients, from covariates [p, n] and the gradient [j, n] in x'b."""
    # einsum, unlike BLAS, sums in the same order whatever the number of threads.
    return np.einsum("pn,jn->pj", columns, outer)
