"""Which kind of effect some formulas ask of a family."""

from phfit._errors import DataError, ModelError
from phfit.effects.family import EffectsFamily
from phfit.effects.hazards import HazardEffectsFamily
from phfit.effects.time_odds import TimeOddsFamily
from phfit.hazards.family import HazardFamily
from phfit.models.family import Baseline
from phfit.terms.base import ROLES
from phfit.terms.covariates import Covariates

EFFECTS: dict[str, type[EffectsFamily]] = {
    family.kind: family for family in (TimeOddsFamily, HazardEffectsFamily)
}


def with_effects(baseline: Baseline, covariates: Covariates, typical_time: float) -> EffectsFamily:
    """The family with covariates, or an error if they cannot act on it."""
    if covariates.penalised:
        raise ModelError(
            "Only AutoFitter takes the terms s(), tv(), strata(), re() and offset(). Use it, or "
            "give this fitter plain columns; bs() and cr() give curves of a fixed size."
        )
    time, cause, hazard = (role in covariates.roles for role in ROLES)
    if baseline.is_discrete:
        raise ModelError(
            "Covariates stretch time or multiply hazards, which whole numbers do not allow. Use "
            'sojourn="weibull" with resolution=1.'
        )
    if cause and len(baseline.causes) == 1 and not baseline.has_cure:
        raise DataError(
            "cause_formula shifts the odds between causes, and there is only one. In a model with "
            "cure, such as SemiMarkovFitter(1, cure=True), it shifts the odds of cure."
        )
    if isinstance(baseline, HazardFamily) and not cause:
        return HazardEffectsFamily(baseline, covariates, typical_time)
    if hazard and (time or cause):
        raise ModelError(
            "hazard_formula cannot be in one fit with formula or cause_formula, which change the "
            "hazards too. Choose one kind of effect; phfit.compare fits both, and says which "
            "predicts better."
        )
    return (HazardEffectsFamily if hazard else TimeOddsFamily)(baseline, covariates, typical_time)
