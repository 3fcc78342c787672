"""The flags, files and messages that the commands share."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import phfit
from phfit._files import require_writable
from phfit.data.options import COLUMN, FLAG, KEYWORDS, LABELS, NUMBER, TEXT

if TYPE_CHECKING:
    from phfit.fitters.registry import AnyFitter

MODELS = (
    "auto; or coxian, canonical, or a semi-Markov sojourn (weibull, lognormal, gamma, exponential, "
    "discrete_weibull), then ':' and the number of phases or states, and '+cure' if some units "
    "never fail; or independent, then ':' and the law of each failure mode"
)

Flags = dict[str, dict[str, Any]]
_BY_KIND: Flags = {
    COLUMN: {"metavar": "NAME"},
    LABELS: {"action": "append", "metavar": "LABEL"},
    NUMBER: {"type": float, "metavar": "NUMBER"},
    TEXT: {"metavar": "TEXT"},
    FLAG: {"action": "store_true"},
}
DATA: Flags = {
    name: _BY_KIND[kind]
    | {
        "default": None if name == "time_unit" else default,  # a report names a unit that is given
        "help": text.split(". ")[0].rstrip(".") + (f" (default: {default})" if default else ""),
    }
    for name, (default, kind, text) in KEYWORDS.items()
}
DATES: Flags = {
    "start_col": {"help": "the column of start dates"},
    "end_col": {"help": "the column of end dates"},
    "dayfirst": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether 03/04/2020 is in April",
    },
}
FILE: Flags = {
    "encoding": {"help": "such as cp1250"},
    "delimiter": {"metavar": "CHARACTER", "help": "such as ';' or tab"},
    "decimal": {"metavar": "MARK", "help": "'.' or ','"},
    "sheet": {"help": "the workbook's sheet"},
    "header_line": {"type": int, "metavar": "N", "help": "the line of the column names"},
    "keep_case": {"action": "store_true", "help": "keep apart labels that differ in letter case"},
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_group(parser: argparse.ArgumentParser, title: str, options: Flags) -> None:
    """Give a parser some flags under one heading."""
    group = parser.add_argument_group(title)
    for name, settings in options.items():
        shown: dict[str, Any] = {"metavar": "NAME"} if name.endswith("_col") else {}
        group.add_argument(_flag(name), **shown | settings)


def add_fitting_arguments(parser: argparse.ArgumentParser) -> None:
    """Give a command that fits models its table, and the settings that all models share."""
    add = parser.add_argument
    add("file", help="a table: CSV, xlsx, Parquet, Stata, SAS or SPSS")
    add(
        "--covariates",
        nargs="+",
        metavar="NAME",
        help="all, or columns for auto to take as they are",
    )
    add("--seed", type=int, default=0, help="seeds the starts (default: 0)")
    add("--max-shape", type=float, metavar="K", help="bounds sojourns' shapes")
    add("--cure", action="store_true", help="let some units never fail")
    add("--jobs", type=int, metavar="N", help="parallel workers")
    add_group(parser, "the data", DATA | DATES)


def chosen(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of some flags that have a value."""
    return {
        name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
    }


def table_in(arguments: argparse.Namespace) -> Any:
    """The command's main table."""
    options = chosen(arguments, *FILE, *DATES, "duration_col", "time_unit")
    return phfit.read_table(arguments.file, line_numbers=True, **options)


def raw_columns(arguments: argparse.Namespace) -> str | list[str] | None:
    """What --covariates asks for."""
    return "all" if arguments.covariates == ["all"] else arguments.covariates


def fitter_for(text: str, arguments: argparse.Namespace) -> "AnyFitter":
    """The fitter that a word such as coxian:3 names."""
    from phfit.fitters.registry import fitter_named

    settings = {"random_state": arguments.seed, "n_jobs": arguments.jobs}
    settings["covariates"] = raw_columns(arguments)
    return fitter_named(text, settings | chosen(arguments, "max_shape", "cure"))


def check_outputs(outputs: Sequence[str | None], *inputs: str | None) -> None:
    """Fail before the work, and never write over an input or another output."""
    taken = [Path(name).expanduser().resolve() for name in inputs if name]
    for name in filter(None, outputs):
        if (path := Path(name).expanduser().resolve()) in taken:
            raise phfit.DataError(
                f"{name} is already one of this command's files. Choose another name for the "
                "output."
            )
        require_writable(name)
        taken.append(path)


def times_in(words: Sequence[str]) -> list[str]:
    """Times that were given with spaces or commas between them."""
    if doubtful := [word for word in words if re.fullmatch(r"\d,\d{3}|\d+,0\d+", word)]:
        raise phfit.DataError(
            f"{doubtful[0]!r} could be one time or two. Write times like 1200 or 1.2, with spaces "
            "between."
        )
    for word in words:
        if re.fullmatch(r"\d{2,3},\d{3}", word):
            say("warning", f"{word!r} was read as two times.")
    return [time for word in words for time in word.split(",") if time]


def with_flags(message: object) -> str:
    """A message, with the options that it names spelt as flags."""
    text = (
        str(message)
        .replace("dayfirst=False", "--no-dayfirst")
        .replace("raise max_shape", "raise --max-shape")
        .replace("in hazard_formula", "in --hazard-formula")
        .replace('AutoFitter(covariates="all")', "--covariates all")
        .replace("covariates=[...]", "--covariates")
        .replace("give X, a table", "give --covariates, a file")
    )
    names = "|".join([*DATA, *DATES, *FILE, "given_survival_to", "forecast", "covariates"])
    pattern = rf"(?<!['\w])({names})(?:=(True)?(?=([^\s,.;])?)|(?<=_col)\b(?!'))"
    return re.sub(pattern, lambda m: _flag(m[1]) + " " * bool(m[3]), text)


def say(kind: str, message: object) -> None:
    """Print a warning or an error."""
    print(f"phfit: {kind}: {with_flags(message)}", file=sys.stderr)
