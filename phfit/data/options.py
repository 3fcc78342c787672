"""The data keywords, listed once for every function, docstring and command that takes them.

The command line reads this module for its help, so it imports nothing heavy.
"""

import dataclasses
import datetime
import difflib
import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar, cast

ROUNDINGS = {"up": 0.0, "down": 1.0, "nearest": 0.5}
"""How far past its recorded time an event may lie, as a share of the resolution."""

COLUMN, LABELS, NUMBER, TEXT, FLAG = "str or array_like", "label or list", "float", "str", "bool"
FORMULAS = ("formula", "cause_formula", "hazard_formula")

# What lifelines, scikit-learn and R call some of the keywords.
_ELSEWHERE = {
    **dict.fromkeys(
        ("time", "time_col", "durations", "stop_col", "upper_bound_col"), "duration_col"
    ),
    **dict.fromkeys(("cause", "cause_col", "event", "event_observed"), "event_col"),
    **dict.fromkeys(("sample_weight", "count_col", "freq"), "weights_col"),
    **dict.fromkeys(("start", "start_col"), "entry_col"),
    **dict.fromkeys(("cencode", "censoring_label"), "censored"),
    "covariates": "formula",
}

Value = TypeVar("Value")


def _keyword(default: Value, kind: str, text: str) -> Value:
    return dataclasses.field(default=default, metadata={"kind": kind, "text": text})


@dataclass(frozen=True)
class DataOptions:
    """Where things are in a table, and what they mean."""

    duration_col: object = _keyword(
        "time", COLUMN, "The column of times. Any column may be given by its name or by its values."
    )
    event_col: object = _keyword(
        "cause", COLUMN, "The column of causes. None means that every unit failed."
    )
    _: KW_ONLY
    censored: object = _keyword(
        None,
        LABELS,
        "The label of units that had not failed. By default 0, False, or in any letter case "
        "censored, censor, cens, suspended or suspension.",
    )
    status_col: object = _keyword(
        None,
        COLUMN,
        "A column that tells failures from censored units. A censored unit's cause may then be "
        "empty, and ``censored`` is a label in this column.",
    )
    entry_col: object = _keyword(
        None, COLUMN, "The column of delayed entry times. A row is at risk if entry < t <= time."
    )
    weights_col: object = _keyword(None, COLUMN, "How many units each row stands for.")
    lower_bound_col: object = _keyword(
        None,
        COLUMN,
        "An event lies in (lower bound, time]. Empty, or equal to the time, means exact. A unit "
        "whose time is empty or infinite was still working at its lower bound.",
    )
    unknown_cause: object = _keyword(
        None, LABELS, "The label of failures whose cause was not recorded."
    )
    resolution: float | datetime.timedelta | None = _keyword(  # noqa: RUF009
        None, NUMBER, "The step to which event times were rounded."
    )
    rounding: str = _keyword(
        "up",
        TEXT,
        'How they were rounded: up, down or nearest. With a resolution r, "up" reads a time t as '
        '(t - r, t], "down" as [t, t + r), and "nearest" as t give or take r / 2.',
    )
    formula: str | None = _keyword(
        None, TEXT, "Covariates that stretch time, such as 'age + sex'. A formula is code."
    )
    cause_formula: str | None = _keyword(
        None,
        TEXT,
        "Covariates that shift the log odds of each cause, and of cure, against the first.",
    )
    hazard_formula: str | None = _keyword(
        None, TEXT, "Covariates that multiply each cause's hazard."
    )
    shared_effects: bool = _keyword(
        False, FLAG, "One effect on time or hazard for all causes, rather than one for each."
    )
    id_col: object = _keyword(
        None,
        COLUMN,
        "The column that names the unit, where a unit has several (entry, time] rows. Its "
        "covariates in ``hazard_formula`` may change between them.",
    )
    cluster_col: object = _keyword(
        None, COLUMN, "A column of clusters, such as sites, within which units may be alike."
    )
    robust: bool = _keyword(
        False,
        FLAG,
        "Give sandwich errors, and read the weights as survey weights. Clusters imply sandwich "
        "errors.",
    )
    time_unit: str = _keyword(
        "days", TEXT, "The unit in which time spans and dates are read, from seconds to years."
    )

    def changed(self, keywords: Mapping[str, object]) -> "DataOptions":
        """These options with a user's keywords, of which a mistyped one is named."""
        for name in sorted(keywords.keys() - KEYWORDS.keys()):
            close = difflib.get_close_matches(_ELSEWHERE.get(name, name), KEYWORDS, n=1)
            hint = f" Did you mean {close[0]}?" if close else ""
            raise TypeError(
                f"There is no keyword {name!r}.{hint} The data keywords are {', '.join(KEYWORDS)}."
            )
        return dataclasses.replace(self, **keywords)  # type: ignore[arg-type]

    def columns(self) -> dict[str, object]:
        """The keywords that name a column, with their values."""
        return {
            name: value
            for name, value in vars(self).items()
            if KEYWORDS[name].kind == COLUMN and value is not None
        }

    def given(self) -> dict[str, object]:
        """The keywords that differ from their defaults."""
        return {
            name: value
            for name, value in vars(self).items()
            if type(value) is not type(KEYWORDS[name].default) or value != KEYWORDS[name].default
        }


class Keyword(NamedTuple):
    """A data keyword's default, the kind of value that it takes, and its description."""

    default: object
    kind: str
    text: str


KEYWORDS = {f.name: Keyword(f.default, **f.metadata) for f in dataclasses.fields(DataOptions)}


def data_options(
    duration_col: object = "time", event_col: object = "cause", **keywords: object
) -> DataOptions:
    """The options that a call gives. scikit-learn's y, which may be None, stands for the times."""
    if (y := keywords.pop("y", None)) is not None:
        duration_col = y
    return DataOptions("time" if duration_col is None else duration_col, event_col).changed(
        keywords
    )


Keywords = ParamSpec("Keywords")
Owner = TypeVar("Owner")


def with_keywords_of(
    options: Callable[Keywords, DataOptions],
) -> Callable[[Callable[..., Owner]], Callable[Concatenate[Owner, object, Keywords], Owner]]:
    """Show the data keywords in a ``fit`` method's signature, and where its docstring says so."""

    def decorate(
        method: Callable[..., Owner],
    ) -> Callable[Concatenate[Owner, object, Keywords], Owner]:
        own = inspect.signature(method)
        listed = [
            parameter.replace(annotation=parameter.empty)
            for parameter in inspect.signature(options).parameters.values()
        ]
        vars(method)["__signature__"] = own.replace(
            parameters=[*list(own.parameters.values())[:2], *listed]
        )
        entries = "\n".join(
            f"{name} : {keyword.kind}, default {keyword.default!r}\n"
            + textwrap.indent(textwrap.fill(keyword.text, 88), "    ")
            for name, keyword in KEYWORDS.items()
        )
        method.__doc__ = inspect.cleandoc(method.__doc__ or "").replace("**data_keywords", entries)
        return cast(Callable[Concatenate[Owner, object, Keywords], Owner], method)

    return decorate
