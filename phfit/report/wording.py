"""What a page calls the causes and the unit of time. Fits and tables keep the data's labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import pandas as pd

from phfit._errors import DataError
from phfit._text import listed, plain
from phfit._types import Label
from phfit.data.description import Description
from phfit.plotting.style import cause_name, literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Wording:
    """``names`` are the user's, by each cause's label as text."""

    names: dict[str, str] = field(default_factory=dict)
    unit: str | None = None

    @classmethod
    def of(cls, names: object, causes: tuple[Label, ...], unit: str | None) -> Self:
        """Check the names that were given against the data's causes."""
        if isinstance(names, pd.Series):
            names = names.to_dict()
        if not isinstance(names, Mapping | None):
            raise DataError(
                f"cause_names must be a dict such as {{{causes[0]!r}: 'relapse'}}; got {names!r}."
            )
        given = {str(plain(label)): str(name) for label, name in (names or {}).items()}
        if strange := [label for label in given if label not in map(str, causes)]:
            raise DataError(
                f"There is no cause {strange[0]} to name. The causes are {listed(causes)}."
            )
        wording = cls(given, unit)
        shown = [wording.cause(cause) for cause in causes]
        if clashes := [
            name for name in given.values() if not name.strip() or shown.count(name) > 1
        ]:
            raise DataError(f"Give each cause a name of its own; got {clashes[0]!r}.")
        return wording

    def cause(self, label: Label) -> str:
        """A cause, in a heading."""
        return self.names.get(str(label), cause_name(label))

    def in_sentence(self, label: Label) -> str:
        """A cause, after a word such as "for"."""
        return self.names.get(str(label), f"cause {label!r}")

    def duration(self, value: float | str) -> str:
        """A length of time, with its unit if that is known."""
        number = value if isinstance(value, str) else f"{value:,.6g}"
        return number if self.unit is None else f"{number} {self.unit}"

    def moment(self, value: float) -> str:
        """A time since the start, after a word such as "by"."""
        return ("time " if self.unit is None else "") + self.duration(value)

    def data_sentences(self, description: Description) -> list[str]:
        """What the rows hold, and which label each name stands for."""
        causes = tuple(self.names.get(str(label), label) for label in description.causes)
        text = replace(description, causes=causes, time_unit=self.unit).sentences()
        if self.unit is not None:
            text[0] = text[0].replace("followed up to time", "followed for up to", 1)
        if key := ", ".join(f"{name} is {label}" for label, name in self.names.items()):
            text.append(f"In the table, {key}.")
        return text

    def relabel(self, figure: Figure) -> None:
        """Put the names and the unit into a figure that was drawn with the data's labels."""
        new = {literal(cause_name(label)): literal(name) for label, name in self.names.items()}
        for ax in figure.axes:
            legend = ax.get_legend()
            for text in [ax.title, *([] if legend is None else legend.get_texts())]:
                # A legend may give the kind of ratio before the cause.
                kind, comma, last = text.get_text().partition(" ratio, ")
                text.set_text(kind + comma + new.get(last, last) if comma else new.get(kind, kind))
            if self.unit is not None and ax.get_xlabel() in ("time", "time from now"):
                ax.set_xlabel(f"{ax.get_xlabel()} ({literal(self.unit)})")
