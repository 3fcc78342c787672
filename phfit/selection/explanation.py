"""What an automatic fit did, in plain sentences."""

from phfit.data.observations import Observations
from phfit.results.component import Component
from phfit.results.result import Solution

_SPOKEN = 3  # components that are named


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


def explanation(solution: Solution, data: Observations) -> list[str]:
    """What was combined, and where the data end."""
    sentences, first = [_combination(solution)], solution.components[0]
    if data.covariates is not None:
        sentences += first.family.remarks(first.theta)
    if cured := sum(each.weight for each in solution.components if each.family.has_cure):
        sentences.append(
            f"The survival levels off. Models in which some units never fail have {cured:.0%} of "
            "the weight, so the mean life is infinite."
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
