import pytest
from scipy import stats

import phfit
from phfit.plotting.diagram import has_diagram, plot_diagram
from tests.maintenance.laws import WeibullAndExponential
from tests.support import TWO_PHASES


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_a_cure_model_is_drawn_as_its_susceptible_part():
    plain, cure = (
        texts(plot_diagram(m, None)) for m in (TWO_PHASES, phfit.CureModel(TWO_PHASES, 0.4))
    )
    assert plain[:-1] == cure[:-1] and "40% of units never fail" in cure[-1]


def test_a_model_without_states_is_refused():
    assert has_diagram(TWO_PHASES) and not has_diagram(WeibullAndExponential())
    with pytest.raises(phfit.ModelError, match="has no diagram"):
        plot_diagram(WeibullAndExponential(), None)


def test_a_second_diagram_goes_below_the_first():
    ax = plot_diagram(TWO_PHASES, None)
    first = len(ax.texts)
    plot_diagram(phfit.SemiMarkov({0: 1}, {(0, 1): (1, 2.5), (1, 2): (1, stats.gamma(3))}), ax)
    heights = [text.get_position()[1] for text in ax.texts]
    assert ax.get_ylim()[0] < min(heights) and max(heights[first:]) < min(heights[:first])
    assert {"1\nmean 2.5", "1\nmean 3"} <= set(texts(ax))
