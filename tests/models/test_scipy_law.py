import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import phfit
from phfit.models.scipy_law import frozen_law

ERLANG = phfit.CanonicalCoxian([2, 2, 2], [[0, 0], [0, 0], [0.3, 0.7]])
STEPS = phfit.DiscreteSemiMarkov({0: 1}, {(0, 1): (1, stats.nbinom(3, 0.4))})


@pytest.mark.parametrize(
    ("model", "exact", "density"),
    [(ERLANG, stats.gamma(3, scale=0.5), "pdf"), (STEPS, stats.nbinom(3, 0.4), "pmf")],
)
def test_every_method_agrees_with_scipys_own_law(model, exact, density):
    law = pickle.loads(pickle.dumps(frozen_law(model)))
    times, levels = np.array([[-1, 0, 0.5], [2, 7.3, 30]]), [0, 1e-9, 0.3, 0.99, 1]
    for method in (density, "cdf", "sf", "logsf"):
        assert_allclose(getattr(law, method)(times), getattr(exact, method)(times), atol=1e-14)
    assert_allclose(law.ppf(levels), exact.ppf(levels))
    assert_allclose(law.isf([0.3, 1e-13]), exact.isf([0.3, 1e-13]))
    assert law.sf(law.isf(1e-30)) == pytest.approx(1e-30, rel=0.5, abs=0)
    assert_allclose(law.stats("mvsk"), exact.stats("mvsk"))
    assert law.expect(np.sqrt) == pytest.approx(exact.expect(np.sqrt))
    draws = law.rvs((200, 100), random_state=0)
    assert draws.shape == (200, 100) and (draws == law.rvs((200, 100), random_state=0)).all()
    assert (draws <= 2).mean() == pytest.approx(exact.cdf(2), abs=0.01)
    assert np.ndim(law.rvs(random_state=np.random.default_rng(0))) == np.ndim(law.sf(1)) == 0


def test_an_infinite_mean_stays_infinite():
    law = frozen_law(phfit.SemiMarkov({0: 1}, {(0, 1): (1, stats.lomax(0.8))}))
    assert law.mean() == law.var() == np.inf


def test_it_serves_as_a_sojourn():
    model = phfit.SemiMarkov(
        {0: 1}, {(0, 1): (1, frozen_law(ERLANG)), (1, 2): (1, stats.expon(0, 0.5))}
    )
    assert model.survival(2)[0] == pytest.approx(stats.gamma(4).sf(4))
    assert model.mean() == pytest.approx(2)


def test_a_cure_model_is_refused():
    with pytest.raises(phfit.ModelError, match="25% of units never fail"):
        frozen_law(phfit.CureModel(ERLANG, 0.25))
