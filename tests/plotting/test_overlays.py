import gc
import io
import weakref
import xml.dom.minidom
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import phfit
from phfit.models.steps import Steps
from phfit.plotting import curves, diagnostics
from phfit.plotting.curves import Line, PlotOptions
from phfit.plotting.effects import plot_forest

TIMES = np.linspace(1, 10, 10)
SHORT = Steps(
    "steps",
    ("a", "b"),
    TIMES,
    np.outer(TIMES, [0.01, 0.02]),
    at_risk=np.array([90, 50, 10]),
    risk_times=np.array([0.0, 5, 10]),
)
LONG = replace(
    SHORT,
    times=3 * TIMES,
    incidence=3 * SHORT.incidence,
    at_risk=np.array([700, 400, 200]),
    risk_times=3 * SHORT.risk_times,
)
PLOTS = {
    "steps": curves.plot_steps,
    "fit": lambda s, *rest: curves.plot_fit(Line("model", s.times, s.incidence), s, *rest),
    "hazards": lambda s, *rest: diagnostics.plot_hazards(
        s.times, s.incidence, s.incidence, s.causes, *rest
    ),
    "residuals": lambda s, *rest: diagnostics.plot_residuals(s.times, s.times, *rest),
    "probabilities": lambda s, *rest: diagnostics.plot_probabilities(s.incidence, s, *rest),
}


@pytest.fixture
def ax():
    return Figure().subplots()


def legend_of(ax):
    legend = ax.get_legend()
    return dict(zip((t.get_text() for t in legend.get_texts()), legend.legend_handles, strict=True))


@pytest.mark.parametrize("order", [(SHORT, LONG), (LONG, SHORT)])
@pytest.mark.parametrize("plot", PLOTS)
def test_two_plots_are_whole_and_told_apart(ax, plot, order):
    for steps in order:
        PLOTS[plot](steps, ax)
    points = np.vstack([line.get_xydata() for line in ax.lines])
    assert ax.get_xlim()[0] == ax.get_ylim()[0] == 0
    assert (points.max(axis=0) <= [ax.get_xlim()[1], ax.get_ylim()[1]]).all()
    series = {text: line for text, line in legend_of(ax).items() if "(" in text}
    assert len({line.get_color() for line in series.values()}) == (2 if plot == "residuals" else 4)


def test_labels_colours_and_the_users_own_marks(ax):
    ax.plot([0, 1], [0, 0.1], label="mine")
    ax.set_title("my title")
    curves.plot_steps(SHORT, ax, PlotOptions(color="red", label="old"))
    curves.plot_steps(LONG, ax, PlotOptions(color={"a": "blue", "b": (0, 1, 0)}, label="new"))
    legend = legend_of(ax)
    assert list(legend) == ["mine", "old: a", "old: b", "new: a", "new: b"]
    colours = [to_hex(line.get_color()) for line in legend.values()]
    assert colours[1:] == ["#ff0000", "#ff0000", "#0000ff", "#00ff00"]
    assert legend["old: a"].get_linestyle() != legend["old: b"].get_linestyle()
    assert ax.get_title() == "my title"


@pytest.mark.parametrize("color", ["no such colour", ["red"], {"a": "red"}, 3])
def test_a_bad_colour_is_refused(ax, color):
    with pytest.raises(phfit.ModelError, match="color must be"):
        curves.plot_steps(SHORT, ax, PlotOptions(color=color))


def test_each_fit_has_a_row_of_numbers_at_risk_inside_the_figure(ax):
    for steps, label in ((SHORT, "short"), (LONG, "long")):
        curves.plot_steps(steps, ax, PlotOptions(label=label, at_risk=True))
    places = {text.get_text(): (text.xy[0], text.get_position()[1]) for text in ax.texts}
    assert len(places) == len(ax.texts) == 9
    assert (places["50"], places["400"]) == ((5, places["short"][1]), (15, places["long"][1]))
    assert places["short"][1] > places["long"][1]
    assert min(text.get_window_extent().y0 for text in ax.texts) > 0


def test_a_cleared_axes_starts_again_and_a_figure_is_freed():
    ax = Figure().subplots()
    curves.plot_steps(SHORT, ax, PlotOptions(at_risk=True))
    ax.clear()
    assert list(legend_of(curves.plot_steps(LONG, ax))) == ["a", "b"]
    figure = weakref.ref(ax.figure)
    del ax
    gc.collect()
    assert figure() is None


def test_control_characters_leave_svg_valid(ax):
    curves.plot_steps(replace(SHORT, causes=("x\x0by", "\0")), ax, PlotOptions(label="\x1b\uffff"))
    ax.figure.savefig(buffer := io.BytesIO(), format="svg")
    assert xml.dom.minidom.parseString(buffer.getvalue())
    assert r"\x1b\uffff: x\x0by" in legend_of(ax)


def test_a_forest_names_its_kinds_and_shares_rows(ax):
    def table(*rows):
        return pd.DataFrame({"ratio": 2.0, "ratio_lower": 1.0, "ratio_upper": 3.0}, index=rows)

    plot_forest(table("hazard[x, 1]"), ax)
    assert ax.get_xlabel() == "hazard ratio, with 95% interval"
    plot_forest(table("odds[z, cure]", "hazard[x, 1]"), ax)
    assert ax.get_xlabel() == "hazard ratio or odds ratio of cure, with 95% interval"
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["x", "z"]
    assert len({line.get_color() for line in legend_of(ax).values()}) == 3
    heights = [line.get_ydata()[0] % 1 for line in ax.lines if len(line.get_ydata()) == 1]
    assert len(heights) == 3 and np.diff(sorted(heights)).min() > 0.15


def test_censoring_marks_lie_on_the_steps(ax):
    steps = replace(SHORT, censored=np.array([0.5, 2.5, 2.5, 12]))
    curves.plot_steps(steps, ax, PlotOptions(show_censored=True))
    marks = [line.get_xydata().tolist() for line in ax.lines if line.get_marker() == "|"]
    assert marks[1] == [[0.5, 0], [2.5, 0.04], [12, 0.2]] and "censored" in legend_of(ax)
    with pytest.warns(phfit.DataWarning, match="at_risk is not shown"):
        curves.plot_steps(replace(SHORT, at_risk=None), ax, PlotOptions(at_risk=True))
