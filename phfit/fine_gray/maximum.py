"""The rows that Fine-Gray can take, and the maximum of their likelihood."""

from dataclasses import replace

import numpy as np

from phfit._errors import DataError
from phfit._text import amount
from phfit._types import Array
from phfit.data.description import Description
from phfit.data.observations import Observations
from phfit.data.units import varies_within
from phfit.fine_gray.likelihood import PseudoLikelihood, RiskSets, maximised

INSTEAD = "AutoFitter takes them, and its hazards of all causes give incidences too."


def whole_units(data: Observations) -> Observations:
    """One row for each unit, followed from time 0 with fixed covariates, in order of time."""
    found = Description.of(data)
    for count, what in (
        (found.n_intervals, "failures known only to lie in an interval (lower_bound_col)"),
        (found.n_unknown, "failures of unknown cause (unknown_cause)"),
        (found.n_delayed, "units that entered late (entry_col)"),
    ):
        if count:
            raise DataError(
                f"Fine-Gray cannot take {what}, and there are {amount(count)}. {INSTEAD}"
            )
    if data.unit is None or data.entry is None:
        return data.take(np.argsort(data.upper))
    last = data.first_and_last[1]
    followed = np.bincount(data.unit, data.time - data.entry)[data.unit[last]]
    if not np.allclose(followed, data.time[last], rtol=1e-9, atol=0):
        raise DataError(f"Fine-Gray cannot take gaps between the rows of a unit. {INSTEAD}")
    if data.designs.size and len(varies_within(data.unit, data.designs)):
        raise DataError(
            "Fine-Gray cannot take covariates that change over time, since it would need their "
            f"values after a unit has failed from another cause. {INSTEAD}"
        )
    return whole_units(replace(data.take(last), entry=None, unit=None))


def maximum(
    data: Observations, cause: int, unwhiten: Array
) -> tuple[PseudoLikelihood, bool, Array]:
    """The likelihood of `whole_units` at its top, whether that was reached, and x's origin.

    ``unwhiten`` takes the likelihood's coefficients, of about unit size, to the formula's.
    """
    sets = RiskSets(data.upper, data.cause == cause, ~data.is_event, data.weight)
    centre, width = (sets.weight * sets.failed) @ data.designs, len(unwhiten)
    x = np.asfortranarray((data.designs - centre) @ unwhiten)
    return *maximised(PseudoLikelihood(sets, x, np.zeros(width)), np.eye(width)), centre
