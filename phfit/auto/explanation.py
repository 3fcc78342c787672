"""What an automatic fit did, in plain sentences."""

from collections.abc import Sequence

import numpy as np

from phfit._text import counted
from phfit.data.observations import Observations
from phfit.parametric.cautions import plateau_level
from phfit.parametric.component import Component
from phfit.parametric.result import Solution

_SPOKEN = 3  # components that are named
_IF_CURED = (
    "So do not use this fit's late quantiles or final probabilities: if some units never fail, "
    "SemiMarkovFitter(1, cure=True) estimates their share."
)
_TIED_FAILURES, _FAILURES_IN_TIE = 30, 5


def _share(component: Component) -> str:
    return f"{component.name} ({component.weight:.0%})"


def _combination(solution: Solution) -> str:
    ranked = sorted(solution.components, key=lambda each: -each.weight)
    size = f"{solution.statistics.n_parameters:.1f} effective parameters"
    if len(ranked) == 1:
        return f"Each cause's hazard is a curve as smooth as the data allow, with {size} in all."
    named = "; ".join(map(_share, ranked[:_SPOKEN]))
    opening = "They are" if len(ranked) <= _SPOKEN else "The heaviest are"
    return (
        f"The curves are an average of {len(ranked)} models, weighted by how well each is expected "
        f"to predict, with {size}. {opening}: {named}."
    )


def cured_share(components: Sequence[Component]) -> float:
    """The share of units that never fail, by those of the components that have one."""
    cures = [each for each in components if each.family.has_cure]
    total = sum(each.weight * each.family.model(each.theta).cure_fraction for each in cures)
    return total / sum(each.weight for each in cures) if cures else 0.0


def explanation(solution: Solution, data: Observations) -> list[str]:
    """What was combined, and where the data end."""
    sentences, first = [_combination(solution)], solution.components[0]
    if data.covariates is not None:
        sentences += first.family.remarks(first.theta)
    if cures := [each for each in solution.components if each.family.has_cure]:
        sentences.append(
            f"The survival levels off. Models in which {cured_share(cures):.1%} of the units never "
            f"fail have {sum(each.weight for each in cures):.0%} of the weight, so the mean life "
            f"is infinite. The others let all units fail in the end. {_IF_CURED}"
        )
    elif (level := plateau_level(solution.components, data)) is not None:
        sentences.append(
            f"The survival levels off at about {level:.3g}, and the data cannot tell whether the "
            f"rest ever fail. {_IF_CURED}"
        )
    sentences.append(
        f"The data end at time {data.upper.max():g}. Anything later is extrapolated, and may be "
        "further from the truth than its bands suggest."
    )
    return sentences


def rounding_note(step: float) -> str:
    """How evidently rounded times were read."""
    return (
        f"The failure times seem to be rounded to {step:g}, so each time t was read as "
        f"(t - {step:g}, t], which puts the curves through the Aalen-Johansen steps. The "
        "log-likelihood and the score are then of those intervals. If the times are completed "
        f'units, fit with resolution={step:g} and rounding="down".'
    )


def uneven_ties(data: Observations) -> list[str]:
    """The warning for heavily tied exact times, which lie on no grid that could explain them."""
    exact = data.is_event if data.lower is None else data.is_event & (data.lower == data.time)
    failures = data.copies[exact].sum()
    if data.resolution is not None or failures < _TIED_FAILURES:
        return []
    if failures < _FAILURES_IN_TIE * (count := len(np.unique(data.time[exact]))):
        return []
    return [
        f"The {failures:,.0f} failures share only {counted(count, 'time')}, on no regular grid, "
        "and were read as exact, so the curves may miss the Aalen-Johansen steps. If those are the "
        "times of inspections, give each one's previous inspection in lower_bound_col."
    ]
