"""A report's figures, made without pyplot so that no window opens and no global state changes."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from phfit.plotting import curves
from phfit.plotting.diagram import diagram_size
from phfit.report.analysis import Analysis, Subset
from phfit.report.findings import best_fit

_SIZE = (5.2, 4.0)


class Picture(NamedTuple):
    """A figure that has yet to be drawn, and the section of the page that shows it."""

    section: str
    caption: str
    draw: Callable[[Any], object]
    size: tuple[float, float] = _SIZE
    panels: int = 1

    def figure(self) -> Any:
        """Draw it."""
        from matplotlib.figure import Figure

        figure = Figure(self.size, layout="constrained")
        self.draw(figure.subplots(1, self.panels))
        return figure

    def rendered(self, file_format: str) -> bytes:
        """The same bytes on every run."""
        import matplotlib

        buffer = io.BytesIO()
        settings: Any = {"svg.hashsalt": "phfit", "svg.fonttype": "none", "text.usetex": False}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            if file_format == "svg":  # the reader's own fonts will draw the text
                warnings.filterwarnings("ignore", "Glyph .* missing")
            metadata = dict.fromkeys(
                ("Date", "Creator", "Format", "Type") if file_format == "svg" else ()
            )
            self.figure().savefig(buffer, format=file_format, dpi=150, metadata=metadata)
        return buffer.getvalue()


def of_groups(
    column: object, groups: list[tuple[str, Subset, Analysis]], pooled: Analysis
) -> Iterator[Picture]:
    """For each cause, the best model's curves in each group over that group's steps."""
    place = list(pooled.fits).index(name := best_fit(pooled))
    pairs = [
        (
            rows.line(label, list(analysis.compared.values())[place].curves),
            rows.steps.thinned(150),
        )
        for label, rows, analysis in groups
    ]
    for cause in pooled.description.causes:
        draw = partial(curves.plot_groups, groups=pairs, cause=cause)
        caption = f"Cause {cause} by {column}: {name}."
        yield Picture("groups", caption, draw, (_SIZE[0], _SIZE[1] + 0.17 * len(pairs)))


def of_analysis(analysis: Analysis, selection: Any) -> Iterator[Picture]:
    """The curves, bands, diagrams and diagnostics."""
    rows, steps = analysis.rows, analysis.rows.steps.thinned(250)
    lines = [rows.line(name, each.curves) for name, each in analysis.compared.items()]
    for j, cause in enumerate(steps.causes):
        draw = partial(curves.plot_models, lines=lines, steps=steps, j=j)
        yield Picture(
            "curves", f"Cause {cause}: all models over the {steps.name} curve.", draw, (5.2, 4.6)
        )
    if selection is not None:
        yield Picture("orders", "Coxian fits by number of phases.", selection.plot, (7.4, 3.2), 2)
    for name, fit in analysis.fits.items():
        yield Picture("bands", f"{name}, with pointwise 95% bands.", partial(fit.plot, bands=True))
        yield Picture(
            name, f"The fitted states of {name}.", fit.plot_diagram, diagram_size(fit.model_)
        )
    for name in dict.fromkeys([next(iter(analysis.fits)), best_fit(analysis)]):
        fit = analysis.fits[name]
        if analysis.covariates is not None:
            height = 1.2 + 0.3 * np.sum(fit.summary["ratio"].notna())
            yield Picture("effects", f"The effects in {name}.", fit.plot_forest, (5.2, height))
        square = (3.9, 3.6)
        yield Picture(
            "diagnostics", f"{name}: points should follow the line.", fit.plot_probability, square
        )
        if rows.data.is_complete:
            yield Picture(
                "diagnostics",
                f"{name}: points should follow the line; the last few are noisy.",
                fit.plot_residuals,
                square,
            )
            yield Picture(
                "diagnostics", f"{name}: fitted and smoothed hazards.", fit.plot_hazard, square
            )
