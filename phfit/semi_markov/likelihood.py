"""The log-likelihood of a batch of semi-Markov models, which reads only what its terms need."""

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.numerics.kinds import DENSITY, EXACT, INCIDENCE, INTERVAL, TAIL
from phfit.semi_markov.curves import Readings, RenewalCurves
from phfit.semi_markov.structure import Structure

_FLOATS_AT_ONCE = 2**19


class RenewalLikelihood:
    """The likelihood of fixed terms. Each model is a row, with its ``Values`` end to end."""

    def __init__(self, structure: Structure, terms: Terms, anchor: float, size: int) -> None:
        self._terms, self._wide = terms, np.flatnonzero(terms.lower > 0)
        upper, lower = terms.time[self._wide], terms.lower[self._wide]
        own = np.select([terms.kind == EXACT, terms.kind == INTERVAL], [DENSITY, INCIDENCE], TAIL)
        # The ends of a short interval share a lattice, or its errors would swamp their difference.
        served = np.where(lower > 0.7 * upper, upper, lower)
        readings = Readings(
            np.append(own, np.repeat([INCIDENCE, TAIL, TAIL], len(upper))),
            np.append(terms.cause, np.tile(terms.cause[self._wide], 3)),
            np.concatenate([terms.time, lower, lower, upper]),
            np.concatenate([terms.time, served, served, upper]),
        )
        self._curves = RenewalCurves(structure, readings, anchor, size)
        self.batch = max(1, _FLOATS_AT_ONCE // self._curves.load)

    @np.errstate(all="ignore")
    def __call__(self, flat: Array, with_gradient: bool = True) -> tuple[Array, Array]:
        """The logarithm of each term, and the gradient of the log-likelihood."""
        (read, backward), wide, count = self._curves(flat), self._wide, len(self._terms)
        logs, outer = read[:, :count], np.empty(read.shape)
        outer[:, :count] = self._terms.signed_weight
        if len(wide):  # a difference of incidences or of tails, whichever cancels less
            before, left, after = read[:, count:].reshape(len(read), 3, -1).swapaxes(0, 1)
            is_early, larger = (rise := logs.take(wide, 1)) < left, np.minimum(rise, left)
            ratio = np.exp(np.where(is_early, before, after) - larger)
            gap = np.fmax(1 - ratio, 1e-17)
            logs[:, wide], slope = larger + np.log(gap), self._terms.weight[wide] / gap
            outer[:, wide] = early = slope * is_early
            late = slope - early
            outer[:, count:] = np.concatenate([-early * ratio, late, -late * ratio], axis=1)
        return logs, backward(outer) if with_gradient else np.empty(0)
