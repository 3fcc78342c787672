"""The expected number of failures of a unit that is replaced by a new one at each failure.

Let F_j be the incidence of cause j in a new unit's life, F their sum, and G_j and G the same for
the first life, which may have another law, such as that of a unit already in service. With * for
convolution, the expected count by cause is

    M_j = G_j + dG * (1 + dF + dF * dF + ...) * F_j.

The series is summed on the lattices of ``numerics.lattice``, which are refined until two agree.
M_j jumps where a sum of atoms falls. No lattice can follow that, so the part that comes from atoms
alone is taken out of the lattice's answer and added exactly.

``reliability.replacements`` sums the same series for a fleet. It takes many units at once, with
variances and to four digits; this takes one law, with its atoms and kinks, to eight.
"""

import numpy as np

from phfit._errors import ModelError, warn
from phfit._limits import MAX_GRID
from phfit._text import listed
from phfit._types import Array
from phfit.maintenance.tabulated import SAME_TIME, Atoms, TabulatedLaw
from phfit.numerics import lattice
from phfit.numerics.series import convolve, renew

_SIZES = 2 ** np.arange(7, 16)
_TOLERANCE, _ROUGH = 1e-8, 1e-4
_NEGLIGIBLE = 1e-13
_MOST_ATOM_SUMS = 2_000_000


def _replacements(first: Array, life: Array, counted: Array) -> Array:
    """first * (1 + life + life * life + ...) * counted, for each row of ``counted``."""
    loop = np.zeros(1, dtype=np.intp)
    starts = renew(first[None, None], life[None, None], loop, loop)[0]
    return convolve(np.repeat(starts, len(counted), axis=0), counted)


def _on_whole_steps(life: TabulatedLaw, first: TabulatedLaw, times: Array) -> Array:
    if times.max() >= MAX_GRID:
        raise ModelError(
            f"A time of {times.max():g} steps is above the limit of {MAX_GRID:,} for a discrete "
            "model. Use a coarser unit of time, or a continuous model."
        )
    steps = np.arange(int(times.max()) + 1.0)
    later, initial = (law.values(steps)[:, :-1] for law in (life, first))
    start, kernel = (np.diff(each.sum(axis=1), prepend=0) for each in (initial, later))
    return _replacements(start, kernel, later.T).T[times.astype(int)]


def _on_lattice(
    life: TabulatedLaw, first: TabulatedLaw, times: Array, reach: float, size: int
) -> Array:
    """M_j - G_j, less the part that comes from atoms alone."""
    width = lattice.cell_width(np.array([reach]), size - 1)  # keeps clear of the far end
    edges = np.concatenate([life.edges, first.edges, life.atoms.times, first.atoms.times])
    projection = lattice.Projection(size, edges / width)
    points = projection.points * width

    def solve(initial: Array, later: Array) -> Array:
        start, kernel = (
            projection.masses(failed, 1 - failed)
            for failed in (initial.sum(axis=1), later.sum(axis=1))
        )
        return _replacements(start, kernel, projection.function(later.T))

    later = life.values(points)[:, :-1]
    counts = solve(later if first is life else first.values(points)[:, :-1], later)
    if len(life.atoms.times) and len(first.atoms.times):
        counts -= solve(first.atoms.incidence(points), life.atoms.incidence(points))
    return lattice.reading(times, np.zeros(len(times), dtype=int), width, size) @ counts.T


def _refined(life: TabulatedLaw, first: TabulatedLaw, times: Array, reach: float) -> Array:
    counts = _on_lattice(life, first, times, reach, _SIZES[0])
    for size in _SIZES[1:]:
        coarse, counts = counts, _on_lattice(life, first, times, reach, size)
        error = np.abs(counts - coarse).max(axis=1) / np.maximum(counts.sum(axis=1), 1)
        if error.max() < _TOLERANCE:
            break
    if error.max() > _ROUGH:
        warn(
            f"The expected number of failures at t = {listed(times[error > _ROUGH], 3)} is known "
            f"to about {error.max():.1g} only, since the law of a life is very narrow or has kinks."
        )
    return counts


def _from_atoms(life: Atoms, first: Atoms, times: Array) -> Array:
    """The failures of replacements whose own life, and every earlier one, ended at an atom."""
    counts = np.zeros((len(times), life.masses.shape[1]))
    clocks, chances, work = first.times, first.masses.sum(axis=1), 0
    while len(clocks) and len(life.times):
        if (work := work + len(clocks) * len(life.times) + 20) > _MOST_ATOM_SUMS:
            raise ModelError(
                f"By t = {times.max():g} the model's fixed durations add up in too many ways to "
                "count. Ask for an earlier time, or use the long-run rates."
            )
        sums = np.add.outer(clocks, life.times).ravel()
        masses = np.multiply.outer(chances, life.masses).reshape(len(sums), -1)
        order = np.argsort(sums)
        sums, masses = sums[order], masses[order]
        distinct = np.flatnonzero(np.diff(sums, prepend=-1) > SAME_TIME * sums)
        ends = Atoms(sums[distinct], np.add.reduceat(masses, distinct))
        counts += ends.incidence(times)
        kept = (ends.times <= times.max()) & (ends.masses.sum(axis=1) > _NEGLIGIBLE)
        clocks, chances = ends.times[kept], ends.masses[kept].sum(axis=1)
    return counts


def expected_failures(life: TabulatedLaw, times: Array, first: TabulatedLaw | None = None) -> Array:
    """M_j at each finite time: a row for each time and a column for each cause.

    ``first`` is the law of the first life, by default that of the others. M_j is linear in it, so
    the average of a fleet's remaining lives gives the count for each of its units on average.
    """
    first = life if first is None else first
    counts = first.values(times)[:, :-1]
    if not len(times):
        return counts
    if life.values(np.zeros(1))[0, -1] < _NEGLIGIBLE:
        raise ModelError("Every life ends at time 0, so the number of failures is infinite.")
    if life.is_discrete and first.is_discrete:
        return counts + _on_whole_steps(life, first, times)
    counts += _from_atoms(life.atoms, first.atoms, times)
    positive = np.flatnonzero(times > 0)
    reaches = lattice.level_reaches(times[positive], life.end)
    for reach in np.unique(reaches):
        rows = positive[reaches == reach]
        counts[rows] += np.maximum(_refined(life, first, times[rows], reach), 0)
    return counts
