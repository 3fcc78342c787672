"""What a user should be warned of about a fit."""

import numpy as np

from phfit._text import counted, listed
from phfit.data.terms import event_bounds
from phfit.effects.mixture import RegressionFamily
from phfit.estimators.fitted import Fitted
from phfit.families.coxian import CoxianFamily
from phfit.families.parameters import UNDETERMINED
from phfit.families.semi_markov import SemiMarkovFamily
from phfit.numerics.kinds import TAIL
from phfit.optimize.regression_search import separation_notes

SPIKE = "reached the bound on shapes"


def spike_note(names: list[str]) -> list[str]:
    """The warning for sojourn laws that collapsed, if any did."""
    if not names:
        return []
    return [
        f"{', '.join(names)} {SPIKE}: that sojourn has narrowed into a spike. On tied or lone "
        "times that makes the likelihood unbounded, so do not trust this log-likelihood or AIC. "
        "Use resolution= if times are rounded, or fewer states, or hold the shape fixed; raise "
        "max_shape only if the sojourn is truly that regular."
    ]


def not_converged(max_iter: int, accelerate: bool = True) -> str:
    """The warning for a climb that did not end."""
    remedy = "more n_starts, or a smaller model" if accelerate else "or accelerate=True"
    return (
        f"The fit did not converge (max_iter={max_iter}). Try a larger max_iter or tol, {remedy}."
    )


def _rounding(fitted: Fitted, family: object, theta: np.ndarray) -> list[str]:
    step = fitted.rows().evident_rounding()
    if step is None:
        return []
    means = np.empty(0)
    if isinstance(family, CoxianFamily):
        means = 1 / family.canonical(theta)[0]
    elif isinstance(family, SemiMarkovFamily) and not family.structure.is_discrete:
        means = np.array(
            [law.mean() for chance, law in family.transitions(theta).values() if chance]
        )
    if not (means < step).any():
        return []
    return [
        f"The times seem to be rounded to {step:g}, and a fitted phase lasts only "
        f"{means.min():.2g} on average, so it may describe the rounding. Fit with "
        f"resolution={step:g}."
    ]


def _before_entry(fitted: Fitted) -> list[str]:
    first = fitted.outcome.description.first_entry
    if not first:
        return []
    lost = (
        1
        - np.exp(
            fitted.smooth(fitted.optimum.theta).baseline._log_curve(TAIL, np.array([first])).logs
        ).sum()
    )
    if lost < 0.01:
        return []
    return [
        f"No unit was seen before time {first:g}, and the fit has {lost:.0%} fail by then, which "
        f"the data cannot check. Predict with given_survival_to={first:g}, as the plots do."
    ]


def _effects(fitted: Fitted) -> list[str]:
    if fitted.covariates is None:
        return []
    table = fitted.summary
    vague = table.index[(table["status"] == UNDETERMINED) & table["ratio"].notna()]
    return separation_notes(fitted.rows(), fitted.covariates) or [
        f"The data do not determine {listed(vague)}. The column may separate the causes or the "
        "censored units, or a category may have no events; remove or merge it."
    ] * bool(len(vague))


def doubts(fitted: Fitted, accelerate: bool) -> list[str]:
    """Every doubt, as a message that says what to try."""
    outcome, family, theta = fitted.outcome, fitted.optimum.family, fitted.optimum.theta
    if isinstance(family, RegressionFamily):
        theta = family.split(theta)[0]
        family = family.baseline
    found = [] if outcome.converged else [not_converged(fitted.control.max_iter, accelerate)]
    events = outcome.description.n_events
    if outcome.n_parameters > events:
        found.append(
            f"The model has {outcome.n_parameters} parameters and the data only "
            f"{counted(events, 'event')}, so most parameters are not determined. Use a smaller "
            "model."
        )
    if not event_bounds(fitted.rows())[0].any():
        found.append(
            "No unit was seen working at any time, so the data do not determine how early failures "
            "came, and all times from this fit are arbitrary. Check lower_bound_col."
        )
    if isinstance(family, SemiMarkovFamily):
        found += spike_note(family.spikes(theta))
    return found + _rounding(fitted, family, theta) + _before_entry(fitted) + _effects(fitted)
