"""The HTML page: what its template is handed."""

import base64
from collections.abc import Callable
from importlib import metadata
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._version import __version__
from phfit.parametric.result import FitResult
from phfit.report import export, figures, findings, proportionality, ratios
from phfit.report.analysis import Analysis
from phfit.report.compared import ComparedModel
from phfit.report.markup import filled
from phfit.report.recommendation import better_effects
from phfit.report.study import Study
from phfit.report.validation import FOLDS

_FURTHEST = 1000  # follow-ups
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "lifelines")
_HEADINGS = {
    "n_parameters": "parameters",
    "n_phases": "phases",
    "log_likelihood": "log-likelihood",
    "cv_log_likelihood": "cross-validated log-likelihood",
    "cv_difference": "difference",
    "cv_difference_se": "standard error",
    "max_distance": "largest distance",
    "brier": "Brier score",
    "se": "standard error",
    "p_value": "p",
    "brier_skill": "Brier skill",
    "slope_lower": "lower",
    "slope_upper": "upper",
    "edf": "degrees of freedom",
}


class Law(NamedTuple):
    """One fit for a law, and all the fits that reached it."""

    model: ComparedModel
    fits: list[ComparedModel]


def _heading(column: str) -> str:
    return _HEADINGS.get(column, column.replace("_", " "))


def _laws(analysis: Analysis) -> list[Law]:
    fits = ([analysis.models[name] for name in names] for names in analysis.laws.values())
    return [Law(same[0], same) for same in fits]


def _by_law(analysis: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    """A table by model with one row for each law, which has a line for each of its names."""
    repeats = [name for names in analysis.laws.values() for name in names[1:]]
    joined = {first: "\n= ".join(names) for first, names in analysis.laws.items()}
    return table.drop(index=repeats).rename(index=joined)


def _ranking(analysis: Analysis) -> pd.DataFrame:
    """The figures by which a model is chosen, with the best predictor first."""
    table = analysis.table.loc[[*analysis.by_score, *analysis.table.index.drop(analysis.by_score)]]
    columns = [*table.filter(regex="^cv_").dropna(axis=1, how="all"), *table.columns[:5]]
    table = _by_law(analysis, table[columns])
    table.index = pd.Index(
        [
            label if analysis.models[name].is_sound else f"{label}\n(passed over)"
            for label, name in zip(table.index, analysis.by_score, strict=True)
        ],
        name="model",
    )
    return table


def _percentages(incidences: pd.DataFrame) -> dict[str, list[tuple[str, str]]]:
    """By time, each cause's incidence and its interval as text."""
    smallest = max(incidences["estimate"].groupby("cause", sort=False).max().min(), 1e-8)
    decimals = max(1, int(np.ceil(-np.log10(100 * smallest))) + 1)

    def percent(share: float) -> str:
        least = 10.0**-decimals
        return (
            f"<{least:.{decimals}f}"
            if 0 < 100 * share < least / 2
            else f"{100 * share:.{decimals}f}"
        )

    return {
        f"{time:,.12g}": [
            (f"{percent(value)}%", f"{100 * lower:.{decimals}f} to {percent(upper)}")
            for value, lower, upper in rows.to_numpy()
        ]
        for time, rows in incidences.groupby("time")
    }


def _ratio_tables(study: Study, model: ComparedModel) -> list[ratios.RatioTable]:
    others = {"Cox's ratio": study.cox.summary, "Fine-Gray ratio": study.fine_gray.summary}
    found = {name: summary for name, summary in others.items() if summary is not None}
    return ratios.ratio_tables(model, found, study.wording)


def _within_reason(lives: pd.DataFrame, last_time: float) -> pd.DataFrame:
    """A life summary in which a time far past the data is only said to be so."""
    times, most = lives.iloc[:2, :3], _FURTHEST * last_time
    shown = lives.astype(object)
    shown.iloc[:2, :3] = times.astype(object).mask(times > most, f">{export.rounded(most)}")
    return shown


def _images(study: Study) -> dict[str, list[tuple[str, str]]]:
    """By section, each figure's caption and its SVG in base 64."""
    images: dict[str, list[tuple[str, str]]] = {}
    for chart in figures.charts(study).values():
        if chart.section is not None:
            encoded = base64.b64encode(chart.rendered("svg")).decode()
            images.setdefault(chart.section, []).append((chart.caption, encoded))
    return images


def rendered(study: Study, tables: dict[str, pd.DataFrame], title: str, call: str) -> str:
    """The page, as one self-contained file."""
    filters: dict[str, Callable[..., object]] = {
        "shown": export.shown,
        "heading": _heading,
        "laws": _laws,
        "within_reason": _within_reason,
        "warnings_in_words": ratios.warnings_in_words,
        "whole_terms": ratios.whole_terms,
        "ranking": _ranking,
        "remarks": FitResult.remarks,
    }
    return filled(
        "page.html",
        filters,
        title=title,
        study=study,
        tables=tables,
        images=_images(study),
        findings=findings,
        wording=study.wording,
        proportionality=proportionality,
        ratio_tables={model.name: _ratio_tables(study, model) for model in study.with_effects},
        better_effects=better_effects(study.pooled),
        by_law=_by_law,
        percentages=_percentages(tables["incidence"]),
        folds=FOLDS,
        call=call,
        version=__version__,
        libraries=", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES),
    )
