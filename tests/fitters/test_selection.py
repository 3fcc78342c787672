import numpy as np
import pandas as pd
import pytest

import phfit
from tests.support import TWO_PHASES, censored_sample, warnings_allowed


def test_vhf(vhf):
    selection = phfit.select_order(vhf)
    table = selection.table
    assert (
        table.index.tolist() == [1, 2, 3, 4, 5, 6]
        and table["log_likelihood"].is_monotonic_increasing
    )
    assert (table["AIC"].idxmin(), selection.order) == (2, 1)
    assert table.loc[[2, 3], "AIC"].tolist() == pytest.approx([4767.74, 4769.05], abs=0.01)
    assert pytest.approx(4786.02, abs=0.01) == selection.best.BIC_
    assert phfit.CanonicalFitter("auto").fit(vhf).model_.n_phases == 1


def test_the_likelihood_never_falls_even_with_a_poor_search(mgus2):
    with warnings_allowed():
        table = phfit.select_order(
            mgus2, 8, fitter=phfit.CoxianFitter(n_starts=1, max_iter=8)
        ).table
    assert (np.diff(table["log_likelihood"]) > -1e-6).all()


def test_cross_validation_finds_the_true_order():
    selection = phfit.select_order(censored_sample(TWO_PHASES, 1500), 3, criterion="cv")
    assert selection.order == 2 == selection.best.model_.n_phases
    assert (selection.table["cv_log_likelihood"] < selection.table["log_likelihood"]).all()


def test_folds_deal_out_counts_as_units():
    frame = pd.DataFrame({"time": [1.0, 2, 5], "cause": 1, "weight": [50, 30, 20]})
    table = phfit.select_order(frame, 1, cv=5, weights_col="weight").table
    assert table.loc[1, "cv_log_likelihood"] == pytest.approx(table.loc[1, "log_likelihood"])


def test_likelihood_ratio_test():
    needed = phfit.likelihood_ratio_test(censored_sample(TWO_PHASES, 500), 1, n_boot=39)
    assert needed.p_value == 1 / 40 and needed.statistic > 20 and needed.n_failed == 0
    exponential = censored_sample(phfit.CanonicalCoxian([1], [[0.4, 0.6]]), 500)
    assert phfit.likelihood_ratio_test(exponential, 1, 2, n_boot=39).p_value > 0.1
