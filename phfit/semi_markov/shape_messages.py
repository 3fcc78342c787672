"""What a semi-Markov fit says of states that follow noise, and of shapes that are extreme."""

import numpy as np

from phfit._text import counted, listed
from phfit._types import Array
from phfit.models.parameters import AT_BOUND, FREE
from phfit.optimize.search import Optimum
from phfit.semi_markov.family import SPIKE, SemiMarkovFamily
from phfit.semi_markov.spikes import NARROW, SHARP

_IF_ROUNDED = "If the times are rounded, fit with resolution= and rounding=."


def _aic(fit: Optimum) -> float:
    return 2 * (fit.family.n_parameters - fit.log_likelihood)


def noise_note(fit: Optimum, with_fewer_states: list[Optimum]) -> list[str]:
    """The note on the contained model that has the best AIC, if that is not the fit itself."""
    if (best := min(fit, *with_fewer_states, fit, key=_aic)) is fit:
        return []
    own, other = fit.family.core, best.family.core
    assert isinstance(own, SemiMarkovFamily) and isinstance(other, SemiMarkovFamily)
    dropped = listed(own.structure.states[len(other.structure.states) :])
    return [
        f"A hidden state may only be following noise: the smaller model without {dropped} "
        f"({other.structure.title}) has the better AIC, {_aic(best):.1f} against {_aic(fit):.1f}."
    ]


def passed_over_note(gaps: Array, is_exact: bool) -> list[str]:
    """The note on climbs that ended higher than the fit, by these gaps in log-likelihood."""
    if not len(gaps):
        return []
    note = (
        f"Degenerate optima were passed over: {counted(len(gaps), 'climb')} ended higher, by up to "
        f"{gaps.max():.1f}, through a sojourn on a few tied or lone times, or through an extreme "
        "shape for which the data give little evidence."
    )
    return [f"{note} {_IF_ROUNDED}" if is_exact else note]


def _instant(family: SemiMarkovFamily, theta: Array) -> list[str]:
    """The scales of hidden sojourns that are over at once. That limit is a model like any other."""
    bounded = [p for p in family.parameters(theta) if p.status == AT_BOUND]
    short = [p.name for p in bounded if p.name.startswith("scale") and p.value < family.shortest]
    return short if family.structure.is_hidden else []


def shape_notes(family: SemiMarkovFamily, theta: Array, spikes: list[str]) -> list[str]:
    """The notes on hidden sojourns that are over at once, held, or really regular."""
    structure, values = family.structure, family.values(theta)
    notes = [
        f"The sojourn {name.removeprefix('scale')} is over at once, so its scale is a bound and "
        "has no error."
        for name in _instant(family, theta)
    ]
    parameters = {parameter.name: parameter for parameter in family.parameters(theta)}
    for law, name in enumerate(structure.shape_names):
        if name not in parameters:
            continue
        k, status = float(np.exp(values.log_sharpness[law])), parameters[name].status
        typical = np.exp(structure.log_typical(values)[law])
        if status == AT_BOUND and abs(k - SHARP) < 1e-6 and not family.is_bound_given:
            notes.append(
                f"The fit holds {name} at {parameters[name].value:.3g}, so that shape has no "
                f"error. The sojourn would otherwise go on narrowing near {typical:.3g}, on too "
                "little evidence to call it regular; max_shape sets a bound of your own."
            )
        if k < NARROW or name in spikes or status not in (FREE, AT_BOUND):
            continue
        note = (
            f"The sojourn {name.removeprefix('shape')} is very regular, as a minimum stay or an "
            f"incubation is: it nearly always lasts about {typical:.3g}."
        )
        if status == AT_BOUND:
            note += " Its shape is at its bound and has no error; max_shape moves the bound."
        if structure.is_hidden or status == AT_BOUND:
            notes.append(note)
    return notes


def shape_warnings(
    family: SemiMarkovFamily, theta: Array, spikes: list[str], is_exact: bool
) -> list[str]:
    """The warnings for shapes that collapsed or were held, and for bounds that stop the fit."""
    remedy = 'Use fewer states, sojourn_by="state" or fixed=, or merge a rare cause with another.'
    remedy = f"{remedy} {_IF_ROUNDED}" if is_exact else remedy
    found, parameters = [], family.parameters(theta)
    if family.held:
        held = ", ".join(f"{name} at {dict(family.fixed)[name]:.3g}" for name in family.held)
        found.append(
            "No sound maximum was found with every shape free: a sojourn collapses onto a few "
            "tied or lone times, or drifts to an extreme shape for little gain. This is the "
            f"contained model that holds {held}. {remedy}"
        )
    if spikes:
        found.append(
            f"{', '.join(spikes)} {SPIKE} on a few tied or lone times, so do not compare this "
            f"log-likelihood or AIC with others. {remedy}"
        )
    sharpness = dict(zip(family.structure.shape_names, family.values(theta)[3], strict=True))
    bounded = [p.name for p in parameters if p.status == AT_BOUND and p.name not in spikes]
    narrow = [name for name in bounded if sharpness.get(name, 0) > 0]
    if narrow and family.is_bound_given:
        found.append(
            f"{', '.join(narrow)} reached max_shape, so the value is that bound and has no error. "
            "Raise max_shape, or leave it out, if the sojourn may be more regular."
        )
    if diffuse := [name for name in bounded if name not in narrow + _instant(family, theta)]:
        found.append(
            f"{', '.join(diffuse)} reached the end of the range searched, so the value is a bound "
            "and has no error. That sojourn is over at once or never ends: try cure=True, another "
            "sojourn= or fewer states."
        )
    return found
