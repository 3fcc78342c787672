"""What an Aalen-Johansen fitter holds once it is fitted."""

from dataclasses import dataclass

from phfit._types import Array
from phfit.data.description import Description
from phfit.numerics.aalen_johansen import Estimate


@dataclass(frozen=True)
class StepsResult:
    """The estimate, the errors of its incidences and of its survival, and the censoring times."""

    description: Description
    estimate: Estimate
    errors: Array
    survival_errors: Array
    censored: Array | None
