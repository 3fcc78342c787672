"""A report on fits over states, to visits or to stays, against the nonparametric curves."""

import base64
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from phfit._errors import ModelError
from phfit._files import FilePath, write_atomically
from phfit._types import Array
from phfit._version import __version__
from phfit.fitters.base import result_of
from phfit.fitters.states import StateFitter, limits_table
from phfit.multistate.process import ProcessResult
from phfit.plotting.states import Prevalence, state_name
from phfit.plotting.style import colour
from phfit.report import export
from phfit.report.figures import Chart
from phfit.report.markup import filled, framed
from phfit.results import answers
from phfit.results.requests import query
from phfit.stays.result import StaysResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_SHOWN_TIMES = np.array([0.1, 0.25, 0.5, 0.95])  # of the follow-up


def _process(fit: object) -> ProcessResult:
    result = result_of(fit) if isinstance(fit, StateFitter) else None
    if not isinstance(result, ProcessResult) or result.statistics is None:
        raise ModelError(
            "compare_histories takes models that were fitted by MultiStateFitter or fit_paths; got "
            f"{fit!r:.100}. It adds the nonparametric curves itself."
        )
    return result


def _basis(result: ProcessResult) -> tuple[object, ...]:
    """What likelihoods must share to be compared. A running clock merges moves at one time."""
    origins = result.origins if isinstance(result, StaysResult) else ()
    n_moves = sum(origin.description.n_events for origin in origins)
    return result.kind, result.description.resolution, round(n_moves, 6)


def _followed(result: ProcessResult) -> Prevalence:
    """The prevalence for as long as enough units remain to judge it by."""
    times, observed, fitted, clock = result.prevalence()
    until = result.followed_until if isinstance(result, StaysResult) else np.inf
    count = max(int(np.sum(times <= until)), 2)
    return Prevalence(times[:count], observed[:count], fitted[:count], clock)


class HistoriesReport:
    """The result of `compare_histories`. It prints as text, and shows as its page in a notebook.

    Attributes
    ----------
    fits : dict
        The fitters, by name.
    table : pandas.DataFrame
        For each model: log_likelihood, n_parameters, AIC, BIC, converged, and the largest and the
        mean distance of its state probabilities from the nonparametric ones.
    recommended : str
        The name of the model with the lowest BIC, among those that converged if any did.
        Where the likelihoods do not compare, it is the one with the least mean distance.
    """

    def __init__(self, fits: Mapping[str, StateFitter], title: str, call: str = "") -> None:
        self.fits, self._title, self._call = dict(fits), title, call
        self._results = {name: _process(fit) for name, fit in fits.items()}
        first, *others = (result.prevalence().observed for result in self._results.values())
        if not all(each.shape == first.shape and np.allclose(each, first) for each in others):
            raise ModelError("These fits are not to the same rows and states, so do not compare.")
        rows = {name: self._row(result) for name, result in self._results.items()}
        self.table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
        self._score = (
            "BIC" if len(set(map(_basis, self._results.values()))) == 1 else "mean_distance"
        )
        ranked = self.table.sort_values(["converged", self._score], ascending=[False, True])
        self.recommended = str(ranked.index[0])
        self._best = self._results[self.recommended]

    @staticmethod
    def _row(result: ProcessResult) -> dict[str, object]:
        times, observed, fitted, _ = _followed(result)
        gaps, figures = np.abs(observed - fitted), result.statistics
        assert figures is not None
        return {
            "log_likelihood": figures.log_likelihood,
            "n_parameters": figures.n_parameters,
            **result.criteria(),
            "converged": figures.converged,
            "largest_distance": gaps.max(),
            "mean_distance": np.average(gaps.mean(axis=1), weights=np.gradient(times)),
        }

    @property
    def recommended_fit(self) -> StateFitter:
        """That model's fit."""
        return self.fits[self.recommended]

    @property
    def findings(self) -> list[str]:
        """The page's main sentences, on the data and the recommended model."""
        times, observed, fitted, _ = _followed(self._best)
        worst = np.unravel_index(np.abs(observed - fitted).argmax(), observed.shape)
        others = self.table["BIC"].drop(self.recommended)
        reason = "It is the only model that was fitted."
        if self._score != "BIC":
            reason = (
                "It is closest to the nonparametric curves. The likelihoods do not compare, since "
                "the models differ in how they read rounded times or moves at one time."
            )
        elif len(others) and (lead := others.min() - self.table["BIC"][self.recommended]) >= 0:
            reason = f"Its BIC is the lowest, by {lead:.1f}."
        elif len(others):
            reason = "Its BIC is the lowest among the fits that converged."
        return [
            *self._best.data_sentences(),
            f"Recommended: {self.recommended}. {reason}",
            f"It is furthest from the nonparametric curve in "
            f"{state_name(self._best.states[worst[1]])}, at time "
            f"{export.rounded(float(times[worst[0]]))}: it has {fitted[worst]:.1%} of the units "
            f"there, against {observed[worst]:.1%}.",
        ]

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The comparison, and the recommended model's probabilities, sojourns and parameters."""
        best = self._best
        first, last = _followed(best).times[[0, -1]]
        times = np.unique([float(f"{t:.2g}") for t in first + (last - first) * _SHOWN_TIMES])
        asked = query(best, "state_probabilities", times, average=best.covariates is not None)
        bands = answers.band_table(best, asked, None, 0.95, None, False)
        left = pd.Index([s for s in best.states if s not in best.causes], name="state")
        at_means = np.zeros((1, 0 if best.covariates is None else best.covariates.width))
        with warnings.catch_warnings(record=True) as caught:  # they stand beside the table
            warnings.simplefilter("always")
            sojourns = limits_table(*best.sojourns(at_means), left, None, 0.95)
        sojourns.attrs["warnings"] = list(dict.fromkeys(str(each.message) for each in caught))
        return {
            "comparison": self.table,
            "probabilities": bands.set_index(["time", "state"]).sort_index(
                level=0, sort_remaining=False
            ),
            "sojourns": sojourns,
            "parameters": best.summary.copy(),
        }

    def _charts(self) -> dict[str, Chart]:
        best, count = self.recommended_fit, len(self._best.states)

        def overlaid(axes: Array) -> None:
            for k, (name, fit) in enumerate(self.fits.items()):
                fit.plot_prevalence(list(axes), color=colour(k), label=name)

        units = "" if self._best.covariates is None else ", averaged over the fitted units"
        charts = [
            Chart(
                "probabilities", None, f"The chance of being in each state{units}.",
                lambda ax: best.plot_state_probabilities(ax=ax), (5.6, 3.6), None,
            ),
            Chart(
                "graph", None, "The states and the moves between them.",
                lambda ax: best.plot_graph(ax=ax), self._best.picture(None).size, None,
            ),
            Chart(
                "prevalence", None, "Each state's share of the units: observed, and fitted.",
                overlaid, (9, 2.9 * -(-count // 2)), None, count,
            ),
        ]  # fmt: skip
        return {chart.kind: chart for chart in charts}

    def figures(self) -> dict[str, "Figure"]:
        """The page's figures, by name, as new matplotlib Figures."""
        return {name: chart.figure() for name, chart in self._charts().items()}

    @cached_property
    def _page(self) -> str:
        images = {
            name: (chart.caption, base64.b64encode(chart.rendered("svg")).decode())
            for name, chart in self._charts().items()
        }
        cells = self.tables["probabilities"].map("{:.1%}".format).agg(tuple, axis=1)
        return filled(
            "histories.html",
            {},
            report=self,
            title=self._title,
            call=self._call,
            results=self._results,
            images=images,
            best=self._best,
            shown=export.shown,
            state_name=state_name,
            version=__version__,
            probabilities=cells.groupby(level="time"),
        )

    def to_html(self, path: FilePath | None = None) -> str:
        """The page, as one self-contained file, written to ``path`` if given."""
        if path is not None:
            write_atomically(path, self._page)
        return self._page

    def _repr_html_(self) -> str:
        return framed(self._page)

    def __repr__(self) -> str:
        return export.shown(self.table).rename_axis(index=None).to_string()


def compare_histories(
    fits: Mapping[str, StateFitter] | Iterable[StateFitter] | StateFitter,
    *,
    title: str = "Multi-state models",
) -> HistoriesReport:
    """Compare fits over states with each other, and with the nonparametric curves.

    Parameters
    ----------
    fits : fitter, or list or dict of fitters
        Fits to one table, by `MultiStateFitter` or by ``fit_paths``. A dict names them.
    title : str
        That of the page.

    Returns
    -------
    HistoriesReport

    Examples
    --------
    >>> import phfit
    >>> cav, moves = phfit.datasets.load_cav(), [(1, 2), (1, 4), (2, 1), (2, 3), (3, 2), (3, 4)]
    >>> fits = {
    ...     name: phfit.MultiStateFitter(moves, exact_states=[4]).fit(cav, hazard_formula=formula)
    ...     for name, formula in {"plain": None, "by donor's age": {(1, 2): "dage"}}.items()
    ... }
    >>> phfit.compare_histories(fits).recommended
    "by donor's age"
    """
    if not isinstance(fits, Mapping):
        listed = list(fits) if isinstance(fits, Iterable) else [fits]
        titles = [_process(fit).title for fit in listed]
        fits = {
            name if titles.count(name) == 1 else f"{name} ({k + 1})": fit
            for k, (name, fit) in enumerate(zip(titles, listed, strict=True))
        }
    if not fits:
        raise ModelError("compare_histories needs at least one fit.")
    return HistoriesReport({str(name): fit for name, fit in fits.items()}, title)
