"""A report's plain sentences."""

import math

import numpy as np
import pandas as pd

from phfit._text import counted, listed
from phfit.nonparametric.reference import AALEN_JOHANSEN
from phfit.report import binning, proportionality
from phfit.report.export import rounded
from phfit.report.recommendation import better_effects
from phfit.report.study import Study
from phfit.report.subsets import MEASURED_STEPS
from phfit.results.model_result import DRAWN_UNITS

_FURTHEST = 10  # follow-ups, beyond which an extrapolated median is not worth stating
_MANY_ENDS = 1000  # rows, from which the nonparametric MLE may have to coarsen their times


def of_median(study: Study) -> str:
    """The median life with its interval, or why there is none."""
    (median, lower, upper), last = study.median, study.pooled.description.last_time
    digits = next((n for n in range(3, 8) if len({rounded(x, n) for x in study.median}) == 3), 3)
    value, least, most = (rounded(x, digits) for x in (median, lower, upper))
    limits = f"{least} {'or more' if math.isinf(upper) else f'to {most}'}"
    figures = f"{study.wording.duration(value)} (95% interval {limits})"
    if median <= last:
        return f"The median life is {figures}."
    opening = (
        f"The median life is not reached: over half survive to {study.wording.moment(last)}, "
        "where data end."
    )
    if median > _FURTHEST * last:
        return opening
    return f"{opening} Extrapolated, it is {figures}."


def of_rejection(study: Study) -> list[str]:
    """The test of fit, if it speaks against a model that the report has put forward."""
    put_forward = (study.advice.model, study.advice.simple)
    rejected = study.test.rejected
    return [study.test.sentence] if rejected is not None and rejected in put_forward else []


def of_curves(study: Study) -> list[str]:
    """What the fitted and the nonparametric curves are, where that is not the usual."""
    pooled, model = study.pooled, study.advice.model
    steps, data = pooled.rows.steps, model.dataset.data
    gap = pooled.table.filter(like="max_distance").loc[model.name].max()
    text = [f"The fitted incidences stay within {max(gap, 0.001):.3f} of the {steps.name} curves."]
    if steps.name != AALEN_JOHANSEN:
        text.append(
            "Aalen-Johansen does not apply to intervals or unknown causes, so the reference is "
            "the nonparametric maximum likelihood estimate (NPMLE), at the times where it is "
            "determined."
        )
    if steps.since:
        text.append(
            f"No unit was seen before {study.wording.moment(steps.since)}, so all curves and "
            "figures are given survival to then."
        )
    if pooled.rows.is_open(model):
        text.append(
            "Units enter late or change, so the curves and figures are averages over those at risk "
            "at each time, as the steps are, and not over the units' first covariates."
        )
    elif data.covariates is not None:
        text.append("The curves and figures are averages over the units.")
    return text


def of_table(study: Study) -> list[str]:
    """What a reader must know to compare the rows of the table."""
    pooled, text = study.pooled, []
    if len(pooled.laws) < len(pooled.models):
        text.append('Fits joined by "=" reached the same law.')
    if not all(model.is_sound for model in pooled.models.values()):
        text.append("A fit that is degenerate or did not converge is passed over.")
    if step := pooled.rounded_to:
        text.append(
            f"The failure times seem to be rounded to {step:g}, so the cross-validation scores "
            f"every model by the probability that it gives to (t - {step:g}, t]. That column is "
            "therefore on another scale than the log-likelihood."
        )
    return text


def of_method(study: Study) -> list[str]:
    """How the models' rows were made comparable, and checked."""
    pooled, text = study.pooled, []
    if noticed := [name for name, model in pooled.models.items() if model.noticed_rounding]:
        text.append(
            f"{' and '.join(noticed)} read the times as rounded, and the other models as "
            "exact. To match theirs, its log-likelihood is shown with each probability divided by "
            "the interval's length. Its distances are taken at the recorded times. Give "
            "resolution= to have all models read the times alike."
        )
    if not pooled.rows.steps.exact and pooled.rows.steps.name == AALEN_JOHANSEN:
        text.append(
            "With rounded times, Aalen-Johansen holds only at the recorded times, where it is the "
            "nonparametric maximum likelihood estimate; distances are taken there."
        )
    has_odds = {
        bool(m.dataset.options.cause_formula)
        for m in pooled.models.values()
        if m.effects != "hazard ratios"
    }
    if len(has_odds) > 1:
        text.append("Independent hazards have no odds between causes, so they lack cause_formula.")
    return text + [check.sentence for check in study.baseline_checks if not check.failed]


def of_shortcuts(study: Study) -> list[str]:
    """Wherever a long table was thinned, binned or sampled."""
    rows, text = study.pooled.rows, []
    if binning.can_bin(rows.data):
        text.append(
            f"The fits use all {len(rows.data):,} rows. For the cross-validation, the diagnostic "
            f"figures and lifelines, times within {binning.CELL:.1%} of each other were merged, "
            f"which left {len(study.pooled.short_rows):,} rows with counts."
        )
    if rows.has_too_many_steps:
        text.append(f"Distances are taken at about {MEASURED_STEPS:,} of the steps.")
    if rows.data.covariates is not None and len(rows.data) > DRAWN_UNITS:
        text.append(
            f"For figures and distances, a curve is averaged over at most {DRAWN_UNITS:,} units, "
            "weighted to have the covariate means of all."
        )
    if rows.data.covariates is not None:
        text.append("The errors of averaged curves come from a smaller sample of like units.")
    if not rows.data.is_complete and len(rows.data) > _MANY_ENDS:
        text.append(
            "Where intervals have thousands of ends, the NPMLE rounds them to 400 quantiles."
        )
    return text


def of_orders(table: pd.DataFrame) -> str:
    """How many phases the criteria prefer."""

    def choice(criterion: str) -> str:
        first, second = table[criterion].nsmallest(2).index
        return (
            f"{criterion} is lowest for {counted(first, 'phase')} ({table[criterion][first]:.2f} "
            f"against {table[criterion][second]:.2f} for {second})"
        )

    text = f"Among Coxian models of 1 to {len(table)} phases, {choice('AIC')}, and {choice('BIC')}."
    if table["BIC"].idxmin() == len(table):
        return f"{text} More phases may be better still."
    return text


def of_groups(study: Study) -> list[str]:
    """Which groups have no fit, and whether the recommended model gains from a fit to each."""
    groups, model, text = study.separate.values(), study.advice.model, []
    if empty := [group.name for group in groups if group.analysis is None]:
        text.append(f"No model is fitted to {listed(empty)}: there are too few failures.")
    scores = [
        np.nan if own is None else analysis.table["AIC"][own.name]
        for analysis in study.group_analyses.values()
        for own in [analysis.counterpart(model)]
    ]
    if len(scores) > 1 and not empty and np.isfinite(sum(scores)):
        gain = study.pooled.table["AIC"][model.name] - sum(scores)
        change = f"{'lowers' if gain > 0 else 'raises'} AIC by {abs(gain):.1f}"
        text.append(
            f'Fitting "{model.name}" to each of the {len(scores)} groups of '
            f"{study.groupings[0].column!r} by itself "
            f"{change if abs(gain) >= 0.05 else 'leaves AIC as it is'}, against one fit to all "
            "units together."
        )
    return text


def of_gray(study: Study) -> list[str]:
    """For which causes the groups' incidences differ."""
    if (table := study.group_tests.gray) is None:
        return []
    verdicts = [
        f"{'differs' if p <= 0.05 else 'may be the same'} for {study.wording.in_sentence(cause)} "
        f"(p = {p:.2g})"
        for cause, p in table["p_value"].dropna().items()
    ]
    opening = f"By Gray's test, the incidence in the groups of {study.groupings[0].column!r}"
    return [f"{opening} {'; and '.join(verdicts)}."] if verdicts else []


def main_findings(study: Study) -> list[str]:
    """The data, the recommendation, and what follows from it."""
    advice = study.advice
    text = [
        " ".join(study.wording.data_sentences(study.pooled.description)),
        f'The recommended model is "{advice.model.name}". {advice.reason}',
        advice.alternative,
        *study.model_remarks,
        *of_rejection(study),
        " ".join(of_curves(study)),
        of_median(study),
        *better_effects(study.pooled),
        *proportionality.alarm(study.proportionality),
        *proportionality.sentences(study.proportionality, study.wording),
        *([] if study.risks is None else study.risks.sentences(study.wording)),
        *study.pooled.held_out.remarks,
        "" if study.forecast is None else study.forecast.sentence(study.wording),
        *of_gray(study),
        *of_groups(study),
    ]
    return [sentence for sentence in text if sentence]
