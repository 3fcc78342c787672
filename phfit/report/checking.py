"""The report's test of fit, run where it is quick."""

import warnings
from typing import NamedTuple

import numpy as np

from phfit._errors import ConvergenceWarning, DataError, ModelError
from phfit.inference.bootstrap import BootstrapTest, simulated_test
from phfit.report.analysis import Analysis
from phfit.report.compared import ComparedModel
from phfit.report.recommendation import Recommendation, ranked

_TESTED_UNITS = 20_000
_LEVEL, _BATCHES = 0.05, (19, 20, 20, 40, 100)


class Verdict(NamedTuple):
    """What the page says of the test, and the model that it rejects, if it does."""

    sentence: str
    rejected: ComparedModel | None = None


def _is_quick(model: ComparedModel) -> bool:
    return not model.is_automatic and not model.result.components[0].searchable.has_grid


def _sequential_test(model: ComparedModel) -> BootstrapTest:
    """Up to 199 refits, which stop once the rest could not bring p down to 0.05."""
    values, failed = np.empty(0), 0
    for seed, size in enumerate(_BATCHES):
        batch = model.fit.goodness_of_fit(n_boot=size, random_state=seed)
        values, failed = np.append(values, batch.replicates), failed + batch.n_failed
        if np.sum(values >= batch.statistic) >= _LEVEL * (1 + sum(_BATCHES)):
            break
    return simulated_test(batch.statistic, values, failed)


def test_of_fit(analysis: Analysis, advice: Recommendation) -> Verdict:
    """The test of the recommended model or, if its refits are slow, of the next in line."""
    description = analysis.description
    if description.n_intervals:
        return Verdict("There is no test of fit: the table does not say when units were inspected.")
    in_line = (advice.model, *ranked(analysis, analysis.distinct))
    # A model without the recommended one's kinds of term says nothing about its fit.
    alike = (each for each in in_line if each.has_plain_terms == advice.model.has_plain_terms)
    model = next(filter(_is_quick, alike), None)
    if model is None or description.n_units > _TESTED_UNITS or description.n_unknown:
        return Verdict("The test of fit was not run for this page; goodness_of_fit() runs it.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # failures are counted below
            test = _sequential_test(model)
    except (DataError, ModelError) as error:
        return Verdict(f"The bootstrap test of fit could not be run. {error}")
    rejects = test.p_value <= _LEVEL
    failed = f" ({test.n_failed} more failed)" if test.n_failed else ""
    return Verdict(
        f'The largest distance of "{model.name}" from Aalen-Johansen is {test.statistic:.3f}. '
        f"A parametric bootstrap of {len(test.replicates)} refits{failed} gives "
        f"p = {test.p_value:.2g}: {'' if rejects else 'no '}evidence against that model at the 5% "
        "level.",
        model if rejects else None,
    )
