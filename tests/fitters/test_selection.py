import numpy as np
import pandas as pd
import pytest

import phfit
from phfit.data.options import DataOptions
from phfit.data.tables import observe
from phfit.validation.folds import fold_weights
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
    data, generator = observe(frame, DataOptions(weights_col="weight")), np.random.default_rng(0)
    dealt = np.array([fold_weights(data, 5, generator) for _ in range(2000)])
    assert (dealt % 1 == 0).all() and (dealt.sum(axis=1) == [50, 30, 20]).all()
    # A fold's share of a count varies as that of so many separate units would.
    assert dealt.mean(axis=(0, 1)) == pytest.approx([10, 6, 4])
    assert dealt.var(axis=(0, 1)) == pytest.approx(0.16 * frame["weight"].to_numpy(), rel=0.06)
    table = phfit.select_order(frame, 1, cv=5, weights_col="weight").table
    assert 0 < table.loc[1, "log_likelihood"] - table.loc[1, "cv_log_likelihood"] < 3


def test_likelihood_ratio_test():
    needed = phfit.likelihood_ratio_test(censored_sample(TWO_PHASES, 500), 1, n_boot=39)
    assert needed.p_value == 1 / 40 and needed.statistic > 20 and needed.n_failed == 0
    exponential = censored_sample(phfit.CanonicalCoxian([1], [[0.4, 0.6]]), 500)
    assert phfit.likelihood_ratio_test(exponential, 1, 2, n_boot=39).p_value > 0.1
