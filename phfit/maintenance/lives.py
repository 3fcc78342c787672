"""What maintenance needs to know of a life, from a model's public methods."""

import numpy as np

from phfit._types import Array
from phfit.maintenance.tabulated import TabulatedLaw, tabulate, tabulate_discrete
from phfit.models.base import Model
from phfit.numerics.chains import occupation
from phfit.phase_type.model import PhaseType


def typical_life(model: Model) -> float:
    """The median life of the units that fail, or 1 where that is 0 or none do."""
    return float(model.quantile((1 - model.cure_fraction) / 2)) or 1.0


def law_table(model: Model) -> TabulatedLaw:
    """The model's incidences and survival, ready to be integrated."""

    def curves(times: Array) -> Array:
        return np.column_stack([model.cumulative_incidence(times), model.survival(times)])

    build = tabulate_discrete if model.is_discrete else tabulate
    return build(curves, typical_life(model), model.cure_fraction)


def why_mean_is_infinite(model: Model) -> str:
    """A clause for a message."""
    if model.cure_fraction:
        return f"{100 * model.cure_fraction:.3g}% of units never fail"
    return "the mean life is infinite"


def jump_rates(model: PhaseType) -> Array:
    """The generator over the phases and then the causes, without its diagonal."""
    rates = np.maximum(np.hstack([model.subgenerator, model.exit_rates]), 0)
    return np.pad(rates, ((0, len(model.causes)), (0, 0)))


def mean_stays(model: PhaseType) -> Array:
    """-Q^-1: the mean time in each phase, from each phase."""
    return occupation(np.maximum(model.subgenerator, 0), model.exit_rates.sum(axis=1))
