"""A report's figures, made without pyplot so that no window opens and no global state changes."""

from __future__ import annotations

import io
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from phfit.fitters.base import cloned, with_result
from phfit.fitters.effects import drawn_curves
from phfit.plotting import curves, diagnostics
from phfit.plotting.diagram import diagram_size, has_diagram
from phfit.plotting.differences import plot_differences
from phfit.plotting.effects import forest_size, plot_forest
from phfit.plotting.forecasts import plot_forecast
from phfit.plotting.smooth_effects import plot_ratio_curves
from phfit.plotting.style import cause_name, literal
from phfit.report.analysis import Analysis
from phfit.report.compared import ComparedModel
from phfit.report.estimates import banded
from phfit.report.groups import Group
from phfit.report.study import Study
from phfit.report.wording import Wording
from phfit.terms.effect_names import readable_effects
from phfit.validation.calibration import Calibration

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Margins(NamedTuple):
    """In inches. Fixed ones halve the time that a figure takes, since it is laid out once."""

    left: float = 0.75
    right: float = 0.25
    bottom: float = 0.5
    top: float = 0.35


class Chart(NamedTuple):
    """A figure that has yet to be drawn. Without ``margins``, matplotlib finds them.

    ``kind`` begins its file's name, and ``section`` is where the page shows it, if it does.
    """

    kind: str
    section: str | None
    caption: str
    draw: Callable[..., object]
    size: tuple[float, float] = (5.2, 4.0)
    margins: Margins | None = Margins()
    panels: int | None = None  # given where ``draw`` takes a list of Axes
    wording: Wording = Wording()

    def figure(self) -> Figure:
        """Draw it."""
        from matplotlib.figure import Figure

        figure = Figure(self.size, layout="constrained" if self.margins is None else None)
        if self.margins is not None:
            (width, height), (left, right, bottom, top) = self.size, self.margins
            edges = left / width, bottom / height, 1 - right / width, 1 - top / height
            figure.subplots_adjust(*edges, wspace=0.3)
        if self.panels is None:
            self.draw(figure.add_subplot())
        else:
            grid = figure.add_gridspec(-(-self.panels // 2), min(self.panels, 2))
            self.draw([figure.add_subplot(grid[k]) for k in range(self.panels)])
        self.wording.relabel(figure)
        return figure

    def rendered(self, file_format: str) -> bytes:
        """The same bytes on every run."""
        import matplotlib

        buffer, is_svg = io.BytesIO(), file_format == "svg"
        with matplotlib.rc_context(), warnings.catch_warnings():
            matplotlib.rc("svg", hashsalt="phfit", fonttype="none")
            matplotlib.rcParams["figure.autolayout"] = False
            matplotlib.rcParams["figure.constrained_layout.use"] = False
            matplotlib.rc("axes", titley=1.0)  # or it measures every tick to place the title
            matplotlib.rc("text", usetex=False)
            if is_svg:  # the reader's own fonts will draw the text
                warnings.filterwarnings("ignore", "Glyph .* missing")
            metadata = dict.fromkeys(("Date", "Creator", "Format", "Type") if is_svg else ())
            self.figure().savefig(buffer, format=file_format, dpi=150, metadata=metadata)
        return buffer.getvalue()


def _draw_fit(study: Study, model: ComparedModel, ax: Axes) -> None:
    rows = study.pooled.rows
    line, _ = study.headline if model is study.advice.model else banded(model, rows, np.empty(0))
    options = curves.PlotOptions(at_risk=rows.steps.at_risk is not None)
    curves.plot_fit(line, rows.drawn_steps, ax, options)


def _draw_all(analysis: Analysis, j: int, ax: Axes) -> None:
    lines = [analysis.rows.line(model.name, model) for model in analysis.distinct]
    curves.plot_models(ax, lines, analysis.rows.drawn_steps, j)


def _of_fits(study: Study) -> Iterator[Chart]:
    """Each law with its bands, and all on one axes. The page has the recommended one alone."""
    pooled, rows = study.pooled, study.pooled.rows
    for model in pooled.distinct:
        section = "lead" if model is study.advice.model else None
        caption = f"{model.name}, with pointwise 95% bands, over the {rows.steps.name} estimate."
        draw = partial(_draw_fit, study, model)
        yield Chart("bands", section, caption, draw, (5.4, 3.8), Margins(0.85, 0.35, 0.75))
    for j, cause in enumerate(rows.steps.causes):
        caption = f"All models for {study.wording.cause(cause)}, over the {rows.steps.name} curve."
        yield Chart("curves", None, caption, partial(_draw_all, pooled, j), (5.2, 4.6), None)


def _of_differences(analysis: Analysis, wording: Wording) -> Iterator[Chart]:
    rows, steps = analysis.rows, analysis.rows.drawn_steps
    models = {" = ".join(analysis.laws[name]): analysis.models[name] for name in analysis.by_score}
    lines = [
        curves.Line(label, steps.times, rows.incidence(model, steps.times))
        for label, model in models.items()
    ]
    for j, cause in enumerate(steps.causes):
        draw = partial(plot_differences, lines=lines, steps=steps, j=j)
        caption = f"Each model's incidence of {wording.cause(cause)}, less that by {steps.name}."
        yield Chart(
            "differences", "differences", caption, draw, (5.2, max(2.8, 1.2 + 0.72 * len(lines)))
        )


def _group_line(group: Group, model: ComparedModel) -> curves.Line:
    own = None if group.analysis is None else group.analysis.counterpart(model)
    if own is not None:
        return group.rows.line(group.name, own)
    empty = np.empty((0, len(group.rows.data.causes)))
    return curves.Line(f"{group.name} (no fit)", np.empty(0), empty)


def _of_groups(study: Study) -> Iterator[Chart]:
    """For each cause, the recommended model's curves in each group over that group's steps."""
    model = study.advice.model
    for column, members in study.groupings:
        pairs = [(_group_line(group, model), group.rows.drawn_steps) for group in members.values()]
        for cause in study.pooled.description.causes:
            draw = partial(curves.plot_groups, groups=pairs, cause=cause)
            below, above = 0.17 * len(pairs), curves.room_for_legend(len(pairs))
            size = 5.2, 3.8 + below + above
            margins = Margins(0.85, 0.35, 0.6 + below, 0.35 + above)
            caption = f"The incidence of {study.wording.cause(cause)} by {column}: {model.name}."
            yield Chart("groups", "groups", caption, draw, size, margins)


def _of_effects(study: Study) -> Iterator[Chart]:
    for model in study.with_effects:
        summary, covariates = model.fit.summary, model.dataset.covariates
        if len(effects := readable_effects(summary, covariates)):
            draw = partial(plot_forest, summary, covariates=covariates)
            caption, section = f"The effects in {model.name}.", f"effects in {model.name}"
            yield Chart("effects", section, caption, draw, forest_size(effects), None)
        terms = model.shaped_terms
        for curve in drawn_curves(model.result, terms) if terms else ():
            caption = f"The hazard ratio of {curve.title}, with pointwise 95% limits."
            plot = partial(plot_ratio_curves, [curve], model.result.causes, color=None)
            yield Chart("shapes", "shapes", caption, plot, (3.9, 3.2), None, 1)
    if (checked := study.with_hazard_ratios) is not None and study.proportionality is not None:
        count = checked.dataset.data.designs.shape[1]
        size = (4.2 * min(count, 2), 3.0 * -(-count // 2))
        caption = "Hazard ratios within periods, which should scatter about the constant ones."
        yield Chart(
            "proportionality",
            "proportionality",
            caption,
            checked.fit.plot_proportionality,
            size,
            None,
            count,
        )


def _draw_calibration(found: Calibration, ax: Axes) -> None:
    found.plot(ax).set_title(literal(cause_name(found.cause)))


def _of_risks(study: Study) -> Iterator[Chart]:
    for found in () if study.risks is None else study.risks.calibrations.values():
        caption = (
            f"Observed against predicted risk of {study.wording.cause(found.cause)} by "
            f"{study.wording.moment(found.time)}, for held-out units."
        )
        draw = partial(_draw_calibration, found)
        yield Chart("calibration", "calibration", caption, draw, (4.0, 4.0), Margins(0.8))


def _of_states(analysis: Analysis) -> Iterator[Chart]:
    for model in analysis.distinct:
        if has_diagram(law := model.fit.model_):
            caption, margins = f"The fitted states of {model.name}.", Margins(0.05, 0.05, 0.1, 0.05)
            section = f"states of {model.name}"
            yield Chart(
                "diagram", section, caption, model.fit.plot_diagram, diagram_size(law), margins
            )


def _of_diagnostics(analysis: Analysis, model: ComparedModel) -> Iterator[Chart]:
    chart = partial(Chart, "diagnostics", "diagnostics", size=(3.9, 3.6))
    steps = analysis.rows.steps.thinned(100)
    fitted = analysis.rows.incidence(model, steps.times)
    draw = partial(diagnostics.plot_probabilities, fitted, steps)
    yield chart(f"{model.name}: points should follow the line.", draw)
    if analysis.rows.data.is_complete:
        rows = replace(model.reading(analysis.short_rows), covariates=model.dataset.data.covariates)
        fit = with_result(cloned(model.fit), replace(model.result, data=rows))
        caption = f"{model.name}: points should follow the line; the last few are noisy."
        yield chart(caption, fit.plot_residuals)
        caption = f"{model.name}: fitted and smoothed hazards."
        yield chart(caption, fit.plot_hazard, margins=Margins(left=0.95))


def charts(study: Study) -> dict[str, Chart]:
    """Every figure, by a name that never comes from the data."""
    pooled = study.pooled
    found = [
        *_of_fits(study),
        *_of_differences(pooled, study.wording),
        *_of_groups(study),
        *_of_effects(study),
    ]
    if study.orders is not None:
        caption, margins = "Coxian fits by number of phases.", Margins(1.1, top=0.15)
        found.append(Chart("orders", "orders", caption, study.orders.plot, (7.4, 3.0), margins, 2))
    if study.forecast is not None:
        caption = f"The failures to expect by {study.advice.model.name}."
        draw = partial(plot_forecast, study.forecast.curve)
        found.append(Chart("forecast", "forecast", caption, draw, (5.2, 3.6), None))
    found += [*_of_risks(study), *_of_states(pooled), *_of_diagnostics(pooled, study.advice.model)]
    named, counts = {}, Counter[str]()
    for chart in found:
        counts[chart.kind] += 1
        named[f"{chart.kind}-{counts[chart.kind]}"] = chart._replace(wording=study.wording)
    return named
