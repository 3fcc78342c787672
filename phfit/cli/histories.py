"""The command ``phfit histories``: from a table of visits or of stays to a page and a saved fit."""

import argparse
import re
import shlex
import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import phfit
from phfit._errors import DataError, ModelError
from phfit._files import write_atomically
from phfit.cli.common import DATA, DATES, FILE, add_group, check_outputs, chosen, say

if TYPE_CHECKING:
    import pandas as pd

    from phfit._types import Label
    from phfit.fitters.states import StateFitter

HELP = "fit moves between states, seen at visits or as stays, and write an HTML page"
_SHARED = (
    "id_col", "hazard_formula", "shared_effects", "weights_col", "cluster_col", "robust",
    "time_unit",
)  # fmt: skip
_OF_VISITS = ("transitions", "exact_states", "n_phases", "misread", "confirmed_col")
_OF_STAYS = ("entry_col", "entered_col")
_AS_FLAGS = {
    "duration_col": "--time-col",
    "event_col": "--state-col",
    "as misread=": "as --misread",
    "to transitions": "to --transitions",
    **{name: "--" + name.replace("_", "-") for name in ("time_col", "state_col", "from_col")},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Give the command's parser its arguments."""
    add = parser.add_argument
    add("file", help="a table with a row for each visit or, with --from-col, for each stay")
    add("-o", "--output", metavar="PAGE", help="default: NAME-report.html, in this folder")
    add("--save", metavar="JSON", help="save the recommended fit, for 'phfit predict'")
    add("--include-data", action="store_true", help="save the rows with the fit")
    add("--csv", metavar="FILE", help="also write the table as CSV")
    add("--seed", type=int, default=0, help="seeds the starts (default: 0)")
    own = {
        "time_col": {"default": "time", "help": "a visit's time, or a stay's length or stop"},
        "state_col": {"help": "the state found (default: state), or moved to (default: cause)"},
        "censored": {
            "action": "append",
            "metavar": "LABEL",
            "help": "the label of a stay that was cut short, or of a unit alive in an unknown "
            "state; for visits also LABEL=STATE,STATE",
        },
    }
    units = {"id_col": {"help": "the column that names the unit (default: id)"}}
    add_group(parser, "the data", own | {name: DATA[name] for name in _SHARED} | units | DATES)
    add = parser.add_argument_group("visits").add_argument
    add("--transitions", nargs="+", metavar="FROM:TO", help="the moves that can be made at once")
    add("--exact-states", nargs="+", metavar="STATE", help="those whose times of entry are known")
    add(
        "--n-phases",
        nargs="+",
        metavar="N",
        help="fit a second model beside the Markov one, with N, auto or STATE=N phases",
    )
    add("--misread", nargs="+", metavar="TRUE:READ", help="the mistakes that a visit can make")
    add("--confirmed-col", metavar="NAME", help="1 where the state is known to be right")
    add = parser.add_argument_group("stays").add_argument
    add("--from-col", metavar="NAME", help="the state of each stay")
    add("--entry-col", metavar="NAME", help="the time at which each row starts")
    add("--entered-col", metavar="NAME", help="when its state was entered, if that was earlier")


def _label(word: str) -> "Label":
    return int(word) if re.fullmatch(r"-?\d{1,15}", word, re.A) else word


def _pairs(words: list[str], flag: str) -> "list[tuple[Label, Label]]":
    pairs = []
    for word in words:
        splits = (word.split(mark) for mark in ("->", ":", "-", ","))
        if (parts := next((p for p in splits if len(p) == 2 and all(p)), None)) is None:
            raise DataError(f"{flag} takes pairs of states, such as 1:2 2:3; got {word!r}.")
        pairs.append((_label(parts[0]), _label(parts[1])))
    return pairs


def _phases(words: list[str]) -> object:
    if len(words) == 1 and "=" not in words[0]:
        return _label(words[0])
    if not all("=" in word for word in words):
        raise DataError("--n-phases takes one number, auto, or words such as 1=2 3=auto.")
    return {_label(state): _label(n) for state, n in (word.rsplit("=", 1) for word in words)}


def _to_visits(table: "pd.DataFrame", arguments: argparse.Namespace) -> "dict[str, StateFitter]":
    from phfit.fitters.base import built
    from phfit.fitters.multi_state import MultiStateFitter
    from phfit.plotting.states import state_name

    if arguments.transitions is None:
        raise DataError(
            "For visits, give the moves that a unit can make at once, as in --transitions 1:2 2:3. "
            "For stays, name the column of their states with --from-col."
        )
    settings = {
        "transitions": _pairs(arguments.transitions, "--transitions"),
        "exact_states": list(map(_label, arguments.exact_states or ())),
        "misread": _pairs(arguments.misread or [], "--misread"),
        "random_state": arguments.seed,
    }
    phases = _phases(arguments.n_phases or ["1"])
    markov, phased = (built(MultiStateFitter, settings | {"n_phases": n}) for n in (1, phases))
    left = [source for source, _ in markov.transitions]
    keywords = chosen(arguments, *_SHARED, "time_col", "state_col", "confirmed_col")
    keywords["censored"] = {
        _label(label): list(map(_label, states.split(","))) if states else left
        for label, _, states in (word.partition("=") for word in arguments.censored or ())
    }
    fits: dict[str, StateFitter] = {"Markov": markov.fit(table, **keywords)}
    if phases != 1 and max(phased.fit(table, **keywords).n_phases_.values()) > 1:
        counts = (f"{n} phases in {state_name(s)}" for s, n in phased.n_phases_.items() if n > 1)
        fits[", ".join(counts)] = phased
    return fits


def _to_stays(table: "pd.DataFrame", arguments: argparse.Namespace) -> "dict[str, StateFitter]":
    from phfit.fitters.base import result_of

    columns = table, arguments.time_col, arguments.state_col or "cause"
    keywords = chosen(arguments, *_SHARED, *_OF_STAYS, "from_col", "censored")
    models = {
        "smooth, by time in the state": (phfit.AutoFitter, "reset"),
        "smooth, by time since 0": (phfit.AutoFitter, "forward"),
        "Weibull, by time in the state": (phfit.IndependentRisksFitter, "reset"),
    }
    fits: dict[str, StateFitter] = {}
    for name, (kind, clock) in models.items():
        fits[name] = kind(random_state=arguments.seed).fit_paths(*columns, clock=clock, **keywords)
        # The likelihoods compare only if all read the times as rounded in the same way.
        read = result_of(fits[name]).description
        keywords |= {"resolution": read.resolution, "rounding": read.rounding}
    return fits


def run(arguments: argparse.Namespace) -> None:
    """Fit the models, print the findings and write the files."""
    from phfit.report.export import to_csv
    from phfit.report.histories import HistoriesReport

    source, are_stays = Path(arguments.file), arguments.from_col is not None
    output = arguments.output or f"{source.stem}-report.html"
    check_outputs([output, arguments.save, arguments.csv], arguments.file)
    if unused := chosen(arguments, *(_OF_VISITS if are_stays else _OF_STAYS)):
        kind = "visits, so leave out" if are_stays else "stays, so give"
        raise DataError(f"--{min(unused).replace('_', '-')} is for {kind} --from-col.")
    reading = chosen(arguments, *FILE, *DATES, "time_unit")
    table = phfit.read_table(source, line_numbers=True, duration_col=arguments.time_col, **reading)
    try:
        with warnings.catch_warnings(record=True) as caught:
            fits = (_to_stays if are_stays else _to_visits)(table, arguments)
    except (DataError, ModelError) as error:
        words = "|".join(_AS_FLAGS)
        raise type(error)(re.sub(words, lambda found: _AS_FLAGS[found[0]], str(error))) from None
    for message in dict.fromkeys(str(each.message) for each in caught):  # each fit repeats them
        say("warning", message)
    typed = [source.name if word == arguments.file else word for word in arguments.words]
    report = HistoriesReport(fits, f"States in {source.name}", shlex.join(["phfit", *typed]))
    report.to_html(output)
    if arguments.save:
        report.recommended_fit.save(arguments.save, include_data=arguments.include_data)
    if arguments.csv:
        write_atomically(arguments.csv, to_csv(report.table))
    print(*(textwrap.fill(each, 100) for each in report.findings), f"\n{report}\n", sep="\n")
    for path in filter(None, (output, arguments.save, arguments.csv)):
        print(f"Wrote {path}")
