"""What a user should be warned of about a fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from phfit._text import counted, listed
from phfit.data.likelihood_terms import event_bounds
from phfit.data.observations import Observations
from phfit.models.parameters import UNDETERMINED
from phfit.parametric.component import Component
from phfit.parametric.result import FitResult, combined

_PLATEAU = 0.1  # the hazard to come in a second follow-up, as a share of that in the first
_ABSURD = 100.0  # follow-ups in a mean life


def not_converged(max_iter: int, accelerate: bool = True) -> str:
    """The warning for a climb that did not end."""
    remedy = "more n_starts, or a smaller model" if accelerate else "or accelerate=True"
    return (
        f"The fit did not converge (max_iter={max_iter}). Try a larger max_iter or tol, {remedy}."
    )


def _baseline_survival(
    components: Sequence[Component], data: Observations, times: list[float]
) -> list[float]:
    regression = combined(components, quick=True)
    at_means = np.zeros((1, data.designs.shape[1]))
    return np.exp(regression.log_survival(np.array([times]), at_means)[0]).tolist()


def _before_entry(result: FitResult) -> list[str]:
    first = result.description.first_entry
    if not first:
        return []
    if (lost := 1 - _baseline_survival(result.components, result.rows(), [first])[0]) < 0.01:
        return []
    return [
        f"No unit was seen before time {first:g}, and the fit has {lost:.0%} fail by then, which "
        f"the data cannot check. Predict with given_survival_to={first:g}, as the plots do."
    ]


def plateau_level(components: Sequence[Component], data: Observations) -> float | None:
    """Where a fit's survival stays, if it would hardly fall in a second follow-up."""
    if data.is_event.all():
        return None
    first, last = 0.0 if data.entry is None else float(data.entry.min()), float(data.upper.max())
    start, end, later = _baseline_survival(components, data, [first, last, 2 * last - first])
    return end / start if end > 0.02 * start and later > end * (end / start) ** _PLATEAU else None


def _plateau(result: FitResult) -> list[str]:
    if any(each.family.has_cure for each in result.components):
        return []
    if (level := plateau_level(result.components, result.rows())) is None:
        return []
    if result.components[0].name:
        # An automatic fit explains any plateau, and warns of a seen one if its mean misleads.
        data, last = result.rows(), result.description.last_time
        if data.upper[data.is_event].max() >= last or result.model.mean() < _ABSURD * last:
            return []
    return [
        f"The survival levels off at about {level:.3g}: the fit's slowest part is really a "
        "plateau, so its mean life, late quantiles and final probabilities mean nothing. If some "
        "units never fail, fit a model with cure=True, such as SemiMarkovFitter(1, cure=True)."
    ]


def _one_sided(name: object, lower: float, upper: float) -> str:
    side, limit = ("above", lower) if np.isinf(upper) else ("below", upper)
    return f"{side} {limit:.3g} for {name!r}"


def effect_warnings(table: pd.DataFrame) -> list[str]:
    """Those for the effects in a summary that run off to infinity, or are not determined at all."""
    vague = table[(table["status"] == UNDETERMINED) & table["ratio"].notna()]
    found, is_open = [], np.isinf(vague["lower"]) != np.isinf(vague["upper"])
    if len(own := vague[is_open]):
        limits = list(map(_one_sided, own.index, own["ratio_lower"], own["ratio_upper"]))
        more = f", and so on for {len(limits) - 4} more" if len(limits) > 4 else ""
        found.append(
            f"The estimate of {listed(own.index, 4)} runs off to infinity, as when a group has no "
            "events, so the value shown is arbitrary. The data say only that the ratio is "
            f"{', '.join(limits[:4])}{more}. For such units, go by the one-sided limits of bands "
            "and forecasts, or merge the group with another."
        )
    if len(names := vague.index[~is_open]):
        found.append(
            f"The data do not determine {listed(names)}. The column may separate the causes or the "
            "censored units, or a category may have no events; remove or merge it."
        )
    return found


def _of_single_family(result: FitResult) -> list[str]:
    (component,), events = result.components, result.description.n_events
    found = component.family.warnings(component.theta, result.rows()) + _plateau(result)
    if component.n_parameters <= events:
        return found
    return [
        f"The model has {component.n_parameters} parameters and the data only "
        f"{counted(events, 'event')}, so most parameters are not determined. Use a smaller model.",
        *found,
    ]


def fit_warnings(result: FitResult) -> list[str]:
    """Every reason to doubt a fit, as a message that says what to try.

    The parts of a combination are not meant to be read, so they are not judged one by one.
    """
    found = _plateau(result) if result.components[0].name else _of_single_family(result)
    if not event_bounds(result.rows())[0].any():
        found.append(
            "No unit was seen working at any time, so the data do not determine how early failures "
            "came, and all times from this fit are arbitrary. Check lower_bound_col."
        )
    effects = [] if result.covariates is None else effect_warnings(result.summary)
    return found + _before_entry(result) + effects
