"""The plain sentences with which a report opens."""

import pandas as pd

from phfit.families.semi_markov import SPIKE
from phfit.inference.reference import AALEN_JOHANSEN
from phfit.report.analysis import Analysis

_SAME_FIT = 0.02


def _trusted(analysis: Analysis) -> pd.DataFrame:
    """The table less the fits whose likelihood is that of a spike."""
    spiky = [
        name for message, names in analysis.doubts.items() if SPIKE in message for name in names
    ]
    table = analysis.table
    return table.drop(index=spiky) if len(set(spiky)) < len(table) else table


def preferred(analysis: Analysis, criterion: str = "AIC") -> str:
    """The first of the models with the lowest criterion."""
    scores = _trusted(analysis)[criterion]
    return scores.index[scores <= scores.min() + _SAME_FIT][0]


def best_fit(analysis: Analysis) -> str:
    """The preferred model or, where that is the classical baseline, the best of the others."""
    scores = _trusted(analysis)["AIC"].filter(items=list(analysis.fits))
    if scores.empty:
        return next(iter(analysis.fits))
    return scores.index[scores <= scores.min() + _SAME_FIT][0]


def _preference(analysis: Analysis, criterion: str) -> str:
    scores, best = _trusted(analysis)[criterion], preferred(analysis, criterion)
    behind = (scores - scores[best])[scores > scores[best] + _SAME_FIT]
    if behind.empty:
        return f'{criterion} is {scores[best]:.2f} for "{best}", and no rival differs.'
    verdict = ", too little to tell them apart" if behind.min() < 2 else ""
    return f'{criterion} prefers "{best}", by {behind.min():.2f} over "{behind.idxmin()}"{verdict}.'


def of_models(analysis: Analysis) -> list[str]:
    """Which model is preferred, by how much, and how near it comes to the data."""
    steps, best = analysis.rows.steps, preferred(analysis)
    gap = analysis.table.filter(like="max_distance").loc[best].max()
    text = []
    if len(analysis.table) > 1:
        text.append(
            f"Of the models compared, {_preference(analysis, 'AIC')} {_preference(analysis, 'BIC')}"
        )
    if len(_trusted(analysis)) < len(analysis.table):
        text[0] += " Fits that collapsed into a spike are left out of that choice."
    text.append(f'The incidences of "{best}" stay within {gap:.3f} of the {steps.name} curves.')
    if steps.name != AALEN_JOHANSEN:
        text.append(
            "Aalen-Johansen does not apply to intervals or unknown causes, so the reference is "
            "the nonparametric maximum likelihood estimate (NPMLE), at the times where it is "
            "determined."
        )
    elif not steps.exact:
        text.append(
            "With rounded times, Aalen-Johansen holds only at the recorded times, where it is the "
            "nonparametric maximum likelihood estimate; distances are taken there."
        )
    if steps.since:
        text.append(
            f"No unit was seen before time {steps.since:g}, so all curves are given survival to "
            "then."
        )
    return text


def of_orders(table: pd.DataFrame) -> str:
    """How many phases the criteria prefer."""

    def choice(criterion: str) -> str:
        first, second = table[criterion].nsmallest(2).index
        return (
            f"{criterion} prefers {first} phase{'s' * (first > 1)} ({table[criterion][first]:.2f} "
            f"against {table[criterion][second]:.2f} for {second})"
        )

    text = f"Among Coxian models of 1 to {len(table)} phases, {choice('AIC')} and {choice('BIC')}."
    return text + " More phases may be better still." * int(table["BIC"].idxmin() == len(table))


def of_groups(pooled: Analysis, groups: list[Analysis], column: object) -> str:
    """Whether the best model gains from being fitted to each group by itself."""
    place = list(pooled.fits).index(name := best_fit(pooled))
    gain = pooled.table["AIC"][name] - sum(group.table["AIC"].iloc[place] for group in groups)
    return (
        f'Those figures are for all units together. Fitting "{name}" to each of the {len(groups)} '
        f"groups of {column!r} by itself {'lowers' if gain > 0 else 'raises'} AIC by "
        f"{abs(gain):.1f}."
    )
