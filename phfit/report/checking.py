"""The report's test of fit, run where it is quick."""

import warnings
from typing import NamedTuple

from phfit._errors import ConvergenceWarning, DataError, ModelError
from phfit.report.analysis import Analysis
from phfit.report.findings import best_fit
from phfit.results.result import fit_result_of

_TESTED_UNITS = 20_000


class Verdict(NamedTuple):
    """What the page says of the test."""

    sentence: str
    rejects: bool = False


def test_of_fit(analysis: Analysis) -> Verdict:
    """The test of the best model or, if that has hidden semi-Markov states, of another."""
    description = analysis.description
    if description.n_intervals:
        return Verdict("There is no test of fit: the table does not say when units were inspected.")
    names = (best_fit(analysis), *analysis.fits)
    quick = [
        name
        for name in names
        if not fit_result_of(analysis.fits[name]).components[0].family.has_grid
    ]
    if not quick or description.n_units > _TESTED_UNITS or description.n_unknown:
        return Verdict("The test of fit was not run for this page; goodness_of_fit() runs it.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # failures are counted below
            test = analysis.fits[quick[0]].goodness_of_fit()
    except (DataError, ModelError) as error:
        return Verdict(f"The bootstrap test of fit could not be run. {error}")
    rejects, failed = test.p_value <= 0.05, f" ({test.n_failed} more failed)" * bool(test.n_failed)
    return Verdict(
        f'The largest distance of "{quick[0]}" from Aalen-Johansen is {test.statistic:.3f}. '
        f"A parametric bootstrap of {len(test.replicates)} refits{failed} gives "
        f"p = {test.p_value:.2g}: {'' if rejects else 'no '}evidence against that model at the 5% "
        "level.",
        rejects,
    )
