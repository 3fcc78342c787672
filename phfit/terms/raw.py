"""A column of a raw table as a term, whatever it holds. Gaps and surprises get sober values."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from phfit._errors import DataWarning, warn
from phfit._record import Record
from phfit._types import Array
from phfit.io.columns import column, described, is_duration, numbers, with_numbered_names
from phfit.terms.base import LINE, Block, Term
from phfit.terms.covariates import Covariates
from phfit.terms.curves import Curve, line_and_bends, weights_at
from phfit.terms.groups import codes_among, level_texts, sorted_texts

MOST_LEVELS = 500
_MOST_DUMMIES = 10  # more levels are held as codes
_POINTS, _KNOTS, _BENDS = 41, 7, 4
_TAIL = 0.005  # the share of the values at each end that are moved in
_WILD = 2.0  # in ranges of the fitted values, beyond them
_FEWEST_GAPS, _ROWS_IN_CODE = 3, 10


def as_numbers(series: pd.Series) -> tuple[Array, Array]:
    """The values as floats, with dates in days, and which cells hold text that is no number."""
    none = np.zeros(len(series), dtype=bool)
    if series.dtype.kind == "M":
        moments = pd.to_datetime(series, utc=True)
        return numbers(moments - pd.Timestamp(0, tz="UTC")), none
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan), none
    if is_duration(series):
        return numbers(series), none
    codes, texts = level_texts(series)
    cells = pd.Series(texts, dtype=object).replace({"True": "1", "False": "0"})
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, copy=True)
    if (is_date := cells.str.match(r"\d{4}-\d\d-\d\d").to_numpy(dtype=bool)).any():
        dates = pd.to_datetime(cells[is_date], errors="coerce", format="ISO8601", utc=True)
        values[is_date] = as_numbers(dates)[0]
    values = np.append(values, np.nan)[codes]
    return values, np.isnan(values) & (codes >= 0)


def _number_curve(x: Array, weight: Array) -> Curve:
    """The line is in the values or, if they are very skew, halfway to their normal scores."""
    values, index = np.unique(x, return_inverse=True)
    mass = np.bincount(index, weight) / weight.sum()
    ranks = np.cumsum(mass) - mass / 2
    if len(values) > 2:
        levels = ndtri(_TAIL) * np.linspace(1, -1, _POINTS)
        kept = np.unique(np.searchsorted(ndtri(np.cumsum(mass)[:-1].clip(0, 1)), levels + 1e-9))
        kept = kept if len(kept) > 1 else np.array([0, len(values) - 1])
        values, ranks = values[kept], ranks[kept]
    mass, scores = weights_at(values, x, weight), ndtri(ranks)
    lines = [line_and_bends(each, each[[0, -1]], mass, 0)[:, 0] for each in (values, scores)]
    share = np.clip(abs(np.average(lines[0] ** 3, weights=mass)) - 1, 0, 0.5)
    blend = (1 - share) * lines[0] + share * lines[1]
    knots = np.linspace(blend[0], blend[-1], min(len(values), _KNOTS))
    return Curve(values, line_and_bends(blend, knots, mass, _BENDS))


@dataclass(frozen=True)
class RawColumn(Term):
    """``reading`` says in words what was done with the column.

    Its columns are those of the ``curve`` of a number, then an indicator of a gap if it has a
    ``gap_share``, then those of its ``levels``: indicators less their ``shares``, or else one
    column of codes. A number that may be a code has levels too. One that was set aside has only
    a column of zeros.
    """

    kind = "raw"

    name: str
    reading: str
    curve: Curve | None = None
    limits: tuple[float, ...] = ()
    gap_share: float = 0.0
    levels: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()
    marks: tuple[str, ...] = ()  # the texts that stood for gaps among the fitted numbers

    @classmethod
    def of_numbers(cls, name: str, values: Array, weight: Array, noun: str) -> Self:
        """The term of a column of numbers, NaN in its gaps."""
        known = np.isfinite(values)
        x, gaps = values[known], weight[np.isnan(values)].sum()
        distinct, reading, levels = np.unique(x), noun, tuple[str, ...]()
        curve = (
            _number_curve(x, weight[known])
            if len(distinct) > 1
            else Curve(np.arange(2.0), np.zeros((2, 1)))
        )
        most = min(MOST_LEVELS, weight.sum() / _ROWS_IN_CODE)
        if 4 <= len(distinct) <= most and not (distinct % 1).any():
            levels = tuple(str(int(value)) for value in distinct)
            reading += ", or perhaps codes"
        if gaps:
            how = "have an effect of their own" if gaps >= _FEWEST_GAPS else "count as average"
            reading += f"; its gaps ({gaps / weight.sum():.1%}) {how}"
        share = gaps / weight.sum() * (gaps >= _FEWEST_GAPS)
        return cls(name, reading, curve, (distinct[0], distinct[-1]), share, levels)

    @classmethod
    def of_labels(cls, name: str, codes: Array, texts: list[str], weight: Array) -> Self:
        """The term of `level_texts`. A gap is one more level, the empty text."""
        mass = dict(zip(["", *texts], np.bincount(codes + 1, weight, len(texts) + 1), strict=True))
        common = sorted(texts, key=lambda text: (-mass[text], text))[:MOST_LEVELS]
        levels = (*sorted_texts(common), *([""] if mass[""] else []))
        reading = f"{len(common)} categories" + (
            ", the most common" if len(texts) > len(common) else ""
        )
        reading += f"; its gaps ({mass[''] / weight.sum():.1%}) are one more" if mass[""] else ""
        shares = tuple(mass[text] / weight.sum() for text in levels)
        return cls(name, reading, None, (), 0.0, levels, shares * (len(levels) <= _MOST_DUMMIES))

    @property
    def is_used(self) -> bool:
        """Whether it was not set aside."""
        return self.curve is not None or bool(self.levels)

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.name,) * self.is_used

    def _widths(self) -> tuple[int, int, int]:
        """The numbers of columns for the curve, the gap and the levels."""
        of_levels = len(self.shares) - (len(self.shares) == 2) or int(bool(self.levels))
        of_curve = 0 if self.curve is None else self.curve.values.shape[1]
        return of_curve, int(self.gap_share > 0), of_levels

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.name}[{k}]" for k in range(max(sum(self._widths()), 1)))

    def blocks(self) -> list[Block]:
        of_curve, of_gap, of_levels = self._widths()
        line, gap = range(min(of_curve, 1)), range(of_curve, of_curve + of_gap)
        levels = range(gap.stop, gap.stop + of_levels)
        count = 0 if self.shares else len(self.levels) + 1
        if of_curve:
            found = [Block("linear", line), Block("curve", range(1, of_curve)), Block("gap", gap)]
            found += [Block("trend", line, LINE), Block("codes", levels, n_levels=count)]
        else:
            name = "linear" if len(self.shares) == 2 else "levels"
            found = [Block(name, levels, n_levels=count), Block("trend", levels, LINE, count)]
        return [block._replace(pooled=True) for block in found if block.columns]

    def _of_numbers(self, series: pd.Series, curve: Curve, quiet: bool) -> list[Array]:
        values, is_text = as_numbers(series)
        if is_text.any():
            is_text[is_text] = ~series[is_text].astype(str).isin(self.marks)
        (low, high), is_gap = self.limits, np.isnan(values)
        is_wild = np.abs(values - (low + high) / 2) > (0.5 + _WILD) * (high - low)
        for bad, problem, reading in (
            (is_text, "text that is not a number", "a gap"),
            (is_wild, f"a value far outside the fitted {low:g} to {high:g}", "the nearer end"),
        ):
            if bad.any() and not quiet:
                warn(f"{described(series, bad, problem)} It was read as {reading}.", DataWarning)
        found = [curve(np.where(is_gap, low, values)) * ~is_gap[:, None]]
        if self.gap_share:
            found.append(2 * (is_gap - self.gap_share))
        if self.levels:
            codes = pd.Index(np.array(self.levels, dtype=float)).get_indexer(values)
            found.append(np.where(codes < 0, len(self.levels), codes))
        return found

    def _of_labels(self, series: pd.Series, quiet: bool) -> list[Array]:
        codes, count = codes_among(self.levels, *level_texts(series)), len(self.levels)
        if (unseen := codes == count).any() and not quiet:
            found = described(series, unseen, "a category that the fit has not seen")
            warn(f"{found} It was read as an average one.", DataWarning)
        codes = np.where(codes < 0, count - (self.levels[-1] == ""), codes)
        if not self.shares:
            return [codes]
        table = np.vstack([np.eye(count) - self.shares, np.zeros(count)])
        if count == 2:
            return [(table[:, 1] / np.sqrt(np.prod(self.shares)))[codes]]
        return [table[codes]]

    def columns(self, frame: pd.DataFrame, quiet: bool = False) -> Array:
        if not self.is_used:
            return np.zeros((len(frame), 1))
        series = column(with_numbered_names(frame), self.name, "covariates")
        if self.curve is None:
            return np.column_stack(self._of_labels(series, quiet))
        return np.column_stack(self._of_numbers(series, self.curve, quiet))

    def typical_values(self) -> Array:
        """The values at which its effect is shown; the empty text is a gap."""
        if self.curve is None:
            return np.array(self.levels, dtype=object)
        return np.array(self.levels, dtype=float) if self.levels else self.curve.points

    def fields(self) -> dict[str, object]:
        return vars(self) | {"curve": None if self.curve is None else self.curve._asdict()}

    @classmethod
    def read(cls, record: Record) -> Self:
        curve = Curve.read(record.record("curve")) if record.has("curve") else None
        levels, shares = record.texts("levels"), record.array("shares", (None,), 0, 1)
        record.require(len(shares) in (0, len(levels)), "shares", "one for each level")
        limits = record.array("limits", (0 if curve is None else 2,))
        head = record.text("name"), record.text("reading"), curve, tuple(limits)
        return cls(
            *head, record.number("gap_share", 0, 1), levels, tuple(shares), record.texts("marks")
        )


def has_raw_columns(covariates: Covariates | None) -> bool:
    """Whether some terms are columns that were taken as they came."""
    return covariates is not None and any(isinstance(x, RawColumn) for x in covariates.terms)
