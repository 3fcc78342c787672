"""What each term of an additive fit does: its ratios with their errors, and its importance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.additive.family import AdditiveFamily
from phfit.hazards.model import log_times
from phfit.parametric.result import FitResult
from phfit.results.model_result import DRAWN_UNITS
from phfit.terms.base import CONSTANT, LINE, Term
from phfit.terms.groups import RandomEffect
from phfit.terms.linear import Linear
from phfit.terms.raw import RawColumn
from phfit.terms.special import Smooth, Varying

_NOTABLE = 0.1  # of a column's squared effect
_SHAPES = {
    "curve": "bends",
    "codes": "differs by code",
    "gap": "gaps matter",
    "trend": "changes with time",
}


class Effect(NamedTuple):
    """Log hazard ratios and their errors, by value and cause. ``values`` are times for tv."""

    term: str
    axis: str
    values: Array
    logs: Array
    errors: Array
    trend: Array | None = None  # how far the logs move by the late failures, where that is notable


class Effects:
    """Each coefficient is held with its row of the covariance's factor after it."""

    def __init__(self, result: FitResult) -> None:
        (component,), (covariance,) = result.components, result.covariances
        assert isinstance(component.family, AdditiveFamily)
        self._result, self._layout = result, component.family.layout
        self._terms = self._layout.covariates.terms
        self._all = component.family.split(np.column_stack([component.theta, covariance.factor]))[1]

    @staticmethod
    def _effect(term: str, axis: str, values: Array, found: Array) -> Effect:
        errors = np.linalg.norm(found[..., 1:], axis=2)
        return Effect(term, axis, values, found[..., 0].T, errors.T)

    def _slope(self, name: str) -> Array:
        """The plain coefficient of one of the formula's columns."""
        k, term = next(pair for pair in enumerate(self._terms) if isinstance(pair[1], Linear))
        row = self._layout.whitenings[k][term.names.index(name)]
        return (row @ self._all[:, self._layout.owners == k])[:, None]

    def _of_columns(self, k: int, columns: Array, functions: Array) -> Array:
        """A term's log ratios for some rows of its columns, each with its row of time functions."""
        layout, designs = self._layout, np.zeros((len(columns), self._layout.covariates.width))
        designs[:, layout.covariates.spans[k]] = columns
        own, features = layout.owners == k, layout.features(designs)
        feature, function, _ = layout.places[:, own]
        values = (features.indicators[:, :, None] == feature).any(axis=1).astype(float)
        is_dense = feature < layout.n_dense
        values[:, is_dense] = features.dense[:, feature[is_dense]]
        return (values * functions[:, function]) @ self._all[:, own]

    def period_middles(self) -> Array:
        """A time within each period, through which a changing ratio is drawn."""
        edges = np.concatenate(
            [[0], np.exp(self._layout.breaks), [self._result.description.last_time]]
        )
        return (edges[1:] + edges[:-1]) / 2

    def over_time(self, times: Array) -> Iterator[tuple[str, Effect]]:
        """Each column of each tv term, by its name in the formula."""
        functions = self._layout.functions[np.searchsorted(self._layout.breaks, log_times(times))]
        for k, term in enumerate(self._terms):
            for c, name in enumerate(term.names if isinstance(term, Varying) else ()):
                columns = np.tile(np.eye(len(term.names))[c], (len(times), 1))
                found = self._slope(name) + self._of_columns(k, columns, functions)
                factor, bracket, level = name.partition("[")
                yield name, self._effect(f"tv({factor}){bracket}{level}", "time", times, found)

    def over_values(self, stride: int = 1) -> Iterator[Effect]:
        """Each smooth term, random effect and raw column, against an average unit or group."""
        constant = np.eye(self._layout.functions.shape[1])[[CONSTANT]]
        for k, term in enumerate(self._terms):
            if isinstance(term, Smooth):
                points, name = term.curve.points[1:-1:stride], term.inner.names[0]
                found = self._of_columns(k, term.curve(points), constant)
                if not term.has_line:
                    found += points[:, None] * self._slope(name)
                yield self._effect(term.label, name, points + term.inner.encoding.means[0], found)
            elif isinstance(term, RandomEffect):
                found = self._of_columns(k, np.arange(len(term.levels))[:, None], constant)
                levels = np.array(term.levels, dtype=object)
                yield self._effect(term.label, ", ".join(term.sources), levels, found)
            elif isinstance(term, RawColumn) and term.is_used:
                values = term.typical_values()
                columns = term.columns(pd.DataFrame({term.name: values}))
                effect = self._effect(
                    term.name, term.name, values, self._of_columns(k, columns, constant)
                )
                trend = self._of_columns(k, columns, np.roll(constant, LINE))[..., 0].T
                is_notable = (
                    np.sum(trend**2) > _NOTABLE * np.sum(effect.logs**2) + 1e-3 * trend.size
                )
                yield effect._replace(trend=trend if is_notable else None)

    def importance(self) -> pd.DataFrame:
        """How much the log hazards change, as a root mean square, when a column is made average."""
        layout, (designs, weights) = self._layout, self._result.population(DRAWN_UNITS)
        events, coefficients = np.array(self._result.description.events), self._all[..., 0]

        def size(scores: Array) -> float:
            centred = scores - np.average(scores, axis=0, weights=weights)
            return float(weights @ (centred**2).sum(axis=1) @ events / weights.sum() / events.sum())

        features, table, rows = layout.features(designs), layout.table(coefficients), {}
        scores = layout.scores(features, table)
        for k, (term, span) in enumerate(zip(self._terms, layout.covariates.spans, strict=True)):
            if not isinstance(term, RawColumn):
                continue
            average = designs.copy()
            average[:, span] = _average_columns(term)
            total = size(scores - layout.scores(layout.features(average), table))
            shapes = []
            for place, each in enumerate(layout.blocks):
                name = each.block.name
                if (each.term == k and name in _SHAPES) or (
                    name == "pair" and self._partner(each.block.columns[0], k)
                ):
                    own = layout.table(coefficients * (layout.places[2] == place))
                    if (
                        size(layout.scores(features._replace(offset=0 * features.offset), own))
                        > _NOTABLE * total
                    ):
                        shapes.append(
                            _SHAPES.get(name)
                            or f"combines with {self._partner(each.block.columns[0], k)}"
                        )
            rows[term.name] = (np.sqrt(total), total, ", ".join(shapes), term.reading)
        found = pd.DataFrame.from_dict(
            rows, orient="index", columns=["importance", "share", "shape", "reading"]
        )
        found["share"] /= max(found["share"].sum(), 1e-300)
        return found.rename_axis("column").sort_values("importance", ascending=False, kind="stable")

    def _partner(self, product: int, k: int) -> str | None:
        """The other column of a pair, if term k is one of them."""
        products, spans = self._layout.products, self._layout.covariates.spans
        is_read = (products.left[:, product] != 0) | (products.right[:, product] != 0)
        members = [m for m, span in enumerate(spans) if is_read[span].any()]
        return next((self._terms[m].variables[0] for m in members if m != k and k in members), None)


def _average_columns(term: Term) -> Array:
    """Columns are centred, and the last code is that of no level."""
    columns = np.zeros(len(term.names))
    for block in term.blocks():
        columns[block.columns] = max(block.n_levels - 1, 0)
    return columns
