"""The result of a comparison: its tables, sentences, figures and page."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from phfit._errors import ModelError
from phfit._files import FilePath, write_atomically
from phfit._text import listed
from phfit._types import Label
from phfit.data.likelihood_terms import terms_shared
from phfit.fitters.parametric import ParametricFitter
from phfit.report import export, figures, findings, page
from phfit.report.markup import framed
from phfit.report.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report:
    """The result of `compare`. It prints as text, and shows as its page in a notebook."""

    def __init__(self, study: Study, title: str, call: str) -> None:
        self._study, self._title, self._call = study, title, call

    def record_command(self, command: str, warnings: list[str]) -> None:
        """Show a shell command as the way to reproduce the report, in place of the Python call.

        Parameters
        ----------
        command : str
        warnings : list of str
            Those from reading the file, which the page then shows too.
        """
        self._call = command
        self._study.notes[:0] = warnings
        vars(self).pop("_page", None)

    @property
    def recommended(self) -> str:
        """The name of the recommended model, for all units together."""
        return self._study.advice.model.name

    @property
    def recommended_fit(self) -> ParametricFitter:
        """That model's fit to all units."""
        return self._study.advice.model.fit

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model or, where groups were fitted, for each (group, model).

        The columns are log_likelihood, n_parameters, AIC, BIC, converged, and for each cause
        max_distance and integrated_distance from the nonparametric curve; the integral is divided
        by the length of follow-up. With a formula, there is also each cause's held-out brier score.
        Last come cv_log_likelihood, on held-out units, and its cv_difference from the highest, with
        that difference's standard error, cv_difference_se.
        """
        if groups := self._study.group_analyses:
            tables = {label: analysis.table for label, analysis in groups.items()}
            return pd.concat(tables, names=[self._study.groupings[0].column])
        return self._study.pooled.table.copy()

    @property
    def fits(self) -> dict[Label, ParametricFitter]:
        """The fitted fitters, by the index of `table`."""
        if groups := self._study.group_analyses:
            return {
                (label, name): model.fit
                for label, analysis in groups.items()
                for name, model in analysis.models.items()
            }
        return {name: model.fit for name, model in self._study.pooled.models.items()}

    def _parameters(self) -> pd.DataFrame:
        summaries = {key: fit.summary for key, fit in self.fits.items()}
        filled = {key: table for key, table in summaries.items() if len(table)}
        return pd.concat(filled or summaries, names=[*self.table.index.names, "parameter"])

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables, by name.

        There are always comparison, parameters, and the recommended model's incidence and median.
        As they apply, there are orders, pooled, groups, brier, risk, cox, fine_gray,
        proportionality, importance, gray, time_lost and forecast.
        """
        study, pooled = self._study, self._study.pooled
        shares_fits = study.groupings and not study.separate
        with_ratios = study.with_hazard_ratios
        with terms_shared(pooled.rows.data):
            found = {
                "comparison": self.table,
                "parameters": self._parameters(),
                "incidence": study.headline[1],
                "median": pd.DataFrame([study.median], pd.Index(["median life"], name="figure")),
                "orders": None if study.orders is None else study.orders.table,
                "pooled": pooled.table if study.separate else None,
                "groups": study.group_distances if shares_fits else None,
                "brier": pooled.brier,
                "risk": None if study.risks is None else study.risks.table,
                "cox": study.cox.table,
                "fine_gray": study.fine_gray.summary,
                "importance": None if with_ratios is None else with_ratios.importance,
                "proportionality": study.proportionality,
                "gray": study.group_tests.gray,
                "time_lost": study.group_tests.time_lost,
                "forecast": None if study.forecast is None else study.forecast.table,
            }
        return {name: table.copy() for name, table in found.items() if table is not None}

    @property
    def warnings(self) -> list[str]:
        """Every warning about the data and the fits."""
        return self._study.warnings

    @property
    def findings(self) -> list[str]:
        """The page's main sentences, on the data, the recommendation and what follows from it."""
        return findings.main_findings(self._study)

    def figures(self) -> dict[str, "Figure"]:
        """The page's figures, and each other model's curves, by name, as new matplotlib Figures."""
        return {name: chart.figure() for name, chart in figures.charts(self._study).items()}

    def save_figures(self, directory: FilePath, format: str = "png") -> list[Path]:
        """Write each figure to a file.

        Parameters
        ----------
        directory : path
            It is made if need be.
        format : {"png", "svg"}

        Returns
        -------
        list of pathlib.Path
        """
        if format not in ("png", "svg"):
            raise ModelError(f"format must be 'png' or 'svg'; got {format!r}.")
        (folder := Path(directory).expanduser()).mkdir(parents=True, exist_ok=True)
        return [
            write_atomically(folder / f"{name}.{format}", chart.rendered(format))
            for name, chart in figures.charts(self._study).items()
        ]

    def _table(self, name: str) -> pd.DataFrame:
        if name != "comparison" and name not in self.tables:
            raise ModelError(f"table must be one of {listed(self.tables)}; got {name!r}.")
        return self.table if name == "comparison" else self.tables[name]

    def to_csv(self, path: FilePath | None = None, table: str = "comparison") -> str:
        """One of `tables` as CSV, written to ``path`` if given. Labels cannot run as formulas."""
        return _written(export.to_csv(self._table(table)), path)

    def to_markdown(self, path: FilePath | None = None, table: str = "comparison") -> str:
        """One of `tables` as Markdown, written to ``path`` if given."""
        return _written(export.to_markdown(self._table(table)), path)

    @cached_property
    def _page(self) -> str:
        with terms_shared(self._study.pooled.rows.data):
            return page.rendered(self._study, self.tables, self._title, self._call)

    def to_html(self, path: FilePath | None = None) -> str:
        """The page, as one self-contained file, written to ``path`` if given."""
        return _written(self._page, path)

    def _repr_html_(self) -> str:
        return framed(self._page)

    def __repr__(self) -> str:
        table = export.shown(self.table)
        table = table if table.index.nlevels > 1 else table.rename_axis(index=None)
        blocks = [table.iloc[:, :5]] + [
            table.filter(regex=f"^{kind}") for kind in ("cv_", "max_", "integrated_", "brier")
        ]
        return "\n\n".join(block.to_string() for block in blocks if block.shape[1])


def _written(text: str, path: FilePath | None) -> str:
    if path is not None:
        write_atomically(path, text)
    return text
