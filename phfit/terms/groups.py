"""Terms for groups, whose one column holds each row's code: strata and random effects."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._record import Record, tagged
from phfit._text import listed, plain
from phfit._types import Array
from phfit.io.columns import column, refuse_rows
from phfit.terms.base import BENDS, LINE, Block, Term

_STRATUM_LEVEL = 5.0  # the prior deviation of a stratum's log hazard, which no real one nears


def level_texts(series: pd.Series) -> tuple[Array, list[str]]:
    """Each row's code, -1 in a gap, and the levels as text, in which 1, 1.0 and '1' are one."""
    try:
        codes, levels = pd.factorize(series)
    except TypeError:
        raise DataError(f"Column {series.name!r} must hold one plain value in each row.") from None
    texts = pd.Series([str(plain(level)).strip() or None for level in levels], dtype=object)
    merged, distinct = pd.factorize(texts)
    return np.append(merged, -1)[codes], list(distinct)


def sorted_texts(texts: list[str]) -> tuple[str, ...]:
    """Levels in order, as numbers if they all are."""
    values = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
    return tuple(
        sorted(texts) if values.isna().any() else np.array(texts)[np.argsort(values)].tolist()
    )


def codes_among(levels: tuple[str, ...], codes: Array, texts: list[str]) -> Array:
    """The places of `level_texts` among some levels; one past the last for another, -1 in a gap."""
    places = pd.Index(levels, dtype=object).get_indexer(pd.Index(texts, dtype=object))
    return np.append(np.where(places < 0, len(levels), places), -1)[codes]


@dataclass(frozen=True)
class Grouping(Term):
    """The groups are the combinations of the values of ``sources``."""

    most: ClassVar[int]

    label: str
    sources: tuple[str, ...]
    levels: tuple[str, ...]

    @staticmethod
    def _texts(sources: tuple[str, ...], frame: pd.DataFrame) -> tuple[Array, list[str]]:
        codes, texts = level_texts(column(frame, sources[0], "the formula"))
        for name in sources[1:]:
            more, words = level_texts(column(frame, name, "the formula"))
            both = pd.Series(codes * len(words) + more).mask((codes < 0) | (more < 0))
            codes, pairs = pd.factorize(both)
            texts = [f"{texts[int(k) // len(words)]}, {words[int(k) % len(words)]}" for k in pairs]
        return codes, texts

    @classmethod
    def learn(cls, label: str, sources: tuple[str, ...], frame: pd.DataFrame) -> tuple[Self, Array]:
        """The term, and its column in the fitted rows."""
        for series in (column(frame, name, "the formula") for name in sources):
            remedy = "Fill them in or remove those rows; none is dropped unasked."
            refuse_rows(series, level_texts(series)[0] < 0, "missing values", remedy)
        codes, texts = cls._texts(sources, frame)
        if not 2 <= len(texts) <= cls.most:
            raise DataError(
                f"{label} needs from 2 to {cls.most:,} groups, and has {len(texts):,}. Merge or "
                f"bin its values; re() takes up to {RandomEffect.most:,} groups."
            )
        term = cls(label, sources, sorted_texts(texts))
        return term, codes_among(term.levels, codes, texts)[:, None].astype(float)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.sources

    @property
    def names(self) -> tuple[str, ...]:
        return (self.label,)

    def columns(self, frame: pd.DataFrame) -> Array:
        codes = codes_among(self.levels, *self._texts(self.sources, frame))
        return np.where(codes < 0, len(self.levels), codes)[:, None].astype(float)

    def fields(self) -> dict[str, object]:
        return {"label": self.label, "variables": self.sources, "levels": tagged(list(self.levels))}

    @classmethod
    def read(cls, record: Record) -> Self:
        return cls(record.text("label"), record.texts("variables"), record.texts("levels"))


class Strata(Grouping):
    """A baseline for each group: the common one, times a smooth function of the group's own."""

    kind = "strata"
    most = 200

    def columns(self, frame: pd.DataFrame) -> Array:
        codes = super().columns(frame)
        remedy = (
            f"Only the fitted strata have a baseline: {listed(self.levels)}. To predict for new "
            "groups, fit with re() instead."
        )
        series = column(frame, self.sources[0], "the formula")
        refuse_rows(series, codes[:, 0] == len(self.levels), "an unknown stratum", remedy)
        return codes

    def blocks(self) -> list[Block]:
        count = len(self.levels)
        return [
            Block("levels", range(1), n_levels=count, deviation=_STRATUM_LEVEL),
            Block("trend", range(1), LINE, count),
            Block("bends", range(1), BENDS, count),
        ]


class RandomEffect(Grouping):
    """A normal effect for each group. One more level, which no row has, stands for a new group."""

    kind = "random"
    most = 5000

    def blocks(self) -> list[Block]:
        return [Block("groups", range(1), n_levels=len(self.levels) + 1)]
