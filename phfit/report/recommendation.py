"""The one model that a report recommends, and the reason in words."""

from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from phfit.report.analysis import Analysis
from phfit.report.compared import ComparedModel
from phfit.report.validation import Difference

_CHOICE_PRICE = 2.0  # in parameters: an average of models is less simple than one of its own size
_TIE = 0.05  # in log-likelihood: a lead that would be shown as 0.0


class Recommendation(NamedTuple):
    """The model to use, and a ``simple`` one that the data cannot tell from the best."""

    model: ComparedModel
    reason: str
    simple: ComparedModel | None = None
    alternative: str = ""


def ranked(analysis: Analysis, models: Sequence[ComparedModel]) -> list[ComparedModel]:
    """The sound fits among some models, best first: by held-out score, or failing that by AIC."""
    held_out, sound = analysis.held_out, [model for model in models if model.is_sound] or models
    if scored := [model for model in sound if model.name in held_out.scores]:
        return sorted(scored, key=lambda model: -held_out.total(model.name))
    return sorted(sound, key=lambda model: model.fit.n_parameters_ - model.log_likelihood)


def _gap(difference: Difference) -> str:
    error = f"{difference.se:,.1f}" if difference.se >= _TIE else "under 0.1"
    return f"{abs(difference.value):,.1f} (standard error {error})"


def _is_tie(difference: Difference) -> bool:
    return abs(difference.value) < _TIE


def _is_clear(difference: Difference) -> bool:
    return difference.is_clear and not _is_tie(difference)


def _size(model: ComparedModel) -> float:
    return model.fit.n_parameters_ + (_CHOICE_PRICE if model.is_automatic else 0)


def _with_simple(analysis: Analysis, found: Recommendation, top: ComparedModel) -> Recommendation:
    """Add the smallest model without warnings that is not clearly behind."""
    held_out = analysis.held_out

    def keeps_up(model: ComparedModel) -> bool:
        gaps = (held_out.difference(model.name, other.name) for other in (top, found.model))
        return not any(gap.value < 0 and _is_clear(gap) for gap in gaps)

    # A model with a large error is not let off where a higher score is clearly behind.
    level = takewhile(keeps_up, ranked(analysis, analysis.distinct))
    rivals = [model for model in level if _size(model) < _size(found.model) and not model.warnings]
    if not rivals:
        return found
    simple = min(rivals, key=_size)
    standing = "even scores highest"
    if simple is not top:
        gap = held_out.difference(simple.name, top.name)
        standing = "scores as well" if _is_tie(gap) else f"is behind by only {_gap(gap)}"
    text = (
        f'The data cannot tell a simple model from the best: "{simple.name}" has '
        f"{simple.fit.n_parameters_:.3g} parameters, and {standing}. Use it if you need a formula."
    )
    return found._replace(simple=simple, alternative=text)


def _by_held_out_score(analysis: Analysis, order: list[ComparedModel]) -> Recommendation:
    top, difference = order[0], analysis.held_out.difference
    automatic = next((model for model in order if model.is_automatic), top)
    if automatic is not top and not _is_clear(gap := difference(automatic.name, top.name)):
        reason = (
            "No model predicts held-out units clearly better, and its intervals allow for the "
            "choice of model."
        )
        if not _is_tie(gap):
            reason += (
                f' "{top.name}" leads it by {_gap(gap)} in cross-validated log-likelihood, which '
                "may be chance."
            )
        return _with_simple(analysis, Recommendation(automatic, reason), top)
    gap = difference(top.name, order[1].name)
    caveat = "" if gap.is_clear else ", which may be chance"
    reason = (
        f"It predicts held-out units best. Its cross-validated log-likelihood is {_gap(gap)} above "
        f'that of the next model, "{order[1].name}"{caveat}.'
    )
    if _is_tie(gap):
        reason = f'No model predicts held-out units better, and "{order[1].name}" does as well.'
    return _with_simple(analysis, Recommendation(top, reason), top)


def recommend(analysis: Analysis) -> Recommendation:
    """The automatic fit unless another model predicts clearly better, and else the best predictor.

    The best of several noisy scores is partly luck, and an average of models is the safer choice.
    """
    order = ranked(analysis, analysis.distinct)
    if len(analysis.laws) == 1:
        return Recommendation(order[0], "It is the only law that was fitted.")
    if len(order) == 1:
        return Recommendation(order[0], "No other fit both converged and could be cross-validated.")
    if order[0].name in analysis.held_out.scores:
        return _by_held_out_score(analysis, order)
    if automatic := [model for model in order if model.is_automatic]:
        reason = "The models could not be cross-validated, and this one allows for their choice."
        return Recommendation(automatic[0], reason)
    return Recommendation(order[0], "The models could not be cross-validated; it has the best AIC.")


def best_by_effects(analysis: Analysis) -> dict[str, ComparedModel]:
    """The best model with each kind of effect."""
    models = [model for model in analysis.models.values() if model.dataset.covariates is not None]
    return {
        kind: ranked(analysis, [model for model in models if model.effects == kind])[0]
        for kind in dict.fromkeys(model.effects for model in models)
    }


def better_effects(analysis: Analysis) -> list[str]:
    """Which kind of effect predicts better, where two were fitted."""
    if len(leaders := list(best_by_effects(analysis).values())) < 2:
        return []
    if any(model.name not in analysis.held_out.scores for model in leaders):
        return ["The two kinds of effect could not both be cross-validated; compare their AIC."]
    best, other = sorted(leaders, key=lambda model: -analysis.held_out.total(model.name))
    gap = analysis.held_out.difference(best.name, other.name)
    if _is_tie(gap):
        relation = "does as well as" if gap.se else "is the law of"
        return [f'Neither kind of effect predicts better: "{best.name}" {relation} "{other.name}".']
    verdict = (
        f"{best.effects.capitalize()} predict better than {other.effects}"
        if gap.is_clear
        else f"The data cannot tell whether {best.effects} or {other.effects} predict better"
    )
    return [
        f'{verdict}: the best model with the first, "{best.name}", leads the best with the second, '
        f'"{other.name}", by {_gap(gap)}.'
    ]
