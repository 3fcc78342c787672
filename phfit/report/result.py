"""A comparison's tables, sentences, figures and page."""

import base64
import html
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from phfit._errors import ModelError
from phfit._files import FilePath, write_atomically
from phfit._text import listed
from phfit._types import Label
from phfit._version import __version__
from phfit.fitters.orders import OrderSelection, selection_of
from phfit.fitters.phase_type import CoxianFitter
from phfit.report import checking, export, figures, findings
from phfit.report.analysis import FOLDS, Analysis, Subset
from phfit.results.result import result_of
from phfit.results.summaries import remarks


class Grouping(NamedTuple):
    """A column's groups: the rows of each, and the analysis whose fits describe them."""

    column: Label
    members: dict[Label, tuple[Subset, Analysis]]


class Report:
    """The result of `compare`. It prints as text, and shows as its page in a notebook."""

    def __init__(
        self, pooled: Analysis, groupings: list[Grouping], title: str, max_phases: int, call: str
    ) -> None:
        self._pooled, self._groupings = pooled, groupings
        self._title, self._max_phases, self._call = title, max_phases, call
        self._notes: list[str] = []

    def _from_command(self, command: str, notes: list[str]) -> None:
        """Record the command that made the report, and the warnings from reading its file."""
        self._call, self._notes = command, notes

    def _separate(self) -> dict[Label, Analysis]:
        """The groups that have fits of their own."""
        members = [item for grouping in self._groupings for item in grouping.members.items()]
        return {label: analysis for label, (_, analysis) in members if analysis is not self._pooled}

    def _analyses(self) -> dict[str, Analysis]:
        """Every analysis, by the words that introduce what is said of it."""
        groups = {
            f"{self._groupings[0].column} = {label}: ": a for label, a in self._separate().items()
        }
        return {"": self._pooled} | groups

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model or, where groups were fitted, for each (group, model).

        The columns are log_likelihood, n_parameters, AIC, BIC, converged, and for each cause
        max_distance and integrated_distance from the nonparametric curve; the integral is divided
        by the length of follow-up. With a formula, there is also each cause's held-out brier score.
        """
        if groups := self._separate():
            return pd.concat(
                {label: a.table for label, a in groups.items()}, names=[self._groupings[0].column]
            )
        return self._pooled.table.copy()

    @property
    def fits(self) -> dict[Any, Any]:
        """The fitted fitters, by the index of `table`."""
        if groups := self._separate():
            return {
                (label, name): fit for label, a in groups.items() for name, fit in a.fits.items()
            }
        return dict(self._pooled.fits)

    @cached_property
    def _selection(self) -> OrderSelection | None:
        if self._max_phases < 2:
            return None
        pooled, first = self._pooled, next(iter(self._pooled.fits.values()))
        shared = {name: getattr(first, name) for name in ("random_state", "n_jobs", "progress")}
        return selection_of(CoxianFitter(**shared), pooled.dataset, self._max_phases, "AIC", None)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables: comparison, parameters, and as they apply orders, pooled, groups, brier."""
        found, pooled = {"comparison": self.table}, self._pooled
        names = [*self.table.index.names, "parameter"]
        found["parameters"] = pd.concat(
            {key: fit.summary for key, fit in self.fits.items()}, names=names
        )
        if self._selection is not None:
            found["orders"] = self._selection.table.copy()
        if self._separate():
            found["pooled"] = pooled.table.copy()
        elif self._groupings:
            found["groups"] = self._group_distances.copy()
        if pooled.brier is not None:
            found["brier"] = pooled.brier.copy()
        return found

    @cached_property
    def _group_distances(self) -> pd.DataFrame:
        rows = {
            (f"{grouping.column} = {label}", name): subset.distances(each.curves)
            for grouping in self._groupings
            for label, (subset, _) in grouping.members.items()
            for name, each in self._pooled.compared.items()
        }
        return pd.DataFrame(
            list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["group", "model"])
        )

    @property
    def warnings(self) -> list[str]:
        """Every warning about the data and the fits."""
        doubts = [
            f"{prefix}{' and '.join(names)}: {message}"
            for prefix, analysis in self._analyses().items()
            for message, names in analysis.doubts.items()
        ]
        return [*self._notes, *self._pooled.rows.data.notes, *doubts]

    @property
    def findings(self) -> list[str]:
        """The sentences with which the page opens."""
        pooled, groups = self._pooled, self._separate()
        text = [" ".join(pooled.description.sentences()), *findings.of_models(pooled)]
        if self._test.rejects:
            text.append(self._test.sentence)
        if self._selection is not None:
            text.append(findings.of_orders(self._selection.table))
        if groups:
            text.append(
                findings.of_groups(pooled, list(groups.values()), self._groupings[0].column)
            )
        return text + pooled.remarks

    @cached_property
    def _pictures(self) -> dict[str, figures.Picture]:
        pictures = list(figures.of_analysis(self._pooled, self._selection))
        for column, members in self._groupings:
            groups = [(f"{column} = {label}", *member) for label, member in members.items()]
            pictures += figures.of_groups(column, groups, self._pooled)
        named: dict[str, figures.Picture] = {}
        for picture in pictures:  # file names never come from the data
            stem = "diagram" if picture.section in self._pooled.fits else picture.section
            named[f"{stem}-{1 + sum(name.startswith(stem) for name in named)}"] = picture
        return named

    def figures(self) -> dict[str, Any]:
        """The page's figures by name, as new matplotlib Figures."""
        return {name: picture.figure() for name, picture in self._pictures.items()}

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
            write_atomically(folder / f"{n}.{format}", p.rendered(format))
            for n, p in self._pictures.items()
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
    def _test(self) -> checking.Verdict:
        return checking.test_of_fit(self._pooled)

    @cached_property
    def _page(self) -> str:
        import jinja2

        loader = jinja2.FileSystemLoader(Path(__file__).parent)
        environment = jinja2.Environment(
            loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
        )
        environment.filters["shown"] = export.shown
        images: dict[str, list[tuple[str, str]]] = {}
        for picture in self._pictures.values():
            encoded = base64.b64encode(picture.rendered("svg")).decode()
            images.setdefault(picture.section, []).append((picture.caption, encoded))
        libraries = ("numpy", "scipy", "pandas", "numba", "lifelines")
        return environment.get_template("page.html").render(
            title=self._title,
            findings=self.findings,
            warnings=self.warnings,
            tables=self.tables,
            images=images,
            pooled=self._pooled,
            analyses=self._analyses(),
            folds=FOLDS,
            remarks=lambda fit: remarks(result_of(fit)),
            test=self._test.sentence,
            call=self._call,
            version=__version__,
            libraries=", ".join(f"{name} {metadata.version(name)}" for name in libraries),
        )

    def to_html(self, path: FilePath | None = None) -> str:
        """The page, as one self-contained file, written to ``path`` if given."""
        return _written(self._page, path)

    def _repr_html_(self) -> str:
        # A frame keeps the page's style and the notebook's apart.
        frame = 'sandbox="" title="phfit report" style="width:100%;height:48rem;border:0"'
        return f'<iframe {frame} srcdoc="{html.escape(self._page)}"></iframe>'

    def __repr__(self) -> str:
        table = export.shown(self.table)
        table = table if self._separate() else table.rename_axis(index=None)
        blocks = [table.iloc[:, :5]] + [
            table.filter(like=kind) for kind in ("max_dist", "integrated_dist", "brier[")
        ]
        return "\n\n".join(block.to_string() for block in blocks if block.shape[1])


def _written(text: str, path: FilePath | None) -> str:
    if path is not None:
        write_atomically(path, text)
    return text
