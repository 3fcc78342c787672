"""Which fitters a comparison runs, each on which covariates."""

from collections.abc import Sequence
from dataclasses import replace

from phfit._errors import ModelError
from phfit.data.covariates import with_covariates
from phfit.data.tables import Dataset
from phfit.fitters.aalen_johansen import AalenJohansenFitter
from phfit.fitters.auto import AutoFitter
from phfit.fitters.base import Fitter, cloned
from phfit.fitters.fine_gray import FineGrayFitter
from phfit.fitters.independent import IndependentRisksFitter
from phfit.fitters.parametric import ParametricFitter, prepared
from phfit.fitters.phase_type import CanonicalFitter, CoxianFitter
from phfit.fitters.semi_markov import SemiMarkovFitter
from phfit.report.analysis import Task
from phfit.terms.base import ROLES


def parametric_fitters(
    models: Sequence[Fitter] | Fitter | None, covariates: object
) -> list[ParametricFitter]:
    """The fitters that were asked for, or the default ones for these raw ``covariates``."""
    if models is None:
        others = [CoxianFitter(3), CanonicalFitter(3), SemiMarkovFitter(1), SemiMarkovFitter(2)]
        models = [*(others if covariates is None else []), AutoFitter()]
    given = list(models) if isinstance(models, Sequence) else [models]
    fitters = [
        model for model in given if not isinstance(model, AalenJohansenFitter | FineGrayFitter)
    ]
    if not all(isinstance(fitter, ParametricFitter) for fitter in fitters):
        raise ModelError(
            "models must be a list of parametric fitters, such as [phfit.CoxianFitter(3)]."
        )
    if not fitters:
        raise ModelError(
            "Aalen-Johansen is always shown, and so is Fine-Gray where there are hazard ratios. "
            "Name at least one parametric model."
        )
    if covariates is not None and not any(isinstance(fitter, AutoFitter) for fitter in fitters):
        raise ModelError(
            "Only the automatic fit takes covariates= as they come. Add it to the models, or give "
            "the others hazard_formula=."
        )
    return [fitter for fitter in fitters if isinstance(fitter, ParametricFitter)]


def with_settings(fitter: ParametricFitter, **settings: object) -> ParametricFitter:
    """A copy with those of some settings that are given, and that it has."""
    known = fitter.get_params()
    return cloned(fitter, **{k: v for k, v in settings.items() if v is not None and k in known})


def _without(dataset: Dataset, *formulas: str) -> Dataset:
    """The same rows, with the covariates of the other formulas alone."""
    options = dataset.options.changed(dict.fromkeys(formulas))
    data, covariates = with_covariates(
        replace(dataset.data, covariates=None), dataset.frame, options
    )
    return Dataset(replace(data, notes=dataset.data.notes), covariates, options, dataset.frame)


def _kinds_of_effect(dataset: Dataset) -> dict[str, Dataset]:
    """The data for each kind of effect that was asked for, named if there are two."""
    if (covariates := dataset.covariates) is None:
        return {"": dataset}
    time, cause, hazard = (role in covariates.roles for role in ROLES)
    if not (hazard and (time or cause)):
        return {"": dataset}
    name = " and ".join(word for word, given in (("time", time), ("odds", cause)) if given)
    return {
        f"{name} ratios": _without(dataset, "hazard_formula"),
        "hazard ratios": _without(dataset, "formula", "cause_formula"),
    }


def is_baseline(fitter: ParametricFitter) -> bool:
    """Whether it fits independent Weibull hazards."""
    return isinstance(fitter, IndependentRisksFitter) and fitter.law == "weibull"


def tasks_for(
    fitters: list[ParametricFitter], dataset: Dataset, baseline: bool
) -> tuple[list[Task], list[str]]:
    """Each fitter with each kind of effect that it takes, and a remark on those left out."""
    if baseline and not any(map(is_baseline, fitters)):
        shared = {"n_jobs": fitters[0].n_jobs, "progress": fitters[0].progress}
        fitters = [*fitters, with_settings(IndependentRisksFitter(), **shared)]
    tasks, remarks = [], []
    for effects, data in _kinds_of_effect(dataset).items():
        able, automatic = fitters, [each for each in fitters if isinstance(each, AutoFitter)]
        if data.covariates and data.covariates.penalised and 0 < len(automatic) < len(fitters):
            able = [*automatic]
            remarks.append(
                "Only the automatic fit takes the terms s(), tv(), strata(), re() and offset(), so "
                "the other models were not fitted with them."
            )
        for fitter in able:
            has_no_odds = isinstance(fitter, IndependentRisksFitter) and data.options.cause_formula
            own = _without(data, "cause_formula") if has_no_odds else data
            tasks.append(Task(fitter, prepared(fitter, own), effects))
    if any(task.dataset.covariates for task in tasks):
        tasks = [x if x.dataset.covariates else x._replace(effects="no covariates") for x in tasks]
    return tasks, remarks
