"""The command ``phfit predict``: from a saved fit to its curves as CSV."""

import argparse
import sys
from typing import Any

import phfit
from phfit._files import write_atomically
from phfit.cli.common import FILE, check_outputs, chosen, say, times_in

HELP = "write a saved fit's curves as CSV"
_KINDS = (
    *("cumulative_incidence", "survival", "hazard", "subdensity", "time_lost"),
    *("restricted_mean_life", "state_probabilities", "time_in_state", "visits", "first_passage"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Give the command's parser its arguments."""
    add = parser.add_argument
    add("file", help="a saved fit")
    add("--times", nargs="+", required=True, metavar="T", help="such as 100 300 630")
    add(
        "--kind",
        choices=_KINDS,
        metavar="KIND",
        help=f"{', '.join(_KINDS)} (default: the first; for a multi-state fit, its states')",
    )
    add("--covariates", metavar="FILE", help="a table with a row for each unit")
    add("--average", action="store_true", help="average over the units")
    add("--given-survival-to", type=float, metavar="T", help="condition on this")
    add("--start", metavar="STATE", help="the state that a unit is in")
    add("--bands", action="store_true", help="add 95%% limits")
    add("-o", "--output", metavar="CSV", help="default: standard output")


def run(arguments: argparse.Namespace) -> None:
    """Load the fit and write its curves."""
    from phfit.fitters.base import result_of
    from phfit.report.export import to_csv

    check_outputs([arguments.output], arguments.file, arguments.covariates)
    fitted, times = phfit.load(arguments.file), times_in(arguments.times)
    result = result_of(fitted)
    is_over_states = "state_probabilities" in result.kinds and result.kind != "paths"
    kind = arguments.kind or ("state_probabilities" if is_over_states else _KINDS[0])
    options: dict[str, Any] = {"average": True} if arguments.average else {}
    if arguments.given_survival_to and kind != "hazard":
        options["given_survival_to"] = arguments.given_survival_to
    if arguments.start is not None:
        if kind in ("hazard", "subdensity"):
            raise phfit.ModelError(f"--start does not apply to the {kind}.")
        named = (state for state in result.states if str(state) == arguments.start)
        options["start"] = next(named, arguments.start)
    if arguments.covariates:
        reading = chosen(arguments, *FILE)
        options["X"] = phfit.read_table(arguments.covariates, line_numbers=True, **reading)
    for message in result.warnings:
        if not (arguments.given_survival_to and "given_survival_to" in message):
            say("warning", message)
    if arguments.bands:
        text = to_csv(fitted.confidence_bands(times, kind=kind, **options), index=False)
    else:
        method = "predict_survival_function" if kind == "survival" else f"predict_{kind}"
        table = getattr(fitted, method)(times, **options)
        if "X" in options and not arguments.average:
            keys = (key if isinstance(key, tuple) else (key, kind) for key in table.columns)
            table.columns = [f"line {line}: {name}" for line, name in keys]
        text = to_csv(table)
    if arguments.output:
        write_atomically(arguments.output, text)
    else:
        sys.stdout.write(text)
